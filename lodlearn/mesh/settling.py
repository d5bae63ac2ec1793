"""The parts of a conductivity map that the matrix leaves open, settled by the cells around them.

Fields hardly depend on the conductivity along the long side of a stretched cell, or along a Dirichlet boundary. Such a
component follows the anisotropy of the cells nearby, but only within its own uncertainty, so real contrasts stay.
"""

import numpy as np
from scipy import ndimage

from lodlearn.mesh.grid import Grid

# Uncertainties, as shares of the cell's largest conductance.
_ALONG_LONG_SIDE, _ALONG_BOUNDARY = 0.25, 0.5


def settled(grid: Grid, tensors: np.ndarray) -> np.ndarray:
    """(*cells, d, d) tensors, unchanged if they are all the same."""
    widths = (grid.stretch() * grid.spacing).reshape(*grid.cells, grid.dim)
    is_open = _along_boundary(grid) & grid.active[..., None]
    is_present = np.isfinite(tensors).all(axis=(-2, -1))
    tensors = np.where(is_present[..., None, None], tensors, 0.0)
    is_known = is_present & ~is_open.any(axis=-1)
    tensors = _settle_long_sides(tensors, widths, is_known[..., None])
    # Cells with a component of their own go first, so that a corner has more neighbours.
    for candidates in (is_present & ~is_open.all(axis=-1), *[grid.active] * max(grid.cells)):
        counts = _around(1.0 * is_known, grid.dim)
        chosen = candidates & ~is_known & (counts > 1e-6)
        if not chosen.any() and candidates is grid.active:
            break
        nearby = _around(tensors * is_known[..., None, None], grid.dim)[chosen] / counts[chosen, None, None]
        tensors[chosen] = _like(nearby, tensors[chosen], is_open[chosen] | ~is_present[chosen, None], widths[chosen])
        is_known |= chosen
    return np.where((is_known | is_present)[..., None, None], tensors, np.nan)


def _along_boundary(grid: Grid) -> np.ndarray:
    """(*cells, d) mask of the axes along which a cell has an edge between two Dirichlet nodes."""
    corners = grid.dirichlet.ravel()[grid.cell_nodes].reshape(-1, *[2] * grid.dim)
    edges = [corners.all(axis=1 + axis).reshape(len(corners), -1).any(axis=1) for axis in range(grid.dim)]
    return np.stack(edges, axis=-1).reshape(*grid.cells, grid.dim)


def _settle_long_sides(tensors: np.ndarray, widths: np.ndarray, is_whole: np.ndarray) -> np.ndarray:
    dim = widths.shape[-1]
    diagonal, usual = np.einsum("...aa->...a", tensors), np.median(widths.reshape(-1, dim), axis=0)
    excess = _excess(widths)
    across = np.take_along_axis(diagonal, widths.argmin(axis=-1)[..., None], -1)
    # The window is square in space, and about three long sides wide.
    reach = (*np.minimum(usual.max() / usual, 20), 0)
    pooled, pooled_across = (
        ndimage.gaussian_filter(part * is_whole, reach, mode="constant") for part in (diagonal, across)
    )
    is_usable = (pooled > 0) & (pooled_across > 0) & (across > 0) & is_whole
    expected = across * np.divide(pooled, pooled_across, out=np.zeros_like(pooled), where=is_usable)
    slack = _ALONG_LONG_SIDE * excess * np.abs(across)
    moved = np.clip(expected, diagonal - slack, diagonal + slack)
    result = tensors.copy()
    np.einsum("...aa->...a", result)[is_usable] = np.where((moved > 0) | (excess < 0.1), moved, expected)[is_usable]
    return result


def _like(nearby: np.ndarray, own: np.ndarray, is_open: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """(n, d, d) tensors with the shape of those `nearby`, at the size that their own firm components give."""
    theirs, mine = np.einsum("naa->na", nearby), np.einsum("naa->na", own)
    their_size, my_size = ((part * ~is_open / widths**2).sum(axis=1) for part in (theirs, mine))
    has_size = (their_size > 0) & (my_size > 0)
    ratio = np.divide(my_size, their_size, out=np.ones_like(my_size), where=has_size)
    # If the firm components all run along long sides, a small difference in size means nothing.
    excess = np.where(is_open, np.inf, _excess(widths)).min(axis=1)
    doubt = 1 + np.minimum(_ALONG_LONG_SIDE * excess, _ALONG_BOUNDARY)
    size = np.clip(1, ratio / doubt, ratio * doubt)[:, None, None]
    expected, conductance = size * nearby, (np.abs(mine) / widths**2).max(axis=1)[:, None, None]
    slack = _ALONG_BOUNDARY * conductance * widths[:, None] * widths[..., None]
    firm = own * size / ratio[:, None, None]
    result = np.where(is_open[:, None] | is_open[..., None], np.clip(expected, own - slack, own + slack), firm)
    return np.where(has_size[:, None, None], result, nearby)


def _excess(widths: np.ndarray) -> np.ndarray:
    """By what share the conductance across the shortest side exceeds that along each side, for a scalar medium."""
    return (widths / widths.min(axis=-1, keepdims=True)) ** 2 - 1


def _around(values: np.ndarray, dim: int) -> np.ndarray:
    return ndimage.convolve(values, np.ones((3,) * dim + (1,) * (values.ndim - dim)), mode="constant")
