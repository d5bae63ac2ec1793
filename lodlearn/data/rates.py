"""Derivatives in time of the values of experiments, whether these are steady, oscillating or filmed."""

import math

import numpy as np

from lodlearn.data.measurements import Measurements


def without_oscillation(data: Measurements) -> np.ndarray:
    """The (q,) mask of the experiments that are no amplitudes, and so have a level."""
    return np.ones(len(data), bool) if data.frequency is None else data.frequency == 0


def rate_of_change(data: Measurements, values: np.ndarray, sign: int = 1) -> np.ndarray:
    """That of (*leading, k) values. For films it comes from the neighbouring frames. `sign` is that of iωt."""
    if data.time is not None:
        return np.gradient(values, data.time, axis=1)
    if data.frequency is None or data.is_steady:
        return np.zeros_like(values)
    return sign * 2j * math.pi * data.frequency[:, None] * values
