"""The CF conventions, by which netCDF and HDF5 variables describe their packing and their coordinates.

xarray applies the marks for missing values, the scale and the offset. It knows neither the limits of valid values, nor
the default fill of a type, nor which dimension is which direction, so those are added here.
"""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from lodlearn.errors import InputError
from lodlearn.io.contents import Contents, Metadata, Variable, axis_names, labelled, places_along, with_metadata
from lodlearn.io.formats.packing import as_printed, calibration_in_words, is_marked, with_parts_joined
from lodlearn.mesh.domain import AXIS_NAMES

_ROLES = {
    "x": r"x|lon|longitude|rlon|easting|projection_x_coordinate",
    "y": r"y|lat|latitude|rlat|northing|projection_y_coordinate",
    "z": r"z|depth|height|altitude|elevation|lev|level",
    "time": r"t|time|frames?|\w+ since .*",
    "phase_offset": r"(phase_)?offsets?",
    "experiment": r"experiments?|exp|runs?|cases?|shots?|trials?|bands?|members?",
    "frequency": r"freq|frequency",
    "component": r"components?|directions?",
}
_NO_DATA = ("_fillvalue", "missing_value", "fillvalue", "fill_value", "nodata", "no_data", "nodata_value")
_SIZES = ("element_size_um", "spacing", "pixel_size", "voxel_size", "cell_size", "cellsize")
# Attributes that probably matter, but whose meaning no convention fixes.
_SUSPECT = re.compile(
    r"(.*_)?(scale|offset|gain|slope|intercept|calibration|resolution|extent)(_.*)?|f|d[xyz]|"
    + "|".join(_NO_DATA + _SIZES)
)
# What netCDF puts where nothing was written. Bytes have no such value.
_FLOAT_FILL = 9.969209968386869e36
_DEFAULT_FILLS = {"f4": _FLOAT_FILL, "f8": _FLOAT_FILL, "i2": -32767, "u2": 65535, "i4": -(2**31) + 1}
_DEFAULT_FILLS |= {"u4": 2**32 - 1, "i8": -(2**63) + 2, "u8": 2**64 - 2}


@dataclass(eq=False)
class Stored:
    """A variable of a netCDF or HDF5 file, before it is read.

    Attributes:
        read: returns the stored numbers, masked where they were never written.
        dimensions: a name for each axis, or "". A variable of the same name holds its coordinates.
        inherited: the names of the attributes of its groups.
        fill: what an HDF5 dataset holds where nothing was written; None in a netCDF file.
    """

    shape: tuple[int, ...]
    read: Callable[[], np.ndarray]
    attributes: dict[str, Any]
    dimensions: tuple[str, ...]
    inherited: list[str]
    fill: float | None = None

    def __post_init__(self) -> None:
        self.attributes = {name.casefold(): value for name, value in self.attributes.items()}

    def text(self, name: str) -> str:
        value = next(iter(np.ravel(self.attributes.get(name, ""))), "")
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)

    def numbers(self, *names: str) -> list[float]:
        stored = [value for name in names for value in np.ravel(self.attributes.get(name, []))]
        return [as_printed(value) if isinstance(value, np.number) else float(value) for value in stored]


def add_variables(contents: Contents, stored: dict[str, Stored]) -> Contents:
    # The names of one HDF5 object share their variable.
    variables = {own: Variable(own.shape, partial(_array, name, stored)) for name, own in stored.items()}
    for name, own in stored.items():
        contents.variables[name] = variables[own]
        contents.auxiliary |= {
            word for key in ("bounds", "grid_mapping", "coordinates") for word in own.text(key).split()
        }
        if len(own.shape) > 1 or own.dimensions == (name,):
            contents.auxiliary |= {_coordinate_of(dimension, own, stored) or "" for dimension in own.dimensions}
    return contents


