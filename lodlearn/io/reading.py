"""From a user's file, and settings for what it lacks, to `Measurements`."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lodlearn.data.measurements import KEYS, Measurements
from lodlearn.data.placement import on_grid
from lodlearn.data.timing import checked_time, checked_timing
from lodlearn.errors import InputError, real_array, require_choice, require_flag, require_integer
from lodlearn.io.assembly.geometry import expected_shape, scan_of
from lodlearn.io.assembly.measurements import assembled
from lodlearn.io.assembly.settings import Field, Setting, series_from, stored_field
from lodlearn.io.complex_numbers import PARTS
from lodlearn.io.contents import Contents, Request, TextOptions, labelled
from lodlearn.io.files.names import pick
from lodlearn.io.files.opening import read_contents
from lodlearn.io.formats.nifti import placement_in_words
from lodlearn.io.interpretation.arrangement import Arranged, arranged, in_length_unit
from lodlearn.io.interpretation.axes import FRAME_ROLES, ROLES, Clues, stated_dimension
from lodlearn.io.interpretation.complex_parts import with_other_part, with_variables_joined
from lodlearn.io.interpretation.description import describe, describe_cells, warn_of_doubts
from lodlearn.io.interpretation.timing import own_times
from lodlearn.io.interpretation.variables import with_keys
from lodlearn.io.paths import user_path
from lodlearn.io.surveys.reading import SurveySetting, read_surveys
from lodlearn.io.surveys.recognition import survey_files
from lodlearn.io.tables.columns import COLUMNS
from lodlearn.io.units import METRES
from lodlearn.mesh.grid import AXIS_NAMES, Grid


def read_measurements(
    path: str | Path,
    *,
    variables: Mapping[str, str | None] | None = None,
    experiment_axis: int | str | None = None,
    values: str = "nodal",
    extent: ArrayLike | None = None,
    f: Field | None = None,
    boundary: Field | None = None,
    dirichlet: Field | None = None,
    active: Field | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    grid: Grid | None = None,
    flux: Field | None = None,
    surface: float | str | None = None,
    bin: int = 1,
    u_std: Field | None = None,
    frequency: Field | None = None,
    density: Field | None = None,
    imaginary: Field | None = None,
    phase: Field | None = None,
    phase_unit: float | str | None = None,
    phase_offsets: int | None = None,
    time: Field | None = None,
    time_axis: int | None = None,
    axes: Sequence[str] | None = None,
    select: Mapping[str, int | str | None] | None = None,
    wrapped: bool = False,
    length_unit: str | None = None,
) -> Measurements:
    """Read a file, folder or glob in any format of docs/formats.md. An argument replaces what the file says.

    The `notes` of the result say how the file was understood.

    Args:
        variables: the file's names for the keys of `Measurements`, or for the columns of a table.
        experiment_axis: the axis that counts the experiments, or "none" for a single experiment.
        values: "nodal", or "voxel" for cell averages. Without `boundary`, the voxel centres become the nodes.
        boundary: nodal fields whose values on the Dirichlet nodes are the boundary data.
        dirichlet, active: masks; or "rim" for the sample's own boundary, and "measured" for where there are data.
        decimal, header, encoding: for text files: "point" or "comma"; whether a first row of numbers is a header.
        grid: a model's grid, which supplies what the file lacks and which the file has to match.
        surface: for a survey file, the z of a flat ground, or "sensors" for a ground through the uppermost ones.
        bin: average blocks of this many values along each axis. All other arguments describe the full image.
        u_std: the standard deviation of the file's values.
        imaginary, phase: the other part of complex values, whose real part or amplitude is in `path`.
        phase_unit: "radians", "degrees", or the value that stands for π.
        phase_offsets: the number of real frames that divide one period evenly.
        time: the times of a film's frames, the interval between them, or "file" for what the file says.
        time_axis: the axis that counts frames or phase offsets.
        axes: a name for each axis of the values, in the file's order: "x", "y", "z", "experiment", "time",
            "phase_offset", "component" or "frequency". The files of a folder are the first axis, and the first two
            names may share it. Each component and each frequency is an experiment.
        select: for some of those names, the one index or the range "start:stop" to use, counted from 0.
        wrapped: whether the values are a scanner's wrapped phases, with π at `phase_unit`.
        length_unit: such as "m" or "mm". Lengths that the file gives a unit are converted to it.
    """
    require_choice("values", values, ("nodal", "voxel"))
    names = {key: str(name) for key, name in (variables or {}).items() if name is not None}
    for key in names:
        require_choice("A key of variables", key, dict.fromkeys((*KEYS, "boundary", *COLUMNS, *PARTS)))
    text, size = text_options(decimal, header, encoding), require_integer("bin", bin, 1)
    fields = {"f": f, "flux": flux, "boundary": boundary, "dirichlet": dirichlet, "active": active, "u_std": u_std}
    given = _set(fields | {"density": density})
    parts = _set({"imaginary": imaginary, "phase": phase})
    timing = _set({"frequency": frequency, "time": time, "phase_offsets": phase_offsets}) | parts
    if len(parts) > 1 or (time is not None and phase_offsets is not None):
        raise InputError(
            f"{' and '.join(parts if len(parts) > 1 else ('time', 'phase_offsets'))} exclude each other. Give one."
        )
    roles, chosen = _checked_axes(axes, experiment_axis, time_axis, timing), _set(dict(select or {}))
    if length_unit is not None:
        require_choice("length_unit", str(length_unit).casefold(), METRES)
    if (surveys := survey_files(user_path(path), text)) is not None:
        others = {
            "extent": extent,
            "bin": size - 1 or None,
            "axes": axes,
            "select": chosen or None,
            "wrapped": wrapped or None,
        }
        for key in given | timing | _set(others):
            raise InputError(f"{path} is a survey, which brings its own grid and currents. Leave out {key}.")
        return read_surveys(*surveys, text, SurveySetting(names, surface, length_unit, grid))
    if surface is not None:
        raise InputError(f"surface places the ground of a survey file, and {path} is none. Leave it out.")

    if time is None and "time" in (roles or ()):
        time = "file"
    request = Request(
        names,
        experiment_axis,
        has_axes=roles is not None,
        has_extent=extent is not None,
        has_setup=grid is not None or bool(given.keys() & {"boundary", "dirichlet", "active"}),
        has_frames=time is not None or "time" in names,
        wants_times=str(time) == "file" or (time is None and "time" in names),
        phase_unit=phase_unit,
    )
    contents = read_contents(path, text, request)
    has_boundary = "boundary" in given | names or pick(contents, "boundary", "variables.boundary") is not None
    kind = "nodes" if values == "nodal" else "cells" if has_boundary else "centres"
    setting = Setting(
        path, given, extent, experiment_axis, kind, size, text, grid, require_flag("wrapped", wrapped), phase_unit
    )
    supplied = {*given, *timing, *["extent"] * (extent is not None or kind == "cells")}
    supplied |= _set({"experiment_axis": experiment_axis, "axes": roles}).keys()
    supplied |= {
        {"phase_offset": "phase_offsets"}.get(role, role) for role in roles or () if role in (*FRAME_ROLES, "frequency")
    }
    contents, names = with_variables_joined(contents, names, phase_unit, frequency is not None)
    contents = with_keys(contents, names, path, supplied, grid is not None)
    for part, other in parts.items():
        beside = contents.get("u")
        contents = with_other_part(
            contents, part, stored_field(part, other, text, beside, roles is not None), phase_unit
        )
    if frequency is not None:
        contents = contents.with_arrays({"frequency": labelled(series_from("frequency", frequency, text))})

    clues = _clues(contents, setting, Clues(roles, experiment_axis, time_axis))
    clues, times = _with_frames(
        clues,
        contents,
        None if time is None or str(time) == "file" else series_from("time", time, text),
        time is not None,
        phase_offsets,
    )
    data = _in_unit(arranged(contents, clues, chosen, times, kind != "nodes"), length_unit, setting)
    answered = ["data.extent"] * (extent is not None or grid is not None) + ["data.axes"] * (roles is not None)
    warn_of_doubts(contents, data.doubts, path, answered)
    return _measurements(contents, data, setting)


def _measurements(contents: Contents, data: Arranged, setting: Setting) -> Measurements:
    if setting.wrapped and data.u is None:
        raise InputError(f"wrapped describes the images in u, and {setting.path} has none. Leave it out.")
    arrays, origin, notes = assembled(data, setting, contents.is_scattered)
    result, model = Measurements(**arrays), setting.model
    if (
        setting.phase_unit is not None
        and not setting.wrapped
        and (data.frames or not any(map(np.iscomplexobj, arrays.values())))
    ):
        warnings.warn(
            "data.phase_unit has no effect here. For a scanner's wrapped phases, set data.wrapped=true.", stacklevel=3
        )
    result.grid.scan = scan = scan_of(data, setting)
    if model is not None:
        _require_grid_of(model, result.grid, data.length_unit, str(setting.path))
        result = on_grid(result, model)
    result.scan = scan
    unit = data.length_unit * (setting.extent is None)
    result.notes = (*describe(contents, data.notes), *notes, describe_cells(result.grid, origin, unit))
    return result


def _require_grid_of(model: Grid, grid: Grid, unit: str, name: str) -> None:
    try:
        model.require_same(name, grid)
    except InputError as error:
        is_scaled = unit and grid.shape == model.shape and not np.allclose(grid.extent, model.extent)
        raise InputError(
            f"{error}" + f" Its lengths are in {unit}; data.length_unit converts them." * bool(is_scaled)
        ) from None
    if (
        model.scan
        and grid.scan
        and (np.diag(np.linalg.solve(model.scan.affine, grid.scan.affine))[: grid.dim] < 0.5).any()
    ):
        warnings.warn(
            f"{name} lies {placement_in_words(grid.scan)} in the scanner, but the training data {placement_in_words(model.scan)}. "
            "They are matched voxel by voxel, so reorient it unless the sample was turned in the same way.",
            stacklevel=4,
        )


def _checked_axes(
    axes: Sequence[str] | None, experiment_axis: object, time_axis: object, timing: Collection[str]
) -> tuple[str, ...] | None:
    if axes is None:
        return None
    roles = tuple(axes.strip("[]").replace(",", " ").split() if isinstance(axes, str) else axes)
    for role in roles:
        require_choice("A name in axes", role, ROLES)
        if role != "experiment" and roles.count(role) > 1:
            raise InputError(f"axes has {role} twice. Only experiment may name several axes.")
    for key in _set({"experiment_axis": experiment_axis, "time_axis": time_axis}):
        raise InputError(f"axes names every axis, so {key} has nothing to add. Give one of the two.")
    if set(FRAME_ROLES) <= set(roles):
        raise InputError("The axes time and phase_offset exclude each other. Name one of them experiment.")
    for key, role in (("time", "time"), ("phase_offsets", "phase_offset")):
        if key in timing and role not in roles:
            raise InputError(f"{key} is given, but axes has no {role}. Name that axis, or leave out {key}.")
    return roles


def _clues(contents: Contents, setting: Setting, clues: Clues) -> Clues:
    """With what a model, the settings and the file's other variables say about the grid."""
    shapes = {key: variable.shape for key, variable in contents.variables.items()}
    sides = contents.get("extent") if setting.extent is None else real_array("extent", setting.extent)
    shapes |= {} if sides is None else {"extent": sides.shape}
    lengths = tuple(contents.variables[name].size for name in AXIS_NAMES if name in contents)
    nodes = lengths or (contents.variables["dirichlet"].long_shape if "dirichlet" in contents else ())
    stated = [nodes, *[tuple(count - 1 for count in nodes)] * (setting.kind != "nodes")] if nodes else []
    expected, frequencies = (
        expected_shape(setting),
        contents.variables["frequency"].size if "frequency" in contents else 1,
    )
    return replace(
        clues,
        lengths={"frequency": frequencies} if frequencies > 1 else {},
        dim=setting.model.dim if setting.model else stated_dimension(shapes),
        shapes=tuple([expected] if expected else stated[::-1] if setting.kind == "cells" else stated),
        has_coordinates=bool(lengths),
        extent=tuple(real_array("extent", sides).flat) if sides is not None else (),
    )


