"""What the values along an axis say about it. Fields change little from node to node, and films from frame to frame."""

import warnings

import numpy as np

# If another choice of the experiments' axis makes the fields this many times smoother, the user has to decide.
_SUSPICIOUS_ROUGHNESS = 4.0
# So many values from the middle of each axis are enough to compare the axes.
_SAMPLE = 32


def changes_gradually(values: np.ndarray, axis: int) -> bool:
    """Whether neighbours along the axis differ by under half the square that independent values would."""
    if values.shape[axis] < 3 or np.iscomplexobj(values):
        return False
    return _are_related(np.moveaxis(values, axis, 0).astype(float))


def smoother_choice(values: np.ndarray, usual: int) -> int | None:
    """An axis that leaves far smoother fields if it counts the experiments in place of the usual one."""
    roughness = [_roughness(np.moveaxis(values, axis, 0)) for axis in range(values.ndim)]
    best = int(np.argmin(roughness))
    return best if values.ndim > 2 and np.inf > roughness[usual] > _SUSPICIOUS_ROUGHNESS * roughness[best] else None


def unrelated_axis(values: np.ndarray) -> int | None:
    """The axis along which neighbours look independent, if they are far smoother along all others."""
    middle = values[*(slice(max(0, (count - _SAMPLE) // 2), (count + _SAMPLE) // 2) for count in values.shape)]
    bends = {axis: _bending(middle, axis) for axis, count in enumerate(values.shape) if count > 2}
    if len(bends) < 2 or not np.isfinite(list(bends.values())).all():
        return None
    second, roughest = sorted(bends, key=bends.__getitem__)[-2:]
    if values.shape[roughest] < 4 or bends[roughest] <= _SUSPICIOUS_ROUGHNESS * bends[second]:
        return None
    series = np.moveaxis(values, roughest, 0).astype(np.result_type(values, float))
    # A thin sample between two faces that are held at one value bends sharply too.
    is_held = (series[0] == series[0].flat[0]).all()
    return None if is_held or _are_related(series) else roughest


def _roughness(fields: np.ndarray) -> float:
    """The mean squared second difference among the inner nodes; infinite if there are too few to tell."""
    inner = fields[:, *[slice(1, -1)] * (fields.ndim - 1)]
    if min(inner.shape[1:], default=0) < 3:
        return np.inf
    return float(np.nan_to_num(np.mean([_bending(inner, axis) for axis in range(1, inner.ndim)]), nan=np.inf))


def _bending(values: np.ndarray, axis: int) -> float:
    return _mean_square(np.diff(values.astype(np.result_type(values, float)), 2, axis))


def _are_related(series: np.ndarray) -> bool:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return _mean_square(np.diff(series, axis=0)) < _mean_square(series - np.nanmean(series, axis=0))


def _mean_square(values: np.ndarray) -> float:
    squares = np.abs(values[np.isfinite(values)]) ** 2
    return float(squares.mean()) if squares.size else np.nan
