"""Block Jacobi for the normal equations of a stiffness matrix.

Changing a coefficient changes the fields U by −K⁻¹ d dᵀ U, with d = e_i − e_j in edge form. Hence
(JᵀJ)_ee' = (d_eᵀ A d_e')(d_eᵀ U Uᵀ d_e') with A = K⁻¹ W K⁻¹, if the weights W are the same in all
experiments. A is sketched as Z Zᵀ from one solve with random loads, which holds for any observation
operator and contrast. Within a tile, each experiment has one weight.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from lodlearn.linalg.cg import LinearMap
from lodlearn.linalg.dense import FactorizationError, definite_inverse
from lodlearn.optim.tiles import Tiles

# Values per temporary array; larger chunks fall out of the cache.
_CHUNK_VALUES = 2**20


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
        self._edge_form = edge_form or tiles.is_diagonal
        self._chunk = max(1, _CHUNK_VALUES // tiles.size**2)
        self._known: Tensor | None = None

    def diagonal(self) -> Tensor:
        """That of JᵀJ."""
        tiled = self._blocks().diagonal(dim1=1, dim2=2) * self._slopes**2
        return self._tiles.summed(tiled) / self._tiles.summed(torch.ones_like(tiled))

    def __call__(self, shift: Tensor) -> LinearMap:
        tiles, dtype, inverses = self._tiles, self._fields.dtype, self._blocks()
        # The blocks are large, so their inverses take their place.
        self._known = None
        diagonal = inverses.diagonal(dim1=1, dim2=2) * self._slopes**2 + tiles.gather(shift, fill=1.0).to(dtype)
        scales = torch.where(diagonal > 0, diagonal.rsqrt(), 0)
        for blocks, scaling in zip(
            inverses.split(self._chunk), (self._slopes * scales).split(self._chunk), strict=True
        ):
            blocks.copy_(_invert_with_unit_diagonal(blocks.mul_(scaling[:, :, None]).mul_(scaling[:, None])))

        def apply(vectors: Tensor) -> Tensor:
            # Residuals can be too small for single precision.
            rows = vectors.view(-1, tiles.count)
            units = torch.maximum(rows.amax(dim=1), -rows.amin(dim=1)).clamp_(min=torch.finfo(rows.dtype).tiny)
            tiled, results = scales.new_empty(len(rows), *scales.shape), torch.empty_like(rows)
            for row, unit, out in zip(rows, units, tiled, strict=True):
                torch.mul(tiles.gather((row / unit).to(dtype)), scales, out=out)
            # Row vectors times a matrix are several times faster in torch than the transposed product.
            for own, unit, out in zip((tiled.transpose(0, 1) @ inverses).unbind(1), units, results, strict=True):
                out.copy_(tiles.summed(own * scales)).mul_(unit)
            return results.view_as(vectors)

        return apply

    def _blocks(self) -> Tensor:
        """Without the slopes. A `cached_property` would hold a lock while it waits for the other processes."""
        if self._known is not None:
            return self._known
        tiles, fill = self._tiles, self._edge_blocks if self._edge_form else self._entry_blocks
        blocks = self._fields.new_empty(*tiles.members.shape, tiles.size)
        for chunks in zip(*(each.split(self._chunk) for each in (tiles.first, tiles.second, blocks)), strict=True):
            fill(*chunks)
        self._known = self._total(blocks)
        return self._known

    def _root_weights(self, first: Tensor) -> Tensor:
        return _rows(self._node_weights, first[:, ::4]).mean(dim=1, keepdim=True).sqrt()

    def _edge_blocks(self, first: Tensor, second: Tensor, out: Tensor) -> None:
        def differences(nodal: Tensor) -> Tensor:
            # A diagonal entry is an edge to a node that holds zero.
            return _rows(nodal, first).addcmul_(_rows(nodal, second), (first != second)[..., None].to(nodal), value=-1)

        sketch, fields = differences(self._sketch), differences(self._fields).mul_(self._root_weights(first))
        torch.mul(fields @ fields.mT, sketch @ sketch.mT, out=out)

    def _entry_blocks(self, first: Tensor, second: Tensor, out: Tensor) -> None:
        # An entry stands for e_i e_jᵀ + e_j e_iᵀ, or half of that on the diagonal.
        ends, size = torch.cat([first, second], dim=1), first.shape[1]
        sketch, fields = _rows(self._sketch, ends), _rows(self._fields, ends.roll(size, 1)) * self._root_weights(first)
        terms = (fields @ fields.mT).mul_(sketch @ sketch.mT)
        half = torch.where(first == second, 0.5, 1.0).to(terms)
        torch.mul(terms.view(-1, 2, size, 2, size).sum(dim=(1, 3)), half[:, :, None] * half[:, None], out=out)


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
