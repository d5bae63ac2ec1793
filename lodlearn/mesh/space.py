"""The finite element space of a sample: all that a fit has to know about its geometry."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lodlearn.mesh import q1
from lodlearn.mesh.grid import Grid
from lodlearn.mesh.network import network_matrix


class Space:
    """One unknown at each of the m nodes of a grid, with Q1 elements between them.

    Vectors are flat, in the C order of the nodes, and matrices are m × m. Training asks the space rather than the
    elements, so that another kind of unknown or of cell is another space.
    """

    def __init__(self, grid: Grid) -> None:
        self._grid, self.size, self.dim = grid, grid.num_nodes, grid.dim
        self.free, self.length = grid.free.ravel(), float(grid.extent.max())
        self.has_equal_cells = grid.is_uniform

    @cached_property
    def points(self) -> np.ndarray:
        """(m, d) coordinates of the unknowns."""
        return self._grid.coordinates().reshape(self.dim, -1).T

    @cached_property
    def points_in_cells(self) -> np.ndarray:
        """(m, d) coordinates in which neighbouring nodes are about 1 apart."""
        return self._grid.positions(np.arange(self.size))

    @cached_property
    def smallest_cell(self) -> float:
        """The shortest side of any cell."""
        return float(min(np.diff(axis).min() for axis in self._grid.axes))

    @cached_property
    def volumes(self) -> np.ndarray:
        """(m,) integrals of the hat functions."""
        return q1.node_volumes(self._grid)

    @cached_property
    def exposed_areas(self) -> np.ndarray:
        """(m,) integrals of the hat functions over the boundary that is not Dirichlet."""
        return q1.exposed_areas(self._grid)

    @cached_property
    def null_space(self) -> np.ndarray:
        """(m, ·) basis of the fields that need no load: the constant in a floating sample, and otherwise none."""
        return np.ones((self.size, int(self._grid.floating)))

    @cached_property
    def null_weights(self) -> np.ndarray:
        """(m, ·) weights that give the part of a field along each field of `null_space`, such as its mean."""
        weighted = self.volumes[:, None] * self.null_space
        return weighted @ np.linalg.inv(self.null_space.T @ weighted)

    def stiffness(self, coefficient: ArrayLike = 1.0) -> sparse.csr_array:
        """The finite element matrix of a coefficient that is a number or one per cell."""
        return q1.stiffness_matrix(self._grid, coefficient)

    def network(self, coefficient: ArrayLike = 1.0) -> sparse.csr_array:
        """The same with a few edges only, whose conductances are positive on cells of any shape."""
        return network_matrix(self._grid, coefficient)

    def inertia(self, density: ArrayLike = 1.0) -> sparse.csr_array:
        return q1.inertia_matrix(self._grid, density)

    def boundary_loss(self, coefficient: float) -> sparse.csr_array:
        return q1.robin_matrix(self._grid, coefficient)

    def point_loads(self, points: ArrayLike) -> sparse.csr_array:
        """(m, k) loads of a unit current at each of k points."""
        return q1.injection_matrix(self._grid, points)

    @cached_property
    def smooth_loads(self) -> np.ndarray:
        """(m, ·) loads of the sources that are polynomials up to degree 2."""
        return q1.mass_matrix(self._grid) @ q1.quadratics(self._grid)
