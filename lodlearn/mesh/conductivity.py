"""The effective conductivity tensor that a stiffness matrix stands for.

An edge of conductance c = −S_ij and span δ stores the energy c (g · δ)² in a field with gradient g.
Hence A ≈ Σ c δ δᵀ / volume, with each edge shared among the cells that it crosses.
"""

import itertools
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
from scipy import ndimage, sparse

from lodlearn.mesh.assembly import nearest_free, node_volumes, stiffness_matrix
from lodlearn.mesh.domain import Domain
from lodlearn.mesh.grid import Grid
from lodlearn.mesh.network import area_factors
from lodlearn.mesh.settling import settled

_POINTS_PER_EDGE = 4
# A component that the edges at a node show less than this share as clearly as another would be mostly noise.
_LEAST_RESPONSE = 0.03


def conductivity_tensors(grid: Domain, matrix: sparse.sparray) -> np.ndarray:
    """(*cells, d, d) tensors, NaN in inactive cells; exact for the finite element matrix of a constant tensor."""
    (tensors,) = unsettled_tensors(grid, [matrix])
    # The grid of a survey is stretched and bounded only where the readings see nothing.
    return settled(grid, tensors) if isinstance(grid, Grid) and grid.site is None else tensors


def mean_over_directions(tensors: np.ndarray) -> np.ndarray:
    return np.trace(tensors, axis1=-2, axis2=-1) / tensors.shape[-1]


def unsettled_tensors(grid: Domain, matrices: Sequence[sparse.sparray]) -> np.ndarray:
    """(matrices, *cells, d, d) tensors that are linear in each matrix."""
    if isinstance(grid, Grid) and grid.is_uniform:
        return _tensors_from_edges(grid, matrices)
    return np.stack([_tensors_from_nodes(grid, matrix) for matrix in matrices])


def _symmetric_basis(dim: int) -> np.ndarray:
    """(·, d, d), one for each component of the upper triangle."""
    first, second = np.triu_indices(dim)
    basis = np.zeros((len(first), dim, dim))
    basis[np.arange(len(first)), first, second] = basis[np.arange(len(first)), second, first] = 1
    return basis


def _tensors_from_edges(grid: Grid, matrices: Sequence[sparse.sparray]) -> np.ndarray:
    basis = _symmetric_basis(grid.dim)
    # Edges between Dirichlet nodes are never learned. Calibrating on constant tensors makes up for them.
    constants = [stiffness_matrix(grid, tensor[(None,) * grid.dim]) for tensor in basis]
    stacked = np.stack(list(_moments(grid, [*matrices, *constants])), axis=2)
    moments, calibration = np.split(stacked, [len(matrices)], axis=2)
    # A corner cell has too few edges to determine a tensor, so the cells around it settle what is left open.
    pooled = _solve(_with_neighbours(grid, calibration), _with_neighbours(grid, moments))
    components = pooled + _solve(calibration, moments - calibration @ pooled)
    tensors = np.einsum("ckn,kab->ncab", components, basis).reshape(-1, *grid.cells, grid.dim, grid.dim)
    tensors[:, ~grid.active] = np.nan
    return tensors


def _tensors_from_nodes(grid: Domain, matrix: sparse.sparray) -> np.ndarray:
    """For unequal cells: each free node takes half of its edges, and a cell the mean of its free corners.

    This is exact for a constant diagonal tensor, for Q1 and lumped matrices alike. Sharing edges among
    cells of unequal size is not.
    """
    free, nodal = grid.free.ravel(), np.zeros((grid.num_nodes, grid.dim, grid.dim))
    nodal[free] = nodal_tensors(grid, matrix, np.flatnonzero(free))
    roots = np.sqrt(area_factors(grid))
    nodal /= roots[:, :, None] * roots[:, None]
    if not isinstance(grid, Grid):
        # No step settles the cells of a mesh that have no free corner.
        nodal, free = nodal[nearest_free(grid)], np.ones_like(free)
    counts = free[grid.cell_nodes].sum(axis=1) * grid.active.ravel()
    tensors = nodal[grid.cell_nodes].sum(axis=1) / np.where(counts, counts, np.nan)[:, None, None]
    return tensors.reshape(*grid.cells, grid.dim, grid.dim)


def nodal_tensors(grid: Domain, matrix: sparse.sparray, nodes: np.ndarray) -> np.ndarray:
    """(nodes, d, d) tensors, from half of each edge at these nodes."""
    moments = _nodal_moments(grid, matrix, nodes)
    if isinstance(grid, Grid):
        return moments
    # Around a node of a mesh, the moments of a constant tensor are a linear function of it, which is undone.
    of_unit, inverses = (own[nodes] for own in _calibration(grid))
    levels = (mean_over_directions(moments) / mean_over_directions(of_unit))[:, None, None]
    components = np.einsum("nkx,nx->nk", inverses, (moments - levels * of_unit).reshape(len(nodes), grid.dim**2))
    return levels * np.eye(grid.dim) + np.einsum("nk,kab->nab", components, _symmetric_basis(grid.dim))


