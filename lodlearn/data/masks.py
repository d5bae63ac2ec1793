"""Masks of cells and of nodes, from each other and from the data."""

import numpy as np

from lodlearn.mesh.grid import corner_slices


def cells_within(nodes: np.ndarray) -> np.ndarray:
    """The cells whose corners are all marked."""
    return np.all(_corners(nodes, nodes.ndim), axis=0)


def rim_of(active: np.ndarray) -> np.ndarray:
    """The nodes on the boundary of the active cells."""
    around = _corners(np.pad(active, 1), active.ndim)
    return np.any(around, axis=0) & ~np.all(around, axis=0)


def measured_places(values: np.ndarray) -> np.ndarray:
    """Where (experiments, …) values are neither missing nor zero throughout, as inside a masked scan."""
    return np.nan_to_num(values).any(axis=0)


def corner_means(values: np.ndarray, dim: int) -> np.ndarray:
    """The mean over the corners of each cell, along the last `dim` axes."""
    return np.mean(_corners(values, dim), axis=0)


def _corners(values: np.ndarray, dim: int) -> list[np.ndarray]:
    leading = (slice(None),) * (values.ndim - dim)
    return [values[leading + corner] for corner in corner_slices(dim)]
