"""The minimisation that a stage stands for, rebuilt from the setup and the state alone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from lodlearn.errors import InputError
from lodlearn.inference.bulk import bulk_loads
from lodlearn.inference.equations import equation_about, term_priors
from lodlearn.inference.forms import Centre, coefficients_of, correlated_form, log_form, resized, signed_form
from lodlearn.inference.misfit import Misfit, Preconditioning
from lodlearn.inference.penalties import EntryPenalty, own_penalty, reference_pull
from lodlearn.inference.port_misfit import PortMisfit
from lodlearn.inference.preconditioning import ByTiles
from lodlearn.inference.priors import smoothness_prior
from lodlearn.inference.reading_preconditioning import InDataSpace
from lodlearn.nn.parametrization import Parametrization
from lodlearn.nn.random_field import Covariance
from lodlearn.nn.stiffness import SparseStiffness, checked_matrix
from lodlearn.nn.terms import Equation
from lodlearn.optim.first_order import ITERATIONS
from lodlearn.optim.gauss_newton import LogarithmicGaussNewton
from lodlearn.optim.least_squares import LeastSquares, Penalized, Penalty
from lodlearn.optim.prior import Prior
from lodlearn.training.planning.effort import Effort
from lodlearn.training.planning.stages import Stage
from lodlearn.training.preparing.fine_tuning import change_covariance
from lodlearn.training.preparing.setup import Setup
from lodlearn.training.recipe import Recipe
from lodlearn.training.stepping.state import FitState, StageRecord

# The final matrix stays above this multiple of its prior's centre. Signed corrections can otherwise cancel the
# stiffness of a mode that no experiment excites, and a new source would blow that mode up.
_MARGIN = 2e-3
# A solid has many couplings for each entry of S. Together they soften a mode at little cost to the prior, and a long
# stage uses such modes to fit the noise.
_MARGIN_OF_COUPLINGS = 0.1
# A search that keeps its pace may add this multiple of `Recipe.cg_steps`. Without a prior it would only fit more noise.
_EXTENSION = 6


@dataclass(frozen=True)
class StageProblem:
    """The running stage; once the fit has `finished`, the last one.

    Attributes:
        chosen: once `finished`, the trial that the final model repeats.
        forms: the parametrisation of each learned part before `FitState.stretch`.
        ports: the misfit of the loads at the ports, if any were measured.
        penalties: the pull of γ and the user's own, as far as the recipe has them.
        objective: both misfits with their priors and these penalties.
    """

    stage: Stage
    effort: Effort
    finished: bool
    chosen: StageRecord | None
    forms: list[Parametrization]
    misfit: Misfit
    ports: PortMisfit | None
    penalties: list[EntryPenalty]
    objective: LeastSquares
    optimizer: torch.optim.Optimizer

    @property
    def equation(self) -> Equation:
        return self.misfit.equation

    @property
    def stiffness(self) -> SparseStiffness:
        return self.misfit.stiffness

    def predictions(self) -> Tensor:
        return self.misfit.solution().predictions

    def stretch(self, factor: float) -> None:
        """Scale the whole model to this multiple of what the weights give."""
        _stretch(self.equation, self.forms, factor)
        self.misfit.forget_solution()

    def mask(self) -> Tensor:
        """The values that this stage fits."""
        experiments = self.misfit.experiments
        return experiments.measured if self.stage.all_data else experiments.fitted

    def port_mask(self) -> Tensor:
        """The loads that this stage fits: all but those of the held-out experiments."""
        assert self.ports is not None
        return self.ports.loads.measured & (self.stage.all_data | ~self.misfit.experiments.held_out)


def stage_problem(setup: Setup, state: FitState) -> StageProblem:
    """For a state that has a running stage, or else has finished."""
    recipe, finished, effort = setup.recipe, state.stage is None, state.effort or setup.first_effort
    stage = state.stage or state.stages[-1].stage
    stiffness, covariance = setup.patterns.stiffness(stage.ell), _covariance(setup, stage)
    form = _form(setup, stage, stiffness, _matrix(setup, state, stage.centre, stiffness.basis is not None), covariance)
    stiffness.reparametrize(form, form.zero_weights())
    unit, is_known = setup.experiments.units.stiffness, setup.start is not None and setup.start.dynamics is not None
    for term in setup.own_terms:
        term.reparametrize(term.parametrization, term.parametrization.zero_weights())
    equation = equation_about(
        stiffness,
        setup.dynamics,
        stage.terms,
        unit,
        covariance,
        own=setup.own_terms,
        is_known=is_known,
        robin=setup.robin,
    )
    forms = [part.parametrization for part in equation.learned]
    _stretch(equation, forms, state.stretch)
    _restore(setup, state, equation, len(state.stages) - 1 if finished else stage.start, stage.centre)

    # Without a log stage, the last stage goes on from a trial, so the trials need the margin too.
    is_final_correction = stage.is_last and (stage.centre is not None or setup.start is not None)
    has_margin = recipe.definite and not finished and (is_final_correction or (recipe.prior and not recipe.log_stage))
    margin = _MARGIN if form.basis is None or not recipe.log_stage else _MARGIN_OF_COUPLINGS
    misfit = _misfit(setup, stage, effort, equation, margin * has_margin)
    if has_margin and not math.isfinite(misfit.loss()):
        # A run that was saved in checkpoint format 1 may be below the margin already.
        misfit = _misfit(setup, stage, effort, equation, 0.0)
    if not math.isfinite(misfit.loss()):
        of_terms = " Your own terms count towards it, with their first parameters." if recipe.terms else ""
        raise InputError(
            f"The initial matrix, cut to the pattern of ℓ = {stage.ell}, is singular or not positive definite. "
            f"Use start=constant, or an ℓ that holds the whole matrix.{of_terms}"
        )
    optimizer = _optimizer(setup, stage, equation)
    if state.optimizer is not None:
        optimizer.load_state_dict(state.optimizer)
    chosen = state.stages[stage.rival] if finished and stage.rival is not None and setup.plan.has_holdout else None
    ports, penalties = None if setup.experiments.ports is None else PortMisfit(misfit), _penalties(setup, stiffness)
    objective = _objective(setup, stage, misfit, penalties if ports is None else [ports, *penalties])
    return StageProblem(stage, effort, finished, chosen, forms, misfit, ports, penalties, objective, optimizer)


def _penalties(setup: Setup, stiffness: SparseStiffness) -> list[EntryPenalty]:
    recipe, units, penalties = setup.recipe, setup.experiments.units, []
    if recipe.gamma:
        # γ stands beside the normalised J_H, whereas the loss here is not normalised.
        gamma = recipe.gamma * setup.experiments.squared_norm * (units.stiffness / units.field) ** 2
        reference = checked_matrix(stiffness.grid, recipe.reference) / units.stiffness
        penalties.append(reference_pull(stiffness, reference, gamma))
    if recipe.penalty is not None:
        penalties.append(own_penalty(stiffness, recipe.penalty, units.stiffness))
    return penalties


def _covariance(setup: Setup, stage: Stage) -> Covariance | None:
    """That of the stage's random fields, if it has any."""
    if stage.beliefs is not None:
        return stage.beliefs.covariance
    if setup.start is None:
        return None
    space = setup.patterns.stiffness(0).pattern.space
    return change_covariance(setup.start, space, stage.width, stage.terms.capacity_roughness)


