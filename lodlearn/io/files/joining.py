"""Joining the files of a folder, or the sheets of a workbook, that hold an experiment each."""

import warnings
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lodlearn.errors import InputError
from lodlearn.io.contents import (
    Contents,
    Metadata,
    Request,
    Variable,
    axis_names,
    labelled,
    length_unit_of,
    metadata,
    places_along,
    steps_along,
    with_metadata,
)
from lodlearn.io.files.names import distinct, left_out, main_array
from lodlearn.io.files.orientation import in_role_order, rising
from lodlearn.io.formats.nifti import VOXEL_AXES, placement_in_words, turned_like
from lodlearn.io.listing import listing
from lodlearn.io.tables.gridding import Part, lattice_of
from lodlearn.io.tables.labels import joined_labels
from lodlearn.io.tables.points import Points
from lodlearn.io.units import in_seconds
from lodlearn.limits import require_array_size


def joined(parts: dict[str, Part], request: Request, counter: str = "file") -> Part:
    """`counter` names the axis along which grids are stacked."""
    _require_same({name: "a table" if isinstance(part, Points) else "a grid" for name, part in parts.items()}, "kind")
    tables = {name: part for name, part in parts.items() if isinstance(part, Points)}
    grids = {name: part for name, part in parts.items() if isinstance(part, Contents)}
    return _joined_tables(tables, request) if tables else _stacked(grids, request, counter)


def _joined_tables(tables: dict[str, Points], request: Request) -> Points:
    for meaning, stated in {
        "coordinates": lambda points: ", ".join(points.coordinates),
        "columns": lambda points: ", ".join(f"{field.shape[1]} of {key}" for key, field in points.fields.items()),
        # A medium may come as slices.
        "plane": lambda points: "" if request.is_medium else points.plane,
        "units": lambda points: ", ".join(f"{key} in {unit}" for key, unit in points.units.items() if unit),
    }.items():
        _require_same({name: stated(points) for name, points in tables.items()}, meaning)
    # Joined, the points of different grids would pass for one finer grid with gaps.
    grids = {name: found[0] for name, points in tables.items() if (found := lattice_of(points, request))}
    for axis in range(len(next(iter(grids.values()), ()))):
        _require_same({name: axes[axis].levels for name, axes in grids.items()}, "grid")
    parts = list(tables.values())
    starts = np.cumsum([0, *(points.groups.max() + 1 for points in parts[:-1])])
    return replace(
        parts[0],
        coordinates={axis: np.concatenate([part.coordinates[axis] for part in parts]) for axis in parts[0].coordinates},
        groups=np.concatenate([part.groups + start for part, start in zip(parts, starts, strict=True)]),
        labels=joined_labels([part.labels for part in parts]),
        fields={key: np.concatenate([part.fields[key] for part in parts]) for key in parts[0].fields},
        lines=np.concatenate([part.lines for part in parts]),
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes))[:4],
        kind=f"{len(parts)} tables of points",
    )


def _stacked(parts: dict[str, Contents], request: Request, counter: str) -> Contents:
    mains = _main_variables(parts, request)
    require_array_size("The set", [sum(variable.size for variable in mains.values())])
    scans = [scan for variable in mains.values() if (scan := metadata(variable.array).scan)]
    # The volumes are turned to the orientation that most of them have.
    counts = Counter(scan.affine.round(3).tobytes() for scan in scans)
    scan = max(scans, key=lambda own: counts[own.affine.round(3).tobytes()], default=None)
    arrays = {name: turned_like(variable.array, scan) for name, variable in mains.items()}
    times = _joined_times(list(arrays.values())) if request.wants_times else {}
    arrays = {name: _as_series(array, counter, request) for name, array in arrays.items()}
    abouts, first = {name: metadata(array) for name, array in arrays.items()}, next(iter(arrays.values()))
    _require_same({name: array.shape[1:] for name, array in arrays.items()}, "shape")
    _require_same({name: about.unit for name, about in abouts.items()}, "unit")
    _require_same({name: "given" * bool(about.calibration) for name, about in abouts.items()}, "calibration")
    if request.wants_times:
        _require_same({name: [about.frame_interval or 0] for name, about in abouts.items()}, "frame interval")
    try:
        _require_same_geometry(arrays)
    except InputError as error:
        if not request.has_extent:
            raise InputError(f"{error} If they do show the same points, set the extent.") from error
        warnings.warn(str(error), stacklevel=2)
    values = np.concatenate([array.values for array in arrays.values()])
    about = _joined_metadata(list(abouts.values()))
    stack = xr.DataArray(values, first.coords, first.dims, attrs={"about": about})
    contents = next(iter(parts.values()))
    meshes = {name: part.mesh for name, part in parts.items()}
    _require_same({name: own and own.points.ravel() for name, own in meshes.items()}, "nodes")
    kind = f"{len(parts)} × {contents.kind}"
    return Contents.of(kind, {"u": stack} | times, has_keys=True, mesh=contents.mesh, notes=contents.notes)


