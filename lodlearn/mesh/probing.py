"""Probes that measure a medium's coefficient around a point, whether that medium is a fine one or a learned matrix.

A probe is a flux of Gaussian profile along each axis in turn, or in a solid each shear stress. With b its load, the
medium yields to it by the compliance Σ bᵀS⁻¹b. That of the coefficient 1 over that of the medium is positive, and exact
for a constant.
"""

import warnings
from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from lodlearn.errors import require_number
from lodlearn.mesh.assembly import elements_of
from lodlearn.mesh.domain import Domain

Solve = Callable[[np.ndarray], np.ndarray]
"""From (m, b) loads to their (m, b) fields, which are 0 at the Dirichlet nodes and outside the sample."""

_USUAL_CELLS, _REACH = 2, 2.2
# Probes this many widths apart share a solve. What one adds to another falls with the distance to the power d.
_PERIODS = {1: 64, 2: 9, 3: 5}
_BATCH_VALUES = 4_000_000


def usual_resolution(grid: Domain) -> float:
    return _USUAL_CELLS * grid.usual_cell


class Probes:
    """Profiles exp(−r² / width²), about a width apart. The width is `resolution`, but at least that of the cells.

    Attributes:
        centres, nodes: the (probes, d) and (m, d) places in coordinates in which every probe has the width 1.
        groups: the numbers of the probes that share a solve.
    """

    def __init__(self, grid: Domain, resolution: float | None) -> None:
        width = (
            usual_resolution(grid) if resolution is None else require_number("resolution", resolution, 0, strict=True)
        )
        if width < 0.999 * (smallest := grid.smallest_cell):
            warnings.warn(f"The resolution {width:g} is finer than a cell, so the map has {smallest:g}.", stacklevel=4)
        self._grid, self.nodes = grid, elements_of(grid).in_widths(width)
        self.per_node, cells = grid.per_node, np.flatnonzero(grid.active)
        # Rounding keeps the probes the same in any unit of length.
        points = self.nodes[grid.cell_nodes[cells]].mean(axis=1).round(6)
        boxes, owners = np.unique(np.floor(points).astype(int), axis=0, return_inverse=True)
        counts = np.bincount(owners.ravel())
        self.centres = np.stack([np.bincount(owners.ravel(), own) / counts for own in points.T], axis=1)
        pairs = cKDTree(self.centres).sparse_distance_matrix(cKDTree(points), _REACH + 1e-3, output_type="ndarray")
        places, shape = (pairs["i"], cells[pairs["j"]]), (len(boxes), grid.active.size)
        self._profiles = sparse.csr_array((np.exp(-(pairs["v"] ** 2)), places), shape=shape)
        repeats, offsets = np.divmod(boxes, _PERIODS[grid.dim])
        # With alternating signs, the far fields of a group cancel.
        self._signs, colours = (-1.0) ** repeats.sum(axis=1), np.unique(offsets, axis=0, return_inverse=True)[1].ravel()
        self.groups = [np.flatnonzero(colours == colour) for colour in range(colours.max() + 1)]

    def responses(
        self, gradients: list[sparse.csr_array], solve: Solve, groups: list[np.ndarray]
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each group: its probes, their compliances, and its (d, m) fields.

        Args:
            gradients: as `gradient_matrices`, from the nodes of the medium to the cells of this grid.
        """
        step = max(1, _BATCH_VALUES // (len(gradients) * gradients[0].shape[1]))
        for batch in (groups[start : start + step] for start in range(0, len(groups), step)):
            profiles = [sparse.diags_array(self._signs[group]) @ self._profiles[group] for group in batch]
            fluxes = np.stack([own.sum(axis=0) for own in profiles], axis=1)
            fields = np.split(solve(np.hstack([matrix.T @ fluxes for matrix in gradients])), len(gradients), axis=1)
            slopes = np.sum([matrix @ own for matrix, own in zip(gradients, fields, strict=True)], axis=0)
            for index, (group, own) in enumerate(zip(batch, profiles, strict=True)):
                yield group, own @ slopes[:, index], np.stack([each[:, index] for each in fields])

    def compliances(self, gradients: list[sparse.csr_array], solve: Solve) -> np.ndarray:
        result = np.empty(len(self.centres))
        for group, own, _ in self.responses(gradients, solve, self.groups):
            result[group] = own
        return result

    def on_cells(self, values: np.ndarray, is_known: np.ndarray) -> np.ndarray:
        """(*cells, k) means of the (probes, k) values around each cell; NaN outside the sample."""
        # Narrower than the probes, so that the map is smooth and hardly more blurred.
        weights = self._profiles[is_known].power(2).T
        totals = weights.sum(axis=1)[:, None]
        return ((weights @ values[is_known]) / np.where(totals > 0, totals, np.nan)).reshape(*self._grid.cells, -1)
