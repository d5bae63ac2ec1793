"""Inverses and products for batches of symmetric matrices."""

from collections.abc import Iterator

import torch
from torch import Tensor

# Up to these sizes LAPACK is faster than halving, for many matrices and for one.
_BATCHED_LEAF, _SINGLE_LEAF = 32, 128
# The rows of a symmetric product that are formed at once. Fewer would skip more of it, but at a lower rate.
_STRIP = 192


class FactorizationError(ArithmeticError):
    """The matrix is singular, or not positive definite where that was required."""


def single_precision_of(dtype: torch.dtype) -> torch.dtype:
    return torch.complex64 if dtype.is_complex else torch.float32


def definite_inverse(matrices: Tensor) -> Tensor:
    inverse_factor = _inverse_cholesky(matrices)
    return inverse_factor.mT @ inverse_factor


def _inverse_cholesky(matrices: Tensor) -> Tensor:
    """L⁻¹ for L Lᵀ = matrices. Halving turns most of the work into matrix products, which are several times faster."""
    size = matrices.shape[-1]
    if size <= (_BATCHED_LEAF if matrices.shape[:-2].numel() > 1 else _SINGLE_LEAF):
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
    """Of symmetric matrices that may be indefinite or complex.

    Complex ones are halved without pivoting, which is stable if their real or their imaginary part is definite.
    """
    size = matrices.shape[-1]
    if size <= _SINGLE_LEAF // 2 or not matrices.is_complex():
        inverse, failed = torch.linalg.inv_ex(matrices)
        if failed.any():
            raise FactorizationError("A diagonal block is singular.")
        return (inverse + inverse.mT) / 2
    head, tail, result = slice(size // 2), slice(size // 2, None), torch.empty_like(matrices)
    first = general_inverse(matrices[..., head, head])
    coupling = matrices[..., tail, head] @ first
    result[..., tail, tail] = second = general_inverse(matrices[..., tail, tail] - coupling @ matrices[..., head, tail])
    result[..., tail, head] = corner = -(second @ coupling)
    result[..., head, tail], result[..., head, head] = corner.mT, first - coupling.mT @ corner
    return result


def add_symmetric_product(total: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """Adds leftᵀ · right to a batch of symmetric matrices in place, for little more than half of the products."""
    size = total.shape[-1]
    step = 1 + size // max(1, size // _STRIP)
    for start in range(0, size, step):
        rows, later = slice(start, start + step), slice(start + step, None)
        total[:, rows, start:].baddbmm_(left[:, :, rows].mT, right[:, :, start:])
        total[:, later, rows] = total[:, rows, later].mT
    return total


def random_signs(count: int, like: Tensor) -> Iterator[Tensor]:
    """Tensors of ±1, the same in every call. The mean of (Jᵀ signs)² estimates the diagonal of JᵀJ."""
    generator = torch.Generator().manual_seed(0)
    for _ in range(count):
        yield 2 * torch.randint(2, like.shape, generator=generator).to(like) - 1
