"""Finding the axis that counts the experiments, and bringing it to the front."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lodlearn.errors import InputError
from lodlearn.io.contents import Metadata

# Fields are smooth in space. If another reading makes them this many times smoother, the user has to decide.
_SUSPICIOUS_ROUGHNESS = 4.0
TABLES = ("sensor_values", "injections", "pair_values", "sensor_values_std", "pair_values_std")
_ON_CELLS = ("cell_averages", "cell_averages_std")


def experiments_first(
    arrays: dict[str, Any],
    about: Metadata,
    axis: int | str | None,
    expected: tuple[int, ...] | None,
    extent: ArrayLike | None,
) -> tuple[dict[str, Any], list[int]]:
    """The arrays in the layout of `Measurements`, and the axes of the stored `u` that are the grid's.

    `about` describes `u`, and `expected` is the shape of one experiment, if a model fixes it.
    """
    u = arrays["u"]
    if u.ndim == 0:
        raise InputError("u is a single number, but must be an array of (experiments, N₁, …, N_d) values.")
    if axis is None:
        dim = np.size(arrays.get("extent", ()) if extent is None else extent)
        lengths = tuple(len(arrays[name]) for name in "xyz" if name in arrays)
        axis = _detect(arrays, about, expected or lengths or None, dim)
    if axis != "none" and (isinstance(axis, bool) or not isinstance(axis, int) or not -u.ndim <= axis < u.ndim):
        raise InputError(f"experiment_axis is {axis!r}; for shape {u.shape} it must be 0 to {u.ndim - 1}, -1 or none.")

    def arranged(array: np.ndarray) -> np.ndarray:
        moved = array[None] if isinstance(axis, str) else np.moveaxis(array, axis, 0)
        # An axis of length 1 is the thickness of a slice, or MATLAB's padding of a vector.
        return moved.reshape(len(moved), *(count for count in moved.shape[1:] if count != 1))

    result = {
        key: array if key.startswith("sensor") or key in TABLES else np.squeeze(array) for key, array in arrays.items()
    }
    result["u"] = arranged(u)
    for key in ("f", "flux", "boundary", "u_std", *_ON_CELLS):
        # Anything smaller is one field for all experiments.
        if key in arrays and arrays[key].ndim == u.ndim and (key in _ON_CELLS or arrays[key].size >= u.size):
            result[key] = arranged(arrays[key])
    if not 2 <= result["u"].ndim <= 4:
        raise InputError(f"u has shape {u.shape}, but needs an axis for the experiments and 1 to 3 for the grid.")
    if not isinstance(axis, str) and axis % u.ndim:
        result |= {key: arrays[key].T for key in TABLES if key in arrays}
    spatial = [
        index for index in range(u.ndim) if u.shape[index] != 1 and (isinstance(axis, str) or index != axis % u.ndim)
    ]
    return result, spatial


def stated_dimension(arrays: dict[str, Any]) -> int:
    """That of the grid, if an extent, coordinates or a mask say it; otherwise 0."""
    mask = np.squeeze(arrays.get("dirichlet", arrays.get("active", 0)))
    return np.size(arrays.get("extent", ())) or sum(name in arrays for name in "xyz") or mask.ndim


def _detect(arrays: dict[str, Any], about: Metadata, expected: tuple[int, ...] | None, dim: int) -> int | str:
    u = arrays["u"]
    if expected is not None and u.squeeze().shape == expected and u.ndim == len(expected):
        return "none"
    if about.experiment_axis is not None:
        return about.experiment_axis
    if u.ndim == 1 or (expected is None and dim == u.ndim):
        return "none"
    confirmed = expected or (np.squeeze(arrays["dirichlet"]).shape if "dirichlet" in arrays else None)
    fitting = [axis for axis in range(u.ndim) if np.take(u, 0, axis).squeeze().shape == confirmed] if u.size else []
    if fitting == [0]:
        return 0
    if len(fitting) == 1:
        raise _ambiguous(u, f"Only axis {fitting[0]} leaves fields of the grid's shape {confirmed}")
    roughness = [_roughness(np.moveaxis(u, axis, 0)) for axis in range(u.ndim)]
    smoothest = int(np.argmin(roughness))
    if u.ndim > 2 and np.isfinite(roughness[0]) and roughness[0] > _SUSPICIOUS_ROUGHNESS * roughness[smoothest]:
        raise _ambiguous(u, f"The values look like fields if it is axis {smoothest}, and not if it is the usual axis 0")
    return 0


def _roughness(fields: np.ndarray) -> float:
    """The mean squared second difference among the inner nodes; infinite if there are too few to tell."""
    inner = fields[:, *[slice(1, -1)] * (fields.ndim - 1)].astype(np.result_type(fields, float))
    if min(inner.shape[1:]) < 3:
        return np.inf
    squares = np.concatenate([np.abs(np.diff(inner, 2, axis)).ravel() ** 2 for axis in range(1, inner.ndim)])
    return float(squares[np.isfinite(squares)].mean()) if np.isfinite(squares).any() else np.inf


def _ambiguous(u: np.ndarray, reason: str) -> InputError:
    return InputError(f"Which axis of {u.shape} counts the experiments? {reason}. Set data.experiment_axis.")
