"""Whether a file's variables time, frequency and density mean what the keys of these names do."""

import warnings
from collections.abc import Collection
from pathlib import Path

import numpy as np
import xarray as xr

from lodlearn.data.measurements import VALUE_KEYS
from lodlearn.errors import InputError, real_array
from lodlearn.io.contents import Contents, Variable, axis_names, metadata
from lodlearn.io.files.orientation import in_role_order
from lodlearn.io.interpretation.axes import stated_dimension
from lodlearn.io.smoothness import changes_gradually
from lodlearn.io.units import in_seconds


def settle_timing(
    contents: Contents,
    found: dict[str, str | None],
    names: dict[str, str],
    path: str | Path,
    supplied: Collection[str],
    has_grid: bool,
) -> None:
    """Steady experiments often come with a time, a frequency or a density too. Take those out of `found`."""
    variables = {key: contents.variables[name] for key, name in found.items() if name is not None}
    u = variables["u"].array if "u" in variables else None
    clock = None if u is None else _clock_of(u)
    found["time"] = found["time"] or (clock if clock and clock in contents else None)
    if "phase_offsets" in supplied or ("axes" in supplied and "time" not in supplied):
        found["time"] = None
    if (name := found["time"]) and not ("time" in names or "time" in supplied):
        count = contents.variables[name].size
        # With a setting, the user has said what the leading axis counts.
        is_series = u is not None and "experiment_axis" not in supplied and _is_series(u, count)
        is_single = is_series and "netCDF" in contents.kind and u is not None and "time" in metadata(u).roles.values()
        if count < 2 or not (is_single or _has_frames(variables, count)):
            found["time"] = None
        if is_series and not found["time"] and "frequency" not in variables:
            warnings.warn(f"{path} is read as steady experiments. For a film, set data.time=file.", stacklevel=4)
    if "frequency" in variables and not (
        "frequency" in names
        or has_grid
        or (found["time"] and "time" not in supplied)
        or "density" in variables
        or {"frequency", "phase_offsets", "imaginary", "phase"} & set(supplied)
        or any(np.iscomplexobj(variables[key].array) for key in (*VALUE_KEYS, "boundary") if key in variables)
        or u is None
        or np.count_nonzero(np.nan_to_num(u.values)) < u.size / 2
    ):
        found["frequency"] = None
        warnings.warn(
            f"{path} has a frequency, but real values, which are taken as steady. If they oscillate, set data.phase, "
            "data.imaginary or data.phase_offsets; for real amplitudes, data.variables.frequency=frequency.",
            stacklevel=4,
        )
    if "density" not in names and not (found["frequency"] or found["time"] or {"frequency", "time"} & set(supplied)):
        found["density"] = None


def _clock_of(u: xr.DataArray) -> str | None:
    """The axis whose coordinates are times, and do not merely number the frames."""
    for axis, role in metadata(u).roles.items():
        if (
            role == "time"
            and axis in u.coords
            and (u[axis].attrs["units"] or not axis.casefold().endswith(("frame", "frames")))
        ):
            return axis
    return None


def _is_series(u: xr.DataArray, count: int) -> bool:
    turned = in_role_order(u)
    return count in u.shape and changes_gradually(turned.values, turned.shape.index(count))


def _has_frames(variables: dict[str, Variable], count: int) -> bool:
    """Whether the values have an axis of frames beside that of their experiments."""
    if "u" not in variables:
        return all(len(variables[key].shape) == 3 for key in ("sensor_values", "pair_values") if key in variables)
    u, dim = variables["u"], stated_dimension({key: variable.shape for key, variable in variables.items()})
    roles = list(metadata(u.array).roles.values())
    if "time" in roles and {"experiment", "component"} & set(roles):
        return True
    if dim and len(u.long_shape) == dim + 2:
        return True
    shape, second = in_role_order(u.array).shape, axis_names(in_role_order(u.array))[1:2]
    if len(shape) < 3 or shape[1] != count or (dim and sum(length > 1 for length in shape[2:]) != dim):
        return False
    role = metadata(u.array).roles.get(second[0])
    return role == "time" or (role is None and (bool(dim) or shape[0] != count or len(shape) > 3))


def own_times(contents: Contents) -> np.ndarray:
    """The seconds that the file gives its frames, or the interval between them."""
    if "time" in contents:
        return in_seconds(real_array("time", contents["time"].values).squeeze(), metadata(contents["time"]).unit)
    if "u" not in contents or not (interval := metadata(contents["u"]).frame_interval):
        raise InputError("The file states no times. Give them, or the interval between the frames, as data.time.")
    return np.array(interval)
