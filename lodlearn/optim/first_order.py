"""Stock torch optimizers on a `LeastSquares` problem whose parameters can leave the admissible set."""

import math

import torch
from torch import Tensor

from lodlearn.optim.gauss_newton import StepReport
from lodlearn.optim.problem import LeastSquares

# Gradients per reported step: about the work of one Gauss–Newton step.
ITERATIONS = 25


def first_order_step(optimizer: torch.optim.Optimizer, problem: LeastSquares, weights: Tensor) -> StepReport:
    """Run Adam or L-BFGS for `ITERATIONS` gradients, and end on admissible parameters."""
    before, admissible = problem.loss(), weights.detach().clone()
    group = optimizer.param_groups[0]

    def closure() -> float:
        loss = problem.loss()
        if not math.isfinite(loss):
            # The line search of L-BFGS interpolates, so it needs a finite wall.
            weights.grad = torch.zeros_like(weights)
            return 10 * before
        weights.grad = problem.gradient()
        return loss

    for _ in range(1 if "max_iter" in group else ITERATIONS):
        optimizer.step(closure)
        if math.isfinite(problem.loss()):
            admissible.copy_(weights.detach())
        else:
            weights.detach().copy_(admissible)
            group["lr"] /= 2
    return StepReport(before, problem.loss(), group["lr"])
