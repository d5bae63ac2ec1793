"""Masks of cells and of nodes, from each other and from the data."""

import numpy as np

from lodlearn.mesh.grid import at_corners


def cells_within(nodes: np.ndarray) -> np.ndarray:
    """The cells whose corners are all marked."""
    return np.all(at_corners(nodes, nodes.ndim), axis=0)


def measured_places(values: np.ndarray) -> np.ndarray:
    """Where (experiments, …) values are neither missing nor zero throughout, as inside a masked scan."""
    return np.nan_to_num(values).any(axis=0)


def corner_means(values: np.ndarray, dim: int) -> np.ndarray:
    """The mean over the corners of each cell, along the last `dim` axes."""
    return np.mean(at_corners(values, dim), axis=0)
