"""The finite element matrices of a grid or a mesh: stiffness, mass, loads and evaluation."""

import itertools
from collections.abc import Callable
from functools import reduce, wraps
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lodlearn.errors import InputError, real_array
from lodlearn.mesh.domain import Domain
from lodlearn.mesh.elements import Elements
from lodlearn.mesh.grid import Grid
from lodlearn.mesh.p1 import P1
from lodlearn.mesh.q1 import Q1
from lodlearn.mesh.unstructured import Mesh


def elements_of(grid: Domain) -> Elements:
    if isinstance(grid, Grid):
        return Q1(grid)
    assert isinstance(grid, Mesh)
    return P1(grid)


def for_each_component(
    is_integral: bool,
) -> Callable[[Callable[..., sparse.csr_array]], Callable[..., sparse.csr_array]]:
    """Extends a matrix of scalar fields to solids, whose components lie side by side. Integrals gain the thickness."""

    def decorator(of_scalar: Callable[..., sparse.csr_array]) -> Callable[..., sparse.csr_array]:
        @wraps(of_scalar)
        def of_grid(grid: Domain, *arguments: Any, **options: Any) -> sparse.csr_array:
            if not grid.is_solid:
                return of_scalar(grid, *arguments, **options)
            first, *others = (
                kron([of_scalar(part, *arguments, **options), sparse.csr_array(np.diag(axis))])
                for part, axis in zip(grid.parts, np.eye(grid.dim) * grid.thickness**is_integral, strict=True)
            )
            return sum(others, first)

        return of_grid

    return decorator


def element_stiffness(grid: Domain, coefficient: ArrayLike) -> np.ndarray:
    """(cells, corners, corners) matrices for a coefficient that is a number, (*cells) or (*cells, d, d)."""
    return elements_of(grid).stiffness(np.asarray(coefficient, float))


def assemble(grid: Domain, elements: np.ndarray) -> sparse.csr_array:
    """Sum element matrices, one for all cells or one per cell, over the active cells."""
    active, corners = grid.active.ravel(), grid.cell_nodes.shape[1]
    return _summed(grid, grid.cell_nodes[active], np.broadcast_to(elements, (active.size, corners, corners))[active])


def _summed(grid: Domain, nodes: np.ndarray, matrices: np.ndarray) -> sparse.csr_array:
    rows, columns = np.repeat(nodes, nodes.shape[1], axis=1), np.tile(nodes, nodes.shape[1])
    return sparse.csr_array((matrices.ravel(), (rows.ravel(), columns.ravel())), shape=(grid.num_nodes,) * 2)


def stiffness_matrix(grid: Domain, coefficient: ArrayLike = 1.0) -> sparse.csr_array:
    """S[i, j] = ∫ A ∇φ_j · ∇φ_i."""
    return assemble(grid, element_stiffness(grid, coefficient))


@for_each_component(is_integral=True)
def mass_matrix(grid: Domain, density: ArrayLike = 1.0) -> sparse.csr_array:
    """M[i, j] = ∫ ρ φ_j φ_i, for a density that is a number or one per cell."""
    return assemble(grid, np.reshape(density, (-1, 1, 1)) * elements_of(grid).mass())


def inertia_matrix(grid: Domain, density: ArrayLike = 1.0) -> sparse.csr_array:
    """The ρM of waves: the mean of the mass matrix and its lumped form.

    The one makes short waves too fast and the other too slow. With either, a learned modulus would seem to
    depend on the frequency.
    """
    mass = mass_matrix(grid, density)
    return sparse.csr_array((mass + sparse.diags_array(mass.sum(axis=1))) / 2)


def node_volumes(grid: Domain) -> np.ndarray:
    """(m,) integrals of the hat functions."""
    corners = grid.cell_nodes.shape[1]
    volumes = np.bincount(grid.cell_nodes.ravel(), np.repeat(cell_volumes(grid) / corners, corners), grid.num_nodes)
    return grid.per_component(volumes).ravel()


def mean_weights(grid: Domain) -> np.ndarray:
    """(m,) weights that give the mean of a field over the sample."""
    volumes = node_volumes(grid)
    return volumes / volumes.sum()


def linear_fields(grid: Domain) -> np.ndarray:
    """(d, *shape) fields of slope 1 along each axis, which are 0 in the middle."""
    points = grid.coordinates()
    return points - points.mean(axis=tuple(range(1, points.ndim)), keepdims=True)


def quadratics(grid: Domain) -> np.ndarray:
    """(m, ·) nodal values of the monomials up to degree 2, in coordinates from −1 to 1."""
    points = grid.coordinates().reshape(grid.dim, -1)
    factors = [np.ones(grid.num_nodes), *(2 * (axis - axis.min()) / np.ptp(axis) - 1 for axis in points)]
    monomials = np.stack([a * b for a, b in itertools.combinations_with_replacement(factors, 2)], axis=1)
    return np.kron(monomials, np.eye(grid.per_node))


