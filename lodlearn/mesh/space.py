"""The finite element space of a sample: all that a fit has to know about its geometry."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lodlearn.mesh import assembly, elasticity
from lodlearn.mesh.domain import Domain, value_points
from lodlearn.mesh.grid import Grid, named_axes
from lodlearn.mesh.network import network_matrix


class Space:
    """One unknown at each of the m nodes of a grid or a mesh.

    Vectors are flat, in the C order of the nodes, and matrices are m × m. Training asks the space rather than the
    elements, so that another kind of unknown or of cell is another space.
    """

    def __init__(self, grid: Domain) -> None:
        self._grid, self.size, self.dim = grid, grid.size, grid.dim
        self.free, self.length = grid.free.ravel(), float(grid.extent.max())
        self.has_equal_cells, self.smallest_cell = grid.is_uniform, grid.smallest_cell
        self._elements = assembly.elements_of(grid)

    @cached_property
    def points(self) -> np.ndarray:
        """(m, d) coordinates of the unknowns."""
        return value_points(self._grid)

    @cached_property
    def points_in_cells(self) -> np.ndarray:
        """(m, d) coordinates in which neighbouring nodes are about 1 apart."""
        return self._grid.positions(np.arange(self.size))

    @property
    def has_positive_edges(self) -> bool:
        """Whether a positive conductance on each edge can stand for a uniform medium. Obtuse cells rule that out."""
        return isinstance(self._grid, Grid)

    @property
    def neighbours(self) -> float:
        """About how many an inner node has."""
        return 3**self.dim - 1 if isinstance(self._grid, Grid) else self._elements.nodes_within(1) - 1

    @cached_property
    def lattice(self) -> tuple[list[np.ndarray], sparse.csr_array]:
        """The axes of a grid that covers the sample, and the (m, ·) interpolation from its nodes."""
        axes, inside = self._elements.lattice(), self._grid.in_sample.ravel()
        places = np.where(inside[:, None], self.points, [axis[0] for axis in axes])
        return axes, assembly.interpolation_matrix(Grid(**named_axes(axes)), places)

    @cached_property
    def volumes(self) -> np.ndarray:
        """(m,) integrals of the hat functions."""
        return assembly.node_volumes(self._grid)

    @cached_property
    def exposed_areas(self) -> np.ndarray:
        """(m,) integrals of the hat functions over the boundary that is not Dirichlet."""
        return assembly.exposed_areas(self._grid)

    @cached_property
    def null_space(self) -> np.ndarray:
        """(m, ·) basis of the fields that need no load: the constant in a floating sample, and otherwise none."""
        return np.ones((self.size, int(self._grid.floating)))

    @cached_property
    def null_weights(self) -> np.ndarray:
        """(m, ·) weights that give the part of a field along each field of `null_space`, such as its mean."""
        weighted = assembly.mass_matrix(self._grid) @ self.null_space if self.null_space.size else self.null_space
        return weighted @ np.linalg.inv(self.null_space.T @ weighted)

    @cached_property
    def body(self) -> tuple[np.ndarray, float]:
        """The mask of the rim and the volume of what an effective tensor stands for."""
        return self._grid.rim(), float(assembly.cell_volumes(self._grid).sum())

    def modes(self) -> np.ndarray:
        """(active cells or 1, k, ·) rows of B in S = BᵀDB, with a diagonal D: the slopes along each axis."""
        active = self._grid.active.ravel()
        return self._elements.slopes()[active] * np.sqrt(self._elements.volumes()[active, None, None])

    def linear_fields(self) -> np.ndarray:
        """One for each row of an effective tensor, in the shape of the grid's fields."""
        return assembly.linear_fields(self._grid)

    def gradients(self) -> list[sparse.csr_array]:
        """(cells, m) matrices to the integral over each cell of each slope that the map's coefficient resists."""
        return assembly.gradient_matrices(self._grid)

    def stiffness(self, coefficient: ArrayLike = 1.0) -> sparse.csr_array:
        """The finite element matrix of a coefficient that is a number or one per cell."""
        return assembly.stiffness_matrix(self._grid, coefficient)

    def unit_like(self, matrix: sparse.sparray) -> sparse.csr_array:
        """That of a uniform medium of the same kind as this matrix, whose map is 1."""
        return self.stiffness()

    def network(self, coefficient: ArrayLike = 1.0) -> sparse.csr_array:
        """The same with a few edges only, whose conductances are positive on boxes of any shape."""
        return network_matrix(self._grid, coefficient)

    def inertia(self, density: ArrayLike = 1.0) -> sparse.csr_array:
        return assembly.inertia_matrix(self._grid, density)

    def boundary_loss(self, coefficient: float) -> sparse.csr_array:
        return assembly.robin_matrix(self._grid, coefficient)

    def point_loads(self, points: ArrayLike) -> sparse.csr_array:
        """(m, k) loads of a unit current at each of k points."""
        return assembly.injection_matrix(self._grid, points)

    @cached_property
    def smooth_loads(self) -> np.ndarray:
        """(m, ·) loads of the sources that are polynomials up to degree 2."""
        return assembly.mass_matrix(self._grid) @ assembly.quadratics(self._grid)


class SolidSpace(Space):
    """d unknowns side by side at each node, which are its displacement. m counts them all."""

    @cached_property
    def null_space(self) -> np.ndarray:
        """The rigid motions that the Dirichlet nodes allow."""
        return elasticity.free_motions(self._grid)

    @property
    def has_positive_edges(self) -> bool:
        return False

    @cached_property
    def body(self) -> tuple[np.ndarray, float]:
        """With its pores, which soften a solid."""
        rim, volume = self._elements.filled()
        return rim, volume * self._grid.thickness

    def modes(self) -> np.ndarray:
        return elasticity.strain_modes(self._grid)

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


def space_of(grid: Domain) -> Space:
    return (SolidSpace if grid.is_solid else Space)(grid)