def _stretch(equation: Equation, forms: list[Parametrization], factor: float) -> None:
    for part, form in zip(equation.learned, forms, strict=True):
        part.parametrization = form.stretched(factor) if part.has_units else form


def _matrix(setup: Setup, state: FitState, index: int | None, has_basis: bool) -> Centre:
    if index is None:
        return setup.initial / setup.experiments.units.stiffness
    record = state.stages[index]
    if has_basis and record.coefficients is not None:
        return record.coefficients
    return setup.patterns.stiffness(record.stage.ell).pattern.matrix_of(record.entries.numpy())


def _form(
    setup: Setup, stage: Stage, stiffness: SparseStiffness, centre: Centre, covariance: Covariance | None
) -> Parametrization:
    recipe, readings = setup.recipe, setup.experiments.readings
    if stage.logarithmic and covariance is not None:
        at_sensors = np.zeros(stiffness.grid.num_nodes, bool) if readings is None else readings.at_sensors
        return correlated_form(stiffness, centre, covariance, at_sensors, recipe.reaction, setup.start is not None)
    if stage.logarithmic:
        return log_form(stiffness, centre, recipe.reaction)
    return signed_form(stiffness, centre, stage.width if recipe.prior else None, recipe.edge_form, recipe.reaction)


def _restore(setup: Setup, state: FitState, equation: Equation, start: int | None, centre: int | None) -> None:
    """Set the weights to those of the running stage, or else so that the model is that of the stage `start`."""
    stiffness, *others = equation.learned
    if state.weights is not None:
        for part, weights in zip(equation.learned, (state.weights, *state.term_weights), strict=True):
            part.weights.data.copy_(weights)
        return
    source = centre if start is None else start
    if source is None:
        return
    record, form = state.stages[source], stiffness.parametrization
    if start is not None and form.field is None:
        matrix, edge_form = _matrix(setup, state, start, form.basis is not None), form.num_edges is not None
        coefficients = coefficients_of(equation.stiffness, matrix, edge_form, setup.recipe.reaction)
        stiffness.weights.data.copy_(form.weights_for(resized(coefficients, len(form.centre))))
    kept = [(stiffness, record.weights)] * (form.field is not None) + list(
        zip(others, record.term_weights, strict=True)
    )
    for part, earlier in kept:
        assert earlier is not None
        field, earlier = part.parametrization.field, earlier.to(part.weights)
        if field is not None and (covariance := _covariance(setup, record.stage)) is not None:
            earlier = field.carried_over(earlier, covariance)
        part.weights.data.copy_(earlier)


