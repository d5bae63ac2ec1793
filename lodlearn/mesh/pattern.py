"""The ℓ-pattern: which pairs of nodes a quasi-local matrix couples."""

import math
from functools import cached_property

import numpy as np
from scipy import sparse

from lodlearn.errors import InputError, index_in_words, require_integer
from lodlearn.limits import MAX_ELL, require_memory
from lodlearn.mesh.assembly import assemble, element_stiffness, elements_of, kron
from lodlearn.mesh.completion import stand_ins
from lodlearn.mesh.domain import Domain, swept_values, values_at
from lodlearn.mesh.elasticity import modes_per_cell
from lodlearn.mesh.space import space_of

# The nodes in a leaf of the dissection.
_USUAL_LEAF = 80


class Pattern:
    """The independent entries of a symmetric matrix that couples nodes up to ℓ + 1 cells apart.

    Distance is counted through active cells, so nothing couples across a gap in the sample.
    Pairs of two Dirichlet nodes never reach a solution and are left out, but for neighbours across the border of a
    port, whose edge carries a part of its load. The node that holds a floating sample counts as a Dirichlet node.
    In a solid, each component of a node counts as a node, and pairs of Dirichlet nodes are kept: the strain modes
    that a fit learns give these entries too.

    Attributes:
        nodes: the sample's nodes in solver order: the free ones, then the Dirichlet ones. It does not depend on how
            the nodes of a mesh are numbered.
        rows, columns: positions in `nodes` of each entry, with rows ≤ columns. The `num_edges`
            off-diagonal entries come first, then the diagonal of the free nodes.
        solved_nodes: the leading nodes, whose values no boundary data give: the free ones, and the one that holds
            a floating sample.
        distance: cells between the two nodes of each entry.
    """

    def __init__(self, grid: Domain, ell: int) -> None:
        self.grid, self.space, self.ell = grid, space_of(grid), require_ell(ell)
        if not grid.free.any():
            raise InputError(
                f"All {index_in_words(grid.shape)} nodes are Dirichlet nodes, so nothing is unknown. Use a finer "
                f"{grid.kind}."
            )
        task = f"A matrix with ℓ = {ell} on {index_in_words(grid.cells)} cells"
        require_memory(matrix_bytes(grid, ell), task, f"Lower ℓ or coarsen the {grid.kind}.")
        longest_axis_first = np.argsort([-count for count in grid.shape], kind="stable")
        order = values_at(grid, grid.sweep).reshape(*grid.shape, -1).transpose(*longest_axis_first, -1).ravel()
        self.free_nodes = order[grid.unknown.ravel()[order]]
        self.boundary_nodes = swept_values(grid, grid.in_sample & ~grid.unknown)
        self.nodes = np.concatenate([self.free_nodes, self.boundary_nodes])
        self.num_free, self.solved_nodes = len(self.free_nodes), self.nodes if grid.floating else self.free_nodes

        distances = cell_distances(grid, ell + 1)
        held = distances[self.boundary_nodes] if grid.is_solid else _across_ports(grid, distances, self.boundary_nodes)
        rows = [distances[self.free_nodes], held]
        pairs = sparse.triu(sparse.vstack(rows, format="csr")[:, self.nodes], 1, format="csr")
        pairs.sort_indices()
        pairs, diagonal = pairs.tocoo(), np.arange(self.num_free)
        self.num_edges = pairs.nnz
        self.rows, self.columns = np.concatenate([pairs.row, diagonal]), np.concatenate([pairs.col, diagonal])
        self.distance = np.concatenate([pairs.data.astype(int), np.zeros_like(diagonal)])

    def __len__(self) -> int:
        return len(self.rows)

    def entries_of(self, matrix: sparse.sparray) -> np.ndarray:
        """The values that an m × m matrix has on this pattern."""
        return np.asarray(sparse.csr_array(matrix)[self.nodes[self.rows], self.nodes[self.columns]], float).ravel()

    def matrix_of(self, entries: np.ndarray) -> sparse.csr_array:
        """The symmetric m × m matrix with these entries."""
        rows, columns, edges = self.nodes[self.rows], self.nodes[self.columns], slice(self.num_edges)
        places = np.concatenate([rows, columns[edges]]), np.concatenate([columns, rows[edges]])
        return sparse.csr_array((np.concatenate([entries, entries[edges]]), places), shape=(self.grid.size,) * 2)

    def ends(self, chosen: np.ndarray | slice) -> np.ndarray:
        """The (2, n) numbers, in C order, of the two nodes of the `chosen` entries."""
        return self.nodes[np.stack([self.rows[chosen], self.columns[chosen]])]

    def numbers_of(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The number of the entry between each two of these nodes, or −1 where the pattern has none."""
        if not len(first):
            return np.zeros(0, int)
        return self.matrix_of(np.arange(1, len(self) + 1))[first, second] - 1

    @cached_property
    def cell_parts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What the active cells add to the matrix of the coefficient 1: the entry, cell and value of each part."""
        cells, (first, second) = np.flatnonzero(self.grid.active), np.triu_indices(self.grid.cell_nodes.shape[1])
        nodes, values = self.grid.cell_nodes[cells], element_stiffness(self.grid, 1.0)[cells][:, first, second]
        numbers = self.numbers_of(nodes[:, first].ravel(), nodes[:, second].ravel())
        return numbers[numbers >= 0], np.repeat(cells, len(first))[numbers >= 0], values.ravel()[numbers >= 0]

    @cached_property
    def stand_ins(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of the Dirichlet nodes, as positions in `nodes`; see `completion.stand_ins`."""
        (nearest, ratios), positions = stand_ins(self.grid), np.zeros(self.grid.size, int)
        positions[self.nodes] = np.arange(len(self.nodes))
        return positions[nearest[self.boundary_nodes]], ratios[self.boundary_nodes]

    def midpoints(self) -> np.ndarray:
        """(entries, d) points halfway between the two nodes of each entry, in cells."""
        positions = self.grid.positions(self.nodes)
        return (positions[self.rows] + positions[self.columns]) / 2


def _across_ports(grid: Domain, distances: sparse.csr_array, nodes: np.ndarray) -> sparse.csr_array:
    """The rows of these nodes, with only their neighbours that belong to another port or to none."""
    labels = np.zeros(grid.num_nodes) if grid.ports is None else grid.ports.ravel()
    pairs = distances[nodes].tocoo()
    kept = (pairs.data == 1) & (labels[nodes[pairs.row]] != labels[pairs.col])
    return sparse.csr_array((pairs.data[kept], (pairs.row[kept], pairs.col[kept])), shape=pairs.shape)


def require_ell(ell: int) -> int:
    if require_integer("ell", ell, 0) > MAX_ELL:
        raise InputError(f"ell is {ell}, past the limit of {MAX_ELL}. Values from 0 to 3 are usual.")
    return int(ell)


def cell_distances(grid: Domain, reach: int) -> sparse.csr_array:
    """m × m matrix of the number of active cells to cross between two nodes, where that is at most `reach`."""
    neighbours = assemble(grid, np.ones((1, 1))).astype(bool)
    reached, times_reached = neighbours, neighbours.astype(np.int8)
    for _ in range(reach - 1):
        reached = reached @ neighbours
        times_reached = times_reached + reached.astype(np.int8)
    times_reached.data = reach + 1 - times_reached.data
    return (
        kron([times_reached, sparse.csr_array(np.ones((grid.dim,) * 2, np.int8))]) if grid.is_solid else times_reached
    )


def distances_between(grid: Domain, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The cells to cross between each two of these values of a flat field, or 0 if no pattern would couple them."""
    distances, bounds = np.zeros(len(first), int), elements_of(grid).fewest_steps(first, second)
    for reach in range(bounds.max(initial=1), MAX_ELL + 2) if len(first) else ():
        task = f"A matrix that couples nodes {reach} cells apart"
        require_memory(matrix_bytes(grid, reach - 1), task, "Give one that couples near nodes only.")
        distances = cell_distances(grid, reach)[first, second]
        if distances.all():
            break
    return distances


def entries_per_node(grid: Domain, ell: int) -> float:
    return elements_of(grid).nodes_within(ell + 1) * grid.per_node / 2


def num_entries(grid: Domain, ell: int) -> float:
    """About as many as the pattern has."""
    return int(grid.free.sum()) * entries_per_node(grid, ell)


def num_weights(grid: Domain, ell: int) -> float:
    """About as many as a fit learns: the entries, or the couplings of a solid's strain modes."""
    if not grid.is_solid:
        return num_entries(grid, ell)
    pairs = int(grid.active.sum()) * elements_of(grid).cells_within(ell) / 2
    return pairs * modes_per_cell(grid) ** 2


def product_size(grid: Domain, ell: int, fields: float) -> float:
    """About how many values pass through a product with so many fields. A solid first makes entries of its weights."""
    corner_values = grid.cell_nodes.shape[1] * grid.per_node
    of_basis = num_weights(grid, ell) * (corner_values / modes_per_cell(grid)) ** 2 if grid.is_solid else 0.0
    return num_entries(grid, ell) * fields + of_basis


def entries_in_reach(grid: Domain, ell: int) -> float:
    """Those of a grid with as many nodes. A mesh has fewer, but its factor is about as large."""
    within = math.prod(min(2 * ell + 3, len(axis)) for axis in elements_of(grid).lattice())
    return int(grid.free.sum()) * within * grid.per_node / 2


def factor_values(grid: Domain, ell: int) -> float:
    """About as many numbers as the factor of a nested dissection holds. It follows one part down to the leaves."""
    sides = np.array([len(axis) for axis in elements_of(grid).lattice()], float)
    pieces, values, reach = np.ones(grid.dim), 0.0, ell + 1
    while True:
        axis, nodes = sides.argmax(), sides.prod()
        is_leaf = nodes <= _USUAL_LEAF or sides[axis] < reach + 2
        own, halo = (
            nodes if is_leaf else reach * nodes / sides[axis],
            (sides + 2 * reach * (1 - 1 / pieces)).prod() - nodes,
        )
        values += pieces.prod() * own * (own + halo)
        if is_leaf:
            return float(values * grid.free.mean() * grid.per_node**2)
        sides[axis], pieces[axis] = (sides[axis] - reach) / 2, 2 * pieces[axis]


def matrix_bytes(grid: Domain, ell: int) -> float:
    """Estimated memory of a matrix on the ℓ-pattern with its indices, while it is factorised."""
    return 300 * num_entries(grid, ell) + 16 * factor_values(grid, ell)
