"""Adaptive time stepping with the L-stable SDIRK method of order 4 (Hairer and Wanner, Solving ODEs II, IV.6).

Steps are the usual frame interval times a power of two, so a few factorisations serve all of them. A frame that
falls inside a step comes from the method's dense output.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

Implicit = Callable[[float, float, np.ndarray], np.ndarray]
"""From h, t and `known` to the (n, b) state y that solves y = known + h F(t, y)."""

_DIAGONAL, _NODES = 1 / 4, (1 / 4, 3 / 4, 11 / 20, 1 / 2, 1)
_STAGES = (
    (),
    (1 / 2,),
    (17 / 50, -1 / 25),
    (371 / 1360, -137 / 2720, 15 / 544),
    (25 / 24, -49 / 48, 125 / 16, -85 / 12),
)
_EMBEDDED = np.array([59 / 48, -17 / 96, 225 / 32, -85 / 12, 0])
# The weights of the stages at the share θ of a step, by the powers θ to θ⁴.
_DENSE = np.array(
    [
        [11 / 3, -463 / 72, 217 / 36, -20 / 9],
        [11 / 2, -385 / 16, 661 / 24, -10],
        [-125 / 18, 20125 / 432, -8875 / 216, 250 / 27],
        [0, -85 / 4, 85 / 6, 0],
        [-11 / 9, 557 / 108, -359 / 54, 80 / 27],
    ]
)
# A step may be stretched this much to reach a frame, which absorbs the jitter of a camera.
_STRETCH = 1.02
_MAX_HALVINGS = 60


def sdirk_step(
    implicit: Implicit, state: np.ndarray, start: float, size: float, share: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """The state after this `share` of a step, and an estimate of the step's error."""
    increments = np.empty((len(_NODES), *state.shape))
    for stage, (node, row) in enumerate(zip(_NODES, _STAGES, strict=True)):
        known = state + np.tensordot(row, increments[:stage], 1)
        increments[stage] = (implicit(_DIAGONAL * size, start + node * size, known) - known) / _DIAGONAL
    weights = np.stack([_DENSE @ share ** np.arange(1, 5), _DENSE.sum(axis=1) - _EMBEDDED])
    change, error = np.tensordot(weights, increments, 1)
    return state + change, error


def integrate(
    implicit_after: Callable[[int], Implicit], state: np.ndarray, times: np.ndarray, tolerance: float, watched: slice
) -> Iterator[np.ndarray]:
    """The state at each time after the first.

    Args:
        implicit_after: gives the equation that holds from a frame on, with t counted from that frame.
        tolerance: for each column's error in a step, relative to its largest change from the initial state.
        watched: the rows that the error is measured on.
    """

    def norms(values: np.ndarray) -> np.ndarray:
        return np.linalg.norm(values[watched], axis=0)

    usual = float(np.quantile(np.diff(times), 0.5, method="lower"))
    initial, changes, size = state, 1e-8 * norms(state) + 1e-300, math.inf
    for frame, interval in enumerate(np.diff(times)):
        implicit, elapsed = implicit_after(frame), 0.0
        while elapsed < interval:
            left = interval - elapsed
            reaching = usual * 2.0 ** math.ceil(math.log2(left / usual / _STRETCH))
            step = min(size, reaching)
            trial, error = sdirk_step(implicit, state, elapsed, step, left / step if step == reaching else 1.0)
            changes = np.maximum(changes, norms(trial - initial))
            excess = float((norms(error) / changes).max()) / tolerance
            if not math.isfinite(excess) or step < usual * 0.5**_MAX_HALVINGS:
                raise FloatingPointError("The time stepping does not converge.")
            if excess > 1:
                size = step / 2 ** math.ceil(math.log2(excess) / 4)
                continue
            state, elapsed = trial, interval if step == reaching else elapsed + step
            size = max(size, 2 * step) if excess < 1 / 20 else size
        yield state
