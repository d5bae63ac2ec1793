"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952)."""

from collections.abc import Callable

import torch
from torch import Tensor

LinearMap = Callable[[Tensor], Tensor]

# The gains of single products alternate, so a pace is taken over this many.
_LATEST = 4


def conjugate_gradients(
    product: LinearMap,
    right_side: Tensor,
    preconditioner: LinearMap,
    max_steps: int,
    tolerance: float,
    guess: Tensor | None = None,
    extra_steps: int = 0,
) -> tuple[Tensor, int, float]:
    """Approximate A⁻¹ · right_side from zero, for a symmetric positive semidefinite A.

    Returns the solution, the number of products, and the relative residual in the preconditioner's norm.
    Every iterate lowers the quadratic, so a truncated solve still gives a descent direction.
    The first product goes to a `guess` of the direction, to which all others are then conjugate (Saad et al., 2000).
    Up to `extra_steps` more follow `max_steps`, for as long as the search has not slowed down.
    """
    solution, residual, steps = torch.zeros_like(right_side), right_side.clone(), 0
    if guess is not None:
        image, steps = product(guess), 1
        if (curvature := float(guess @ image)) > 0:
            length = float(guess @ residual) / curvature
            solution.add_(guess, alpha=length)
            residual.sub_(image, alpha=length)
            preconditioner = _conjugate_to(guess, image / curvature, preconditioner)
    direction = preconditioner(residual).clone()
    energy = initial = float(residual @ direction)
    gains: list[float] = []
    while energy > tolerance**2 * initial and steps < max_steps + extra_steps * _keeps_pace(gains):
        image = product(direction)
        steps += 1
        curvature = float(direction @ image)
        if not curvature > 0:
            break
        gains.append(energy**2 / curvature)
        solution.add_(direction, alpha=energy / curvature)
        residual.sub_(image, alpha=energy / curvature)
        preconditioned = preconditioner(residual)
        previous, energy = energy, float(residual @ preconditioned)
        direction = preconditioned.add(direction, alpha=energy / previous)
    return solution, steps, (max(energy, 0.0) / initial) ** 0.5 if initial > 0 else 0.0


def _keeps_pace(gains: list[float]) -> bool:
    """Whether the latest products lower the quadratic at least half as fast as all have (Nash and Sofer, 1990).

    A search speeds up as it gets past the largest eigenvalues, and a new one would have to do that again.
    """
    latest = gains[-_LATEST:]
    return sum(latest) * len(gains) > 0.5 * sum(gains) * len(latest)


def _conjugate_to(guess: Tensor, dual: Tensor, preconditioner: LinearMap) -> LinearMap:
    def apply(residual: Tensor) -> Tensor:
        direction = preconditioner(residual)
        return direction.sub(guess, alpha=float(dual @ direction))

    return apply


def block_conjugate_gradients(
    product: LinearMap, right_sides: Tensor, preconditioner: LinearMap, max_steps: int, tolerance: float
) -> Tensor:
    """The same for all rows of `right_sides`, each of which also searches along the others' directions (O'Leary, 1980).

    The product and the preconditioner take all rows at once. The residuals are left in `right_sides`, and the search
    ends once they are within the tolerance together.
    """
    solutions, residuals = torch.zeros_like(right_sides), right_sides
    directions = preconditioner(residuals)
    initial = float(residuals.flatten() @ directions.flatten())
    for step in range(1, max_steps + 1):
        images = product(directions)
        inverse = _inverse_where_independent(directions @ images.T)
        lengths = residuals @ directions.T @ inverse
        solutions.addmm_(lengths, directions)
        residuals.addmm_(lengths, images, alpha=-1)
        if step == max_steps:
            break
        preconditioned = preconditioner(residuals)
        if not float(residuals.flatten() @ preconditioned.flatten()) > tolerance**2 * initial:
            break
        directions = preconditioned.addmm_(preconditioned @ images.T @ inverse, directions, alpha=-1)
    return solutions


def _inverse_where_independent(gram: Tensor) -> Tensor:
    """Directions turn dependent as they exhaust a small space, and products may have single precision."""
    scale = torch.where(gram.diagonal() > 0, gram.diagonal().rsqrt(), 0)
    scaling = scale[:, None] * scale
    scaled = gram * scaling
    values, vectors = torch.linalg.eigh((scaled + scaled.T) / 2)
    # The asymmetry shows the products' rounding. A curvature below it is noise, whose inverse would blow the search up.
    floor = torch.maximum(1e-6 * values[-1], torch.linalg.matrix_norm(scaled - scaled.T, 2))
    return (vectors * torch.where(values > floor, 1 / values, 0)) @ vectors.T * scaling
