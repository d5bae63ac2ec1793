"""Multifrontal factorisation of symmetric matrices, real or complex, in the order of a nested dissection.

Each front keeps the inverse of its own block and that inverse times its coupling to the halo, so a solve consists of
batched dense products only, on any device. Pivoting stays within a front, which is stable if the real or the
imaginary part of the matrix is definite.
"""

import weakref
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from lodlearn.linalg.dense import add_symmetric_product, definite_inverse, general_inverse
from lodlearn.linalg.fronts import Group, dissect, ranges
from lodlearn.linalg.sparse import csr_tensor, numbered_entries, side_by_side

# The bytes of a cache line. BLAS kernels work on rows of whole lines, and are several times slower on what is left.
_LINE = 64
# More columns make a solve no faster, and its work arrays are several times as large as they are.
WIDEST_SOLVE = 128


@dataclass(frozen=True)
class _Batch:
    """`count` fronts, each padded to `own` nodes and then `halo` ones.

    Attributes:
        slots, updates: the rows of a solve's two arrays that hold the own nodes, and what is passed to the halos.
        nodes: the slots of each front's own and halo nodes.
        sources, targets: the entries that enter here, and their flat places in the fronts' matrices. Those are
            square, but a leaf needs only its own rows.
        padding: the flat places of the padded part of the diagonal.
        children: for each batch below, the (count, halo) rows of its halos among those of all fronts here.
        incoming: the CSR indices of the updates that each own node receives.
    """

    count: int
    own: int
    halo: int
    slots: slice
    updates: slice
    nodes: Tensor
    sources: Tensor
    targets: Tensor
    padding: Tensor
    children: tuple[Tensor, ...]
    incoming: tuple[Tensor, Tensor]