def _array(name: str, stored: dict[str, Stored]) -> xr.DataArray:
    own = stored[name]
    values, about = _unpacked(name, own)
    sources = [_coordinate_of(dimension, own, stored) for dimension in own.dimensions]
    axes = [source or dimension for source, dimension in zip(sources, own.dimensions, strict=True)]
    axes = [axis if axis and axes.count(axis) == 1 else f"axis {number}" for number, axis in enumerate(axes)]
    steps, size_key = _cell_size(own, axes)
    array = labelled(values, axes, about, steps=steps, length_unit="µm" * (size_key == "element_size_um"))
    for axis, length in zip(axes, values.shape, strict=True):
        # A variable can end before an unlimited dimension does.
        if axis in sources and len(places := _evened(_unpacked(axis, stored[axis])[0])) >= length:
            array.coords[axis] = axis, places[:length], {"units": stored[axis].text("units")}
    roles, doubts = _roles(array, stored)
    names = [*(own.attributes.keys() - {*_NO_DATA, "scale_factor", "add_offset", size_key}), *own.inherited]
    if unused := sorted({key for key in names if _SUSPECT.fullmatch(key.casefold())}):
        listed = ", ".join(unused)
        doubts.append(f"The attributes {listed} are not applied. Give what they say as settings or as CF attributes.")
    if any(key in stored and len(stored[key].shape) > 1 for key in own.text("coordinates").split()):
        doubts.append(f"Its curved coordinates {own.text('coordinates')} are not used.")
    counters = [axis for axis, role in roles.items() if role not in AXIS_NAMES and array.sizes[axis] > 1]
    return with_metadata(array, roles=roles, series=next(iter(counters), None), doubts=tuple(doubts))


def _coordinate_of(dimension: str, own: Stored, stored: dict[str, Stored]) -> str | None:
    """The variable with the coordinates: that of the dimension's name, or the one along it that names a direction."""
    if dimension in stored and len(stored[dimension].shape) == 1:
        return dimension
    along = [name for name, other in stored.items() if other.dimensions == (dimension,) and other is not own]
    along = [name for name in along if dimension and _role(name, stored[name]) in (*AXIS_NAMES, "time")]
    # Both x and y along one dimension place scattered points.
    return along[0] if len(along) == 1 else None


def _unpacked(name: str, own: Stored) -> tuple[np.ndarray, Metadata]:
    raw = own.read()
    values = with_parts_joined(np.ma.getdata(raw))
    if values.dtype.kind not in "biufc":
        raise InputError(f"The variable {name} holds records, not numbers. Save it again as a plain array.")
    try:
        if values.dtype.kind == "c":
            (real, about), (imaginary, _) = (_decoded(part, own) for part in (values.real, values.imag))
            result = real + 1j * imaginary
        else:
            result, about = _decoded(values, own)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"The scale or no-data attributes of {name} are not single numbers ({error}). Correct them."
        ) from error
    if isinstance(raw, np.ma.MaskedArray) and values.dtype == raw.dtype and raw.mask.any():
        fill = float(np.real(result[raw.mask][0]))
        result, about = np.where(raw.mask, np.nan, result), replace(about, unwritten=fill)
    return result, about


def _decoded(values: np.ndarray, own: Stored) -> tuple[np.ndarray, Metadata]:
    marks = [mark for mark in dict.fromkeys(own.numbers(*_NO_DATA) + _fill_marks(values, own)) if not np.isnan(mark)]
    if values.dtype.kind == "i" and own.text("_unsigned").casefold() == "true":
        marks, values = [mark % 256**values.itemsize for mark in marks], values.astype(f"u{values.itemsize}")
    (scale,), (offset,) = own.numbers("scale_factor") or [1.0], own.numbers("add_offset") or [0.0]
    calibration = calibration_in_words([offset, scale])
    attributes: dict[str, Any] = {"scale_factor": scale, "add_offset": offset} if calibration else {}
    if len(present := np.unique(values[is_marked(values, marks)])):
        attributes["missing_value"] = present.astype(float)
    result = values
    if attributes:
        # Given single precision, xarray would also compute in it.
        packed = xr.Variable([f"axis {number}" for number in range(values.ndim)], values.astype(float), attributes)
        with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
            result = xr.decode_cf(xr.Dataset({"values": packed}))["values"].values

    lowest, highest = own.numbers("valid_range") or [
        *(own.numbers("valid_min") or [-np.inf]),
        *(own.numbers("valid_max") or [np.inf]),
    ]
    limits = [np.asarray(value) for key, value in own.attributes.items() if key.startswith("valid_")]
    # Limits in the stored type refer to the stored numbers.
    compared = result if values.dtype.kind != "f" and any(limit.dtype.kind == "f" for limit in limits) else values
    no_data = [f"{mark:g}" for mark in marks]
    if limits and (is_invalid := (compared < lowest) | (compared > highest)).any():
        result, no_data = np.where(is_invalid, np.nan, result), [*no_data, f"all outside {lowest:g} to {highest:g}"]
    return result, Metadata(is_tagged=True, unit=own.text("units"), no_data=", ".join(no_data), calibration=calibration)


