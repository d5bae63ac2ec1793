"""The CF conventions, by which netCDF and HDF5 variables describe their packing and their coordinates."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lodlearn.io.contents import TIME_DIMENSIONS, Contents, Metadata
from lodlearn.io.formats.packing import as_printed, calibrated, with_parts_joined, without_no_data

_AXES = (
    r"x|lon|longitude|rlon|easting|projection_x_coordinate",
    r"y|lat|latitude|rlat|northing|projection_y_coordinate",
    r"z|depth|height|altitude|elevation|lev|level",
)
_COUNTERS = r"t|time|experiments?|exp|runs?|frames?|cases?|shots?|trials?|bands?|members?|freq|frequency"
_NO_DATA = ("_fillvalue", "missing_value", "fillvalue", "fill_value", "nodata", "no_data", "nodata_value")
_SIZES = ("element_size_um", "spacing", "pixel_size", "voxel_size", "cell_size", "cellsize")
# Attributes that probably matter, but whose meaning no convention fixes.
_SUSPECT = re.compile(
    r"(.*_)?(scale|offset|gain|slope|intercept|calibration|resolution|extent)(_.*)?|f|d[xyz]|"
    + "|".join(_NO_DATA + _SIZES)
)
_NETCDF_FILL = 9.969209968386869e36


@dataclass(eq=False)
class Variable:
    """`dimensions` name the variables with the coordinates; `inherited` are the attribute names of its groups."""

    values: np.ndarray
    attributes: dict[str, Any]
    dimensions: tuple[str, ...] = ()
    inherited: list[str] = field(default_factory=list)
    unwritten: float = _NETCDF_FILL

    def __post_init__(self) -> None:
        self.attributes = {name.casefold(): value for name, value in self.attributes.items()}

    def text(self, name: str) -> str:
        value = next(iter(np.ravel(self.attributes.get(name, ""))), "")
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)

    def numbers(self, *names: str) -> list[float]:
        stored = [value for name in names for value in np.ravel(self.attributes.get(name, []))]
        return [as_printed(value) if isinstance(value, np.number) else float(value) for value in stored]


def add_variables(contents: Contents, variables: dict[str, Variable]) -> Contents:
    """Unpack the variables into `contents`, with their axes in the order experiments, x, y, z, each increasing."""
    unpacked: dict[Variable, tuple[np.ndarray, Metadata]] = {}
    for name, variable in variables.items():
        try:
            # The names of one HDF5 object share their array.
            unpacked[variable] = unpacked.get(variable) or _unpacked(variable)
        except (ValueError, TypeError) as error:
            contents.unreadable[name] = f"its scale or no-data attributes are not single numbers: {error}"
    variables = {name: variable for name, variable in variables.items() if variable in unpacked}
    coordinates = {
        name: _evened(unpacked[variables[name]][0])
        for variable in variables.values()
        for name in variable.dimensions
        if name in variables and variables[name].values.ndim == 1 and variables[name].values.dtype.kind in "iuf"
    }
    oriented = {
        variable: _oriented(*unpacked[variable], variable, variables, coordinates) for variable in variables.values()
    }
    for name, variable in variables.items():
        contents.arrays[name], contents.metadata[name] = oriented[variable]
        for key in ("bounds", "grid_mapping", "coordinates"):
            contents.auxiliary |= set(variable.text(key).split())
    for name, axis in coordinates.items():
        contents.arrays[name] = axis[::-1] if _falls(axis) and not re.fullmatch(_COUNTERS, _stem(name)) else axis
    contents.auxiliary |= coordinates.keys()
    return contents


def _unpacked(variable: Variable) -> tuple[np.ndarray, Metadata]:
    values = with_parts_joined(variable.values)
    if values.dtype.kind == "c":
        (real, about), (imaginary, _) = (
            _unpacked(replace(variable, values=part)) for part in (values.real, values.imag)
        )
        return real + 1j * imaginary, about
    if values.dtype.kind not in "iuf":
        return values, Metadata()
    marks = variable.numbers(*_NO_DATA)
    if not marks and abs(variable.unwritten) >= 999 and (is_unwritten := values == variable.unwritten).any():
        # A fill value may also be an ordinary one, such as the ambient pressure.
        others = np.abs(values[~is_unwritten & ~np.isnan(values)].astype(float))
        is_apart = variable.unwritten < 0 <= values[~is_unwritten].min(initial=0)
        marks = [variable.unwritten] * bool(is_apart or abs(variable.unwritten) > 2 * others.max(initial=0))
    if values.dtype.kind == "i" and variable.text("_unsigned").casefold() == "true":
        marks = [mark % 256**values.itemsize for mark in marks]
        values = values.astype(f"u{values.itemsize}")
    (scale,), (offset,) = variable.numbers("scale_factor") or [1.0], variable.numbers("add_offset") or [0.0]
    result, calibration = calibrated(without_no_data(values, marks), [offset, scale])

    lowest, highest = variable.numbers("valid_range") or [
        *(variable.numbers("valid_min") or [-np.inf]),
        *(variable.numbers("valid_max") or [np.inf]),
    ]
    limits = [np.asarray(value) for key, value in variable.attributes.items() if key.startswith("valid_")]
    # Limits in the stored type refer to the stored numbers.
    compared = result if values.dtype.kind != "f" and any(limit.dtype.kind == "f" for limit in limits) else values
    no_data = [f"{mark:g}" for mark in dict.fromkeys(marks) if not np.isnan(mark)]
    if limits and (is_invalid := (compared < lowest) | (compared > highest)).any():
        result, no_data = np.where(is_invalid, np.nan, result), [*no_data, f"all outside {lowest:g} to {highest:g}"]

    used = {*_NO_DATA, "scale_factor", "add_offset"}
    spacing, size_key = None, next((key for key in _SIZES if key in variable.attributes), "")
    sizes = np.ravel(variable.attributes.get(size_key, ""))
    # Only element_size_um has a fixed order of axes.
    if sizes.dtype.kind in "iuf" and (sizes > 0).all() and (size_key == "element_size_um" or not np.ptp(sizes)):
        steps = variable.numbers(size_key) * (values.ndim if size_key != "element_size_um" else 1)
        spacing, used = np.array([np.nan] * values.ndim + steps)[len(steps) :], used | {size_key}
    names = [*(variable.attributes.keys() - used), *variable.inherited]
    unused = sorted({name for name in names if _SUSPECT.fullmatch(name.casefold())})
    doubt = f"The attributes {', '.join(unused)} are not applied. Give what they say as settings or as CF attributes."
    return result, Metadata(
        spacing=spacing,
        is_tagged=True,
        length_unit="µm" * (size_key == "element_size_um"),
        unit=variable.text("units"),
        no_data=", ".join(no_data),
        calibration=calibration,
        doubts=(doubt,) * bool(unused),
    )


def _oriented(
    values: np.ndarray,
    about: Metadata,
    variable: Variable,
    variables: dict[str, Variable],
    coordinates: dict[str, np.ndarray],
) -> tuple[np.ndarray, Metadata]:
    names = variable.dimensions
    if len(names) != values.ndim or not any(names):
        return values, about
    roles = [_role(name, variables.get(name)) for name in names]
    long = [axis for axis, count in enumerate(values.shape) if count > 1]
    counters = [axis for axis in long if roles[axis] is None and re.fullmatch(_COUNTERS, _stem(names[axis]))]
    others = [axis for axis in long if roles[axis] is None]
    # Beside experiments, a time is the second axis.
    frames = [axis for axis in others if _stem(names[axis]) in TIME_DIMENSIONS][:1] * (len(others) == 2)
    others = [axis for axis in others if axis not in frames]
    # Without coordinates, an `extent` beside the array follows the order in which it is stored.
    is_known = len(others) <= 1 and len(others + frames) < len(long) and any(name in coordinates for name in names)
    if is_known:
        order = sorted(range(values.ndim), key=lambda axis: (roles[axis] is not None, roles[axis] or axis in frames))
        experiment_axis: int | str | None = order.index(others[0]) if others else "none"
    else:
        order, experiment_axis = list(range(values.ndim)), counters[0] if counters else None
    places = [coordinates.get(name) for name in names]
    spatial = [axis for axis in long if order.index(axis) != experiment_axis and axis not in frames + counters]
    falling = [axis for axis in spatial if _falls(places[axis]) and experiment_axis is not None]
    places = [place[::-1] if axis in falling and place is not None else place for axis, place in enumerate(places)]

    doubts = [
        f"The dimension {_stem(names[axis])} is taken as an axis of the sample."
        for axis in (frames if is_known else counters[1:])
    ]
    units = {variables[names[axis]].text("units") for axis in spatial if names[axis] in coordinates} - {""}
    if any(unit.startswith("degree") for unit in units) or len(units) > 1:
        doubts.append(
            f"Its coordinates are in {' and '.join(sorted(units))}, not in one unit of length. Set data.extent."
        )
    if any(name in variables and variables[name].values.ndim > 1 for name in variable.text("coordinates").split()):
        doubts.append(f"Its curved coordinates {variable.text('coordinates')} are not used.")
    return np.flip(values, tuple(falling)).transpose(order), replace(
        about,
        experiment_axis=experiment_axis,
        is_series=isinstance(experiment_axis, int),
        spacing=None if about.spacing is None else about.spacing[order],
        coordinates=tuple(places[axis] for axis in order),
        axis_names=tuple(_stem(names[axis]) + " (reversed)" * (axis in falling) for axis in order),
        length_unit=min(units, default=about.length_unit),
        doubts=(*about.doubts, *doubts),
    )


def _role(name: str, coordinate: Variable | None) -> int | None:
    """0, 1 or 2 for a dimension along x, y or z."""
    words = (
        [_stem(name)]
        if coordinate is None
        else [coordinate.text("axis"), _stem(name), coordinate.text("standard_name")]
    )
    roles = (role for word in words for role, known in enumerate(_AXES) if re.fullmatch(known, word, re.IGNORECASE))
    return next(roles, None)


def _stem(name: str) -> str:
    return name.rpartition("/")[2].casefold()


def _falls(axis: np.ndarray | None) -> bool:
    return axis is not None and len(axis) > 1 and bool(axis[0] > axis[-1])


def _evened(axis: np.ndarray) -> np.ndarray:
    """Coordinates that are even but for single precision, made even in double precision."""
    if axis.dtype.itemsize != 4 or axis.dtype.kind != "f" or len(axis) < 2:
        return axis.astype(float)
    even = np.linspace(as_printed(axis[0]), as_printed(axis[-1]), len(axis))
    return even if np.abs(axis - even).max() <= 2.5e-7 * np.abs(even).max() else axis.astype(float)
