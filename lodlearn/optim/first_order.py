"""Stock torch optimizers on a `LeastSquares` problem whose parameters can leave the admissible set."""

import math
from typing import Any

import torch

from lodlearn.optim.gauss_newton import StepReport
from lodlearn.optim.least_squares import LeastSquares, flatten

# Gradients per reported step: about the work of one Gauss–Newton step.
ITERATIONS = 25


def first_order_step(optimizer: torch.optim.Optimizer, problem: LeastSquares, wrapper: Any) -> StepReport:
    """Run Adam or L-BFGS for `ITERATIONS` gradients, and end on admissible parameters.

    Only the first iteration goes through the optimizer's `wrapper`, which therefore counts one step.
    """
    group, before = optimizer.param_groups[0], problem.loss()
    parameters = group["params"]
    admissible, sizes = flatten(parameters).detach(), [len(parameter) for parameter in parameters]

    def closure() -> float:
        loss = problem.loss()
        gradient = problem.gradient() if math.isfinite(loss) else torch.zeros_like(admissible)
        for parameter, part in zip(parameters, gradient.split(sizes), strict=True):
            parameter.grad = part
        # The line search of L-BFGS interpolates, so it needs a finite wall.
        return loss if math.isfinite(loss) else 10 * before

    for iteration in range(1 if "max_iter" in group else ITERATIONS):
        (optimizer if iteration else wrapper).step(closure)
        if math.isfinite(problem.loss()):
            admissible.copy_(flatten(parameters).detach())
        else:
            for parameter, part in zip(parameters, admissible.split(sizes), strict=True):
                parameter.detach().copy_(part)
            group["lr"] /= 2
    return StepReport(before, problem.loss(), group["lr"])