def _fill_marks(values: np.ndarray, own: Stored) -> list[float]:
    """The value that stands where nothing was written, if it occurs and no attribute names another."""
    fill = _DEFAULT_FILLS.get(values.dtype.str[1:], 0) if own.fill is None else own.fill
    if "_fillvalue" in own.attributes or abs(fill) < 999 or not (is_fill := values == fill).any():
        return []
    # The fill value of an HDF5 dataset may also be an ordinary one, such as the ambient pressure.
    others = values[~is_fill & ~np.isnan(values)].astype(float)
    is_apart = fill < 0 <= others.min(initial=0) or abs(fill) > 2 * np.abs(others).max(initial=0)
    return [fill] if own.fill is None or is_apart else []


def _cell_size(own: Stored, axes: list[str]) -> tuple[dict[str, float], str]:
    """The distance between the samples along each axis, and the attribute that gives it."""
    key = next((key for key in _SIZES if key in own.attributes), "")
    sizes = np.ravel(own.attributes.get(key, ""))
    # Only element_size_um has a fixed order of axes.
    if sizes.dtype.kind not in "iuf" or not (sizes > 0).all() or (key != "element_size_um" and np.ptp(sizes)):
        return {}, ""
    steps = own.numbers(key) * (1 if key == "element_size_um" else len(axes))
    return dict(zip(reversed(axes), reversed(steps), strict=False)), key


def _roles(array: xr.DataArray, stored: dict[str, Stored]) -> tuple[dict[str, str], list[str]]:
    """What each dimension is, as far as names and attributes tell, and doubts about that."""
    roles = {axis: role for axis in axis_names(array) if (role := _role(axis, stored.get(axis)))}
    long = [axis for axis in axis_names(array) if array.sizes[axis] > 1]
    spatial, others = [axis for axis in long if roles.get(axis) in AXIS_NAMES], [a for a in long if a not in roles]
    directions, doubts = [roles[axis] for axis in spatial], []
    counters = [axis for axis in long if axis not in spatial + others and roles[axis] not in ("time", "phase_offset")]
    has_places = any(places_along(array, axis) is not None for axis in axis_names(array))
    if spatial and has_places and len(set(directions)) == len(spatial) and len(others) <= (not counters):
        roles |= dict.fromkeys(others, "experiment")
    else:
        # Without coordinates, an `extent` beside the array follows the order in which it is stored.
        roles = {axis: role for axis, role in roles.items() if role not in AXIS_NAMES}
        if directions != sorted(directions):
            doubts.append(
                f"Its dimensions {', '.join(spatial)} become the grid's axes in this order, whatever their names. "
                "To turn them, name every axis with data.axes."
            )
    units = sorted({array[axis].attrs.get("units", "") for axis in long if roles.get(axis, "x") in AXIS_NAMES} - {""})
    if any(unit.startswith("degree") for unit in units) or len(units) > 1:
        doubts.append(f"Its coordinates are in {' and '.join(units)}, not in one unit of length. Set data.extent.")
    return roles, doubts


def _role(name: str, coordinate: Stored | None) -> str | None:
    words = [name.rpartition("/")[2]]
    if coordinate is not None:
        words = [coordinate.text("axis"), *words, coordinate.text("standard_name")]
        words += [unit for unit in [coordinate.text("units")] if " since " in unit]
    roles = (role for word in words for role, known in _ROLES.items() if re.fullmatch(known, word, re.IGNORECASE))
    return next(roles, None)


def _evened(axis: np.ndarray) -> np.ndarray:
    """Coordinates that are even but for single precision, made even in double precision."""
    if axis.dtype.itemsize != 4 or axis.dtype.kind != "f" or len(axis) < 2:
        return axis.astype(float)
    even = np.linspace(as_printed(axis[0]), as_printed(axis[-1]), len(axis))
    return even if np.abs(axis - even).max() <= 2.5e-7 * np.abs(even).max() else axis.astype(float)
