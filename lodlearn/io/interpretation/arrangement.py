"""All arrays of a file, with their axes in the order of `Measurements` and their lengths in one unit.

Masks, voxels and binning treat every frame of a film like an experiment. So the frames stay folded into the
experiments until the arrays are on their grid.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from lodlearn.data.measurements import KEYS, VALUE_KEYS
from lodlearn.data.timing import checked_time
from lodlearn.errors import InputError, number_array, real_array
from lodlearn.io.complex_numbers import PARTS
from lodlearn.io.contents import Contents, axis_names, labelled, length_unit_of, metadata, step_along
from lodlearn.io.files.orientation import in_role_order
from lodlearn.io.interpretation.axes import LEADING_ROLES, Clues, find_axes
from lodlearn.io.interpretation.description import describe_axes
from lodlearn.io.interpretation.layout import Layout
from lodlearn.io.listing import listing
from lodlearn.io.tables.gridding import SOURCE_AT_SENSORS
from lodlearn.io.units import in_hertz, length_factor
from lodlearn.mesh.domain import AXIS_NAMES
from lodlearn.mesh.grid import named_axes

TABLES = (
    *("sensor_values", "injections", "pair_values", "sensor_values_std", "pair_values_std"),
    *("port_loads", "port_loads_std"),
)
SHARED_FIELDS = ("dirichlet", "active", "density", "ports")
_FIELDS = ("u", "f", "flux", "boundary", "u_std", "cell_averages", "cell_averages_std")
_MEASURED = ("u", "boundary", "cell_averages", "sensor_values", "pair_values", "port_loads", *PARTS)
_REAL = set(KEYS) - set(VALUE_KEYS)
_LENGTHS = (*AXIS_NAMES, "extent", "sensor_positions")

Arrays = dict[str, Any]


@dataclass(frozen=True)
class Frames:
    """The frames of each of the `films` count as experiments while a file is read. Phase offsets have no `time`."""

    films: int
    count: int
    time: np.ndarray | None


@dataclass(frozen=True)
class Arranged:
    """A file's arrays by their keys. If it has a `u`, that is also there with its named axes, and its `layout`."""

    arrays: Arrays
    frames: Frames | None
    u: xr.DataArray | None = None
    layout: Layout | None = None
    length_unit: str = ""
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()


