"""The entries of a matrix S = BᵀDB as a linear function of the symmetric D."""

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from lodlearn.linalg.constants import WithConstants
from lodlearn.mesh.domain import Domain
from lodlearn.mesh.elasticity import cell_unknowns
from lodlearn.mesh.pattern import Pattern


class ModeBasis(WithConstants):
    """The rows of B are the modes of the cells: a solid's strains, or the slopes of a scalar field.

    D couples those of cells up to ℓ apart, which gives S the ℓ-pattern.

    Its `count` coefficients are the diagonal, which has `num_modes`, and then the couplings by rising distance. So
    those of a smaller ℓ come first, and any that are left out at the end count as 0.

    Attributes:
        per_cell: the number of modes of a cell.
        corners: (corners of a cell, num_modes) nodes of the cell of each mode.
    """

    modes: Tensor
    pairs: Tensor
    slots: Tensor
    numbers: Tensor
    unknowns: Tensor
    corners: Tensor

    def __init__(self, pattern: Pattern) -> None:
        super().__init__()
        grid, modes, unknowns = pattern.grid, pattern.space.modes(), cell_unknowns(pattern.grid)
        self.per_cell, self._num_edges, self._num_entries = modes.shape[1], pattern.num_edges, len(pattern)
        self._pairs, self._distances = _pairs_of_cells(grid, pattern.ell)
        self._centres = grid.positions(unknowns.ravel()).reshape(*unknowns.shape, -1).mean(axis=1)
        slots = np.arange(len(self._distances) * self.per_cell**2).reshape(-1, self.per_cell, self.per_cell)
        own, (rows, columns) = slots[: len(unknowns)], np.triu_indices(self.per_cell, 1)
        parts = own.diagonal(axis1=1, axis2=2), own[:, rows, columns], slots[len(unknowns) :]
        self.num_modes, self.count = parts[0].size, sum(part.size for part in parts)
        first, second = np.broadcast_arrays(unknowns[self._pairs[0], :, None], unknowns[self._pairs[1], None])
        order = np.zeros(grid.size, np.int64)
        order[pattern.nodes] = np.arange(len(pattern.nodes))
        for name, values in {
            "modes": modes,
            "pairs": self._pairs,
            "slots": np.concatenate([part.ravel() for part in parts]),
            # What the pattern lacks at the Dirichlet nodes goes to a spare place at the end.
            "numbers": pattern.numbers_of(first.ravel(), second.ravel()) % (len(pattern) + 1),
            "unknowns": order[unknowns],
            "corners": np.repeat(grid.cell_nodes[grid.active.ravel()].T, self.per_cell, axis=1).astype(np.int64),
        }.items():
            self.register_constant(name, torch.tensor(values))

    def entries(self, coefficients: Tensor) -> Tensor:
        """From (…, n) coefficients to (…, k) entries. With T a triangle of D, S is BᵀTB plus its transpose."""
        leading, count = coefficients.shape[:-1], coefficients.shape[-1]
        left, right, pairs = self._modes_of_pairs(count, coefficients)
        halved = torch.cat([coefficients[..., : self.num_modes] / 2, coefficients[..., self.num_modes :]], dim=-1)
        blocks = coefficients.new_zeros(*leading, pairs * self.per_cell**2).index_add(-1, self.slots[:count], halved)
        # The transposed order would copy the blocks once more.
        products = (left.mT @ (blocks.unflatten(-1, (pairs, self.per_cell, -1)) @ right)).flatten(-3)
        numbers = self.numbers[: products.shape[-1]].expand_as(products)
        sums = coefficients.new_zeros(*leading, self._num_entries + 1).scatter_add(-1, numbers, products)
        return torch.cat([sums[..., : self._num_edges], 2 * sums[..., self._num_edges : -1]], dim=-1)

    def transposed(self, gradient: Tensor, count: int) -> Tensor:
        """The transpose of `entries`, for so many coefficients."""
        (left, right, pairs), width = self._modes_of_pairs(count, gradient), self.modes.shape[2]
        padded = torch.cat([gradient[: self._num_edges], 2 * gradient[self._num_edges :], gradient.new_zeros(1)])
        blocks = padded.gather(0, self.numbers[: pairs * width**2]).view(pairs, width, width)
        result = (left @ (blocks @ right.mT)).flatten().gather(0, self.slots[:count])
        result[: self.num_modes] /= 2
        return result

    def of_fields(self, fields: Tensor) -> Tensor:
        """B times (nodes, b) fields in solver order."""
        return (self.modes.to(fields) @ fields[self.unknowns]).flatten(0, 1)

    def around_modes(self, nodal: Tensor) -> Tensor:
        """For each mode, the mean of the rows of `nodal` at its cell that are not zero."""
        counts = nodal.any(dim=1)[self.unknowns].sum(dim=1, keepdim=True).clamp(min=1)
        return (nodal[self.unknowns].sum(dim=1) / counts).repeat_interleave(self.per_cell, dim=0)

    def couplings(self, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For the first `count` coefficients: their two modes, and the distance of the cells of these."""
        pairs, rest = np.divmod(self.slots[:count].cpu().numpy(), self.per_cell**2)
        first, second = self._pairs[:, pairs] * self.per_cell + np.divmod(rest, self.per_cell)
        return first, second, self._distances[pairs]

    def places(self, modes: np.ndarray) -> np.ndarray:
        """The centres of their cells, in cells."""
        return self._centres[modes // self.per_cell]

    def _modes_of_pairs(self, count: int, like: Tensor) -> tuple[Tensor, Tensor, int]:
        """Those of the two cells of each pair that so many coefficients reach, and the number of these pairs."""
        modes, pairs = self.modes.to(like), len(self._centres if count <= self.num_modes else self._distances)
        left, right = (modes[0] if len(modes) == 1 else modes[cells[:pairs]] for cells in self.pairs)
        return left, right, pairs


def _pairs_of_cells(grid: Domain, ell: int) -> tuple[np.ndarray, np.ndarray]:
    """The (2, n) numbers among the active cells of those up to ℓ apart, and their distances, which rise from 0."""
    nodes = grid.cell_nodes[grid.active.ravel()]
    corners = sparse.csr_array((np.ones(nodes.size), nodes.ravel(), np.arange(0, nodes.size + 1, nodes.shape[1])))
    reached, touching = sparse.eye_array(len(nodes), format="csr"), corners @ corners.T
    rings = [np.tile(np.arange(len(nodes)), (2, 1))]
    for _ in range(ell):
        earlier, reached = reached, (reached @ touching).sign()
        rings.append(np.stack(sparse.triu(reached - earlier, format="csr").sorted_indices().nonzero()))
    return np.hstack(rings).astype(np.int64), np.repeat(np.arange(ell + 1), [ring.shape[1] for ring in rings])
