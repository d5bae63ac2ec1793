"""Block Jacobi for the normal equations of a stiffness matrix.

Changing a coefficient changes the fields U by −K⁻¹ d dᵀ U, with d = e_i − e_j in edge form. Hence
(JᵀJ)_ee' = (d_eᵀ A d_e')(d_eᵀ U Uᵀ d_e') with A = K⁻¹ W K⁻¹, if the weights W are the same in all
experiments. A is sketched as Z Zᵀ from one solve with random loads, which holds for any observation
operator and contrast. Within a tile, each experiment has one weight.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from lodlearn.linalg.banded import FactorizationError, definite_inverse
from lodlearn.linalg.cg import LinearMap
from lodlearn.mesh.pattern import Pattern

# Larger tiles save fewer products than they cost to invert.
_TILE_SIZE = 128
# Values per temporary array; larger chunks fall out of the cache.
_CHUNK_VALUES = 2**20


class Tiles:
    """Entries between the nodes `first` and `second`, split into equally large groups of neighbours."""

    def __init__(self, first: np.ndarray, second: np.ndarray, points: np.ndarray, device: torch.device) -> None:
        self.count = count = len(points)
        self.size = -(-count // -(-count // _TILE_SIZE))
        order = _bisect(points, np.arange(count), self.size)
        # The last tile is filled up with repeats, which `BlockJacobi` gives the slope 0.
        members = np.pad(order, (0, -count % self.size), mode="edge").reshape(-1, self.size)
        self.members = torch.tensor(members, device=device)
        self.first = torch.tensor(first[members], dtype=torch.int64, device=device)
        self.second = torch.tensor(second[members], dtype=torch.int64, device=device)
        self.positions = torch.tensor(np.argsort(order), device=device)

    @classmethod
    def of_entries(cls, pattern: Pattern, count: int, device: torch.device) -> "Tiles":
        """Of the first `count` entries of a pattern."""
        return cls(pattern.rows, pattern.columns, pattern.midpoints()[:count], device)

    @classmethod
    def of_nodes(cls, pattern: Pattern, device: torch.device) -> "Tiles":
        """Of a diagonal matrix."""
        numbers = np.arange(len(pattern.solved_nodes))
        return cls(numbers, numbers, pattern.grid.positions(pattern.solved_nodes), device)

    def gather(self, vector: Tensor, fill: float = 0.0) -> Tensor:
        tiled = vector.index_select(0, self.members.flatten())
        tiled[self.count :] = fill
        return tiled.view_as(self.members)


def _bisect(points: np.ndarray, members: np.ndarray, size: int) -> np.ndarray:
    if len(members) <= size:
        return members
    places = points[members]
    ordered = members[np.lexsort(places.T[np.argsort(np.ptp(places, axis=0), kind="stable")])]
    split = size * (-(-len(members) // size) // 2)
    return np.concatenate([_bisect(points, ordered[:split], size), _bisect(points, ordered[split:], size)])


class BlockJacobi:
    """Builds the inverse blocks from (nodes, ·) tensors in solver order.

    Args:
        sketch: Z, zero on the Dirichlet nodes.
        fields: U.
        node_weights: (nodes, q) weight of the data near each node, relative to the one used in Z.
        slopes: derivative of each coefficient in its parameter.
        total: sums a tensor over the processes that share the experiments.
    """

    def __init__(
        self,
        tiles: Tiles,
        edge_form: bool,
        sketch: Tensor,
        fields: Tensor,
        node_weights: Tensor,
        slopes: Tensor,
        total: Callable[[Tensor], Tensor],
    ) -> None:
        self._tiles, self._sketch, self._fields, self._node_weights = tiles, sketch, fields, node_weights
        self._slopes, self._total = tiles.gather(slopes).to(fields.dtype), total
        self._blocks = self._edge_blocks if edge_form else self._entry_blocks

    def __call__(self, shift: Tensor) -> LinearMap:
        tiles, dtype = self._tiles, self._fields.dtype
        shifts = tiles.gather(shift, fill=1.0).to(dtype)
        inverses, scales = shifts.new_empty(*shifts.shape, tiles.size), torch.empty_like(shifts)
        step = max(1, _CHUNK_VALUES // tiles.size**2)
        for start in range(0, len(shifts), step):
            chunk = slice(start, start + step)
            blocks, slopes = self._blocks(tiles.first[chunk], tiles.second[chunk]), self._slopes[chunk]
            diagonal = blocks.diagonal(dim1=1, dim2=2) * slopes**2 + shifts[chunk]
            scales[chunk] = torch.where(diagonal > 0, diagonal.rsqrt(), 0)
            scaling = slopes * scales[chunk]
            inverses[chunk] = _invert_with_unit_diagonal(blocks.mul_(scaling[:, :, None]).mul_(scaling[:, None]))

        def apply(vector: Tensor) -> Tensor:
            tiled = (tiles.gather(vector) * scales).to(dtype)
            # A row vector times a matrix is several times faster in torch than the transposed product.
            return ((tiled[:, None] @ inverses)[:, 0] * scales).flatten().index_select(0, tiles.positions).to(vector)

        return apply

    def _root_weights(self, first: Tensor) -> Tensor:
        return _rows(self._node_weights, first[:, ::4]).mean(dim=1, keepdim=True).sqrt()

    def _edge_blocks(self, first: Tensor, second: Tensor) -> Tensor:
        def differences(nodal: Tensor) -> Tensor:
            # A diagonal entry is an edge to a node that holds zero.
            return _rows(nodal, first).addcmul_(_rows(nodal, second), (first != second)[..., None].to(nodal), value=-1)

        sketch, fields = differences(self._sketch), differences(self._fields).mul_(self._root_weights(first))
        return self._total(fields @ fields.mT).mul_(sketch @ sketch.mT)

    def _entry_blocks(self, first: Tensor, second: Tensor) -> Tensor:
        # An entry stands for e_i e_jᵀ + e_j e_iᵀ, or half of that on the diagonal.
        ends, size = torch.cat([first, second], dim=1), first.shape[1]
        sketch, fields = _rows(self._sketch, ends), _rows(self._fields, ends.roll(size, 1)) * self._root_weights(first)
        terms = self._total(fields @ fields.mT).mul_(sketch @ sketch.mT)
        half = torch.where(first == second, 0.5, 1.0).to(terms)
        return terms.view(-1, 2, size, 2, size).sum(dim=(1, 3)) * half[:, :, None] * half[:, None]


def _rows(matrix: Tensor, indices: Tensor) -> Tensor:
    return matrix.index_select(0, indices.flatten()).view(*indices.shape, matrix.shape[1])


def _invert_with_unit_diagonal(blocks: Tensor) -> Tensor:
    # Rounding can make a block indefinite; a slightly larger diagonal only weakens the preconditioner.
    for excess in (300 * torch.finfo(blocks.dtype).eps, 1e-3, 1.0):
        blocks.diagonal(dim1=1, dim2=2).fill_(1 + excess)
        try:
            return definite_inverse(blocks)
        except FactorizationError:
            continue
    return torch.eye(blocks.shape[1], dtype=blocks.dtype, device=blocks.device).expand_as(blocks)
