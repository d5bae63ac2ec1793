"""Q1 finite elements on a `Grid`: stiffness, mass, load and evaluation matrices."""

import itertools
from collections.abc import Callable
from functools import reduce, wraps
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lodlearn.errors import InputError, real_array
from lodlearn.mesh.grid import Grid

_MASS = np.array([[2.0, 1.0], [1.0, 2.0]]) / 6
_STIFFNESS = np.array([[1.0, -1.0], [-1.0, 1.0]])
_SLOPE_TIMES_VALUE = np.array([[-1.0, -1.0], [1.0, 1.0]]) / 2


def for_each_component(
    is_integral: bool,
) -> Callable[[Callable[..., sparse.csr_array]], Callable[..., sparse.csr_array]]:
    """Extends a matrix of scalar fields to solids, whose components lie side by side. Integrals gain the thickness."""

    def decorator(of_scalar: Callable[..., sparse.csr_array]) -> Callable[..., sparse.csr_array]:
        @wraps(of_scalar)
        def of_grid(grid: Grid, *arguments: Any, **options: Any) -> sparse.csr_array:
            if not grid.is_solid:
                return of_scalar(grid, *arguments, **options)
            first, *others = (
                kron([of_scalar(part, *arguments, **options), sparse.csr_array(np.diag(axis))])
                for part, axis in zip(grid.parts, np.eye(grid.dim) * grid.thickness**is_integral, strict=True)
            )
            return sum(others, first)

        return of_grid

    return decorator


def element_gradients(spacing: np.ndarray, lumped: bool = False) -> np.ndarray:
    """(d, d, 2^d, 2^d) integrals of ∂_a φ_i ∂_b φ_j over one cell; if `lumped`, by the trapezoidal rule."""

    def factor(axis: int, a: int, b: int) -> np.ndarray:
        if axis == a == b:
            return _STIFFNESS / spacing[axis]
        if axis in (a, b):
            return _SLOPE_TIMES_VALUE if axis == a else _SLOPE_TIMES_VALUE.T
        return (np.eye(2) / 2 if lumped else _MASS) * spacing[axis]

    axes = range(len(spacing))
    return np.array([[reduce(np.kron, [factor(axis, a, b) for axis in axes]) for b in axes] for a in axes])


def element_stiffness(grid: Grid, coefficient: ArrayLike, lumped: bool = False) -> np.ndarray:
    """(cells, 2^d, 2^d) matrices for a coefficient that is a number, (*cells) or (*cells, d, d)."""
    values, gradients = np.asarray(coefficient, float), element_gradients(grid.spacing, lumped)
    if values.ndim != grid.dim + 2:
        if not grid.has_axes:
            return np.broadcast_to(values, grid.cells).reshape(-1, 1, 1) * np.trace(gradients)
        values = values[..., None, None] * np.eye(grid.dim)
    tensors = np.broadcast_to(values, (*grid.cells, grid.dim, grid.dim)).reshape(-1, grid.dim, grid.dim)
    return tensor_elements(grid, tensors, slice(None), lumped)


def tensor_elements(grid: Grid, tensors: np.ndarray, cells: np.ndarray | slice, lumped: bool = False) -> np.ndarray:
    """The same for some `cells`, with one (d, d) tensor each."""
    # A stretched cell is the mean cell with another tensor.
    stretch = grid.stretch()[cells]
    factors = stretch.prod(axis=1)[:, None, None] / (stretch[:, :, None] * stretch[:, None])
    return np.einsum("cab,abij->cij", tensors * factors, element_gradients(grid.spacing, lumped))


def assemble(grid: Grid, elements: np.ndarray) -> sparse.csr_array:
    """Sum element matrices, one for all cells or one per cell, over the active cells."""
    active, corners = grid.active.ravel(), 2**grid.dim
    nodes = grid.cell_nodes[active]
    values = np.broadcast_to(elements, (active.size, corners, corners))[active]
    rows, columns = np.repeat(nodes, corners, axis=1), np.tile(nodes, corners)
    return sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), shape=(grid.num_nodes,) * 2)


