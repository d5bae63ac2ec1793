"""The normal equations solved in data space, for fewer residuals than parameters.

By the Woodbury identity (JᵀJ + I)⁻¹ = I − Jᵀ(J Jᵀ + I)⁻¹J, so the only dense matrix has one row per residual.
"""

import torch
from torch import Tensor

from lodlearn.linalg.cg import LinearMap

_BLOCK = 256
# Parameters whose squared derivatives, relative to their shift, sum to this much per residual are not worth their
# place in the Gram matrix: they cost a product or two instead.
_NEGLIGIBLE = 1e-3


def data_space_inverse(columns: Tensor, shift: Tensor, negligible: float = _NEGLIGIBLE) -> LinearMap:
    """(JᵀJ + diag(shift))⁻¹ from the (parameters, residuals) tensor Jᵀ, in the precision of `shift`.

    With all residuals and nothing `negligible` it is exact. Conjugate gradients make up for what is left out.
    """
    sizes = torch.linalg.vector_norm(columns, dim=1).to(shift).square()
    # Below this, rounding in the Gram matrix would outweigh the shift.
    shift = shift.clamp(min=1e-13 * float(sizes.sum()) or 1.0)
    shares, order = (sizes / shift).sort()
    kept = order[shares.cumsum(0) > negligible * columns.shape[1]].sort().values
    scale = shift[kept].rsqrt()
    scaled = columns.index_select(0, kept).to(shift).mul_(scale[:, None])
    is_tall = len(scaled) > scaled.shape[1]
    gram = gram_matrix(scaled if is_tall else scaled.T)
    gram.diagonal().add_(1)
    factor = torch.linalg.cholesky(gram)

    def solve(rows: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(
            factor.T, torch.linalg.solve_triangular(factor, rows.T, upper=False), upper=True
        ).T

    def apply(vectors: Tensor) -> Tensor:
        rows = vectors.view(-1, len(shift))
        part = rows[:, kept] * scale
        solved = part - solve(part @ scaled) @ scaled.T if is_tall else solve(part)
        return (rows / shift).index_copy_(1, kept, scale * solved).view_as(vectors)

    return apply


def gram_matrix(columns: Tensor) -> Tensor:
    """columnsᵀ · columns, for little more than half of the products."""
    count = columns.shape[1]
    lower = columns.new_zeros(count, count)
    for start in range(0, count, _BLOCK):
        lower[start:, start : start + _BLOCK] = columns[:, start:].T @ columns[:, start : start + _BLOCK]
    return lower.tril() + lower.tril(-1).T
