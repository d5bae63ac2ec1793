"""The posterior of a finished fit, in the user's units, and how it fares on the held-out values."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lodlearn.inference.discrepancy import direct_share, observed_variation, variance_components
from lodlearn.inference.equations import sampled_dynamics
from lodlearn.inference.forms import node_sums
from lodlearn.inference.laplace import Laplace, predictive_variances
from lodlearn.inference.own_terms import OwnTerms
from lodlearn.inference.weights.noise import Noise
from lodlearn.inference.weights.port_weighting import BORROWED_VALUES
from lodlearn.model.posterior import Posterior
from lodlearn.training.results.sampling import final_weights, laplace_of
from lodlearn.training.stepping.fitting import Fitting

# The variance of the fitted values only corrects other figures, for which a few samples do.
_FEW_SAMPLES, _LARGEST_LEVERAGE = 8, 0.9
_LARGEST_COHERENCE = 0.9
# See `Posterior.load_detail`. Residuals hardly show it, as a fit adapts to the loads that it has seen.
_LOAD_DETAIL = 0.06


@dataclass(frozen=True)
class Check:
    """For held-out values: the errors of the trial that had not seen them, and the deviations stated for these.

    Both include the noise, and are relative to the field, or for listed readings to the series of each.
    """

    errors: np.ndarray
    stated: np.ndarray


@dataclass(frozen=True)
class Uncertainty:
    """A posterior and what is known of its quality.

    Attributes:
        unrepresented: the share of the variance on the training data that the posterior's `detail` accounts for.
        coherence: the correlation of neighbouring residuals.
        weight_deviations: those of the weights of each learned part.
        direct: the `direct_share` of the sources in what fixes the scale.
    """

    posterior: Posterior
    check: Check | None
    weight_deviations: tuple[Tensor, ...]
    unrepresented: float = 0.0
    coherence: float = 0.0
    direct: float = 0.0


@torch.no_grad()
def uncertainty_of(fitting: Fitting, own: OwnTerms) -> Uncertainty | None:
    """None for a recipe without a prior or without samples. In a distributed run, every process has to call this."""
    setup = fitting.setup
    if not (fitting.problem.finished and setup.recipe.prior and setup.recipe.posterior_samples):
        return None
    return (_for_fields if setup.experiments.readings is None else _for_readings)(fitting, own)


def _for_fields(fitting: Fitting, own: OwnTerms) -> Uncertainty:
    experiments, weighting = fitting.setup.experiments, fitting.setup.weighting
    predictions, weights = fitting.problem.predictions(), final_weights(fitting, experiments.measured)
    trusted = experiments.measured & (fitting.assessment.trust > 0.1)
    squares = (predictions - experiments.values).square_()
    coherence = weighting.coherence(predictions, weights)
    # Errors that neighbours share do not average out.
    widening = 1 / (1 - min(max(coherence, 0.0), _LARGEST_COHERENCE))
    of_fields = widening * _share_of_noise(fitting, squares, trusted)
    of_ports = _widening_of_ports(fitting, of_fields)
    found = laplace_of(fitting, experiments.measured, of_fields, of_ports)
    of_samples = predictive_variances(fitting.problem.misfit, found.samples[:_FEW_SAMPLES])
    # The fit has taken up the rest of each value's error.
    left = 1 - (of_samples * weights / widening).clamp_(max=_LARGEST_LEVERAGE)
    noise, detail, of_detail = _noise_and_detail(fitting, squares / left, trusted)

    means = (predictions * trusted).sum(dim=0) / trusted.sum(dim=0).clamp(min=1)
    spread = experiments.sum((predictions - means).square_() * trusted) or 1.0
    error = experiments.sum((of_samples + of_detail) * trusted)
    posterior = _posterior(fitting, own, found, noise, (error / spread) ** 0.5)
    unseen, check = _held_out_predictions(fitting), None
    if unseen is not None:
        stated = experiments.probe(of_samples / left + of_detail + weighting.variance(noise, predictions)) ** 0.5
        size = float(np.sqrt(np.mean(experiments.probe_values**2))) or 1.0
        check = Check((unseen - experiments.probe_values) / size, stated / size)
    posterior = replace(posterior, detail=detail, load_detail=_LOAD_DETAIL, port_noise=_port_noise(fitting, of_ports))
    unrepresented = experiments.sum(of_detail * trusted) / (error or 1.0)
    of_loads = 0.0 if fitting.problem.ports is None else fitting.problem.ports.along_scaling()[1]
    direct = direct_share(fitting.setup.patterns.neighbour_means, fitting.problem.misfit, weights, of_loads)
    return Uncertainty(posterior, check, _deviations(fitting, found), unrepresented, coherence, direct)


def _share_of_noise(fitting: Fitting, squares: Tensor, mask: Tensor) -> float:
    """Of a variance that was estimated from held-out values, and so includes the model's own error there.

    At the leverage h, held-out residuals have 1 / (1 − h) times the variance of the noise, and fitted ones 1 − h times.
    """
    weighting, total = fitting.setup.weighting, fitting.setup.experiments.sum
    standardised = squares / weighting.variance(fitting.assessment.spread, fitting.problem.predictions())
    return 1.0 if weighting.noise_is_given else min(1.0, total(standardised * mask) / total(mask)) ** 0.5


def _widening_of_ports(fitting: Fitting, of_fields: float) -> float:
    """The factor on a variance that was estimated from fitted loads, which lack what the fit has taken up."""
    ports, experiments = fitting.problem.ports, fitting.setup.experiments
    if ports is None or ports.loads.variances is not None:
        return 1.0
    samples, jacobian = (
        laplace_of(fitting, experiments.measured, of_fields, rough=_FEW_SAMPLES).samples,
        ports.jacobian(),
    )
    leverage = float(np.mean([experiments.sum(ports.weights * jacobian.product(own).square()) for own in samples]))
    count = experiments.sum(ports.loads.measured)
    return (count + BORROWED_VALUES) / (max(count - leverage, 0) + BORROWED_VALUES)


def _port_noise(fitting: Fitting, widening: float) -> tuple[float, float, float]:
    """That of a new measurement, in the user's units."""
    if fitting.assessment.ports is None:
        return 0.0, 0.0, 0.0
    noise, units = fitting.assessment.ports.noise.times(widening**0.5), fitting.setup.experiments.units
    return noise.absolute * units.field * units.stiffness, noise.relative, noise.zero * units.field * units.stiffness