def stiffness_matrix(grid: Grid, coefficient: ArrayLike = 1.0, lumped: bool = False) -> sparse.csr_array:
    """S[i, j] = ∫ A ∇φ_j · ∇φ_i; if `lumped`, by the trapezoidal rule."""
    return assemble(grid, element_stiffness(grid, coefficient, lumped))


@for_each_component(is_integral=True)
def mass_matrix(grid: Grid, density: ArrayLike = 1.0) -> sparse.csr_array:
    """M[i, j] = ∫ ρ φ_j φ_i, for a density that is a number or one per cell."""
    element = np.reshape(density, (-1, 1, 1)) * reduce(np.kron, [_MASS * length for length in grid.spacing])
    return assemble(grid, grid.stretch().prod(axis=1)[:, None, None] * element if grid.has_axes else element)


def inertia_matrix(grid: Grid, density: ArrayLike = 1.0) -> sparse.csr_array:
    """The ρM of waves: the mean of the mass matrix and its lumped form.

    The one makes short waves too fast and the other too slow. With either, a learned modulus would seem to
    depend on the frequency.
    """
    mass = mass_matrix(grid, density)
    return sparse.csr_array((mass + sparse.diags_array(mass.sum(axis=1))) / 2)


def node_volumes(grid: Grid) -> np.ndarray:
    """(m,) integrals of the hat functions."""
    corners = 2**grid.dim
    volumes = np.bincount(grid.cell_nodes.ravel(), np.repeat(cell_volumes(grid) / corners, corners), grid.num_nodes)
    return grid.per_component(volumes).ravel()


def mean_weights(grid: Grid) -> np.ndarray:
    """(m,) weights that give the mean of a field over the sample."""
    volumes = node_volumes(grid)
    return volumes / volumes.sum()


def linear_fields(grid: Grid) -> np.ndarray:
    """(d, N₁, …, N_d) fields of slope 1 along each axis, which are 0 in the middle."""
    points = grid.coordinates()
    return points - points.mean(axis=tuple(range(1, grid.dim + 1)), keepdims=True)


def quadratics(grid: Grid) -> np.ndarray:
    """(m, ·) nodal values of the monomials up to degree 2, in coordinates from −1 to 1."""
    points = grid.coordinates().reshape(grid.dim, -1)
    factors = [np.ones(grid.num_nodes), *(2 * (axis - axis.min()) / np.ptp(axis) - 1 for axis in points)]
    monomials = np.stack([a * b for a, b in itertools.combinations_with_replacement(factors, 2)], axis=1)
    return np.kron(monomials, np.eye(grid.per_node))


def lacks_neighbour(grid: Grid, axis: int, side: int) -> np.ndarray:
    """(cells,) mask of those with no active cell beyond their lower (0) or upper (1) side along this axis."""
    return ~np.roll(np.pad(grid.active, 1), 1 - 2 * side, axis)[(slice(1, -1),) * grid.dim].ravel()


@for_each_component(is_integral=True)
def flux_matrix(grid: Grid) -> sparse.csr_array:
    """B[i, j] = ∫ φ_j φ_i over the faces of the sample's boundary that have a free node."""
    free = grid.free.ravel()[grid.cell_nodes]
    elements = np.zeros((grid.active.size, 2**grid.dim, 2**grid.dim))
    for axis, side in itertools.product(range(grid.dim), (0, 1)):
        factors = [_MASS * length for length in grid.spacing]
        factors[axis] = np.diag([1.0 - side, side])
        face = reduce(np.kron, factors)
        chosen = lacks_neighbour(grid, axis, side) & free[:, face.diagonal() > 0].any(axis=1)
        elements[chosen] += np.delete(grid.stretch()[chosen], axis, axis=1).prod(axis=1)[:, None, None] * face
    matrix = assemble(grid, elements)
    matrix.eliminate_zeros()
    return matrix


