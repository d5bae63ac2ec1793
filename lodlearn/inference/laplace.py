"""Samples of the Laplace approximation, by perturbing the data and the prior (Papandreou and Yuille, 2010).

With H = JᵀWJ + P, the solution of H δ = JᵀW · noise + (a draw with the covariance P) has the covariance H⁻¹.
"""

import numpy as np
import torch
from torch import Tensor

from lodlearn.inference.joint_prior import Gaussian
from lodlearn.inference.misfit import Misfit
from lodlearn.linalg.cg import block_conjugate_gradients

_TOLERANCE = 3e-3


@torch.no_grad()
def laplace_samples(misfit: Misfit, prior: Gaussian, variances: Tensor, count: int, steps: int, seed: int) -> Tensor:
    """(count, parameters) changes of the parameters, under the misfit's present weights.

    Args:
        variances: those of the measured values. They need not be the inverse weights.
        steps: the most products per sample. Too few would leave the samples too small.
    """
    # Every process draws the same from the prior, and noise of its own.
    shared, own = (_generator(seed, stream) for stream in (0, 1 + misfit.experiments.share.index))
    deviations = variances.sqrt()
    right_sides = prior.diagonal.new_empty(count, len(prior.diagonal))
    for row in right_sides:
        row.copy_(prior.draw(lambda size: torch.randn(size, generator=shared).to(right_sides)))
        row.add_(misfit.gradient_of(torch.randn(deviations.shape, generator=own).to(deviations).mul_(deviations)))
    equations = misfit.normal_equations()
    return block_conjugate_gradients(
        lambda vector: equations.product(vector).add_(prior.product(vector)),
        right_sides,
        equations.preconditioner(prior.diagonal),
        steps,
        _TOLERANCE,
    )


def predictive_variances(misfit: Misfit, samples: Tensor) -> Tensor:
    """Those of the predictions of the training data."""
    return sum(
        (misfit.decrease(sample).square_() for sample in samples[1:]), misfit.decrease(samples[0]).square_()
    ) / len(samples)


def _generator(seed: int, stream: int) -> torch.Generator:
    return torch.Generator().manual_seed(int(np.random.SeedSequence([seed, stream]).generate_state(1)[0]))