def _noise_and_detail(fitting: Fitting, squares: Tensor, mask: Tensor) -> tuple[Noise, float, Tensor]:
    """Splits these squared errors. The last result is the detail's variance at each value."""
    setup, solution, estimate = fitting.setup, fitting.problem.misfit.solution(), fitting.assessment.noise
    zero = estimate.zero * setup.data.is_steady
    variation = observed_variation(setup.patterns.neighbour_means, solution)
    parts = [torch.ones_like(squares), setup.weighting.variance(Noise(0.0, 1.0, zero), solution.predictions), variation]
    factors, errors = variance_components(setup.experiments, squares, parts, mask)
    # Chance alone would find some detail, and that can outweigh the whole error of a model from many experiments.
    absolute, relative, detail = np.sqrt(np.maximum(factors - errors * [0, 0, 1], 0)).tolist()
    noise = estimate if setup.weighting.noise_is_given else Noise(absolute, relative, zero)
    return noise, detail, detail**2 * variation


def _for_readings(fitting: Fitting, own: OwnTerms) -> Uncertainty:
    experiments, misfit, noise = fitting.setup.experiments, fitting.problem.misfit, fitting.assessment.noise
    predictions, unseen, readings = fitting.problem.predictions(), _held_out_predictions(fitting), experiments.readings
    assert readings is not None
    coherence = fitting.setup.weighting.coherence(predictions, final_weights(fitting, experiments.measured))
    found = laplace_of(fitting, experiments.measured)
    sizes = readings.series_squares(experiments.values, predictions).sqrt_().clamp_(min=1e-300)
    if unseen is None:
        usual = float((predictive_variances(misfit, found.departures()).sqrt() / sizes).median())
        posterior = _posterior(fitting, own, found, noise, usual)
        return Uncertainty(posterior, None, _deviations(fitting, found), coherence=coherence)
    # A reading can be all that the fit knows of its surroundings, so the check needs samples without it.
    of_model = predictive_variances(misfit, laplace_of(fitting, experiments.fitted, like=found).samples)
    tensors = of_model, fitting.setup.weighting.variance(noise, predictions), sizes, experiments.values
    variances, of_noise, scales, values = (each[experiments.scored].cpu().numpy() for each in tensors)
    check = Check((unseen - values) / scales, np.sqrt(variances + of_noise) / scales)
    posterior = _posterior(fitting, own, found, noise, float(np.median(np.sqrt(variances) / scales)))
    return Uncertainty(posterior, check, _deviations(fitting, found), coherence=coherence)


