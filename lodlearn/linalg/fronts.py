"""The order of elimination: geometric nested dissection (George, 1973), with similar parts in batches.

The nodes are cut in two across an axis, again and again, and those that the matrix joins across the cut form a
slab between the parts. A front is one part or slab, its `own` nodes, together with its `halo`: the later nodes that
these couple to once all earlier ones are eliminated.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

# Smaller leaves save arithmetic, but solves are then limited by moving the halos' values.
_LEAF_SIZE = 80
# The sizes of two parts may differ by this share of both, for the sake of a thinner slab between them.
_OFF_CENTRE = 0.1
# A further batch costs about as much as this many padded values.
_BATCH_OVERHEAD = 100_000
# Values in the square matrices of one batch; more would fall out of the cache.
_BATCH_VALUES = 2_000_000


@dataclass(frozen=True)
class Front:
    own: np.ndarray
    halo: np.ndarray
    children: list["Front"]


@dataclass(frozen=True)
class Group:
    """Fronts that are padded to one size. `parents` numbers each one's parent within the group above."""

    fronts: list[Front]
    parents: list[int]
    children: list["Group"]

    def children_first(self) -> Iterator["Group"]:
        for child in self.children:
            yield from child.children_first()
        yield self


def dissect(neighbours: sparse.csr_array, positions: np.ndarray) -> Group:
    """The root's group, for the graph `neighbours` of nodes with (size, d) `positions`."""
    is_eliminated, starts, indices = np.zeros(len(positions), bool), neighbours.indptr, neighbours.indices
    places, is_linked = np.ascontiguousarray(positions.T, np.float32), np.diff(starts) > 0
    # Along each axis, the lowest place that a node is joined to.
    lowest = places.copy()
    for along, own in zip(places, lowest, strict=True):
        own[is_linked] = np.minimum(own[is_linked], np.minimum.reduceat(along[indices], starts[:-1][is_linked]))

    def front(nodes: np.ndarray) -> Front:
        own, children = nodes, list[Front]()
        if len(nodes) > _LEAF_SIZE and (halves := _halves(places[:, nodes], lowest[:, nodes])) is not None:
            own, children = nodes[~halves.any(axis=0)], [front(nodes[half]) for half in halves]
        is_eliminated[own] = True
        coupled = np.concatenate([indices[ranges(starts[own], starts[own + 1])], *(each.halo for each in children)])
        return Front(own, np.unique(coupled[~is_eliminated[coupled]]), children)

    return _group([front(np.arange(len(positions)))], [0])


def _halves(places: np.ndarray, lowest: np.ndarray) -> np.ndarray | None:
    """The (2, nodes) masks of the parts on either side of the thinnest slab near the middle, if there is one."""
    count, best, halves = places.shape[1], 0.0, None
    for along, low in zip(places, lowest, strict=True):
        ends, starts = np.sort(along), np.sort(low)
        # A cut at c leaves the nodes before c on one side, and on the other those that reach no place before it.
        shift = int(count * _OFF_CENTRE)
        cuts = np.sort(np.concatenate([ends, starts]))[count - shift : count + shift]
        below, above = np.searchsorted(ends, cuts), count - np.searchsorted(starts, cuts)
        gains = below * above / (1 + count - below - above)
        if gains.max() > best:
            best, halves = gains.max(), np.stack([along < cuts[gains.argmax()], low >= cuts[gains.argmax()]])
    return halves


def ranges(starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """All numbers from each start up to its stop."""
    counts = stops - starts
    return np.repeat(stops - counts.cumsum(), counts) + np.arange(counts.sum())


def _group(fronts: list[Front], parents: list[int]) -> Group:
    below = [(child, parent) for parent, front in enumerate(fronts) for child in front.children]
    sizes = np.array([(len(child.own), len(child.halo)) for child, _ in below])
    parts = _similar(sizes, np.arange(len(below))) if below else []
    return Group(fronts, parents, [_group([below[i][0] for i in part], [below[i][1] for i in part]) for part in parts])


def _similar(sizes: np.ndarray, members: np.ndarray) -> list[np.ndarray]:
    """Splits fronts with these (own, halo) sizes for as long as that saves enough padding."""

    def padded(ordered: np.ndarray) -> np.ndarray:
        own, halo = np.maximum.accumulate(sizes[ordered]).T
        return np.arange(1, len(ordered) + 1) * own * (own + 2 * halo)

    best, halves = padded(members)[-1] - _BATCH_OVERHEAD, None
    for key in sizes.T if len(members) > 1 else ():
        ordered = members[np.argsort(key[members], kind="stable")]
        costs = padded(ordered)[:-1] + padded(ordered[::-1])[-2::-1]
        if costs.min() < best:
            best, halves = costs.min(), np.split(ordered, [costs.argmin() + 1])
    if halves is not None:
        return [part for half in halves for part in _similar(sizes, np.sort(half))]
    values = len(members) * int(sizes[members].max(axis=0).sum()) ** 2
    return np.array_split(members, min(len(members), 1 + values // _BATCH_VALUES))
