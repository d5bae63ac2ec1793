"""The normal equations solved in data space, for fewer residuals than parameters.

By the Woodbury identity (JᵀJ + I)⁻¹ = I − Jᵀ(J Jᵀ + I)⁻¹J, so the only dense matrix has one row per residual.
"""

import torch
from torch import Tensor

from lodlearn.linalg.cg import LinearMap

_BLOCK = 256


def data_space_inverse(columns: Tensor, shift: Tensor) -> LinearMap:
    """(JᵀJ + diag(shift))⁻¹ for the (parameters, residuals) tensor Jᵀ, which this overwrites.

    With all residuals, conjugate gradients end after one product. With a part of them it is a preconditioner.
    """
    # Below this, rounding in the Gram matrix would outweigh the shift.
    floor = 1e-13 * float(torch.linalg.vector_norm(columns)) ** 2
    scale = shift.clamp(min=floor or 1.0).rsqrt()
    columns.mul_(scale[:, None])
    is_tall = len(columns) > columns.shape[1]
    gram = gram_matrix(columns if is_tall else columns.T)
    gram.diagonal().add_(1)
    factor = torch.linalg.cholesky(gram)

    def solve(vector: Tensor) -> Tensor:
        return torch.cholesky_solve(vector[:, None], factor)[:, 0]

    def apply(vector: Tensor) -> Tensor:
        scaled = vector * scale
        return scale * (scaled - columns @ solve(scaled @ columns) if is_tall else solve(scaled))

    return apply


def gram_matrix(columns: Tensor) -> Tensor:
    """columnsᵀ · columns, for little more than half of the products."""
    count = columns.shape[1]
    lower = columns.new_zeros(count, count)
    for start in range(0, count, _BLOCK):
        lower[start:, start : start + _BLOCK] = columns[:, start:].T @ columns[:, start : start + _BLOCK]
    return lower.tril() + lower.tril(-1).T
