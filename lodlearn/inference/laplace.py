"""Samples of the Laplace approximation, by perturbing the data and the prior (Papandreou and Yuille, 2010).

With H = JᵀWJ + P, the solution of H δ = JᵀW · noise + (a draw with the covariance P) has the covariance H⁻¹.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lodlearn.inference.misfit import Misfit
from lodlearn.linalg.cg import LinearMap, block_conjugate_gradients
from lodlearn.optim.prior import Prior

_TOLERANCE, _LARGEST_ROUNDING = 3e-3, 1e-2
# The prior alone gives the scale the curvature 1, so far less means that nothing was missed.
_LEAST_CURVATURE = 1e-3


@dataclass(frozen=True)
class Laplace:
    """(count, parameters) `samples`, and the `step` that the data would still take if the prior were centred here.

    That step is small beside the samples, unless the fit has stopped early or its prior was too narrow.
    The `preconditioner` of H can serve for further samples.
    """

    samples: Tensor
    step: Tensor
    preconditioner: LinearMap

    def departures(self) -> Tensor:
        """Samples whose mean square includes that of the step."""
        signs = (-1.0) ** torch.arange(len(self.samples)).to(self.step)
        return torch.addr(self.samples, signs, self.step)


@torch.no_grad()
def laplace(
    misfit: Misfit,
    prior: Prior,
    scaling: Tensor | None,
    variances: Tensor,
    count: int,
    steps: int,
    seed: int,
    centre_errors: Tensor | None = None,
    further: tuple[Tensor, Prior] | None = None,
    preconditioner: LinearMap | None = None,
) -> Laplace:
    """Under the misfit's present weights.

    Args:
        scaling: the direction that scales the whole model, if the data may leave that open.
        variances: those of the measured values. They need not be the inverse weights.
        steps: the most products per sample. Too few would leave the samples too small.
        centre_errors: (count, parameters) samples of how wrong the prior's centre is. Each stays in its sample as
            far as the data do not correct it.
        further: the gradient and the curvature of a further block of data.
        preconditioner: that of an earlier result for much the same weights.
    """
    deviations, prior = variances.sqrt(), prior if further is None else prior.tightened_by(further[1])
    # Every process draws the same from the prior, and noise of its own.
    shared, own = (_generator(seed, stream) for stream in (0, 1 + misfit.experiments.share.index))
    sides = prior.diagonal.new_empty(count + 1 + (scaling is not None), len(prior.diagonal))
    for row in sides[:count]:
        row.copy_(prior.root_product(lambda size: torch.randn(size, generator=shared).to(sides)))
        row.add_(misfit.gradient_of(torch.randn(deviations.shape, generator=own).to(deviations).mul_(deviations)))
    for row, error in zip(sides, () if centre_errors is None else centre_errors, strict=False):
        row.sub_(misfit.gradient_of(misfit.decrease(error)) + (0 if further is None else further[1].product(error)))
    sides[count] = -misfit.gradient() - (0 if further is None else further[0])
    product, preconditioner = _hessian(misfit, prior, sides[0], preconditioner)
    if scaling is not None:
        sides[-1] = product(scaling)
    solutions = block_conjugate_gradients(product, sides, preconditioner, steps, _TOLERANCE)
    if scaling is not None:
        # A faint source fixes the scale so weakly that the search would need hundreds of steps to find that mode.
        # What it has missed of `scaling` is this very mode, and conjugate to all that it has found.
        missed = scaling - solutions[-1]
        if (curvature := float(missed @ product(missed))) > _LEAST_CURVATURE:
            solutions.addr_(sides @ missed / curvature, missed)
    samples = solutions[:count] if centre_errors is None else solutions[:count] + centre_errors
    return Laplace(samples, solutions[count], preconditioner)


def predictive_variances(misfit: Misfit, samples: Tensor) -> Tensor:
    """Those of the predictions of the training data."""
    total = torch.zeros_like(misfit.experiments.values)
    for sample in samples:
        total += misfit.decrease(sample).square_()
    return total / len(samples)


def _hessian(misfit: Misfit, prior: Prior, side: Tensor, known: LinearMap | None) -> tuple[LinearMap, LinearMap]:
    """H and its preconditioner. Single precision serves a search direction in more cases than it does a sample."""
    equations = misfit.normal_equations()
    preconditioner = equations.preconditioner(prior.diagonal) if known is None else known
    trial = preconditioner(side)
    error = equations.product(trial) - misfit.gradient_of(misfit.decrease(trial))
    if float(error @ preconditioner(error)) > _LARGEST_ROUNDING**2 * float(side @ trial):
        equations = misfit.normal_equations(exact=True)

    def product(vectors: Tensor) -> Tensor:
        images = equations.product(vectors)
        for image, vector in zip(*(own.view(-1, len(side)) for own in (images, vectors)), strict=True):
            image.add_(prior.product(vector))
        return images

    return product, preconditioner


def _generator(seed: int, stream: int) -> torch.Generator:
    return torch.Generator().manual_seed(int(np.random.SeedSequence([seed, stream]).generate_state(1)[0]))