def _misfit(setup: Setup, stage: Stage, effort: Effort, equation: Equation, margin: float) -> Misfit:
    recipe, experiments = setup.recipe, setup.experiments
    preconditioning: Preconditioning
    if experiments.readings is None:
        tiles = [setup.patterns.tiles(part) for part in equation.learned]
        preconditioning = partial(ByTiles, tiles, experiments.share.total)
    else:
        preconditioning = partial(InDataSpace, experiments.readings.series)
    return Misfit(
        equation,
        experiments,
        preconditioning,
        definite=recipe.definite,
        margin=margin,
        # Single precision could not reach such a tolerance.
        exact_products=recipe.cg_tolerance < 1e-4,
        single_precision=effort.single_precision,
        bulk_loads=bulk_loads(equation.stiffness.pattern).to(setup.patterns.device)
        if stage.terms.bulk_motion
        else None,
    )


def _objective(setup: Setup, stage: Stage, misfit: Misfit, penalties: Sequence[Penalty]) -> LeastSquares:
    stiffness = misfit.stiffness
    objective: LeastSquares = misfit
    if setup.recipe.prior:
        is_edgewise = stage.logarithmic and stiffness.parametrization.field is None
        own = smoothness_prior(stiffness, stage.width) if is_edgewise else Prior.standard(stiffness.weights)
        prior = Prior.joined(own, *term_priors(misfit.equation, stage.terms))
        objective = Penalized(objective, prior, misfit.parameters, _units(misfit.equation))
    for penalty in penalties:
        objective = Penalized(objective, penalty, misfit.parameters)
    return objective


def _optimizer(setup: Setup, stage: Stage, equation: Equation) -> torch.optim.Optimizer:
    recipe, parameters = setup.recipe, equation.parameters()
    if recipe.method == "adam":
        return torch.optim.Adam(parameters, lr=recipe.learning_rate)
    if recipe.method == "lbfgs":
        return torch.optim.LBFGS(parameters, max_iter=ITERATIONS, history_size=20, line_search_fn="strong_wolfe")
    return LogarithmicGaussNewton(
        parameters,
        _units(equation),
        extra_steps=_EXTENSION * recipe.cg_steps * recipe.prior,
        damping=recipe.damping,
        adaptive=recipe.adaptive_damping,
        soft_limit=torch.cat([torch.full_like(part.weights.detach(), part.longest_step) for part in equation.learned]),
        cg_steps=usual_products(recipe, stage),
        cg_tolerance=recipe.cg_tolerance,
    )


def usual_products(recipe: Recipe, stage: Stage) -> int:
    """Of one step, without any extension. The response to a source depends most on what converges last."""
    return recipe.cg_steps * (2 if recipe.prior and stage.is_last else 1)


def _units(equation: Equation) -> Tensor:
    """See `LogarithmicGaussNewton`. A weight of a random field moves many coefficients, and has no such unit."""
    units = []
    for part in equation.learned:
        form, none = part.parametrization, torch.full_like(part.weights.detach(), math.inf)
        units.append(none if form.field is not None else torch.where(form.logarithmic, 1 / form.scale, none))
    return torch.cat(units)
