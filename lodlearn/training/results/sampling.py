"""The Laplace approximation at the end of a fit, and its prior."""

from dataclasses import replace

import torch
from torch import Tensor

from lodlearn.inference.equations import term_priors
from lodlearn.inference.laplace import Laplace, laplace
from lodlearn.inference.priors import combined_prior
from lodlearn.inference.weights.noise import Noise
from lodlearn.nn.parametrization import Learned
from lodlearn.optim.least_squares import flatten
from lodlearn.optim.prior import Prior
from lodlearn.training.planning.effort import sample_count
from lodlearn.training.preparing.fine_tuning import inherited_errors
from lodlearn.training.stepping.fitting import Fitting
from lodlearn.training.stepping.records import port_weights

# Priors that are narrow only to protect the nodal values would understate the doubt. Readings have no roughness.
_RESTRAINED_ROUGHNESS, _READINGS_ROUGHNESS = 0.4, 1.0
_LEAST_ABSOLUTE = 0.1


def final_spread(fitting: Fitting) -> Noise:
    """Relative noise vanishes where a field crosses zero.

    No model is as exact as a given noise would claim there, and a few steps cannot cope with such weights.
    """
    spread, weighting = fitting.assessment.spread, fitting.setup.weighting
    is_field = fitting.setup.experiments.readings is None
    if is_field and weighting.stated is None and (weighting.noise_is_given or fitting.problem.effort.is_quick):
        return replace(spread, absolute=max(spread.absolute, _LEAST_ABSOLUTE * spread.relative))
    return spread


def final_weights(fitting: Fitting, mask: Tensor) -> Tensor:
    trust, spread = fitting.assessment.trust, final_spread(fitting)
    return fitting.setup.weighting.weights(fitting.problem.predictions(), mask, trust, spread)


def laplace_of(
    fitting: Fitting,
    mask: Tensor,
    widening: float = 1.0,
    of_ports: float = 1.0,
    rough: int | None = None,
    like: Laplace | None = None,
) -> Laplace:
    """From the values in `mask` and any loads at ports, with their variances times `widening` and `of_ports`.

    Args:
        rough: a limit on both the number of samples and the products for each.
        like: an earlier result, whose preconditioner then serves again.
    """
    setup, problem = fitting.setup, fitting.problem
    problem.misfit.reweight(final_weights(fitting, mask))
    variances = widening * setup.weighting.variance(final_spread(fitting), problem.predictions())
    count, steps = sample_count(setup.recipe, problem.effort), problem.effort.sample_steps
    count, steps, ports, further = min(count, rough or count), min(steps, rough or steps), problem.ports, None
    if ports is not None and fitting.assessment.ports is not None:
        ports.weights = port_weights(setup, problem, fitting.assessment, ports.loads.measured)
        point = flatten(problem.misfit.parameters).detach()
        further = ports.gradient(point), ports.curvature(point, of_ports * fitting.assessment.ports.variances)
    inherited = None if setup.start is None else inherited_errors(setup.start, problem.equation, count)
    prior, scaling = posterior_prior(fitting)
    search, known = (count, steps, setup.recipe.seed), None if like is None else like.preconditioner
    return laplace(problem.misfit, prior, scaling, variances, *search, inherited, further, known)


def posterior_prior(fitting: Fitting) -> tuple[Prior, Tensor | None]:
    """With the penalties, and with the direction that scales the whole model if the data may leave that open."""
    problem, stiffness, scaling = fitting.problem, fitting.problem.stiffness, None
    form, others = stiffness.parametrization, term_priors(problem.equation, problem.stage.terms)
    own = Prior.standard(stiffness.weights) if form.field is not None or form.num_edges is None else _of_edges(fitting)
    # As in the fit, the data alone decide on the scale. A random field has a weight of its own for that.
    if form.field is not None:
        prior = Prior.joined(own, *others)
    elif all(part.has_units and part.parametrization.field is None for part in problem.equation.learned):
        scaling = torch.cat([_scaling_of(part) for part in problem.equation.learned])
        prior = Prior.joined(own, *others).free_along(scaling)
    else:
        prior = Prior.joined(own.free_along(_scaling_of(stiffness)), *others)
    for penalty in problem.penalties:
        prior = prior.tightened_by(penalty.curvature(flatten(problem.misfit.parameters).detach()))
    return prior, scaling


def _scaling_of(part: Learned) -> Tensor:
    """The change of the weights that adds each coefficient to itself."""
    return (part.coefficients() / part.parametrization.slopes(part.weights)).detach()


def _of_edges(fitting: Fitting) -> Prior:
    setup, state, stage, stiffness = fitting.setup, fitting.state, fitting.problem.stage, fitting.problem.stiffness
    form = stiffness.parametrization
    if stage.logarithmic:
        local, roughness, corrections = stiffness.coefficients().detach(), stage.width, form.scale.new_zeros(())
    else:
        local, corrections = form.centre, form.scale[: form.num_edges]
        roughness = 0.0 if stage.centre is None else state.stages[stage.centre].stage.width
    if not setup.experiments.shows_nodes:
        roughness = max(roughness, _RESTRAINED_ROUGHNESS if setup.experiments.readings is None else _READINGS_ROUGHNESS)
    return combined_prior(stiffness, local, roughness, corrections)
