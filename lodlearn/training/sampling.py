"""The Laplace approximation at the end of a fit: its prior, and how much work goes into it."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lodlearn.inference.joint_prior import Gaussian, capacity_gaussian, edge_prior
from lodlearn.inference.laplace import Laplace, laplace
from lodlearn.inference.noise import Noise
from lodlearn.nn.dynamics import CAPACITY_WIDTH, LearnedWaves
from lodlearn.training.budget import has_costly_products
from lodlearn.training.fitting import Fitting
from lodlearn.training.recipe import AUTO

_USUAL_SAMPLES, _FEWEST_SAMPLES, _SAMPLE_BYTES = 24, 16, 30e6
# The sampling gets a share of the fit's own products, as what makes one slow makes the other slow. The share and the
# fewest steps are smaller where products are costly.
_AMPLE, _SPARING, _MOST_STEPS = (0.4, 10), (0.2, 5), 40
# Priors that are narrow only to protect the nodal values would understate the doubt. Readings have no roughness.
_RESTRAINED_ROUGHNESS, _READINGS_ROUGHNESS = 0.4, 1.0
_MANY_READINGS, _LEAST_ABSOLUTE = 3000, 0.1


def has_many_readings(fitting: Fitting) -> bool:
    """Whether listed readings are too many for an exact preconditioner, so that each sample takes many products."""
    return fitting.setup.experiments.readings is not None and fitting.setup.experiments.values.numel() > _MANY_READINGS


def final_spread(fitting: Fitting) -> Noise:
    """Relative noise vanishes where a field crosses zero.

    No model is as exact as a given noise would claim there, and a few steps cannot cope with such weights.
    """
    spread, weighting = fitting.assessment.spread, fitting.setup.weighting
    is_field = fitting.setup.experiments.readings is None
    if is_field and weighting.stated is None and (weighting.noise_is_given or _is_costly(fitting)):
        return replace(spread, absolute=max(spread.absolute, _LEAST_ABSOLUTE * spread.relative))
    return spread


def final_weights(fitting: Fitting, mask: Tensor) -> Tensor:
    trust, spread = fitting.assessment.trust, final_spread(fitting)
    return fitting.setup.weighting.weights(fitting.problem.predictions(), mask, trust, spread)


def laplace_of(fitting: Fitting, mask: Tensor, widening: float = 1.0) -> Laplace:
    """From the values in `mask`, with the variance of their noise times `widening`."""
    setup, problem = fitting.setup, fitting.problem
    problem.misfit.reweight(final_weights(fitting, mask))
    variances = widening * setup.weighting.variance(final_spread(fitting), problem.predictions())
    return laplace(problem.misfit, *_prior(fitting), variances, *_effort(fitting), setup.recipe.seed)


def _is_costly(fitting: Fitting) -> bool:
    if fitting.setup.experiments.readings is not None:
        return has_many_readings(fitting)
    return has_costly_products(fitting.setup.data, fitting.problem.stage.ell)


def _effort(fitting: Fitting) -> tuple[int, int]:
    """The number of samples, and the most products for each."""
    entries, wanted = len(fitting.problem.stiffness.weights), fitting.setup.recipe.posterior_samples
    is_costly = _is_costly(fitting)
    share, fewest_steps = _SPARING if is_costly else _AMPLE
    products = share * sum(record.cg_steps or 0 for record in fitting.state.history)
    affordable = min(_SAMPLE_BYTES / (2 * entries), products / 10 if is_costly else _USUAL_SAMPLES)
    count = min(max(int(affordable), _FEWEST_SAMPLES), _USUAL_SAMPLES)
    return count if wanted == AUTO else int(wanted), int(np.clip(products / count, fewest_steps, _MOST_STEPS))


def _prior(fitting: Fitting) -> tuple[Gaussian, Tensor | None]:
    """With the direction that scales the whole model. As in the fit, the data alone decide on that."""
    problem, dynamics = fitting.problem, fitting.problem.misfit.dynamics
    form, weights = problem.stiffness.parametrization, problem.stiffness.weights.detach()
    if form.field is not None:
        return Gaussian.standard(weights), None
    prior = Gaussian.standard(weights) if form.num_edges is None else _edge_prior(fitting)
    scaling = form.coefficients(weights) / form.slopes(weights)
    if isinstance(dynamics, LearnedWaves):
        return prior.free_along(scaling).followed_by(Gaussian.standard(dynamics.weights.detach())), None
    if dynamics is not None:
        assert problem.stage.terms is not None and problem.stage.terms.roughness is not None
        own = torch.full_like(dynamics.weights.detach(), 1 / CAPACITY_WIDTH)
        prior = prior.followed_by(capacity_gaussian(problem.stiffness.pattern, own, problem.stage.terms.roughness))
        scaling = torch.cat([scaling, own])
    return prior.free_along(scaling), scaling


def _edge_prior(fitting: Fitting) -> Gaussian:
    setup, state, stage, stiffness = fitting.setup, fitting.state, fitting.problem.stage, fitting.problem.stiffness
    form = stiffness.parametrization
    if stage.logarithmic:
        local, roughness, corrections = form.coefficients(stiffness.weights), stage.width, form.scale.new_zeros(())
    else:
        local, corrections = form.centre, form.scale[: form.num_edges]
        roughness = 0.0 if stage.centre is None else state.stages[stage.centre].stage.width
    if not setup.experiments.shows_nodes:
        roughness = max(roughness, _RESTRAINED_ROUGHNESS if setup.experiments.readings is None else _READINGS_ROUGHNESS)
    return edge_prior(stiffness, local, roughness, corrections)
