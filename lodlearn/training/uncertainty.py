"""The posterior of a finished fit, in the user's units, and how it fares on the held-out values."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lodlearn.inference.discrepancy import observed_variation, variance_components
from lodlearn.inference.joint_prior import Gaussian, capacity_gaussian, edge_prior
from lodlearn.inference.laplace import laplace_samples, predictive_variances
from lodlearn.inference.noise import Noise
from lodlearn.inference.priors import node_sums
from lodlearn.model.posterior import Posterior
from lodlearn.nn.dynamics import CAPACITY_WIDTH, LearnedCapacity, LearnedWaves
from lodlearn.training.fitting import Fitting
from lodlearn.training.recipe import AUTO

USUAL_SAMPLES, _FEWEST_SAMPLES, _SAMPLE_BYTES = 24, 16, 30e6
# The sampling gets this share of the fit's own products, as what makes one slow makes the other slow.
_EFFORT, _FEWEST_STEPS, _MOST_STEPS = 0.4, 10, 40
# The variance of the fitted values only corrects other figures, for which a few samples do.
_FEW_SAMPLES, _LARGEST_LEVERAGE = 8, 0.9
# Priors that are narrow only to protect the nodal values would understate the doubt, as would none for readings.
_RESTRAINED_ROUGHNESS, _READINGS_ROUGHNESS = 0.4, 1.0
# See `Posterior.load_detail`. Residuals hardly show it, as a fit adapts to the loads that it has seen.
_LOAD_DETAIL = 0.05


@dataclass(frozen=True)
class Check:
    """For held-out values: the errors of the trial that had not seen them, and the deviations stated for these.

    Both include the noise, and are relative to the field, or for listed readings to each one.
    """

    errors: np.ndarray
    stated: np.ndarray


@dataclass(frozen=True)
class Uncertainty:
    """`unrepresented` is the share of the variance on the training data that the posterior's `detail` accounts for."""

    posterior: Posterior
    check: Check | None
    unrepresented: float = 0.0


@torch.no_grad()
def uncertainty_of(fitting: Fitting) -> Uncertainty | None:
    """None for a recipe without a prior or without samples. In a distributed run, every process has to call this."""
    setup = fitting.setup
    if not (fitting.problem.finished and setup.recipe.prior and setup.recipe.posterior_samples):
        return None
    samples = _samples(fitting, setup.experiments.measured)
    posterior = Posterior(**_of_stiffness(fitting, samples), **_of_dynamics(fitting, samples))
    return (_for_fields if setup.experiments.readings is None else _for_readings)(fitting, posterior, samples)


def _for_fields(fitting: Fitting, posterior: Posterior, samples: Tensor) -> Uncertainty:
    setup, problem, assessment = fitting.setup, fitting.problem, fitting.assessment
    experiments, weighting, predictions = setup.experiments, setup.weighting, problem.predictions()
    fitted = predictive_variances(problem.misfit, samples[:_FEW_SAMPLES])
    # The fit has taken up the rest of each value's error.
    left = 1 - (fitted * _weights(fitting, experiments.measured)).clamp_(max=_LARGEST_LEVERAGE)
    zero = assessment.noise.zero if setup.data.is_steady else 0.0
    parts = [
        torch.ones_like(predictions),
        weighting.variance(Noise(0.0, 1.0, zero), predictions),
        observed_variation(problem.stiffness.pattern, problem.misfit.solution()),
    ]
    squares, trusted = (
        (predictions - experiments.values).square_() / left,
        experiments.measured & (assessment.trust > 0.1),
    )
    absolute, relative, detail = np.sqrt(variance_components(experiments, squares, parts, trusted)).tolist()
    noise = assessment.noise if weighting.noise_is_given else Noise(absolute, relative, zero)

    means = (predictions * trusted).sum(dim=0) / trusted.sum(dim=0).clamp(min=1)
    spread = experiments.sum((predictions - means).square_() * trusted)
    of_samples, of_detail = experiments.sum(fitted * trusted), detail**2 * experiments.sum(parts[2] * trusted)
    share = of_detail / (of_samples + of_detail or 1.0)
    posterior = replace(
        posterior,
        detail=detail,
        load_detail=_LOAD_DETAIL,
        noise=_in_user_units(fitting, noise),
        usual_error=((of_samples + of_detail) / (spread or 1.0)) ** 0.5,
    )
    unseen = _held_out_predictions(fitting)
    if unseen is None:
        return Uncertainty(posterior, None, share)
    stated = experiments.probe(fitted / left + detail**2 * parts[2] + weighting.variance(noise, predictions)) ** 0.5
    size = float(np.sqrt(np.mean(experiments.probe_values**2))) or 1.0
    return Uncertainty(posterior, Check((unseen - experiments.probe_values) / size, stated / size), share)