def _deviations(fitting: Fitting, found: Laplace) -> tuple[Tensor, ...]:
    spread = torch.linalg.vector_norm(found.samples, dim=0) / len(found.samples) ** 0.5
    return fitting.problem.equation.split(torch.hypot(spread, found.step))


def _posterior(fitting: Fitting, own: OwnTerms, found: Laplace, noise: Noise, usual_error: float) -> Posterior:
    samples, unit = found.departures(), fitting.setup.experiments.units.stiffness
    arrays = _of_stiffness(fitting, own, samples) | sampled_dynamics(fitting.problem.equation, samples, unit)
    earlier = None if fitting.setup.start is None else fitting.setup.start.posterior
    arrays |= {"terms": own.table_changes(samples), "extends": None if earlier is None else earlier.fingerprint()}
    return Posterior(**arrays, noise=_in_user_units(fitting, noise), usual_error=usual_error)


def _held_out_predictions(fitting: Fitting) -> np.ndarray | None:
    trial = fitting.problem.chosen
    predictions = None if trial is None or trial.held_out is None else trial.held_out.predictions
    return None if predictions is None else predictions.numpy()


def _in_user_units(fitting: Fitting, noise: Noise) -> tuple[float, float, float]:
    experiments, weighting, units = fitting.setup.experiments, fitting.setup.weighting, fitting.setup.experiments.units
    has_series = experiments.readings is not None and experiments.readings.has_frames
    if has_series or weighting.stated is not None:
        # A new reading has no stated deviation and no series, so it gets the law that comes closest to these.
        variances = weighting.variance(noise, experiments.values) if weighting.stated is None else weighting.stated
        sizes = experiments.values if has_series else experiments.sizes(experiments.values)
        parts = [torch.ones_like(variances), sizes.square()]
        noise = Noise(*np.sqrt(variance_components(experiments, variances, parts, experiments.measured)[0]).tolist())
    return noise.absolute * units.field, noise.relative, units.offset + noise.zero * units.field


def _of_stiffness(fitting: Fitting, own: OwnTerms, samples: Tensor) -> dict[str, Any]:
    """With the steady part of the user's terms, which a model keeps in its matrix."""
    stiffness, pattern = fitting.problem.stiffness, fitting.problem.stiffness.pattern
    form, count = stiffness.parametrization, pattern.num_edges
    slopes = form.slopes(stiffness.weights)
    changes = samples.new_zeros(len(samples), len(pattern), dtype=torch.float32)
    unit = float(slopes.abs().max())

    def in_edge_form(entries: Tensor) -> Tensor:
        sums = entries[count:] + node_sums(stiffness, entries[:count])[: pattern.num_free]
        return torch.cat([-entries[:count], sums * (not pattern.grid.floating)])

    for change, sample in zip(changes, samples, strict=True):
        of_weights = slopes / unit * form.spread(sample[: len(stiffness.weights)])
        if form.basis is not None:
            change[:count] = -form.basis.entries(of_weights[: form.num_edges])[:count]
            change[count:][: form.num_reactions] = of_weights[form.num_edges :]
        else:
            change[: len(slopes)] = in_edge_form(of_weights) if form.num_edges is None else of_weights
        if own.terms:
            change.add_(in_edge_form(own.steady_change(sample) / unit))
    sizes = changes.abs().amax(dim=0)
    kept = sizes.nonzero()[:, 0]
    # In half precision, the rounding of a solid's entries would resist a rotation.
    shares = (changes[:, kept] / sizes[kept]).to(torch.float32 if pattern.grid.is_solid else torch.float16)
    return {
        "ends": pattern.ends(kept.cpu().numpy()).astype(np.int32),
        "sizes": sizes[kept].double().cpu().numpy() * unit * fitting.setup.experiments.units.stiffness,
        "conductances": shares.cpu().numpy(),
    }
