"""Block LDLᵀ solves for batches of small, positive definite, banded matrices with one structure.

With blocks as wide as the band the matrices are block tridiagonal. On the patches of LOD this is up to three times as
fast as a nested dissection of each.
"""

import numpy as np
import torch
from torch import Tensor

from lodlearn.linalg.dense import definite_inverse

# Narrower blocks spend their time in the Python loop.
_MIN_BLOCK = 32


class BandedSolver:
    """For matrices of this `size`, with entries at (rows ≤ columns)."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, size: int) -> None:
        self._size, self._width = size, _narrowest_block(rows, columns, size)
        self._blocks = -(-size // self._width)
        (row_block, row), (column_block, column) = divmod(rows, self._width), divmod(columns, self._width)
        mirrored = (row_block == column_block) & (row != column)
        shape = (2, self._blocks, self._width, self._width)
        upper = np.ravel_multi_index((column_block - row_block, row_block, row, column), shape)
        lower = np.ravel_multi_index((0, row_block[mirrored], column[mirrored], row[mirrored]), shape)
        self._sources = torch.tensor(np.concatenate([np.arange(len(rows)), np.flatnonzero(mirrored)]))
        self._targets = torch.tensor(np.concatenate([upper, lower]))

    def solve(self, entries: Tensor, right_sides: Tensor) -> Tensor:
        """For (batch, entries) values and (batch, size, q) right sides."""
        inverses, multipliers = self._factorize(entries)
        padded = torch.nn.functional.pad(right_sides, (0, 0, 0, self._blocks * self._width - self._size))
        work = padded.unflatten(1, (self._blocks, self._width)).movedim(1, 0).contiguous()
        for block in range(1, self._blocks):
            work[block].baddbmm_(multipliers[block - 1].mT, work[block - 1], alpha=-1)
        work = inverses @ work
        for block in reversed(range(self._blocks - 1)):
            work[block].baddbmm_(multipliers[block], work[block + 1], alpha=-1)
        return work.movedim(0, 1).flatten(1, 2)[:, : self._size]

    def _factorize(self, entries: Tensor) -> tuple[Tensor, Tensor]:
        """D⁻¹ and the blocks of Lᵀ, each (blocks, batch, b, b)."""
        blocks, width = self._blocks, self._width
        storage = entries.new_zeros(len(entries), 2 * blocks * width * width)
        storage.index_copy_(1, self._targets, entries.index_select(1, self._sources))
        pivots, couplings = storage.unflatten(1, (2, blocks, width, width)).movedim(0, 2).contiguous()
        pivots[-1].diagonal(dim1=1, dim2=2)[:, self._size - (blocks - 1) * width :] = 1
        for block in range(blocks):
            pivots[block] = definite_inverse(pivots[block])
            if block + 1 < blocks:
                multiplier = pivots[block] @ couplings[block]
                pivots[block + 1].baddbmm_(couplings[block].mT, multiplier, alpha=-1)
                couplings[block] = multiplier
        return pivots, couplings


def _narrowest_block(rows: np.ndarray, columns: np.ndarray, size: int) -> int:
    """The smallest block size at which every entry lies in a diagonal block or next to one."""
    reach = np.arange(size)
    np.maximum.at(reach, rows, columns)
    reach = np.maximum.accumulate(reach)
    width = min(size, max(_MIN_BLOCK, int((columns - rows).max()) // 2))
    while np.any(reach[width - 1 :: width] // width > np.arange(1, size // width + 1)):
        width += 1
    return width
