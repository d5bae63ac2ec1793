"""Joining the files of a folder, or the sheets of a workbook, that hold an experiment each."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from lodlearn.errors import InputError
from lodlearn.io.contents import Contents, Metadata, Request, listing
from lodlearn.io.files.names import distinct, left_out, main_array
from lodlearn.io.tables.gridding import lattice_of, placed
from lodlearn.io.tables.points import Points
from lodlearn.limits import require_array_size

Part = Contents | Points
"""A file as it is read. Tables are joined before they are put on a grid."""


def finished(part: Part, request: Request) -> Contents:
    return placed(part, request) if isinstance(part, Points) else part


def joined(parts: dict[str, Part], request: Request) -> Part:
    _require_same({name: "a table" if isinstance(part, Points) else "a grid" for name, part in parts.items()}, "kind")
    tables = {name: part for name, part in parts.items() if isinstance(part, Points)}
    grids = {name: part for name, part in parts.items() if isinstance(part, Contents)}
    return _joined_tables(tables, request) if tables else _stacked(grids, request)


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
        fields={key: np.concatenate([part.fields[key] for part in parts]) for key in parts[0].fields},
        lines=np.concatenate([part.lines for part in parts]),
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes))[:4],
        kind=f"{len(parts)} tables of points",
    )


def _stacked(parts: dict[str, Contents], request: Request) -> Contents:
    arrays, abouts = {}, {}
    unused: dict[str, None] = {}
    for name, contents in parts.items():
        wanted = None if contents.has_keys else request.names.get("u")
        try:
            main = main_array(contents, wanted, "u", "medium.variable" if request.is_medium else "variables.u")
        except InputError as error:
            raise InputError(f"{name}: {error}") from error
        others = [
            other for other in distinct(contents, [main, *contents.arrays])[1:] if other not in contents.auxiliary
        ]
        if others and wanted is None:
            raise InputError(
                f"{name} is not a single grid: it also holds {listing(others)}. Give that file alone, or name the "
                "variable to take from each with variables.u."
            )
        unused |= dict.fromkeys(others + left_out(contents))
        arrays[name], abouts[name] = _as_series(contents.arrays[main], contents.about(main))
    if unused:
        warnings.warn(f"These variables of the files are not used: {listing(list(unused))}.", stacklevel=2)
    _require_same({name: array.shape[1:] for name, array in arrays.items()}, "shape")
    _require_same({name: about.unit for name, about in abouts.items()}, "unit")
    _require_same({name: "given" * bool(about.calibration) for name, about in abouts.items()}, "calibration")
    try:
        _require_same_geometry(abouts)
    except InputError as error:
        if not request.has_extent:
            raise InputError(f"{error} If they do show the same points, set the extent.") from error
        warnings.warn(str(error), stacklevel=2)
    require_array_size("The set", (sum(map(len, arrays.values())), *next(iter(arrays.values())).shape[1:]))

    def all_of(field: str) -> list[str]:
        return list(dict.fromkeys(filter(None, (getattr(about, field) for about in abouts.values()))))

    doubts = tuple(dict.fromkeys(doubt for about in abouts.values() for doubt in about.doubts))[:3]
    stated = {field: " or ".join(all_of(field)[:3]) for field in ("no_data", "calibration")}
    for field, meaning in (("no_data", "no-data value"), ("calibration", "scale")):
        if len({getattr(about, field) for about in abouts.values()} - {"transparent pixels"}) > 1:
            doubts += (f"The files differ in their {meaning}. Each has its own applied, if it states one.",)
    first = next(iter(parts.values()))
    about = replace(
        next(iter(abouts.values())), no_data=stated["no_data"], calibration=stated["calibration"], doubts=doubts
    )
    values = np.concatenate(list(arrays.values()))
    return Contents(f"{len(parts)} × {first.kind}", {"u": values}, {"u": about}, has_keys=True, notes=first.notes)


def _as_series(array: np.ndarray, about: Metadata) -> tuple[np.ndarray, Metadata]:
    """The array with its experiments in front, and without other axes of length 1."""
    counter = about.experiment_axis if about.is_series and isinstance(about.experiment_axis, int) else None
    kept = [axis for axis, count in enumerate(array.shape) if count > 1 and axis != counter]
    moved = array[None] if counter is None else np.moveaxis(array, counter, 0)
    return moved.reshape(len(moved), *(array.shape[axis] for axis in kept)), replace(
        about,
        experiment_axis=0,
        spacing=None if about.spacing is None else np.append(np.nan, about.spacing[kept]),
        coordinates=about.coordinates and (None, *(about.coordinates[axis] for axis in kept)),
        axis_names=about.axis_names and ("the files", *(about.axis_names[axis] for axis in kept)),
    )


def _require_same_geometry(abouts: dict[str, Metadata]) -> None:
    _require_same({name: None if a.spacing is None else a.spacing[1:] for name, a in abouts.items()}, "cell size")
    _require_same({name: about.length_unit for name, about in abouts.items()}, "unit of length")
    _require_same({name: about.corner for name, about in abouts.items()}, "corner", _cell(next(iter(abouts.values()))))
    for axis in range(1, 4):
        places = {name: (*(about.coordinates or ()), *[None] * 4)[axis] for name, about in abouts.items()}
        _require_same(places, "coordinates")


def _cell(about: Metadata) -> float:
    return 0.0 if about.spacing is None else float(np.nan_to_num(about.spacing).max())


def _require_same(stated: dict[str, Any], meaning: str, size: float = 0.0) -> None:
    """Numbers may differ by a little of `size`, or by default of their own steps."""
    (first, expected), *others = stated.items()
    for name, value in others:
        if isinstance(value, str) or value is None or expected is None:
            agrees = value is expected or (isinstance(value, str) and value == expected)
        elif np.shape(value) != np.shape(expected):
            agrees = False
        else:
            steps = np.abs(np.diff(expected)).min() if meaning in ("grid", "coordinates") else size
            agrees = np.allclose(value, expected, rtol=0 if steps else 1e-6, atol=0.05 * steps, equal_nan=True)
        if not agrees:
            raise InputError(
                f"{first} and {name} differ in their {meaning}: {_shown(expected)} against {_shown(value)}. "
                "They must agree; export them alike, or leave one out."
            )


def _shown(value: Any) -> str:
    if isinstance(value, str) or value is None or not len(value):
        return value or "none"
    return f"({listing([f'{number:.9g}' for number in value])})"
