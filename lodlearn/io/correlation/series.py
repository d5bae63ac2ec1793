"""A file or a folder of exports as the displacements of a solid, with one experiment per frame."""

import warnings
from pathlib import Path

import numpy as np
import xarray as xr

from lodlearn.errors import InputError
from lodlearn.io.contents import Contents, Metadata, TextOptions, labelled
from lodlearn.io.correlation.dialects import PIXELS, Frame, find_columns, read_frame
from lodlearn.io.correlation.gridding import axes_through, on_nodes, sample_cells
from lodlearn.io.formats.text import read_lines, read_sheet, sheet_of_lines
from lodlearn.io.paths import TEXT, ending, files_of, is_set, notes_on_files, reading
from lodlearn.limits import require_array_size
from lodlearn.mesh.domain import AXIS_NAMES
from lodlearn.mesh.grid import nodes_of

# So much of a file is enough to find its header.
_EXCERPT = 2**16
# With this slope out of the plane of x and y, lengths on the surface are 2 % longer than they seem.
_STEEP = 0.2


def read_series(
    path: Path, text: TextOptions, is_expected: bool, axes: list[np.ndarray] | None, keeps_points: bool, dim: int | None
) -> Contents | None:
    """None if the path names no such tables.

    Args:
        is_expected: whether a setting or a model says that the values are displacements.
        axes: those of a model, which the points are then put on.
        keeps_points, dim: whether the points are meant for a mesh instead; and their dimension, if that is known.
    """
    files, others = files_of(path) if is_set(path) else ([path], [])
    exports = [file for file in files if _is_export(file, text, is_expected)]
    if not exports:
        return None
    # The programs put their logs and summaries beside the frames.
    others, frames = sorted({*others, *files} - {*exports}), [_frame(file, text, is_expected) for file in exports]
    first, fullest = frames[0], max(frames, key=lambda frame: len(frame.places))
    for file, frame in zip(exports, frames, strict=True):
        if (frame.columns, frame.unit) != (first.columns, first.unit):
            raise InputError(f"{exports[0]} and {file} differ in their columns. Export them alike, or leave one out.")
    is_volume = 2 * len(np.unique(fullest.places[:, :2], axis=0)) <= len(fullest.places) and first.places.shape[1] > 2
    dim, fields = min(dim, first.places.shape[1]) if dim and keeps_points else 2 + is_volume, []
    _warn_unless_flat(path, fullest.places, dim)
    kind, notes = f"displacements from {first.program}", notes_on_files(exports, others) * is_set(path)
    if keeps_points:
        with reading(exports[0]):
            return Contents.of(
                kind,
                _at_points(frames, dim),
                has_keys=True,
                is_scattered=True,
                notes=notes + _notes(frames, dim, False),
            )
    with reading(exports[0]):
        is_on_model = axes is not None and len(axes) == dim
        axes = axes if axes is not None and is_on_model else axes_through(fullest.places[:, :dim])
        require_array_size("The series", (len(frames), *map(len, axes), dim))
    for file, frame in zip(exports, frames, strict=True):
        with reading(file):
            fields.append(on_nodes(axes, frame.places[:, :dim], frame.moves[:, :dim]))
            if np.isnan(fields[-1][0]).all():
                raise InputError("It has no valid point on the grid. Leave this frame out with a glob.")
    u, names = np.stack([field for field, _ in fields]), ("experiment", *AXIS_NAMES[:dim], "component")
    about = Metadata({name: name for name in names}, unit=first.unit)
    arrays = {"u": labelled(u, names, about, places=dict(zip(AXIS_NAMES, axes, strict=False)), length_unit=first.unit)}
    arrays["components"], present = labelled(np.array(dim)), ~np.isnan(u[..., 0])
    notes += _notes(frames, dim, any(own for _, own in fields))
    if not is_on_model:
        arrays["active"] = labelled(active := sample_cells(present))
        if lost := int((present.any(axis=0) & ~nodes_of(active)).sum()):
            notes.append(f"Points left out for lying apart, or on a rim that failed in a frame: {lost}.")
    return Contents.of(kind, arrays, has_keys=True, notes=notes)


def _at_points(frames: list[Frame], dim: int) -> dict[str, xr.DataArray]:
    """The points of all frames in the order of their coordinates, with NaN where a frame lacks one."""
    places, numbers = np.unique(np.vstack([frame.places[:, :dim] for frame in frames]), False, True, axis=0)
    counts = [len(frame.places) for frame in frames]
    if len(places) > 2 * max(counts):
        raise InputError("Its frames have points of their own. Export the places at rest, which all frames share.")
    require_array_size("The series", (len(frames), *places.shape))
    moves, owners = np.full((len(frames), *places.shape), np.nan), np.repeat(np.arange(len(frames)), counts)
    moves[owners, numbers.ravel()] = np.vstack([frame.moves[:, :dim] for frame in frames])
    if np.isfinite(moves[..., 0]).sum() < len(owners):
        raise InputError("It has several rows for one point. Export each frame to a file of its own.")
    about = Metadata({name: name for name in ("experiment", "component")}, unit=frames[0].unit)
    return {
        "sensor_values": labelled(moves, ("experiment", "sensor", "component"), about),
        "sensor_positions": labelled(places, about=Metadata(unit=frames[0].unit)),
        "components": labelled(np.array(dim)),
    }


def _is_export(file: Path, text: TextOptions, is_expected: bool) -> bool:
    if ending(file) not in TEXT or not file.is_file():
        return False
    with reading(file):
        lines = read_lines(file, text.encoding, _EXCERPT)
        return any(map(str.strip, lines)) and find_columns(sheet_of_lines(lines, None), is_expected) is not None


def _frame(file: Path, text: TextOptions, is_expected: bool) -> Frame:
    with reading(file):
        sheet = read_sheet(file, text.encoding, text.decimal)
        if (found := find_columns(sheet, is_expected)) is None:
            raise InputError("Its rows are separated in another way than its header. Export it again.")
        return read_frame(sheet, *found, text.decimal)


def _notes(frames: list[Frame], dim: int, is_interpolated: bool) -> list[str]:
    first, failed = frames[0], sum(frame.failed for frame in frames)
    places, moves = (", ".join(own[:dim]) for own in np.split(np.array(first.columns), 2))
    notes = [f"Columns used: {places} as the places, and {moves} as the displacements along the same axes."]
    notes += ["The motion out of the plane is not used."] * (first.places.shape[1] > dim)
    notes += ["y points down in the camera's image, so figures show the sample upside down."] * (first.unit == PIXELS)
    notes += [f"Failed points, which count as not measured: {failed}."] * bool(failed)
    return notes + ["The points lie on no grid along x and y, so the values are interpolated to one."] * is_interpolated


def _warn_unless_flat(path: Path, places: np.ndarray, dim: int) -> None:
    if places.shape[1] == dim:
        return
    x, y, z = ((places - places.mean(axis=0)) / np.ptp(places)).T
    _, a, b, aa, ab, bb = np.linalg.lstsq(np.column_stack([x**0, x, y, x * x, x * y, y * y]), z)[0]
    if np.hypot(a + 2 * aa * x + ab * y, b + ab * x + 2 * bb * y).mean() > _STEEP:
        warnings.warn(
            f"{path}: the surface is curved or tilted against the plane of x and y, but is read as a flat plate in "
            "that plane. Export it in coordinates along the specimen.",
            stacklevel=4,
        )
