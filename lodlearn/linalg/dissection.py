"""Geometric nested dissection (George, 1973) of symmetric matrices, real or complex.

The nodes are cut in two by a slab as thick as the matrix's reach, again and again. Each part keeps the inverse of
its own block and that inverse times its coupling to later nodes, so a solve consists of dense products only.
Pivoting stays within a part, which is stable if the real or the imaginary part of the matrix is definite.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from lodlearn.linalg.banded import general_inverse

# Smaller parts spend their time in the Python loop.
_LEAF_SIZE = 160


@dataclass(frozen=True)
class _Front:
    """The nodes `own`, in elimination order, and after them in `nodes` the later ones that they couple to.

    Attributes:
        sources, targets: the entries in the rows of `own`, and their flat places in the front's square matrix.
        children: for each child, the places of its later nodes in `nodes`.
    """

    own: slice
    nodes: Tensor
    halo: Tensor
    sources: Tensor
    targets: Tensor
    children: tuple[Tensor, ...]


@dataclass(frozen=True)
class DissectedFactor:
    """For each front, [A⁻¹, −A⁻¹B] with its block A and its coupling B."""

    layout: "Dissection"
    panels: list[Tensor]

    def solve(self, right_sides: Tensor) -> Tensor:
        work = right_sides.index_select(0, self.layout.order)
        for front, _, multiplier in self._steps:
            work.index_add_(0, front.halo, multiplier @ work[front.own])
        for front, panel, _ in reversed(self._steps):
            torch.mm(panel, work.index_select(0, front.nodes), out=work[front.own])
        return work.index_select(0, self.layout.ranks)

    @cached_property
    def _steps(self) -> list[tuple[_Front, Tensor, Tensor]]:
        pairs = zip(self.layout.fronts, self.panels, strict=True)
        return [(front, panel, panel[:, len(panel) :].T) for front, panel in pairs]

    def to(self, dtype: torch.dtype) -> "DissectedFactor":
        return replace(self, panels=[panel.to(dtype) for panel in self.panels])


class Dissection:
    """The plan for entries at (rows ≤ columns) between nodes with (size, d) integer `positions`.

    Entries in later columns than these nodes are unused.
    """

    def __init__(
        self, rows: np.ndarray, columns: np.ndarray, positions: np.ndarray, device: torch.device | str = "cpu"
    ) -> None:
        self.size = size = len(positions)
        used = np.flatnonzero(columns < size)
        reach = int(np.abs(positions[rows[used]] - positions[columns[used]]).max(initial=1))
        parts = _dissect(positions, np.arange(size), reach)
        order = np.concatenate([nodes for nodes, _ in parts])
        ranks = np.argsort(order)
        ends = np.sort([ranks[rows[used]], ranks[columns[used]]], axis=0)
        upper = sparse.csr_array((used + 1, tuple(ends)), shape=(size, size))

        def tensor(indices: np.ndarray) -> Tensor:
            return torch.tensor(indices, dtype=torch.int64, device=device)

        self.order, self.ranks, self.fronts = tensor(order), tensor(ranks), []
        halos: list[np.ndarray] = []
        start = 0
        for own, num_children in parts:
            stop, children = start + len(own), [halos.pop() for _ in range(num_children)]
            entries = upper[start:stop].tocoo()
            nodes = np.unique(np.concatenate([np.arange(start, stop), entries.col, *children]))
            row, column = entries.row.astype(np.int64), np.searchsorted(nodes, entries.col)
            mirrored = (column < len(own)) & (column != row)
            halos.append(nodes[len(own) :])
            front = _Front(
                slice(start, stop),
                tensor(nodes),
                tensor(halos[-1]),
                tensor(np.concatenate([entries.data, entries.data[mirrored]]) - 1),
                tensor(np.concatenate([row * len(nodes) + column, (column * len(nodes) + row)[mirrored]])),
                tuple(tensor(np.searchsorted(nodes, halo)) for halo in children),
            )
            self.fronts.append(front)
            start = stop

    @torch.no_grad()
    def factorize(self, entries: Tensor) -> DissectedFactor:
        panels: list[Tensor] = []
        updates: list[Tensor] = []
        for front in self.fronts:
            size, own = len(front.nodes), len(front.nodes) - len(front.halo)
            matrix = entries.new_zeros(size, size)
            matrix.view(-1).index_copy_(0, front.targets, entries.index_select(0, front.sources))
            for places in front.children:
                rows = matrix.index_select(0, places)
                matrix.index_copy_(0, places, rows.scatter_add_(1, places.expand(len(places), -1), updates.pop()))
            inverse, coupling = general_inverse(matrix[:own, :own]), matrix[:own, own:]
            multiplier = -inverse @ coupling
            updates.append(torch.addmm(matrix[own:, own:], coupling.T, multiplier))
            panels.append(torch.cat([inverse, multiplier], dim=1))
        return DissectedFactor(self, panels)


def _dissect(positions: np.ndarray, nodes: np.ndarray, reach: int) -> list[tuple[np.ndarray, int]]:
    """The nodes of each part and its number of children, with children before their parent."""
    places = positions[nodes]
    along = places[:, np.ptp(places, axis=0).argmax()]
    cut = int(np.median(along)) - (reach - 1) // 2
    below, above = along < cut, along >= cut + reach
    if len(nodes) <= _LEAF_SIZE or not (below.any() and above.any()):
        return [(nodes, 0)]
    halves = [*_dissect(positions, nodes[below], reach), *_dissect(positions, nodes[above], reach)]
    return [*halves, (nodes[~below & ~above], 2)]
