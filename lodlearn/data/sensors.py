"""Pairs of sensors."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lodlearn.errors import InputError, real_array


def checked_pairs(sensor_pairs: ArrayLike, count: int) -> np.ndarray:
    """(r, 2) numbers of two different sensors out of `count`."""
    pairs = real_array("sensor_pairs", sensor_pairs)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise InputError(f"sensor_pairs has shape {pairs.shape}, but must be (pairs, 2).")
    unknown = ~np.isin(pairs, np.arange(count))
    if unknown.any():
        raise InputError(
            f"Row {unknown.any(axis=1).argmax()} of sensor_pairs names sensor {pairs[unknown][0]:g}, which is out of "
            f"range. Number the {count} sensor_positions from 0 to {count - 1}."
        )
    if (pairs[:, 0] == pairs[:, 1]).any():
        row = (pairs[:, 0] == pairs[:, 1]).argmax()
        raise InputError(f"Row {row} of sensor_pairs names sensor {pairs[row, 0]:g} twice. A pair needs two sensors.")
    return pairs.astype(np.int64)


def difference_matrix(pairs: np.ndarray, count: int, components: int = 1) -> sparse.csr_array:
    """(r, count) matrix from the values at the sensors to the first of each pair minus the second, by component."""
    ends = (pairs[:, None] * components + np.arange(components)[:, None]).reshape(-1, 2)
    places = np.repeat(np.arange(len(ends)), 2), ends.ravel()
    return sparse.csr_array((np.tile([1.0, -1.0], len(ends)), places), shape=(len(ends), count * components))