@lru_cache(maxsize=2)
def _calibration(mesh: Domain) -> tuple[np.ndarray, np.ndarray]:
    """For each node, the moments of the coefficient 1, and the map from flat moments to a tensor's components."""
    basis, inside = _symmetric_basis(mesh.dim), np.flatnonzero(mesh.in_sample)
    moments = np.zeros((mesh.num_nodes, mesh.dim, mesh.dim, len(basis)))
    for index, tensor in enumerate(basis):
        moments[inside, ..., index] = _nodal_moments(mesh, stiffness_matrix(mesh, tensor[None]), inside)
    inverses = np.linalg.pinv(moments.reshape(mesh.num_nodes, -1, len(basis)), rcond=_LEAST_RESPONSE)
    return moments @ np.einsum("kaa->k", basis), inverses


def _nodal_moments(grid: Domain, matrix: sparse.sparray, nodes: np.ndarray) -> np.ndarray:
    edges, points = sparse.csr_array(matrix)[nodes].tocoo(), grid.coordinates().reshape(grid.dim, -1).T
    span, moments = points[edges.col] - points[nodes[edges.row]], np.zeros((len(nodes), grid.dim, grid.dim))
    for a, b in itertools.product(range(grid.dim), repeat=2):
        moments[:, a, b] = np.bincount(edges.row, -0.5 * edges.data * span[:, a] * span[:, b], len(nodes))
    return moments / node_volumes(grid)[nodes, None, None]


def _moments(grid: Grid, matrices: list[sparse.sparray]) -> Iterator[np.ndarray]:
    """For each matrix, the sums of c δ δᵀ over each cell, as the (cells, ·) components of their upper triangles."""
    edges, free = sparse.triu(sum(map(abs, matrices)), 1, format="coo"), grid.free.ravel()
    is_learned = free[edges.row] | free[edges.col]
    rows, columns = edges.row[is_learned], edges.col[is_learned]
    start, (first, second) = grid.positions(rows), np.triu_indices(grid.dim)
    steps = grid.positions(columns) - start
    shares, span = _shares_of_cells(grid, start, steps), steps * grid.spacing
    products = span[:, first] * span[:, second] / -np.maximum(shares.sum(axis=0), 1)[:, None]
    for matrix in matrices:
        yield shares @ (sparse.csr_array(matrix)[rows, columns][:, None] * products)


def _shares_of_cells(grid: Grid, start: np.ndarray, steps: np.ndarray) -> sparse.csc_array:
    """(cells, edges) counts of the points along each edge that lie in each active cell."""
    numbers = np.pad(np.where(grid.active, np.arange(grid.active.size).reshape(grid.cells), -1), 1, constant_values=-1)
    strides = np.cumprod([1, *numbers.shape[:0:-1]])[::-1]
    # A point on a face belongs to the cells on both sides.
    nudges = np.array(list(itertools.product((-1e-6, 1e-6), repeat=grid.dim)))
    fractions = (np.arange(_POINTS_PER_EDGE)[:, None, None] + 0.5) / _POINTS_PER_EDGE
    # All edges with the same step cross the same cells, as seen from their start.
    keys = np.ravel_multi_index(tuple((steps + grid.shape).T), 2 * np.array(grid.shape))
    _, examples, kinds = np.unique(keys, return_index=True, return_inverse=True)
    offsets = np.floor(fractions * steps[examples, None, None] + nudges).astype(int) @ strides
    known, places = np.unique(offsets, return_inverse=True)
    counts = sparse.csr_array((np.ones(offsets.size), (np.indices(offsets.shape)[0].ravel(), places.ravel())))
    crossed = counts[kinds].tocoo()
    cells = numbers.ravel()[((start + 1) @ strides)[crossed.row] + known[crossed.col]]
    inside = cells >= 0
    return sparse.csc_array(
        (crossed.data[inside], (cells[inside], crossed.row[inside])), (grid.active.size, len(start))
    )


def _with_neighbours(grid: Grid, values: np.ndarray) -> np.ndarray:
    field = values.reshape(*grid.cells, -1)
    return ndimage.uniform_filter(field, (*[3] * grid.dim, 1), mode="constant").reshape(values.shape)


def _solve(matrices: np.ndarray, right_sides: np.ndarray) -> np.ndarray:
    return np.linalg.pinv(matrices, rcond=1e-8) @ right_sides