def _with_frames(
    clues: Clues, contents: Contents, time: np.ndarray | None, is_film: bool, phase_offsets: int | None
) -> tuple[Clues, np.ndarray | None]:
    """The clues with the role and the number of the frames, and the times or the interval of a film's."""
    frequency = contents["frequency"].values if "frequency" in contents else None
    if phase_offsets is not None or "phase_offset" in (clues.names or ()):
        if frequency is None or not np.all(frequency):
            raise InputError("Phase offsets divide one period, so they need a frequency above 0. Set data.frequency.")
        count = {} if phase_offsets is None else {"phase_offset": require_integer("phase_offsets", phase_offsets, 3)}
        return replace(clues, frames="phase_offset", lengths={**clues.lengths, **count}), None
    if not is_film and "time" not in contents:
        if clues.time_axis is not None:
            raise InputError("time_axis counts frames. Give their times as time, or their number as phase_offsets.")
        return clues, None
    checked_timing(frequency, [0, 1])
    time = own_times(contents) if time is None else time
    return replace(clues, frames="time", lengths={"time": len(checked_time(time))} if time.ndim else {}), time


def _in_unit(data: Arranged, unit: str | None, setting: Setting) -> Arranged:
    stated = data.length_unit * (setting.extent is None)
    if unit is not None and stated:
        return in_length_unit(data, unit)
    if unit is not None:
        reason = "states no unit for its lengths" if setting.extent is None else "gets its lengths from data.extent"
        warnings.warn(f"data.length_unit has no effect, as {setting.path} {reason}.", stacklevel=3)
    elif "density" in {*setting.fields, *data.arrays} and METRES.get(stated.casefold(), 1) != 1 and not setting.model:
        warnings.warn(
            f"The lengths of {setting.path} are in {stated}, so a density in kg/m³ gives no modulus in Pa. Set "
            f"data.length_unit=m to convert them, or data.length_unit={stated} if the density is per {stated}³.",
            stacklevel=3,
        )
    return data


def _set(settings: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if value is not None}


def text_options(decimal: str | None, header: bool | None, encoding: str | None) -> TextOptions:
    marks = {"point": ".", "comma": ",", ".": ".", ",": ","}
    if decimal is not None:
        require_choice("decimal", decimal, marks)
    return TextOptions(marks.get(decimal or ""), None if header is None else require_flag("header", header), encoding)