def exposed_sides(grid: Domain) -> tuple[np.ndarray, np.ndarray]:
    """For a scalar field, the `outer_sides` that have a free node."""
    nodes, masses = map(np.concatenate, zip(*elements_of(grid).outer_sides(), strict=True))
    is_exposed = grid.free.ravel()[nodes].any(axis=1)
    return nodes[is_exposed], masses[is_exposed]


@for_each_component(is_integral=True)
def flux_matrix(grid: Domain) -> sparse.csr_array:
    """B[i, j] = ∫ φ_j φ_i over the faces of the sample's boundary that have a free node."""
    return _summed(grid, *exposed_sides(grid))


def exposed_areas(grid: Domain) -> np.ndarray:
    """(m,) share of each node in the area of the boundary that is not Dirichlet."""
    return flux_matrix(grid).sum(axis=1)


def robin_matrix(grid: Domain, coefficient: float) -> sparse.csr_array:
    """The diagonal matrix of the loss h u through that boundary."""
    return sparse.diags_array(coefficient * exposed_areas(grid) if coefficient else np.zeros(grid.size), format="csr")


def cell_volumes(grid: Domain) -> np.ndarray:
    """(cells,) with 0 for the inactive ones."""
    return elements_of(grid).volumes() * grid.thickness * grid.active.ravel()


def gradient_matrices(grid: Domain) -> list[sparse.csr_array]:
    """For each axis, the (cells, m) matrix from nodal values to the integral of their slope over each cell."""
    integrals = cell_volumes(grid)[:, None, None] * elements_of(grid).slopes()
    return [_per_row(grid, grid.cell_nodes, along) for along in integrals.swapaxes(0, 1)]


def _per_row(grid: Domain, nodes: np.ndarray, weights: np.ndarray) -> sparse.csr_array:
    """The matrix whose rows have these weights at these nodes."""
    rows = np.repeat(np.arange(len(nodes)), nodes.shape[1])
    return sparse.csr_array((weights.ravel(), (rows, nodes.ravel())), shape=(len(nodes), grid.num_nodes))


@for_each_component(is_integral=False)
def cell_average_matrix(grid: Domain) -> sparse.csr_array:
    """(cells, m) matrix from nodal values to their mean over each cell."""
    return _per_row(grid, grid.cell_nodes, np.full(grid.cell_nodes.shape, 1 / grid.cell_nodes.shape[1]))


@for_each_component(is_integral=False)
def interpolation_matrix(grid: Domain, points: ArrayLike) -> sparse.csr_array:
    """(k, m) matrix from nodal values to the values at k points, given as a (k, d) array."""
    places = real_array("sensor_positions", points)
    if places.ndim != 2 or places.shape[1] != grid.dim:
        raise InputError(f"sensor_positions has shape {places.shape}, but must be (sensors, {grid.dim}).")
    cells, weights = elements_of(grid).locate(places)
    if (outside := cells < 0).any():
        nodes = grid.coordinates().reshape(grid.dim, -1)
        raise InputError(
            f"Sensor {outside.argmax()} at {places[outside.argmax()].tolist()} lies outside the sample. Positions run "
            f"from {nodes.min(axis=1).tolist()} to {nodes.max(axis=1).tolist()} and must be in active cells."
        )
    matrix = _per_row(grid, grid.cell_nodes[cells], weights)
    matrix.eliminate_zeros()
    return matrix


def injection_matrix(grid: Domain, points: ArrayLike) -> sparse.csr_array:
    """(m, k) matrix from the currents fed in at k points to the load. Mirror images take their share of it."""
    return sparse.csr_array(interpolation_matrix(grid, points).T) / 2 ** (grid.site.mirrors if grid.site else 0)


def prolongation_matrix(coarse: Grid, fine: Grid) -> sparse.csr_array:
    """(fine nodes, coarse nodes) matrix whose columns are the coarse hat functions."""

    def along_axis(coarse_cells: int, fine_cells: int) -> sparse.csr_array:
        places = np.arange(fine_cells + 1)[:, None] / fine_cells
        return interpolation_matrix(Grid([coarse_cells]), places)

    return kron([*map(along_axis, coarse.cells, fine.cells), sparse.eye_array(coarse.per_node, format="csr")])


def kron(factors: list[sparse.csr_array]) -> sparse.csr_array:
    """The tensor product of one matrix per axis, for nodes in C order."""
    return sparse.csr_array(reduce(lambda left, right: sparse.kron(left, right, format="csr"), factors))


def nearest_free(grid: Domain) -> np.ndarray:
    """(m,) number of the free node that is closest to each node, which stands in for it where nothing is learned."""
    return elements_of(grid).nearest_free()
