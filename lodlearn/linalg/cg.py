"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952)."""

from collections.abc import Callable

import torch
from torch import Tensor

LinearMap = Callable[[Tensor], Tensor]


def conjugate_gradients(
    product: LinearMap, right_side: Tensor, preconditioner: LinearMap, max_steps: int, tolerance: float
) -> tuple[Tensor, int, float]:
    """Approximate A⁻¹ · right_side from zero, for a symmetric positive semidefinite A.

    Returns the solution, the number of products, and the relative residual in the preconditioner's norm.
    Every iterate lowers the quadratic, so a truncated solve still gives a descent direction.
    """
    solution, residual = torch.zeros_like(right_side), right_side.clone()
    direction = preconditioner(residual).clone()
    energy = initial = float(residual @ direction)
    steps = 0
    while steps < max_steps and energy > tolerance**2 * initial:
        image = product(direction)
        steps += 1
        curvature = float(direction @ image)
        if not curvature > 0:
            break
        solution.add_(direction, alpha=energy / curvature)
        residual.sub_(image, alpha=energy / curvature)
        preconditioned = preconditioner(residual)
        previous, energy = energy, float(residual @ preconditioned)
        direction = preconditioned.add(direction, alpha=energy / previous)
    return solution, steps, (max(energy, 0.0) / initial) ** 0.5 if initial > 0 else 0.0
