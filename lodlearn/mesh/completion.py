"""The entries of a matrix between Dirichlet nodes. No field depends on them, but flows and energies do.

Each cell at those nodes gets the tensor that the learned edges give at its free corners, with the anisotropy of the
cells around it. The missing edges are those of its Q1 matrix. Along straight sides, that is exact for a constant
tensor.
"""

import itertools

import numpy as np
from scipy import ndimage, sparse

from lodlearn.mesh.conductivity import nodal_tensors
from lodlearn.mesh.grid import Grid, nearest_free
from lodlearn.mesh.q1 import node_volumes, tensor_elements

# Row sums below this share of the diagonal are rounding.
ROUNDING = 1e-10
_POOLED_CELLS = 3


def completed(grid: Grid, matrix: sparse.sparray) -> sparse.csr_array:
    """The m × m matrix with the edges between Dirichlet nodes that it lacks, and with their diagonal."""
    matrix, held = sparse.csr_array(matrix), grid.prescribed.ravel()
    first, second, conductances = _guessed_edges(grid, matrix)
    whole = matrix + edge_matrix(first, second, conductances, grid.num_nodes)
    sums = _row_sums_of_held(grid, matrix)
    return sparse.csr_array(whole + sparse.diags_array(held * (sums - whole.sum(axis=1))))


def is_complete(grid: Grid, matrix: sparse.csr_array) -> bool:
    """False for a matrix without any entry between its Dirichlet nodes, as earlier versions learned it."""
    held = np.flatnonzero(grid.prescribed)
    block = matrix[held][:, held]
    if not len(held) or sparse.triu(block, 1).count_nonzero():
        return True
    return bool(block.diagonal().any()) and not len(_cells_along_held_edges(grid))


def uncoupled_boundary_node(grid: Grid, matrix: sparse.csr_array) -> int | None:
    """A free node of a boundary face whose nodes the matrix does not couple at all, if there is one."""
    inside, free = np.pad(grid.active, 1), grid.free.ravel()
    corners = grid.cell_nodes.reshape(-1, *[2] * grid.dim)
    for axis, side in itertools.product(range(grid.dim), (0, 1)) if grid.dim > 1 else ():
        is_outer = grid.active & ~np.roll(inside, 1 - 2 * side, axis)[(slice(1, -1),) * grid.dim]
        faces = corners[is_outer.ravel()].take(side, 1 + axis).reshape(-1, 2 ** (grid.dim - 1))
        if len(faces := faces[free[faces].any(axis=1)]):
            first, second = (faces[:, own].ravel() for own in np.triu_indices(faces.shape[1], 1))
            lone = faces[~matrix[first, second].reshape(len(faces), -1).any(axis=1)]
            if len(lone):
                return int(lone[free[lone]][0])
    return None


def edge_matrix(first: np.ndarray, second: np.ndarray, conductances: np.ndarray, size: int) -> sparse.csr_array:
    """That of these edges, whose rows sum to zero."""
    half = sparse.csr_array((-conductances, (first, second)), shape=(size, size))
    return without_row_sums(half + half.T)


def without_row_sums(matrix: sparse.sparray) -> sparse.csr_array:
    """The part that only conducts, without any loss."""
    return sparse.csr_array(matrix - sparse.diags_array(matrix.sum(axis=1)))


def has_row_sums(matrix: sparse.csr_array, nodes: np.ndarray) -> bool:
    return bool((np.abs(matrix.sum(axis=1)) > ROUNDING * np.abs(matrix.diagonal()))[nodes].any())


def stand_ins(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """For a term per volume: the free node whose value each node takes, and the ratio of their volumes."""
    nearest, volumes = nearest_free(grid), node_volumes(grid)
    return nearest, volumes / volumes[nearest]


def _row_sums_of_held(grid: Grid, matrix: sparse.csr_array) -> np.ndarray:
    """A reaction goes on into the Dirichlet nodes. Sums of both signs are the noise of a fit without edge form."""
    sums, free = matrix.sum(axis=1), grid.free.ravel()
    slack = ROUNDING * np.abs(matrix.diagonal())
    if (sums > slack)[free].any() == (sums < -slack)[free].any():
        return np.zeros(grid.num_nodes)
    nearest, ratios = stand_ins(grid)
    return ratios * sums[nearest]


def _cells_along_held_edges(grid: Grid) -> np.ndarray:
    return np.flatnonzero(grid.active.ravel() & (grid.prescribed.ravel()[grid.cell_nodes].sum(axis=1) > 1))


def _with_pooled_anisotropy(grid: Grid, cells: np.ndarray, tensors: np.ndarray) -> np.ndarray:
    """A cell that one channel crosses seems far more anisotropic than it is, and Q1 would give it a negative edge."""
    sizes, shapes = np.einsum("caa->c", tensors)[:, None, None], np.zeros((grid.active.size, grid.dim, grid.dim))
    shapes[cells] = tensors / np.where(sizes > 0, sizes, 1)
    reach = (*[_POOLED_CELLS] * grid.dim, 0, 0)
    pooled = ndimage.gaussian_filter(shapes.reshape(*grid.cells, grid.dim, grid.dim), reach).reshape(shapes.shape)[
        cells
    ]
    return pooled * sizes / np.maximum(np.einsum("caa->c", pooled), 1e-300)[:, None, None]


def _guessed_edges(grid: Grid, matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two nodes and the conductance of what each cell adds to the edges that are missing."""
    cells, held = _cells_along_held_edges(grid), grid.prescribed.ravel()
    if not len(cells) or not grid.free.any():
        return np.zeros(0, int), np.zeros(0, int), np.zeros(0)
    nodes = grid.cell_nodes[cells]
    # A cell without a free corner goes by the free nodes that are closest to it.
    counts = ~held[nodes] | held[nodes].all(axis=1, keepdims=True)
    used, places = np.unique(nearest_free(grid)[nodes], return_inverse=True)
    at_corners = nodal_tensors(grid, matrix, used)[places.reshape(nodes.shape)]
    values, axes = np.linalg.eigh(np.einsum("ck,ckab->cab", counts / counts.sum(axis=1, keepdims=True), at_corners))
    tensors = _with_pooled_anisotropy(grid, cells, axes * np.maximum(values, 0)[:, None] @ axes.mT)
    elements = tensor_elements(grid, tensors, cells)
    one, other = np.triu_indices(nodes.shape[1], 1)
    first, second = nodes[:, one].ravel(), nodes[:, other].ravel()
    is_missing = held[first] & held[second] & (matrix[first, second] == 0)
    return first[is_missing], second[is_missing], -elements[:, one, other].ravel()[is_missing]