def arranged(
    contents: Contents, clues: Clues, select: Mapping[str, int | str], time: np.ndarray | None, has_voxels: bool
) -> Arranged:
    """`time` has the times of a film's frames, or is the interval between them."""
    arrays = {key: numbers_for(key, contents[key]) for key in contents.variables if key != "time"}
    arrays |= {key: arrays[key].squeeze() for key in (*AXIS_NAMES, "extent", "frequency") if key in arrays}
    units = [metadata(contents[key]).unit for key in _LENGTHS if key in contents]
    if "u" not in contents:
        if clues.names is not None or select:
            raise InputError(
                "data.axes and data.select describe the fields in u, and the file has none. Leave them out."
            )
        arrays, frames = _folded_tables(arrays, clues, time) if clues.frames else (arrays, None)
        return Arranged(arrays, frames, length_unit=max(units, default=""))

    stored = contents["u"] if clues.names is not None else in_role_order(contents["u"])
    axes, doubts = find_axes(stored, _renumbered(clues, contents["u"], stored))
    layout = Layout.of(stored, axes, clues.frames, clues.names is not None).selecting(select)
    layout, dropped = _without_unwritten(layout, stored)
    if not layout.spatial:
        raise InputError("No axis of u with more than one value is left for the grid. Check data.axes and data.select.")
    for key in arrays.keys() & {*_FIELDS, *SHARED_FIELDS, *TABLES}:
        arrays[key] = _like_u(key, contents[key].copy(data=arrays[key]), stored, layout)
    if "frequency" in arrays:
        arrays["frequency"] = _per_experiment(arrays["frequency"], layout)
    if layout.chosen.keys() & set(AXIS_NAMES):
        arrays = _with_cropped_box(arrays, layout, has_voxels)
    frames = None
    if layout.frames is not None and layout.length(layout.frames) > 1:
        count, chosen = layout.length(layout.frames), layout.chosen.get(layout.frames, slice(None))
        if time is not None:
            time = checked_time((time if time.ndim else time * np.arange(layout.axes[layout.frames].length))[chosen])
        frames = Frames(len(arrays["u"]) // count, count, time)
        shares_axis = sum(axis.source == layout.axes[layout.frames].source for axis in axes) > 1
        if shares_axis and time is not None and not layout.is_named:
            doubts.append(
                f"Its {len(arrays['u'])} frames are taken as {frames.films} films, as there are {count} times."
            )
    u = layout.named(stored)
    assert u is not None
    unit = length_unit_of(u, layout.spatial) or max(units, default="")
    return Arranged(arrays, frames, u, layout, unit, (describe_axes(contents["u"], layout),), (*doubts, *dropped))


def in_length_unit(data: Arranged, unit: str) -> Arranged:
    """For data whose file states the unit of its lengths."""
    factor, u = length_factor(data.length_unit, unit), data.u
    if u is not None and data.layout is not None:
        for axis in set(data.layout.spatial) & set(u.coords):
            own, step = length_factor(length_unit_of(u, [axis]) or data.length_unit, unit), step_along(u, axis)
            u = u.assign_coords(
                {axis: (axis, own * u[axis].values, {"units": unit} | ({"step": own * step} if step else {}))}
            )
    arrays = data.arrays | {key: factor * data.arrays[key] for key in _LENGTHS if key in data.arrays}
    return replace(data, arrays=arrays, u=u, length_unit=unit)


def numbers_for(key: str, array: xr.DataArray) -> np.ndarray:
    values, about = (real_array if key in _REAL else number_array)(key, array.values), metadata(array)
    # A source or a mask may well be written only where it is not 0.
    if about.unwritten is not None and key not in _MEASURED:
        return np.where(np.isnan(values), about.unwritten, values)
    if key in ("dirichlet", "active", "ports") and about.no_data:
        return np.nan_to_num(values)
    return in_hertz(values, about.unit) if key == "frequency" else values


def _renumbered(clues: Clues, stored: xr.DataArray, turned: xr.DataArray) -> Clues:
    """An axis that the file names as no direction is numbered in the file's order, and others after turning."""

    def renumbered(number: Any) -> Any:
        axis = axis_names(stored)[number] if isinstance(number, int) and -stored.ndim <= number < stored.ndim else None
        is_leading = stored.dims != turned.dims and axis and metadata(stored).roles.get(axis) in LEADING_ROLES
        return turned.dims.index(axis) if is_leading else number

    return replace(clues, experiment_axis=renumbered(clues.experiment_axis), time_axis=renumbered(clues.time_axis))


def _without_unwritten(layout: Layout, stored: xr.DataArray) -> tuple[Layout, list[str]]:
    """A recording that was stopped, or a virtual dataset, can have room for fields that are not there."""
    if metadata(stored).unwritten is None or (named := layout.named(stored)) is None:
        return layout, []
    missing, chosen, doubts = named.isnull(), dict(layout.chosen), []
    for name in set(layout.leading) & set(named.dims) - {"phase_offset"}:
        is_empty = missing.all([axis for axis in named.dims if axis != name]).values
        if is_empty.any() and not is_empty.all():
            indices = layout.start(name) + np.arange(len(is_empty))
            chosen[name], missing = indices[~is_empty], missing.isel({name: ~is_empty})
            doubts.append(
                f"Nothing was written for {name} {listing(list(map(str, indices[is_empty])))}, which is left out."
            )
    if missing.any():
        doubts.append(f"{int(missing.sum())} of its values were never written, and count as missing.")
    return replace(layout, chosen=chosen), doubts


def _like_u(key: str, array: xr.DataArray, u: xr.DataArray, layout: Layout) -> np.ndarray:
    """An array that fits no axes of `u` stays as it is, for `Measurements` to say what shape it needs."""
    if key in TABLES:
        first = next(iter(layout.axes.values()))
        # Beside steady fields whose experiments come last, those of a table do too.
        come_first = (
            (layout.is_named or not layout.frames)
            and first.role in AXIS_NAMES
            and bool(layout.leading or u.shape[0] > 1 == u.shape[-1])
        )
        if array.ndim < 2:
            return array.values
        own = layout.with_places(array.shape[0 if come_first else -1], come_first)
        named = own.named(labelled(array.values))
        return array.values if named is None else own.folded(named, keeps_first_axis=True)
    named = (
        layout.named(array if layout.is_named else in_role_order(array), key in SHARED_FIELDS)
        if array.size > 1 or key == "u"
        else None
    )
    if named is None:
        # The number of a mesh's cells does not follow from that of its nodes.
        return array.values if key == "cell_averages" and array.shape[:1] == (1,) else array.values.squeeze()
    has_experiments = key in ("u", "cell_averages") or (
        array.ndim == u.ndim and not layout.frames and all(layout.length(name) == 1 for name in layout.leading)
    )
    return layout.folded(named, has_experiments and key not in SHARED_FIELDS)


def _per_experiment(frequency: np.ndarray, layout: Layout) -> np.ndarray:
    """The frequencies go with the axis of that name, or else with all experiments."""
    names = [name for name in layout.leading if name != layout.frames]
    sizes = {name: layout.axes[name].length for name in names}
    own = (
        {"frequency": sizes["frequency"]}
        if "frequency" in sizes and frequency.size != math.prod(sizes.values())
        else sizes
    )
    if frequency.size != math.prod(own.values()):
        if "frequency" in sizes:
            raise InputError(
                f"The axis frequency has {sizes['frequency']} entries, but {frequency.size} frequencies are given. "
                "Give one for each."
            )
        return frequency
    values = xr.Variable(tuple(own), frequency.reshape(list(own.values()))).set_dims(sizes).transpose(*names)
    return values.isel(layout.chosen, missing_dims="ignore").values.ravel()


def _with_cropped_box(arrays: Arrays, layout: Layout, has_voxels: bool) -> Arrays:
    """The file's own extent or coordinates, for the part of the sample that is selected."""
    if "sensor_positions" in arrays:
        raise InputError("data.select would crop the sample, which has sensors too. Crop the file, or leave it out.")
    stored = [name for name in AXIS_NAMES if name in layout.axes and layout.axes[name].length > 1]
    result = {key: array for key, array in arrays.items() if key not in AXIS_NAMES}
    if np.size(arrays.get("extent", ())) == len(stored):
        sides, ends = dict(zip(stored, arrays["extent"].flat, strict=True)), not has_voxels
        result["extent"] = np.array(
            [sides[name] * (layout.length(name) - ends) / (layout.axes[name].length - ends) for name in layout.spatial]
        )
    vectors = dict(zip(stored, (arrays[key] for key in AXIS_NAMES if key in arrays), strict=False))
    return result | named_axes(
        vectors[name][layout.start(name) :][: layout.length(name) + len(vectors[name]) - layout.axes[name].length]
        for name in layout.spatial
        if name in vectors
    )


def _folded_tables(arrays: Arrays, clues: Clues, time: np.ndarray | None) -> tuple[Arrays, Frames]:
    """Without `u`, the readings tell the numbers of films and of frames."""
    arrays, count = dict(arrays), clues.lengths.get(clues.frames or "")
    shapes = [arrays[key].shape[:-1] for key in ("sensor_values", "pair_values", "injections") if key in arrays]
    shape = max(shapes, key=len, default=(1,))
    if len(shape) == 1 and not arrays.keys() & {"sensor_values", "pair_values"} and count:
        shape = (*shape, count)
    if not shape or count not in (None, shape[-1]):
        raise InputError(f"The readings have the leading axes {shape}, but need (experiments, {count} frames).")
    films, count = math.prod(shape[:-1]), shape[-1]
    for key in arrays.keys() & {"f", "flux"}:
        if (leading := arrays[key].ndim - clues.dim) > 0:
            arrays[key] = np.concatenate(arrays[key]) if leading > 1 else arrays[key].repeat(count, axis=0)
    for key in arrays.keys() & {*TABLES, SOURCE_AT_SENSORS}:
        if arrays[key].ndim == 3:
            arrays[key] = np.concatenate(arrays[key])
        elif key == "injections" and len(arrays[key]) == films:
            arrays[key] = arrays[key].repeat(count, axis=0)
    if time is not None and not time.ndim:
        time = checked_time(time * np.arange(count))
    return arrays, Frames(films, count, time)
