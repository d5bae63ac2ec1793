"""From the rows of a table to fields on a grid, and to sensors where there is no grid."""

import math
import warnings
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from lodlearn.errors import InputError
from lodlearn.io.contents import Contents, Metadata, Request, labelled
from lodlearn.io.smoothness import changes_gradually
from lodlearn.io.tables.labels import frames_of
from lodlearn.io.tables.lattice import Lines, find_lattice, numbered_places
from lodlearn.io.tables.points import Points
from lodlearn.limits import require_array_size

SOURCE_AT_SENSORS = "f at the sensors"
AT_SENSORS = {"u": "sensor_values", "u_std": "sensor_values_std", "f": SOURCE_AT_SENSORS}

Part = Contents | Points
"""A file as it is read. Tables are joined before they are put on a grid."""


def finished(part: Part, request: Request) -> Contents:
    return _placed(part, request) if isinstance(part, Points) else part


def checked_points(points: Points) -> Points:
    """The points with the coordinates that vary, and without rows that repeat another."""
    axes = {}
    for name, values in points.coordinates.items():
        # Far beyond any map, and yet safe to square.
        is_placed = np.abs(values) < 1e100
        if not is_placed.all() and not np.isnan(values).all():
            raise InputError(f"Line {points.lines[is_placed.argmin()]} has no {name}. Every row needs its coordinates.")
        if is_placed.all() and len((lines := Lines.of(values)).levels) > 1:
            axes[name] = lines
    # A coordinate that is constant but for rounding only says which plane was measured.
    largest = max((np.ptp(axis.levels) for axis in axes.values()), default=0.0)
    axes = {name: axis for name, axis in axes.items() if np.ptp(axis.levels) > max(1e-12 * largest, 1e-100)}
    if not axes:
        raise InputError("All rows have the same coordinates, so they form no grid. Check the columns x, y and z.")
    if len(units := {points.units.get(name, "").casefold() for name in axes} - {""}) > 1:
        raise InputError(f"Its coordinates are in {' and '.join(sorted(units))}. Convert them to one unit.")

    places = numbered_places([points.groups, *(axis.indices for axis in axes.values())])
    kept, values = np.unique(places, return_index=True)[1], points.fields["u"]
    # Solvers export the points between two parts of a model twice.
    rounding = 1e-12 * np.abs(values[np.isfinite(values)]).max(initial=0)
    differs = ~np.isclose(values, values[kept[places]], rtol=1e-7, atol=rounding, equal_nan=True).all(axis=1)
    if differs.any():
        raise InputError(
            f"Lines {points.lines[kept[places[differs.argmax()]]]} and {points.lines[differs.argmax()]} give "
            "different values for the same point of the same experiment. Remove one, or name the column that tells "
            "the experiments apart with `variables.experiment`."
        )
    kept.sort()
    levels = {name: column[0] for name, column in points.coordinates.items() if name not in axes}
    return replace(
        points,
        coordinates={name: points.coordinates[name][kept] for name in axes},
        groups=points.groups[kept],
        fields={key: field[kept] for key, field in points.fields.items()},
        lines=points.lines[kept],
        plane=", ".join(f"{name} = {level:.6g}" for name, level in levels.items() if abs(level) > 1e-9 * largest),
    )


def lattice_of(points: Points, request: Request) -> tuple[list[Lines], np.ndarray] | None:
    if request.keeps_points:
        return None
    axes = [Lines.of(values) for values in points.coordinates.values()]
    size = (int(points.groups.max()) + 1) * math.prod(len(axis.levels) for axis in axes)
    # A table with the source at every one of its nodes, as lodlearn writes it, is meant as it stands.
    is_literal = "f" in points.fields and len(points.groups) == size
    # In 2D and 3D, a whole line without points would lack its boundary data.
    keeps_gaps = not is_literal and (request.has_setup or len(axes) == 1)
    return find_lattice(axes, points.groups, keeps_gaps, is_literal or points.keeps_origin)


def _placed(points: Points, request: Request) -> Contents:
    """The arrays of `Measurements` for checked points. Scattered ones still lack a grid."""
    names, found, notes = list(points.coordinates), lattice_of(points, request), list(points.notes)
    if names != list("xyz"[: len(names)]):
        notes.append(f"Its {' and '.join(names)} are the grid's {' and '.join('xyz'[: len(names)])}.")
    about, unit = Metadata(unit=points.units.get("u", "")), points.units.get(names[0], "")
    if found is None:
        positions, values = _at_sensors(points, np.ones(len(points.groups), bool), points.fields.keys())
        notes.append(f"Its {len(positions)} points lie on no grid, and are sensors.")
        arrays = _by_labels(values, ["sensor"], points, about, request)
        arrays["sensor_positions"] = labelled(positions, about=Metadata(unit=unit))
        return Contents.of(points.kind, arrays, has_keys=True, is_table=True, is_scattered=True, notes=notes)

    axes, on_grid = found
    shape, indices = tuple(len(axis.levels) for axis in axes), tuple(axis.indices for axis in axes)
    fields = {key: _gathered(points, key, on_grid, indices, shape) for key in points.fields}
    shared = {}
    if "f" in fields and (source := completed_source(fields["f"])).ndim <= len(shape):
        del fields["f"]
        shared["f"] = labelled(source, names[: source.ndim])
    origin = np.array([axis.levels[0] for axis in axes])
    levels = {name: axis.levels for name, axis in zip(names, axes, strict=True)}
    geometry: dict[str, Any] = {"places": levels, "length_unit": unit}
    if all(axis.is_even for axis in axes) and not (points.keeps_origin and origin.any()):
        geometry |= {"places": None, "steps": {name: np.ptp(own) / (len(own) - 1) for name, own in levels.items()}}
        notes += [f"Coordinates count from its first node, at {origin.tolist()}."] * bool(origin.any())
    else:
        origin = 0 * origin
    arrays = _by_labels(fields, names, points, about, request, geometry) | shared
    if not on_grid.all():
        _report_strays(points, axes, on_grid, request)
        positions, values = _at_sensors(points, ~on_grid, points.fields.keys() - {"f"})
        arrays |= _by_labels(values, ["sensor"], points, about, request)
        arrays["sensor_positions"] = labelled(positions - origin, about=Metadata(unit=unit))
    return Contents.of(points.kind, arrays, has_keys=True, is_table=True, notes=notes)


