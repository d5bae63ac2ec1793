"""From frames that count as experiments back to films, or to the amplitudes of one period."""

import warnings

import numpy as np

from lodlearn.data.measurements import DEVIATION_KEYS, VALUE_KEYS
from lodlearn.errors import InputError
from lodlearn.io.interpretation.arrangement import TABLES, Arrays, Frames
from lodlearn.io.interpretation.axes import stated_dimension

_FRAMED, _LOADS = (*VALUE_KEYS, *DEVIATION_KEYS, "boundary"), ("f", "flux", "injections")


def unfolded(arrays: Arrays, frames: Frames) -> Arrays:
    """The arguments of `Measurements`: with `time`, or with the amplitudes of the phase offsets."""
    result, shapes = dict(arrays), {key: np.shape(array) for key, array in arrays.items()}
    dim = len(shapes["u"]) - 1 if "u" in shapes else stated_dimension(shapes)
    for key in arrays.keys() & set(_FRAMED):
        values = np.asarray(arrays[key])
        if values.ndim == 1 + (1 if key in TABLES else dim) and len(values) == frames.films * frames.count:
            values = values.reshape(frames.films, frames.count, *values.shape[1:])
            if key in _LOADS and (values == values[:, :1]).all():
                values = values[:, 0]
            elif frames.time is None:
                values = np.sqrt(np.mean(values**2, axis=1)) if key in DEVIATION_KEYS else _amplitudes(key, values)
        result[key] = values * 2 / frames.count**0.5 if frames.time is None and key in DEVIATION_KEYS else values
    return result | {"time": frames.time}


def _amplitudes(key: str, values: np.ndarray) -> np.ndarray:
    """The û in u_j = mean + Re(û e^{2πij/n})."""
    if np.iscomplexobj(values):
        raise InputError(f"Phase offsets are real snapshots, but {key} is complex. Leave out phase_offsets.")
    return 2 / values.shape[1] * np.fft.rfft(values, axis=1)[:, 1]


def warn_unless_one_period(u: np.ndarray, count: int, inside: np.ndarray) -> None:
    """Phase offsets in the wrong order, or on another axis, spread over all harmonics."""
    periods = np.nan_to_num(u[:, inside].real).reshape(len(u) // count, count, -1)
    power = (np.abs(np.fft.fft(periods, axis=1)[:, 1:]) ** 2).sum(axis=(0, 2))
    if 2 * (power[0] + power[-1]) < power.sum():
        warnings.warn(
            f"Only {(power[0] + power[-1]) / power.sum():.0%} of the change from one phase offset to the next is an "
            "oscillation with their period. Check their order, which data.axes sets.",
            stacklevel=3,
        )
