"""Where a sample differs between two of its models."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from lodlearn.model.simulator import Simulator


def change_between(earlier: "Simulator", later: "Simulator") -> tuple[np.ndarray, np.ndarray]:
    """See `Simulator.change_from`."""
    grid, has_scale = later.grid, earlier.scale == later.scale == "data"
    earlier.grid.require_same("The later model", grid)
    free = grid.free.ravel()

    def on_grid(values: np.ndarray) -> np.ndarray:
        result = np.full(grid.field_shape, np.nan)
        result[grid.free] = values
        return result

    def comparable(logarithms: np.ndarray) -> np.ndarray:
        return logarithms if has_scale else logarithms - np.median(logarithms, axis=-1, keepdims=True)

    def samples(model: "Simulator") -> np.ndarray:
        if model.posterior is None:
            return np.full((1, free.sum()), np.nan if model is later else 0.0)
        changes = model.posterior.changes(grid, model.dynamics, len(model.posterior))
        shares = np.array([change.stiffness.diagonal()[free] for change in changes]) / model.matrix.diagonal()[free]
        return comparable(shares)

    before, after = samples(earlier), samples(later)
    if earlier.posterior and later.posterior and later.posterior.extends == earlier.posterior.fingerprint():
        # An error that fine-tuning has passed on is no error of the change.
        variances = np.mean((after - np.resize(before, after.shape)) ** 2, axis=0)
    else:
        variances = np.mean(before**2, axis=0) + np.mean(after**2, axis=0)
    ratios = np.abs(later.matrix.diagonal()[free] / earlier.matrix.diagonal()[free])
    return on_grid(comparable(np.log(ratios))), on_grid(np.sqrt(variances))