@dataclass(frozen=True)
class DissectedFactor:
    """For each batch of fronts, [A⁻¹, −A⁻¹B] with their blocks A and their couplings B.

    `entries` are those of the matrix, unless the panels have been rounded since.
    """

    plan: "Dissection"
    panels: list[Tensor]
    entries: Tensor | None = None

    def solve(self, right_sides: Tensor) -> Tensor:
        if right_sides.shape[1] < 2 * WIDEST_SOLVE:
            return self._solve(right_sides)
        result = right_sides.new_empty(right_sides.shape)
        for out, part in zip(*(own.split(WIDEST_SOLVE, dim=1) for own in (result, right_sides)), strict=True):
            out.copy_(self._solve(part))
        return result

    def _solve(self, right_sides: Tensor) -> Tensor:
        given, per_line = right_sides.shape[1], _LINE // right_sides.element_size()
        width = given if given < per_line else -(-given // per_line) * per_line
        padded = right_sides if width == given else torch.nn.functional.pad(right_sides, (0, width - given))
        work = padded.index_select(0, self.plan.order)
        updates = work.new_empty(self.plan.batches[-1].updates.stop, width)
        real_work, real_updates = (side_by_side(each) if each.is_complex() else each for each in (work, updates))
        owns = [work[batch.slots].view(batch.count, batch.own, width) for batch in self.plan.batches]
        for (batch, _, multipliers, incoming), own in zip(self._steps, owns, strict=True):
            if batch.children and width:
                real_work[batch.slots].addmm_(incoming, real_updates)
            _multiply(multipliers, own, updates[batch.updates].view(batch.count, batch.halo, width))
        for (batch, panels, _, _), own in zip(self._steps[::-1], owns[::-1], strict=True):
            known = work.index_select(0, batch.nodes).view(batch.count, batch.own + batch.halo, width)
            _multiply(panels, known, own)
        return work[:, :given].index_select(0, self.plan.slots)

    def to(self, dtype: torch.dtype) -> "DissectedFactor":
        return DissectedFactor(self.plan, [panels.to(dtype) for panels in self.panels])

    def __reduce__(self) -> tuple[Any, ...]:
        # Sparse tensors cannot be copied.
        return DissectedFactor, (self.plan, self.panels)

    @cached_property
    def _steps(self) -> list[tuple[_Batch, Tensor, Tensor, Tensor]]:
        rows, steps = self.plan.batches[-1].updates.stop, []
        for batch, panels in zip(self.plan.batches, self.panels, strict=True):
            ones = panels.real.new_ones(len(batch.incoming[1]))
            incoming = csr_tensor(*batch.incoming, ones, (batch.count * batch.own, rows))
            steps.append((batch, panels, panels[:, :, batch.own :].mT, incoming))
        return steps


class Dissection:
    """The plan for entries at (rows ≤ columns) between nodes with (size, d) `positions`.

    Entries in later columns than these nodes are unused.

    Attributes:
        order, slots: the node in each row of a solve's work array, and the row of each node.
    """

    def __init__(
        self, rows: np.ndarray, columns: np.ndarray, positions: np.ndarray, device: torch.device | str = "cpu"
    ) -> None:
        self.size = len(positions)
        numbered = numbered_entries(rows, columns, self.size)
        groups = list(dissect(numbered, positions).children_first())
        layout = _Layout(groups, numbered, device)
        self.batches = [layout.batch(group) for group in groups]
        self.order, self.slots = layout.tensor(layout.order.clip(min=0)), layout.tensor(layout.slots[:-1])
        self._in_use: list[tuple[bool, weakref.ref[DissectedFactor]]] = []

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_in_use": []}

    @torch.no_grad()
    def factorize(self, entries: Tensor, definite: bool = False) -> DissectedFactor:
        """`definite` is faster, and raises a `FactorizationError` for any other matrix.

        A factor of the very same matrix that is still in use somewhere is shared.
        """
        in_use = [(is_definite, reference, reference()) for is_definite, reference in self._in_use]
        for is_definite, _, factor in in_use:
            if factor is not None and is_definite == definite and _are_same(factor.entries, entries):
                return factor
        factor = DissectedFactor(self, self._panels(entries, definite), entries.clone())
        self._in_use = [*(own[:2] for own in in_use if own[2] is not None), (definite, weakref.ref(factor))]
        return factor

    def _panels(self, entries: Tensor, definite: bool) -> list[Tensor]:
        panels: list[Tensor] = []
        updates: list[Tensor] = []
        for batch in self.batches:
            own, size = batch.own, batch.own + batch.halo
            matrices = entries.new_zeros(batch.count, size if batch.children else own, size)
            matrices.view(-1).index_copy_(0, batch.targets, entries.index_select(0, batch.sources))
            matrices.view(-1).index_fill_(0, batch.padding, 1)
            for rows in reversed(batch.children):
                _extend_add(matrices, rows, updates.pop())
            inverses = (definite_inverse if definite else general_inverse)(matrices[:, :own, :own])
            couplings = matrices[:, :own, own:]
            multipliers = (inverses @ couplings).neg_()
            passed = matrices[:, own:, own:]
            updates.append(
                add_symmetric_product(passed, couplings, multipliers) if batch.children else couplings.mT @ multipliers
            )
            panels.append(torch.cat([inverses, multipliers], dim=2))
        return panels


def _are_same(first: Tensor | None, second: Tensor) -> bool:
    return first is not None and first.dtype == second.dtype and torch.equal(first, second)


def _multiply(matrices: Tensor, columns: Tensor, out: Tensor) -> None:
    """Columns that do not fill a line are turned into rows, which do."""
    if columns.shape[2] * columns.element_size() < _LINE:
        out.copy_(torch.bmm(columns.mT.clone(memory_format=torch.contiguous_format), matrices.mT).mT)
    else:
        torch.bmm(matrices, columns, out=out)


def _extend_add(matrices: Tensor, rows: Tensor, updates: Tensor) -> None:
    size = matrices.shape[-1]
    widened = updates.new_zeros(*rows.shape, size).scatter_add_(2, (rows % size)[:, None].expand_as(updates), updates)
    side_by_side(matrices.view(-1, size)).index_add_(0, rows.flatten(), side_by_side(widened.view(-1, size)))


class _Layout:
    """Turns groups of fronts into indices. The node −1 stands for padding."""

    def __init__(self, groups: list[Group], numbered: sparse.csr_array, device: torch.device | str) -> None:
        self._numbered, self._device = numbered, device
        self._owns = {id(group): _padded([front.own for front in group.fronts]) for group in groups}
        self._halos = {id(group): _padded([front.halo for front in group.fronts]) for group in groups}
        self.order, passed = (
            np.concatenate([each.ravel() for each in table.values()]) for table in (self._owns, self._halos)
        )
        self.slots = np.empty(numbered.shape[0] + 1, np.int64)
        self.slots[self.order] = np.arange(len(self.order))
        # Padding is multiplied by zero, so any finite value serves.
        self.slots[-1] = 0
        rows = np.flatnonzero(passed >= 0)
        self._incoming = sparse.csr_array(
            (np.ones(len(rows), bool), (self.slots[passed[rows]], rows)), shape=(len(self.order), len(passed))
        )
        self._slot = self._update = 0

    def tensor(self, indices: np.ndarray, dtype: torch.dtype = torch.int64) -> Tensor:
        return torch.tensor(indices, dtype=dtype, device=self._device)

    def batch(self, group: Group) -> _Batch:
        """For each group in turn."""
        owns, halos, numbered = self._owns[id(group)], self._halos[id(group)], self._numbered
        nodes, (count, own) = np.hstack([owns, halos]), owns.shape
        slots, updates = slice(self._slot, self._slot + owns.size), slice(self._update, self._update + halos.size)
        self._slot, self._update, size = slots.stop, updates.stop, nodes.shape[1]
        keys = (np.arange(count)[:, None] * len(self.slots) + nodes).ravel()
        ordered = np.argsort(keys, kind="stable")
        keys = keys[ordered]

        def rows_of(fronts: np.ndarray, wanted: np.ndarray) -> np.ndarray:
            found = np.searchsorted(keys, fronts * len(self.slots) + wanted)
            return np.where(wanted < 0, 0, ordered[found.clip(max=len(keys) - 1)])

        front, row = np.nonzero(owns >= 0)
        starts, stops = numbered.indptr[owns[front, row]], numbered.indptr[owns[front, row] + 1]
        places, (front, row) = ranges(starts, stops), (np.repeat(each, stops - starts) for each in (front, row))
        # Couplings to earlier nodes have entered below, and the halo's rows mirror its columns.
        is_new = self.slots[numbered.indices[places]] >= slots.start
        places, front, row = places[is_new], front[is_new], row[is_new]
        padded_front, padded_row = np.nonzero(owns < 0)
        incoming, height = self._incoming[slots], size if group.children else own
        return _Batch(
            count,
            own,
            size - own,
            slots,
            updates,
            self.tensor(self.slots[nodes.ravel()]),
            self.tensor(numbered.data[places] - 1),
            self.tensor((front * height + row) * size + rows_of(front, numbered.indices[places]) % size),
            self.tensor(padded_front * height * size + padded_row * (size + 1)),
            tuple(self.tensor(rows_of(np.c_[child.parents], self._halos[id(child)])) for child in group.children),
            (self.tensor(incoming.indptr, torch.int32), self.tensor(incoming.indices, torch.int32)),
        )


def _padded(lists: list[np.ndarray]) -> np.ndarray:
    lengths = np.array([len(each) for each in lists])
    table = np.full((len(lists), max(1, lengths.max())), -1)
    table[np.arange(table.shape[1]) < lengths[:, None]] = np.concatenate(lists)
    return table