def _main_variables(parts: dict[str, Contents], request: Request) -> dict[str, Variable]:
    mains = {}
    unused: dict[str, None] = {}
    for name, contents in parts.items():
        wanted = None if contents.has_keys else request.names.get("u")
        try:
            main = main_array(contents, wanted, "u", "medium.variable" if request.is_medium else "variables.u")
        except InputError as error:
            raise InputError(f"{name}: {error}") from error
        others = [
            other for other in distinct(contents, [main, *contents.variables])[1:] if other not in contents.auxiliary
        ]
        if others and wanted is None:
            raise InputError(
                f"{name} is not a single grid: it also holds {listing(others)}. Give that file alone, or name the "
                "variable to take from each with variables.u."
            )
        unused |= dict.fromkeys(others + left_out(contents))
        mains[name] = contents.variables[main]
    if unused:
        warnings.warn(f"These variables of the files are not used: {listing(list(unused))}.", stacklevel=2)
    return mains


def _as_series(array: xr.DataArray, counter: str, request: Request) -> xr.DataArray:
    """The array with the axis `counter` in front, which takes over the series that the file holds, if any."""
    about = metadata(array)
    if request.has_axes:
        array = array.expand_dims(counter)
    else:
        array = rising(in_role_order(array))
        array = array.squeeze([axis for axis, length in array.sizes.items() if length == 1], drop=True)
        if about.series is not None and about.series in array.dims:
            array = array.drop_vars(about.series, errors="ignore").rename({about.series: counter})
            array = array.transpose(counter, ...)
        else:
            array = array.expand_dims(counter)
    return with_metadata(array, roles={**about.roles, counter: "experiment"}, series=counter)


def _joined_times(arrays: list[xr.DataArray]) -> dict[str, xr.DataArray]:
    """The times that netCDF files give their frames, if all do. Films that share their times have them once."""
    clocks = []
    for array in arrays:
        axis = next((axis for axis, role in metadata(array).roles.items() if role == "time"), "")
        if axis not in array.dims or places_along(array, axis) is None:
            return {}
        unit = array[axis].attrs["units"]
        origin = pd.Timestamp(unit.partition(" since ")[2]).timestamp() if " since " in unit else 0
        clocks.append((origin, in_seconds(array[axis].values, unit)))
    times = [origin - clocks[0][0] + seconds for origin, seconds in clocks]
    are_shared = all(np.array_equal(own, times[0]) for own in times)
    return {"time": labelled(times[0] if are_shared else np.concatenate(times))}


def _joined_metadata(abouts: list[Metadata]) -> Metadata:
    def all_of(field: str) -> str:
        return " or ".join(list(dict.fromkeys(filter(None, (getattr(about, field) for about in abouts))))[:3])

    doubts = tuple(dict.fromkeys(doubt for about in abouts for doubt in about.doubts))[:3]
    for field, meaning in (("no_data", "no-data value"), ("calibration", "scale")):
        if len({getattr(about, field) for about in abouts} - {"transparent pixels"}) > 1:
            doubts += (f"The files differ in their {meaning}. Each has its own applied, if it states one.",)
    unwritten = next((about.unwritten for about in abouts if about.unwritten is not None), None)
    return replace(
        abouts[0], no_data=all_of("no_data"), calibration=all_of("calibration"), unwritten=unwritten, doubts=doubts
    )


def _require_same_geometry(arrays: dict[str, xr.DataArray]) -> None:
    axes = {name: axis_names(array)[1:] for name, array in arrays.items()}
    steps = {name: steps_along(arrays[name], own) for name, own in axes.items()}
    _require_same({name: None if np.isnan(own).all() else own for name, own in steps.items()}, "cell size")
    _require_same({name: length_unit_of(arrays[name], own) for name, own in axes.items()}, "unit of length")
    cell = float(np.nan_to_num(next(iter(steps.values()))).max(initial=0))
    _require_same({name: metadata(array).corner for name, array in arrays.items()}, "corner", cell)
    for number in range(len(next(iter(axes.values())))):
        _require_same({name: places_along(arrays[name], own[number]) for name, own in axes.items()}, "coordinates")
    (first, scan), *others = ((name, metadata(array).scan) for name, array in arrays.items())
    for name, other in others:
        if scan and other and not scan.lies_like(other, tuple(arrays[name].sizes.get(axis, 1) for axis in VOXEL_AXES)):
            raise _difference(first, name, "place in the scanner", *map(placement_in_words, (scan, other)))


def _require_same(stated: dict[str, Any], meaning: str, size: float = 0.0) -> None:
    """Numbers may differ by a little of `size`, or by default of their own steps."""
    (first, expected), *others = stated.items()
    for name, value in others:
        if isinstance(value, str) or value is None or expected is None:
            agrees = value is expected or (isinstance(value, str) and value == expected)
        elif np.shape(value) != np.shape(expected):
            agrees = False
        else:
            steps = (
                np.abs(np.diff(expected)).min() if meaning in ("grid", "coordinates") and len(expected) > 1 else size
            )
            agrees = np.allclose(value, expected, rtol=0 if steps else 1e-6, atol=0.05 * steps, equal_nan=True)
        if not agrees:
            raise _difference(first, name, meaning, _shown(expected), _shown(value))


def _difference(first: str, second: str, meaning: str, one: str, other: str) -> InputError:
    return InputError(
        f"{first} and {second} differ in their {meaning}: {one} against {other}. "
        "They must agree; export them alike, or leave one out."
    )


def _shown(value: Any) -> str:
    if isinstance(value, str) or value is None or not len(value):
        return value or "none"
    return f"({listing([f'{number:.9g}' for number in value])})"
