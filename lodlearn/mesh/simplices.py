"""The geometry of triangles or tetrahedra that fit together."""

import itertools
import math
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

# A cell is flat below this share of the volume that its longest edge would give it.
_FLAT = 1e-10
_DIAGONAL = np.array([1.0, 1.05, 1.11])


class Simplices:
    """(n, d) `points` and the (m, d + 1) numbers of the `corners` of each cell. Side j lies opposite corner j."""

    def __init__(self, points: np.ndarray, corners: np.ndarray) -> None:
        self.points, self.corners, self.dim = points, corners, points.shape[1]

    @cached_property
    def volumes(self) -> np.ndarray:
        return np.abs(np.linalg.det(self.spans())) / math.factorial(self.dim)

    @cached_property
    def edge_lengths(self) -> np.ndarray:
        """(m, 3 or 6)."""
        first, second = np.triu_indices(self.dim + 1, 1)
        return np.linalg.norm(self.points[self.corners[:, first]] - self.points[self.corners[:, second]], axis=2)

    @cached_property
    def is_flat(self) -> np.ndarray:
        return self.volumes <= _FLAT * self.edge_lengths.max(axis=1) ** self.dim

    @cached_property
    def gradients(self) -> np.ndarray:
        """(m, d, d + 1) slopes of the barycentric coordinates, which are the hat functions."""
        later = np.linalg.inv(self.spans())
        return np.concatenate([-later.sum(axis=2, keepdims=True), later], axis=2)

    @cached_property
    def side_corners(self) -> np.ndarray:
        """(d + 1, d) places among a cell's corners of those of each side."""
        return np.array([np.delete(np.arange(self.dim + 1), side) for side in range(self.dim + 1)])

    @cached_property
    def side_numbers(self) -> np.ndarray:
        """(m, d + 1), alike for the cells that share a side."""
        sides = np.sort(self.corners[:, self.side_corners], axis=2)
        return numbered_rows(sides.reshape(-1, self.dim)).reshape(self.corners.shape)

    def outer_sides(self, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cell and the side of each one that only a single `active` cell has."""
        counts = np.bincount(self.side_numbers[active].ravel(), minlength=self.side_numbers.size)
        cells, sides = np.nonzero((counts[self.side_numbers] == 1) & active[:, None])
        return cells, sides

    def nodes_of_sides(self, cells: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """(len(cells), d)."""
        return self.corners[cells[:, None], self.side_corners[sides]]

    def normals(self, cells: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """(len(cells), d) vectors that point outwards, and are as long as the sides are large."""
        return -self.dim * self.volumes[cells, None] * self.gradients[cells, :, sides]

    def barycentric(self, cells: np.ndarray, places: np.ndarray) -> np.ndarray:
        """(k, d + 1) coordinates of each of (k, d) places in its cell."""
        weights = np.einsum("ka,kaj->kj", places - self.points[self.corners[cells, 0]], self.gradients[cells])
        weights[:, 0] += 1
        return weights

    def locate(self, places: np.ndarray, among: np.ndarray, slack: float) -> tuple[np.ndarray, np.ndarray]:
        """For (k, d) places, their cells `among` those of a mask, or −1, and the (k, d + 1) weights of the corners.

        A place that is outside by less than `slack` times the height of a cell is moved onto it.
        """
        found, weights = np.full(len(places), -1), np.zeros((len(places), self.dim + 1))
        usable, cells = np.flatnonzero((np.abs(places) < 1e100).all(axis=1)), np.flatnonzero(among)
        if not len(usable):
            return found, weights
        tree, corners = cKDTree(places[usable]), self.points[self.corners[cells]]
        centres = corners.mean(axis=1)
        radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1) * (1 + (self.dim + 1) * slack)
        is_near = tree.query(centres, distance_upper_bound=radii.max())[0] <= radii
        lists = tree.query_ball_point(centres[is_near], radii[is_near])
        cells = np.repeat(cells[is_near], [len(own) for own in lists])
        candidates = usable[np.fromiter(itertools.chain.from_iterable(lists), int)]
        own = self.barycentric(cells, places[candidates])
        depths = own.min(axis=1)
        deepest_first = np.flatnonzero(depths >= -slack)[np.argsort(-depths[depths >= -slack], kind="stable")]
        located, best = np.unique(candidates[deepest_first], return_index=True)
        own = own[deepest_first[best]]
        own[own < 1e-9] = 0
        found[located], weights[located] = cells[deepest_first[best]], own / own.sum(axis=1, keepdims=True)
        return found, weights

    def spans(self) -> np.ndarray:
        """(m, d, d) edges from the first corner of each cell to the others."""
        return self.points[self.corners[:, 1:]] - self.points[self.corners[:, :1]]


def numbered_rows(rows: np.ndarray) -> np.ndarray:
    """Numbers from 0 that rise in the order of the rows, and are alike for equal ones. `np.unique` is far slower."""
    order, numbers = np.lexsort(rows.T[::-1]), np.empty(len(rows), np.int64)
    numbers[order] = np.append(0, (rows[order[1:]] != rows[order[:-1]]).any(axis=1).cumsum())[: len(rows)]
    return numbers


def diagonal_ranks(points: np.ndarray) -> np.ndarray:
    """The order of the points along a diagonal, which on any rough lattice is alike in all cells."""
    return numbered_rows(np.column_stack([points @ _DIAGONAL[: points.shape[1]], points]))


def pieces_of(links: np.ndarray) -> np.ndarray:
    """Labels from 0 for the rows of a table, alike for all that are joined by the numbers they share."""
    count, size = len(links), len(links) + int(links.max(initial=0)) + 1
    places = np.repeat(np.arange(count), links.shape[1]), count + links.ravel()
    labels = connected_components(sparse.coo_array((np.ones(links.size, bool), places), (size, size)), False)[1]
    return np.unique(labels[:count], return_inverse=True)[1]


def subdivision(dim: int, ratio: int) -> tuple[np.ndarray, np.ndarray]:
    """Freudenthal's split of a simplex into ratio^d of equal volume.

    Returns the barycentric coordinates of the nodes times `ratio`, and the numbers of the corners of each part.
    Neighbours fit together if both list their corners in one order.
    """
    origins = np.argwhere(np.ones((ratio,) * dim))
    steps = [np.eye(dim + 1, dim, -1, int)[:, order].cumsum(axis=0) for order in itertools.permutations(range(dim))]
    paths = (origins[:, None, None] + np.array(steps)).reshape(-1, dim + 1, dim)
    weights = -np.diff(paths, prepend=ratio, append=0)
    nodes, corners = np.unique(weights[(weights >= 0).all(axis=(1, 2))].reshape(-1, dim + 1), False, True, axis=0)
    return nodes, corners.reshape(-1, dim + 1)