def _by_labels(
    fields: dict[str, np.ndarray],
    places: list[str],
    points: Points,
    about: Metadata,
    request: Request,
    geometry: dict[str, Any] | None = None,
) -> dict[str, xr.DataArray]:
    """The fields of the groups as experiments or as films, and their times or frequencies."""
    labels, columns, arrays, leading = points.labels, points.fields["u"].shape[1], {}, ["experiment"]
    if labels.frequencies is not None:
        arrays["frequency"] = labelled(labels.frequencies.repeat(columns))
    if labels.times is not None and (request.wants_times or labels.are_films):
        films, frames, times = frames_of(labels)
        fields = {key: _as_films(values, films, frames) for key, values in fields.items()}
        arrays["time"], leading = labelled(times), ["experiment", "time"]
    elif labels.times is not None and not request.has_frames and request.experiment_axis is None:
        is_series = any(changes_gradually(fields[key], 0) for key in fields.keys() & {"u", "sensor_values"})
        doubt = "Its times are read as steady experiments. For a film, set data.time=file."
        about = replace(about, doubts=(doubt,) * is_series)
    roles = {axis: axis for axis in leading + places if axis != "sensor"}
    for key, values in fields.items():
        own = about if key in ("u", "sensor_values") else Metadata()
        arrays[key] = labelled(values, leading + places, replace(own, roles=roles), **(geometry or {}))
    return arrays


def _as_films(values: np.ndarray, films: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """Each column of values is a film of its own. A frame that a film lacks is missing."""
    fields = values.reshape(len(films), -1, *values.shape[1:])
    result = np.full((films.max() + 1, fields.shape[1], frames.max() + 1, *values.shape[1:]), np.nan, values.dtype)
    result[films, :, frames] = fields
    return result.reshape(-1, *result.shape[2:])


def completed_source(source: np.ndarray) -> np.ndarray:
    """Rows that are absent leave gaps in f, which a source that is the same in all experiments can fill."""
    lowest, highest = np.fmin.reduce(source), np.fmax.reduce(source)
    if np.fmin.reduce(lowest, axis=None) == np.fmax.reduce(highest, axis=None):
        return np.asarray(np.nanmax(highest))
    return highest if np.array_equal(lowest, highest, equal_nan=True) else source


def _gathered(
    points: Points, key: str, chosen: np.ndarray, indices: tuple[np.ndarray, ...], shape: tuple[int, ...]
) -> np.ndarray:
    """The (experiments, *shape) array with the values of the chosen points at their indices."""
    values, count = points.fields[key], int(points.groups.max()) + 1
    require_array_size("The grid that the table spans", (count * values.shape[1], *shape))
    array = np.full((count, *shape, values.shape[1]), np.nan, values.dtype)
    array[points.groups[chosen], *indices] = values[chosen]
    return np.moveaxis(array, -1, 1).reshape(-1, *shape)


def _at_sensors(points: Points, chosen: np.ndarray, keys: Collection[str]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Positions and readings, in the order of the coordinates, so that the order of the rows does not matter."""
    axes = [Lines.of(values[chosen]) for values in points.coordinates.values()]
    places = numbered_places([axis.indices for axis in axes])
    first = np.unique(places, return_index=True)[1]
    if len(first) * (int(points.groups.max()) + 1) > 200 * len(places) + 1_000_000:
        raise InputError("Nearly every experiment has points of its own. Check the column of the experiments.")
    positions = np.column_stack([axis.levels[axis.indices[first]] for axis in axes])
    tables = {AT_SENSORS[key]: _gathered(points, key, chosen, (places,), (len(first),)) for key in keys}
    return positions, tables


def _report_strays(points: Points, axes: list[Lines], on_grid: np.ndarray, request: Request) -> None:
    lines = points.lines[~on_grid]
    for (name, values), axis in zip(points.coordinates.items(), axes, strict=True):
        slack = 1e-7 * (axis.levels[1] - axis.levels[0])
        outside = (values < axis.levels[0] - slack) | (values > axis.levels[-1] + slack)
        if (outside := outside & ~on_grid).any():
            raise InputError(
                f"Line {points.lines[outside.argmax()]}: {name} = {values[outside.argmax()]:g} is outside the grid of "
                "the other rows. Correct it, or remove the row."
            )
    where = f"{len(lines)} rows, the first on line {lines[0]}, are off the grid of the others"
    if request.has_extent or request.is_medium:
        raise InputError(f"{where}. Correct them, or leave out the extent so that they become sensors.")
    warnings.warn(f"{where}, and are taken as sensors.", stacklevel=2)
