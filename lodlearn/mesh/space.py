"""The finite element space of a sample: all that a fit has to know about its geometry."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage, sparse

from lodlearn.mesh import elasticity, q1
from lodlearn.mesh.grid import Grid, value_points
from lodlearn.mesh.network import network_matrix


class Space:
    """One unknown at each of the m nodes of a grid, with Q1 elements between them.

    Vectors are flat, in the C order of the nodes, and matrices are m × m. Training asks the space rather than the
    elements, so that another kind of unknown or of cell is another space.
    """

    def __init__(self, grid: Grid) -> None:
        self._grid, self.size, self.dim = grid, grid.size, grid.dim
        self.free, self.length = grid.free.ravel(), float(grid.extent.max())
        self.has_equal_cells = grid.is_uniform

    @cached_property
    def points(self) -> np.ndarray:
        """(m, d) coordinates of the unknowns."""
        return value_points(self._grid)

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
        weighted = q1.mass_matrix(self._grid) @ self.null_space if self.null_space.size else self.null_space
        return weighted @ np.linalg.inv(self.null_space.T @ weighted)

    @cached_property
    def body(self) -> np.ndarray:
        """The mask of the cells that an effective tensor stands for."""
        return self._grid.active

    @cached_property
    def body_volume(self) -> float:
        grid = self._grid
        return float((grid.stretch() * grid.spacing).prod(axis=1)[self.body.ravel()].sum()) * grid.thickness

    def linear_fields(self) -> np.ndarray:
        """One for each row of an effective tensor, in the shape of the grid's fields."""
        return q1.linear_fields(self._grid)

    def gradients(self) -> list[sparse.csr_array]:
        """(cells, m) matrices to the integral over each cell of each slope that the map's coefficient resists."""
        return q1.gradient_matrices(self._grid)

    def stiffness(self, coefficient: ArrayLike = 1.0) -> sparse.csr_array:
        """The finite element matrix of a coefficient that is a number or one per cell."""
        return q1.stiffness_matrix(self._grid, coefficient)

    def unit_like(self, matrix: sparse.sparray) -> sparse.csr_array:
        """That of a uniform medium of the same kind as this matrix, whose map is 1."""
        return self.stiffness()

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


class SolidSpace(Space):
    """d unknowns side by side at each node, which are its displacement. m counts them all."""

    @cached_property
    def null_space(self) -> np.ndarray:
        """The rigid motions that the Dirichlet nodes allow."""
        return elasticity.free_motions(self._grid)

    @cached_property
    def body(self) -> np.ndarray:
        """With its pores, which soften a solid."""
        return np.asarray(ndimage.binary_fill_holes(self._grid.active))

    def linear_fields(self) -> np.ndarray:
        return elasticity.strained_fields(self._grid, elasticity.voigt_strains(self.dim))

    def gradients(self) -> list[sparse.csr_array]:
        return elasticity.shear_matrices(self._grid)

    def stiffness(self, coefficient: ArrayLike = 1.0) -> sparse.csr_array:
        """The coefficient is Young's modulus, beside the usual Poisson's ratio."""
        moduli = elasticity.shear_and_bulk(self._grid, np.asarray(coefficient), elasticity.USUAL_POISSON)
        return elasticity.elastic_matrix(self._grid, *moduli)

    def unit_like(self, matrix: sparse.sparray) -> sparse.csr_array:
        shear, bulk = elasticity.mean_moduli(self._grid, matrix)
        return elasticity.elastic_matrix(self._grid, 1.0, bulk / shear)

    def network(self, coefficient: ArrayLike = 1.0) -> sparse.csr_array:
        """The moduli of the strain modes are positive on cells of any shape."""
        return self.stiffness(coefficient)


def space_of(grid: Grid) -> Space:
    return (SolidSpace if grid.is_solid else Space)(grid)