def _for_readings(fitting: Fitting, posterior: Posterior, samples: Tensor) -> Uncertainty:
    experiments, misfit, noise = fitting.setup.experiments, fitting.problem.misfit, fitting.assessment.noise
    predictions, unseen = fitting.problem.predictions(), _held_out_predictions(fitting)
    sizes = torch.maximum(experiments.values.abs(), predictions.abs()).clamp(min=1e-300)
    usual = float((predictive_variances(misfit, samples).sqrt() / sizes).median())
    posterior = replace(posterior, noise=_in_user_units(fitting, noise), usual_error=usual)
    if unseen is None:
        return Uncertainty(posterior, None)
    # A reading can be all that the fit knows of its surroundings, so only a posterior without it will do.
    of_model = predictive_variances(misfit, _samples(fitting, experiments.fitted))
    tensors = of_model, fitting.setup.weighting.variance(noise, predictions), sizes, experiments.values
    own, of_noise, scales, values = (each[experiments.scored].cpu().numpy() for each in tensors)
    usual = float(np.median(np.sqrt(own) / scales))
    check = Check((unseen - values) / scales, np.sqrt(own + of_noise) / scales)
    return Uncertainty(replace(posterior, usual_error=usual), check)


def _held_out_predictions(fitting: Fitting) -> np.ndarray | None:
    trial = fitting.problem.chosen
    predictions = None if trial is None or trial.held_out is None else trial.held_out.predictions
    return None if predictions is None else predictions.numpy()


def _in_user_units(fitting: Fitting, noise: Noise) -> tuple[float, float, float]:
    experiments, units = fitting.setup.experiments, fitting.setup.experiments.units
    if fitting.setup.weighting.stated is not None:
        variances = fitting.setup.weighting.stated * experiments.measured
        noise = Noise((experiments.sum(variances) / experiments.sum(experiments.measured)) ** 0.5)
    return noise.absolute * units.field, noise.relative, units.offset + noise.zero * units.field


def _weights(fitting: Fitting, mask: Tensor) -> Tensor:
    assessment = fitting.assessment
    return fitting.setup.weighting.weights(fitting.problem.predictions(), mask, assessment.trust, assessment.spread)


def _samples(fitting: Fitting, mask: Tensor) -> Tensor:
    setup, problem = fitting.setup, fitting.problem
    affordable = max(_FEWEST_SAMPLES, int(_SAMPLE_BYTES / (2 * len(problem.stiffness.weights))))
    wanted = setup.recipe.posterior_samples
    count = min(USUAL_SAMPLES, affordable) if wanted == AUTO else int(wanted)
    products = sum(record.cg_steps or 0 for record in fitting.state.history)
    steps = int(np.clip(_EFFORT * products / min(count, USUAL_SAMPLES), _FEWEST_STEPS, _MOST_STEPS))
    problem.misfit.reweight(_weights(fitting, mask))
    variances = setup.weighting.variance(fitting.assessment.spread, problem.predictions())
    return laplace_samples(problem.misfit, _prior(fitting), variances, count, steps, setup.recipe.seed)


def _prior(fitting: Fitting) -> Gaussian:
    problem = fitting.problem
    form, weights, dynamics = (
        problem.stiffness.parametrization,
        problem.stiffness.weights.detach(),
        problem.misfit.dynamics,
    )
    if form.field is not None:
        return Gaussian.standard(weights)
    prior = Gaussian.standard(weights) if form.num_edges is None else _edge_prior(fitting)
    scaling = form.coefficients(weights) / form.slopes(weights)
    if isinstance(dynamics, LearnedWaves):
        return prior.free_along(scaling).followed_by(Gaussian.standard(dynamics.weights.detach()))
    if dynamics is not None:
        assert problem.stage.terms is not None and problem.stage.terms.roughness is not None
        own = torch.full_like(dynamics.weights.detach(), 1 / CAPACITY_WIDTH)
        prior = prior.followed_by(capacity_gaussian(problem.stiffness.pattern, own, problem.stage.terms.roughness))
        scaling = torch.cat([scaling, own])
    # As in the fit, the scale is the data's alone.
    return prior.free_along(scaling)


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


def _of_stiffness(fitting: Fitting, samples: Tensor) -> dict[str, Any]:
    stiffness, pattern = fitting.problem.stiffness, fitting.problem.stiffness.pattern
    form, count = stiffness.parametrization, pattern.num_edges
    slopes = form.slopes(stiffness.weights)
    changes = samples.new_empty(len(samples), len(slopes), dtype=torch.float32)
    unit = float(slopes.abs().max())
    for change, sample in zip(changes, samples, strict=True):
        own = slopes / unit * form.spread(sample[: len(stiffness.weights)])
        if form.num_edges is None:
            own = torch.cat([-own[:count], own[count:] + node_sums(stiffness, own[:count])[: pattern.num_free]])
        change.copy_(own)
    sizes = changes.abs().amax(dim=0)
    kept = sizes.nonzero()[:, 0]
    return {
        "ends": pattern.nodes[np.stack([pattern.rows, pattern.columns])[:, kept.cpu().numpy()]].astype(np.int32),
        "sizes": sizes[kept].double().cpu().numpy() * unit * fitting.setup.experiments.units.stiffness,
        "conductances": (changes[:, kept] / sizes[kept]).half().cpu().numpy(),
    }


def _of_dynamics(fitting: Fitting, samples: Tensor) -> dict[str, Any]:
    dynamics, pattern = fitting.problem.misfit.dynamics, fitting.problem.stiffness.pattern
    own = samples[:, len(fitting.problem.stiffness.weights) :]
    if isinstance(dynamics, LearnedCapacity):
        capacities = np.zeros((len(samples), pattern.grid.num_nodes), np.float16)
        capacities[:, pattern.solved_nodes] = (CAPACITY_WIDTH * own).cpu().numpy()
        return {"capacities": capacities}
    return {} if dynamics is None else {"waves": (own * dynamics.widths).cpu().numpy()}