def exposed_areas(grid: Grid) -> np.ndarray:
    """(m,) share of each node in the area of the boundary that is not Dirichlet."""
    return flux_matrix(grid).sum(axis=1)


def robin_matrix(grid: Grid, coefficient: float) -> sparse.csr_array:
    """The diagonal matrix of the loss h u through that boundary."""
    return sparse.diags_array(coefficient * exposed_areas(grid) if coefficient else np.zeros(grid.size), format="csr")


def cell_volumes(grid: Grid) -> np.ndarray:
    """(cells,) with 0 for the inactive ones."""
    return grid.stretch().prod(axis=1) * grid.spacing.prod() * grid.thickness * grid.active.ravel()


def gradient_matrices(grid: Grid) -> list[sparse.csr_array]:
    """For each axis, the (cells, m) matrix from nodal values to the integral of their slope over each cell."""
    signs = 2 * np.array(list(itertools.product((0, 1), repeat=grid.dim))) - 1
    areas = cell_volumes(grid)[:, None] / (grid.stretch() * grid.spacing) / 2 ** (grid.dim - 1)
    places = np.repeat(np.arange(len(areas)), len(signs)), grid.cell_nodes.ravel()
    return [
        sparse.csr_array((np.outer(area, sign).ravel(), places), shape=(len(areas), grid.num_nodes))
        for area, sign in zip(areas.T, signs.T, strict=True)
    ]


@for_each_component(is_integral=False)
def cell_average_matrix(grid: Grid) -> sparse.csr_array:
    """(cells, m) matrix from nodal values to their mean over each cell."""
    nodes = grid.cell_nodes
    rows = np.repeat(np.arange(len(nodes)), nodes.shape[1])
    values = np.full(nodes.size, 1 / nodes.shape[1])
    return sparse.csr_array((values, (rows, nodes.ravel())), shape=(len(nodes), grid.num_nodes))


@for_each_component(is_integral=False)
def interpolation_matrix(grid: Grid, points: ArrayLike) -> sparse.csr_array:
    """(k, m) matrix from nodal values to the values at k points, given as a (k, d) array."""
    places = real_array("sensor_positions", points)
    if places.ndim != 2 or places.shape[1] != grid.dim:
        raise InputError(f"sensor_positions has shape {places.shape}, but must be (sensors, {grid.dim}).")
    scaled = np.nan_to_num(grid.in_cells(places), nan=-1.0, posinf=-1.0, neginf=-1.0)
    scaled = np.where(np.abs(scaled - scaled.round()) < 1e-6, scaled.round(), scaled)
    cell = np.clip(np.floor(scaled), 0, np.array(grid.cells) - 1).astype(int)
    corners = np.array(list(itertools.product((0, 1), repeat=grid.dim)))
    fraction = (scaled - cell)[:, None]
    weights = np.where(corners, fraction, 1 - fraction).prod(axis=2)
    nodes = grid.cell_nodes[np.ravel_multi_index(tuple(cell.T), grid.cells)]
    outside = ((scaled < 0) | (scaled > grid.cells)).any(axis=1)
    outside |= ((weights != 0) & ~grid.in_sample.ravel()[nodes]).any(axis=1)
    if outside.any():
        raise InputError(
            f"Sensor {outside.argmax()} at {places[outside.argmax()].tolist()} lies outside the sample. "
            f"Positions run from {[float(axis[0]) for axis in grid.axes]} to {[float(axis[-1]) for axis in grid.axes]} "
            "and must be in active cells."
        )
    rows = np.repeat(np.arange(len(places)), len(corners))
    matrix = sparse.csr_array((weights.ravel(), (rows, nodes.ravel())), shape=(len(places), grid.num_nodes))
    matrix.eliminate_zeros()
    return matrix


def injection_matrix(grid: Grid, points: ArrayLike) -> sparse.csr_array:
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
