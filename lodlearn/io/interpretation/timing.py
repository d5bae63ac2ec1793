"""Whether a file's variables time, frequency and density mean what the keys of these names do."""

import warnings
from collections.abc import Collection
from pathlib import Path

import numpy as np

from lodlearn.io.contents import TIME_DIMENSIONS, Contents
from lodlearn.io.interpretation.axes import stated_dimension


def settle_timing(
    contents: Contents,
    found: dict[str, str | None],
    names: dict[str, str],
    path: str | Path,
    supplied: Collection[str],
    has_grid: bool,
) -> None:
    """Steady experiments often come with a time, a frequency or a density too. Take those out of `found`."""
    arrays = {key: contents.arrays[name] for key, name in found.items() if name is not None}
    u, dimensions = arrays.get("u"), contents.about(found.get("u") or "").axis_names
    found["time"] = found["time"] or next(
        (name for name in dimensions if name == "t" and name in contents.arrays), None
    )
    if "phase_offsets" in supplied:
        found["time"] = None
    if (name := found["time"]) and not ("time" in names or "time" in supplied):
        count = contents.arrays[name].size
        # With a setting, the user has said what the leading axis counts.
        is_series = u is not None and "experiment_axis" not in supplied and _changes_gradually(u, count)
        is_single = is_series and "netCDF" in contents.kind and any(name in TIME_DIMENSIONS for name in dimensions)
        if count < 2 or not (is_single or _has_frames(arrays, count, dimensions)):
            found["time"] = None
        if is_series and not found["time"] and "frequency" not in arrays:
            warnings.warn(f"{path} is read as steady experiments. For a film, set data.time=file.", stacklevel=4)
    if "frequency" in arrays and not (
        "frequency" in names
        or has_grid
        or (found["time"] and "time" not in supplied)
        or "density" in arrays
        or {"frequency", "phase_offsets", "imaginary", "phase"} & set(supplied)
        or any(map(np.iscomplexobj, arrays.values()))
        or u is None
        or np.count_nonzero(np.nan_to_num(u)) < u.size / 2
    ):
        found["frequency"] = None
        warnings.warn(
            f"{path} has a frequency, but real values, which are taken as steady. If they oscillate, set data.phase, "
            "data.imaginary or data.phase_offsets; for real amplitudes, data.variables.frequency=frequency.",
            stacklevel=4,
        )
    if "density" not in names and not (found["frequency"] or found["time"] or {"frequency", "time"} & set(supplied)):
        found["density"] = None


def _changes_gradually(u: np.ndarray, count: int) -> bool:
    """Whether neighbours along an axis of this length differ by under half the square that independent ones would."""
    if count < 3 or count not in u.shape or np.iscomplexobj(u):
        return False
    series = np.moveaxis(u, u.shape.index(count), 0).astype(float)
    with warnings.catch_warnings(action="ignore"):
        return bool(np.nanmean(np.diff(series, axis=0) ** 2) < np.nanmean(np.nanvar(series, axis=0)))


def _has_frames(arrays: dict[str, np.ndarray], count: int, dimensions: tuple[str, ...]) -> bool:
    """Whether the values have an axis of frames after that of their experiments."""
    if (u := arrays.get("u")) is None:
        return all(arrays[key].ndim == 3 for key in ("sensor_values", "pair_values") if key in arrays)
    dim = stated_dimension(arrays)
    if dim and sum(length > 1 for length in u.shape) == dim + 2:
        return True
    if u.ndim < 3 or u.shape[1] != count or (dim and sum(length > 1 for length in u.shape[2:]) != dim):
        return False
    return bool(dim) or len(u) != count or u.ndim > 3 or (len(dimensions) > 1 and dimensions[1] in TIME_DIMENSIONS)
