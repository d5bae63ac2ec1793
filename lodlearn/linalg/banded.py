"""Block LDLᵀ factorisation of symmetric banded matrices.

With blocks as wide as the band the matrix is block tridiagonal. The diagonal factors are stored
inverted, so a solve consists of dense matrix products only, on any device.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lodlearn.linalg.constants import WithConstants

# Narrower blocks spend their time in the Python loop.
_MIN_BLOCK = 32
_BATCHED_LEAF, _SINGLE_LEAF = 80, 256


class FactorizationError(ArithmeticError):
    """The matrix is singular, or not positive definite where that was required."""


@dataclass(frozen=True)
class BandedFactor:
    """K = L D Lᵀ. Both tensors are (blocks, b, b), or (blocks, batch, b, b) for a batch of matrices."""

    inverse_pivots: Tensor
    multipliers: Tensor
    size: int

    def solve(self, right_sides: Tensor) -> Tensor:
        """K⁻¹ · right_sides, for a (size, q) or (batch, size, q) tensor."""
        *batch, _, count = right_sides.shape
        blocks, width = len(self.inverse_pivots), self.inverse_pivots.shape[-1]
        padded = right_sides.new_empty(*batch, blocks * width, count)
        padded[..., : self.size, :], padded[..., self.size :, :] = right_sides, 0
        work = padded.unflatten(-2, (blocks, width)).movedim(-3, 0).contiguous()
        parts, multipliers = work.unbind(), self.multipliers.unbind()
        for block in range(1, blocks):
            _subtract_product(parts[block], multipliers[block - 1].mT, parts[block - 1])
        work = self.inverse_pivots @ work
        parts = work.unbind()
        for block in reversed(range(blocks - 1)):
            _subtract_product(parts[block], multipliers[block], parts[block + 1])
        return work.movedim(0, -3).flatten(-3, -2)[..., : self.size, :]

    def to(self, dtype: torch.dtype) -> "BandedFactor":
        return BandedFactor(self.inverse_pivots.to(dtype), self.multipliers.to(dtype), self.size)


class BandedLayout(WithConstants):
    """Where the entries at (rows ≤ columns) go in the blocks. Entries outside the leading `size` columns are unused."""

    sources: Tensor
    targets: Tensor

    def __init__(self, rows: np.ndarray, columns: np.ndarray, size: int) -> None:
        super().__init__()
        used = np.flatnonzero(columns < size)
        rows, columns = rows[used].astype(np.int64), columns[used].astype(np.int64)
        self.size, self.width = size, _narrowest_block(rows, columns, size)
        self.blocks = -(-size // self.width)
        (row_block, row), (column_block, column) = divmod(rows, self.width), divmod(columns, self.width)
        mirrored = (row_block == column_block) & (row != column)
        shape = (2, self.blocks, self.width, self.width)
        upper = np.ravel_multi_index((column_block - row_block, row_block, row, column), shape)
        lower = np.ravel_multi_index((0, row_block[mirrored], column[mirrored], row[mirrored]), shape)
        self.register_constant("sources", torch.tensor(np.concatenate([used, used[mirrored]])))
        self.register_constant("targets", torch.tensor(np.concatenate([upper, lower])))

    @torch.no_grad()
    def factorize(self, entries: Tensor, definite: bool = True) -> BandedFactor:
        """Factorise the matrix with these (entries,) or (batch, entries) values.

        An indefinite matrix needs ``definite=False``, which pivots within the blocks but not across them.
        """
        batch, width = entries.shape[:-1], self.width
        storage = entries.new_zeros(*batch, 2 * self.blocks * width * width)
        storage.index_copy_(-1, self.targets, entries.index_select(-1, self.sources))
        pivots, couplings = storage.unflatten(-1, (2, self.blocks, width, width)).movedim((-4, -3), (0, 1)).contiguous()
        pivots[-1].diagonal(dim1=-2, dim2=-1)[..., self.size - (self.blocks - 1) * width :] = 1
        for block in range(self.blocks):
            inverse = definite_inverse(pivots[block]) if definite else general_inverse(pivots[block])
            pivots[block] = inverse
            if block + 1 < self.blocks:
                multiplier = inverse @ couplings[block]
                _subtract_product(pivots[block + 1], couplings[block].mT, multiplier)
                couplings[block] = multiplier
        return BandedFactor(pivots, couplings, self.size)


def definite_inverse(matrices: Tensor) -> Tensor:
    inverse_factor = _inverse_cholesky(matrices)
    return inverse_factor.mT @ inverse_factor


def _inverse_cholesky(matrices: Tensor) -> Tensor:
    """L⁻¹ for L Lᵀ = matrices. Halving turns most of the work into matrix products, which are several times faster."""
    size = matrices.shape[-1]
    if size <= (_BATCHED_LEAF if matrices.ndim > 2 else _SINGLE_LEAF):
        factor, failed = torch.linalg.cholesky_ex(matrices)
        if failed.any():
            raise FactorizationError("The matrix is not positive definite.")
        identity = torch.eye(size, dtype=factor.dtype, device=factor.device)
        return torch.linalg.solve_triangular(factor, identity, upper=False)
    head, tail, result = slice(size // 2), slice(size // 2, None), torch.zeros_like(matrices)
    result[..., head, head] = first = _inverse_cholesky(matrices[..., head, head])
    coupling = matrices[..., tail, head] @ first.mT
    result[..., tail, tail] = second = _inverse_cholesky(matrices[..., tail, tail] - coupling @ coupling.mT)
    result[..., tail, head] = -(second @ (coupling @ first))
    return result


def general_inverse(matrices: Tensor) -> Tensor:
    """Of symmetric matrices that may be indefinite or complex."""
    inverse, failed = torch.linalg.inv_ex(matrices)
    if failed.any():
        raise FactorizationError("A diagonal block is singular.")
    return (inverse + inverse.mT) / 2


def _subtract_product(target: Tensor, left: Tensor, right: Tensor) -> None:
    (target.addmm_ if target.ndim == 2 else target.baddbmm_)(left, right, alpha=-1)


def _narrowest_block(rows: np.ndarray, columns: np.ndarray, size: int) -> int:
    """The smallest block size at which every entry lies in a diagonal block or next to one."""
    reach = np.arange(size)
    np.maximum.at(reach, rows, columns)
    reach = np.maximum.accumulate(reach)
    width = min(size, max(_MIN_BLOCK, int((columns - rows).max()) // 2))
    while np.any(reach[width - 1 :: width] // width > np.arange(1, size // width + 1)):
        width += 1
    return width
