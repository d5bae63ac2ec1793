"""Overlapping groups of neighbouring entries, whose blocks a preconditioner inverts."""

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from lodlearn.mesh.pattern import Pattern
from lodlearn.nn.parametrization import Parametrization

# Larger tiles save fewer products than they cost to invert.
_TILE_SIZE = 64
_SINGLE_TILE = 2 * _TILE_SIZE
# Axes that are oblique to those of the grid.
_TURNS = {1: [[1]], 2: [[1, 1], [1, -1]], 3: [[2, 2, -1], [2, -1, 2], [-1, 2, 2]]}
# Places are rounded to these, which tells the small cells of a graded mesh apart.
_STEPS_PER_CELL = 32


class Tiles:
    """Entries between the nodes `first` and `second`, in equally large groups.

    The slowest changes are those that cancel across the border of a tile. So the entries between near neighbours,
    which matter most, lie in two tiles whose borders run differently.

    Attributes:
        members: (tiles, size) numbers of the entries, filled up with `count`.
    """

    def __init__(self, first: np.ndarray, second: np.ndarray, members: np.ndarray, device: torch.device) -> None:
        self.count, self.size, self.is_diagonal = len(first), members.shape[1], np.array_equal(first, second)
        self.members = torch.tensor(members, device=device)
        # Filling repeats the nodes of an entry, and `BlockJacobi` gives it the slope 0.
        ends = np.where(members < self.count, members, members[:, :1])
        self.first, self.second = (
            torch.tensor(nodes[ends], dtype=torch.int64, device=device) for nodes in (first, second)
        )

    @classmethod
    def of_entries(cls, pattern: Pattern, count: int, device: torch.device) -> "Tiles":
        """Of the first `count` entries of a pattern.

        Scaling all edges at a node changes the fields far less than each edge does alone, so those share a tile.
        """
        first, second, near = pattern.rows[:count], pattern.columns[:count], pattern.distance[:count] <= 1
        if count <= _SINGLE_TILE:
            return cls(first, second, np.arange(count)[None], device)
        members = _around_nodes(first, second, pattern.space.points_in_cells[pattern.nodes], np.flatnonzero(near))
        if not near.all():
            order = _bisect(pattern.midpoints()[:count], np.arange(count), members.shape[1])
            members = np.vstack([members, _in_rows(order, members.shape[1], count)])
        return cls(first, second, members, device)

    @classmethod
    def of_modes(cls, pattern: Pattern, form: Parametrization, device: torch.device) -> "Tiles":
        """Of the coefficients of a form with a basis, which are the entries of a matrix between its `modes_of`."""
        assert form.basis is not None and form.num_edges is not None
        first, second, _ = form.basis.couplings(form.num_edges)
        reacting = pattern.free_nodes[: form.num_reactions]
        points = (form.basis.places(first) + form.basis.places(second)) / 2, pattern.grid.positions(reacting)
        first, second = (np.append(own, form.basis.num_modes + np.arange(len(reacting))) for own in (first, second))
        return cls(first, second, _in_two_covers(np.vstack(points), first == second), device)

    @classmethod
    def of_nodes(cls, pattern: Pattern, device: torch.device) -> "Tiles":
        """Of a diagonal matrix."""
        numbers = np.arange(len(pattern.solved_nodes))
        members = _in_two_covers(pattern.space.points_in_cells[pattern.solved_nodes], numbers >= 0)
        return cls(numbers, numbers, members, device)

    def gather(self, vector: Tensor, fill: float = 0.0) -> Tensor:
        padded = torch.nn.functional.pad(vector, (0, 1), value=fill)
        return padded.index_select(0, self.members.flatten()).view_as(self.members)

    def summed(self, tiled: Tensor) -> Tensor:
        """The transpose of `gather`."""
        return tiled.new_zeros(self.count + 1).scatter_add_(0, self.members.flatten(), tiled.flatten())[:-1]


def _around_nodes(first: np.ndarray, second: np.ndarray, points: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """For each compact group of the nodes at `points`, the `chosen` entries that end in it."""
    ends = np.concatenate([first[chosen], second[chosen]])
    room = int(_TILE_SIZE // np.quantile(np.unique(ends, return_counts=True)[1], 0.9))
    # Two nodes share a single edge, which is not worth tiles of twice the size.
    per_group = room if room > 2 else 1
    groups = np.argsort(_bisect(points, np.arange(len(points)), per_group)) // per_group
    table = sparse.csr_array((np.ones(len(ends), bool), (groups[ends], np.tile(chosen, 2))))
    counts = np.diff(table.indptr)
    # A group with too many entries fills several tiles.
    size = min(counts.max(), _TILE_SIZE)
    widths = -(-counts // size) * size
    members = np.full(widths.sum(), len(first))
    members[np.repeat(widths.cumsum() - widths - table.indptr[:-1], counts) + np.arange(table.nnz)] = table.indices
    return members.reshape(-1, size)


def _in_two_covers(points: np.ndarray, twice: np.ndarray) -> np.ndarray:
    """Compact groups of all entries at `points`, and groups along oblique axes of those in the mask `twice`."""
    count = len(points)
    if count <= _SINGLE_TILE:
        return np.arange(count)[None]
    turned = _bisect(points @ _TURNS[points.shape[1]], np.flatnonzero(twice), _TILE_SIZE)
    orders = (
        _bisect(points, np.arange(count), _TILE_SIZE),
        turned[_TILE_SIZE // 2 :] if points.shape[1] == 1 else turned,
    )
    return np.vstack([_in_rows(order, _TILE_SIZE, count) for order in orders])


def _in_rows(order: np.ndarray, size: int, filling: int) -> np.ndarray:
    return np.pad(order, (0, -len(order) % size), constant_values=filling).reshape(-1, size)


def _bisect(points: np.ndarray, members: np.ndarray, size: int) -> np.ndarray:
    """The `members` in such an order that each run of `size` is compact. All groups of a level are halved at once."""
    coordinates, starts = np.rint(_STEPS_PER_CELL * points[members].T).astype(np.int32), np.zeros(1, int)
    while len(members) and (counts := np.diff(starts, append=len(members))).max() > size:
        lowest = np.minimum.reduceat(coordinates, starts, axis=1)
        extents = np.maximum.reduceat(coordinates, starts, axis=1) - lowest + 1
        # Each group is sorted along its longest axis, and ties along the next.
        strides, by_length = np.ones_like(extents, np.int64), np.argsort(extents, axis=0, kind="stable")
        np.put_along_axis(strides, by_length[1:], np.take_along_axis(extents, by_length[:-1], 0).cumprod(axis=0), 0)
        volumes = extents.prod(axis=0, dtype=np.int64)
        keys = np.repeat(volumes.cumsum() - volumes - (strides * lowest).sum(axis=0), counts)
        for stride, along in zip(strides, coordinates, strict=True):
            keys += np.repeat(stride, counts) * along
        order = np.argsort(keys, kind="stable")
        members, coordinates = members[order], coordinates.take(order, axis=1)
        starts = np.union1d(starts, starts + size * (-(-counts // size) // 2))
    return members
