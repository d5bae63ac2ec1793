"""The standard deviations that come with measured values."""

import numpy as np
from numpy.typing import ArrayLike

from lodlearn.errors import InputError, real_array


def checked_deviations(
    name: str,
    given: ArrayLike,
    values: np.ndarray | None,
    counts: ArrayLike = True,
    leading: int = 1,
    value_shape: tuple[int, ...] = (),
) -> np.ndarray:
    """One deviation per value. It has to be a number of at least 0 wherever a value that `counts` was measured.

    The `leading` axes of the values count experiments and frames. A solid may have one deviation per component.
    """
    key, deviations = name.removesuffix("_std"), real_array(name, given)
    if values is None:
        raise InputError(f"{name} are the deviations of {key}, which is not given. Give both, or leave out {name}.")
    if deviations.size != 1 and deviations.shape not in (values.shape, values.shape[leading:], value_shape):
        raise InputError(
            f"{name} has shape {deviations.shape}; it must be a number, {values.shape[leading:]} or {values.shape}."
        )
    deviations = np.broadcast_to(deviations.squeeze() if deviations.size == 1 else deviations, values.shape)
    is_bad = ~np.isnan(values) & np.asarray(counts) & ~((deviations >= 0) & np.isfinite(deviations))
    if is_bad.any():
        place = tuple(np.argwhere(is_bad)[0].tolist())
        raise InputError(
            f"{name} is {deviations[place]:g} at index {place}, where {key} has a value. Give a finite deviation of "
            "at least 0 there, or make that value NaN."
        )
    return deviations
