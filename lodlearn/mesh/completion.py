"""The entries of a matrix between Dirichlet nodes. No field depends on them, but flows and energies do.

Each cell at those nodes gets a tensor of the size that the learned edges give at its corners, with the anisotropy of
the cells around it. The missing edges are those of its element matrix. Along straight sides, that is exact for a
constant tensor.
"""

import numpy as np
from scipy import sparse

from lodlearn.mesh.assembly import elements_of, exposed_sides, nearest_free, node_volumes, stiffness_matrix
from lodlearn.mesh.conductivity import nodal_tensors
from lodlearn.mesh.domain import Domain
from lodlearn.mesh.edges import ROUNDING, edge_matrix

_POOLED_CELLS = 3


def completed(grid: Domain, matrix: sparse.sparray) -> sparse.csr_array:
    """The m × m matrix with the edges between Dirichlet nodes that it lacks, and with their diagonal."""
    matrix, held = sparse.csr_array(matrix), grid.prescribed.ravel()
    if grid.is_solid:
        # Its pattern lacks the diagonal alone.
        return sparse.csr_array(matrix - sparse.diags_array(held * matrix.sum(axis=1)))
    first, second, conductances = _guessed_edges(grid, matrix)
    whole = matrix + edge_matrix(first, second, conductances, grid.num_nodes)
    sums = _row_sums_of_held(grid, matrix)
    return sparse.csr_array(whole + sparse.diags_array(held * (sums - whole.sum(axis=1))))


def is_complete(grid: Domain, matrix: sparse.csr_array) -> bool:
    """False for a matrix without any entry between its Dirichlet nodes, as earlier versions learned it."""
    held = np.flatnonzero(grid.prescribed)
    block = matrix[held][:, held]
    if not len(held) or grid.is_solid or sparse.triu(block, 1).count_nonzero():
        return True
    return bool(block.diagonal().any()) and not len(_cells_with_held_corners(grid, 2))


def uncoupled_boundary_node(grid: Domain, matrix: sparse.csr_array) -> int | None:
    """A free node of a boundary face whose nodes the matrix does not couple at all, if there is one."""
    if grid.dim == 1 or grid.is_solid or not len(faces := exposed_sides(grid)[0]):
        return None
    first, second = (faces[:, own].ravel() for own in np.triu_indices(faces.shape[1], 1))
    is_lone = ~matrix[first, second].reshape(len(faces), -1).any(axis=1)
    if is_lone.any():
        # Not even a uniform medium couples the ends of a side that lies opposite a right angle.
        unit = stiffness_matrix(grid)
        is_lone &= (np.abs(unit[first, second]) > ROUNDING * unit.diagonal()[first]).reshape(len(faces), -1).any(axis=1)
    lone = faces[is_lone]
    return int(lone[grid.free.ravel()[lone]][0]) if len(lone) else None


def stand_ins(grid: Domain) -> tuple[np.ndarray, np.ndarray]:
    """For a term per volume: the free node whose value each node takes, and the ratio of their volumes."""
    nearest, volumes = nearest_free(grid), node_volumes(grid)
    return nearest, volumes / volumes[nearest]


def _row_sums_of_held(grid: Domain, matrix: sparse.csr_array) -> np.ndarray:
    """A reaction goes on into the Dirichlet nodes. Sums of both signs are the noise of a fit without edge form."""
    sums, free = matrix.sum(axis=1), grid.free.ravel()
    slack = ROUNDING * np.abs(matrix.diagonal())
    if (sums > slack)[free].any() == (sums < -slack)[free].any():
        return np.zeros(grid.num_nodes)
    nearest, ratios = stand_ins(grid)
    return ratios * sums[nearest]


def _cells_with_held_corners(grid: Domain, fewest: int) -> np.ndarray:
    return np.flatnonzero(grid.active.ravel() & (grid.prescribed.ravel()[grid.cell_nodes].sum(axis=1) >= fewest))


def _guessed_edges(grid: Domain, matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two nodes and the conductance of what each cell adds to the edges that are missing."""
    cells, held, nearest = _cells_with_held_corners(grid, 1), grid.prescribed.ravel(), nearest_free(grid)
    if not len(cells) or not grid.free.any():
        return np.zeros(0, int), np.zeros(0, int), np.zeros(0)
    nodes, (one, other) = grid.cell_nodes[cells], np.triu_indices(grid.cell_nodes.shape[1], 1)
    # A cell without a free corner goes by the free nodes that are closest to it.
    counts = ~held[nodes] | held[nodes].all(axis=1, keepdims=True)
    used, places = np.unique(nearest[nodes], return_inverse=True)
    at_corners = nodal_tensors(grid, matrix, used)[places.reshape(nodes.shape)]
    values, axes = np.linalg.eigh(np.einsum("ck,ckab->cab", counts, at_corners))
    values = np.maximum(values, 0)
    shapes = _pooled_anisotropy(grid, cells, axes * values[:, None] @ axes.mT)
    first, second = nodes[:, one], nodes[:, other]
    of_shapes = -elements_of(grid).stiffness_of(shapes, cells)[:, one, other]
    is_missing = held[first] & held[second] & (matrix[first.ravel(), second.ravel()] == 0).reshape(first.shape)
    # A free corner may lie in a small grain, so the edges that lead inwards from the held corners count as well.
    known = edge_matrix(first[~is_missing], second[~is_missing], of_shapes[~is_missing], grid.num_nodes)
    found, expected = (grid.dim * _inward_parts(grid, own, nearest)[nodes].sum(axis=1) for own in (matrix, known))
    sizes = (values.sum(axis=1) + np.maximum(found, 0)) / (counts.sum(axis=1) + np.maximum(expected, 0))
    return first[is_missing], second[is_missing], (sizes[:, None] * of_shapes)[is_missing]


def _pooled_anisotropy(grid: Domain, cells: np.ndarray, tensors: np.ndarray) -> np.ndarray:
    """Tensors of trace 1. A cell that one channel crosses seems far more anisotropic than it is."""

    def with_unit_trace(own: np.ndarray) -> np.ndarray:
        return own / np.maximum(np.einsum("caa->c", own), 1e-300)[:, None, None]

    return with_unit_trace(elements_of(grid).pooled(cells, with_unit_trace(tensors), _POOLED_CELLS))


def _inward_parts(grid: Domain, matrix: sparse.csr_array, nearest: np.ndarray) -> np.ndarray:
    """(m,) conductivities of the held nodes in the direction of their `nearest` free one, and 0 at all others."""
    held, result = np.flatnonzero(grid.prescribed), np.zeros(grid.num_nodes)
    steps = grid.positions(nearest[held]) - grid.positions(held)
    directions = steps / np.linalg.norm(steps, axis=1, keepdims=True)
    result[held] = np.einsum("na,nab,nb->n", directions, nodal_tensors(grid, matrix, held), directions)
    return result
