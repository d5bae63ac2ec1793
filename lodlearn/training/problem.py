"""The minimisation that a stage stands for, rebuilt from the setup and the state alone."""

import math
from dataclasses import dataclass

import torch
from scipy import sparse
from torch import Tensor

from lodlearn.errors import InputError
from lodlearn.inference.bulk import bulk_loads
from lodlearn.inference.misfit import Misfit, Preconditioning
from lodlearn.inference.preconditioning import ByTiles, ByTilesWithDynamics, InDataSpace
from lodlearn.inference.priors import (
    ReferencePull,
    capacity_prior,
    coefficients_of,
    correlated_form,
    log_form,
    signed_form,
    smoothness_prior,
    standard_prior,
)
from lodlearn.nn.dynamics import CAPACITY_WIDTH, LearnedCapacity, LearnedDynamics, LearnedWaves
from lodlearn.nn.parametrization import Parametrization
from lodlearn.nn.stiffness import SparseStiffness, checked_matrix
from lodlearn.optim.first_order import ITERATIONS
from lodlearn.optim.gauss_newton import LogarithmicGaussNewton
from lodlearn.optim.problem import LeastSquares, Penalized, flatten
from lodlearn.training.course import current_stage
from lodlearn.training.dynamic_setup import learned_dynamics
from lodlearn.training.haste import is_rushed
from lodlearn.training.schedule import Stage
from lodlearn.training.setup import Setup
from lodlearn.training.state import FitState, StageRecord

# The final matrix stays above this multiple of the log stage's. Signed corrections can otherwise cancel the
# stiffness of a mode that no experiment excites, and a new source would blow that mode up.
_MARGIN = 2e-3
# The soft limit of the loss and the power, in deviations of their priors.
_WAVE_STEP = 0.5


@dataclass(frozen=True)
class StageProblem:
    """The current stage; at the end of the schedule, the last one.

    Attributes:
        chosen: once `finished`, the trial that the final model repeats.
        form: the parametrisation before `FitState.stretch`.
        objective: the misfit with its priors.
    """

    stage: Stage
    finished: bool
    chosen: StageRecord | None
    form: Parametrization
    stiffness: SparseStiffness
    misfit: Misfit
    objective: LeastSquares
    optimizer: torch.optim.Optimizer

    def predictions(self) -> Tensor:
        return self.misfit.solution().predictions

    def stretch(self, factor: float) -> None:
        """Scale S, and any capacity with it, to this multiple of what the weights give."""
        self.stiffness.parametrization = self.form.stretched(factor)
        if isinstance(self.misfit.dynamics, LearnedCapacity):
            self.misfit.dynamics.stretch = factor
        self.misfit.forget_solution()

    def mask(self) -> Tensor:
        """The values that this stage fits."""
        experiments = self.misfit.experiments
        return experiments.measured if self.stage.all_data else experiments.fitted


def stage_problem(setup: Setup, state: FitState) -> StageProblem:
    recipe, (stage, finished, chosen) = setup.recipe, current_stage(setup, state)
    stiffness = setup.patterns.stiffness(stage.ell)
    form = _form(setup, stage, stiffness, _matrix(setup, state, stage.centre))
    stretched, start = form.stretched(state.stretch), len(state.stages) - 1 if finished else stage.start
    if state.weights is not None:
        weights = state.weights.to(form.centre, copy=True)
    elif start is not None and form.field is not None:
        earlier = state.stages[start]
        assert earlier.weights is not None and earlier.stage.beliefs is not None
        weights = form.field.carried_over(earlier.weights.to(form.centre), earlier.stage.beliefs.covariance)
    elif start is not None:
        matrix, edge_form = _matrix(setup, state, start), form.num_edges is not None
        weights = stretched.weights_for(coefficients_of(stiffness, matrix, edge_form, recipe.reaction))
    else:
        weights = form.zero_weights()
    stiffness.reparametrize(stretched, weights)

    has_margin = recipe.definite and stage.is_last and stage.centre is not None and not finished
    dynamics = _dynamics(setup, state, stage, stiffness, stage.centre if start is None else start)
    misfit = _misfit(setup, stage, stiffness, dynamics, _MARGIN * has_margin)
    if has_margin and not math.isfinite(misfit.loss()):
        # A run that was saved in checkpoint format 1 may be below the margin already.
        misfit = _misfit(setup, stage, stiffness, dynamics, 0.0)
    if not math.isfinite(misfit.loss()):
        raise InputError(
            f"The initial matrix, cut to the pattern of ℓ = {stage.ell}, is singular or not positive definite. "
            "Use start=constant, or an ℓ that holds the whole matrix."
        )
    optimizer = _optimizer(setup, stage, misfit)
    if state.optimizer is not None:
        optimizer.load_state_dict(state.optimizer)
    return StageProblem(stage, finished, chosen, form, stiffness, misfit, _objective(setup, stage, misfit), optimizer)


def _matrix(setup: Setup, state: FitState, index: int | None) -> sparse.csr_array:
    if index is None:
        return setup.initial / setup.experiments.units.stiffness
    record = state.stages[index]
    return setup.patterns.stiffness(record.stage.ell).pattern.matrix_of(record.entries.numpy())


def _form(setup: Setup, stage: Stage, stiffness: SparseStiffness, centre: sparse.csr_array) -> Parametrization:
    recipe, readings = setup.recipe, setup.experiments.readings
    if stage.logarithmic and stage.beliefs is not None and readings is not None:
        return correlated_form(stiffness, centre, stage.beliefs.covariance, readings.at_sensors, recipe.reaction)
    if stage.logarithmic:
        return log_form(stiffness, centre, recipe.reaction)
    return signed_form(stiffness, centre, stage.width if recipe.prior else None, recipe.edge_form, recipe.reaction)


def _dynamics(
    setup: Setup, state: FitState, stage: Stage, stiffness: SparseStiffness, start: int | None
) -> LearnedDynamics | None:
    if setup.dynamics is None or stage.terms is None:
        return None
    weights = state.dynamic_weights
    if weights is None and start is not None:
        weights = state.stages[start].dynamic_weights
    unit, device = setup.experiments.units.stiffness, setup.patterns.device
    return learned_dynamics(setup.dynamics, stiffness.pattern, unit, stage.terms, weights, state.stretch, device)


def _misfit(
    setup: Setup, stage: Stage, stiffness: SparseStiffness, dynamics: LearnedDynamics | None, margin: float
) -> Misfit:
    recipe, experiments, shakes = setup.recipe, setup.experiments, stage.terms is not None and stage.terms.bulk_motion
    return Misfit(
        stiffness,
        experiments,
        _preconditioning(setup, stage, stiffness),
        definite=recipe.definite,
        # A listed reading is a small difference of large potentials, which float32 would lose.
        exact_products=experiments.readings is not None or recipe.cg_tolerance < 1e-4,
        margin=margin,
        dynamics=dynamics,
        bulk_loads=bulk_loads(stiffness.pattern).to(setup.patterns.device) if shakes else None,
    )


def _preconditioning(setup: Setup, stage: Stage, stiffness: SparseStiffness) -> Preconditioning:
    form, total = stiffness.parametrization, setup.experiments.share.total
    if setup.experiments.readings is not None:
        return InDataSpace(form.field)
    edge_form = form.num_edges is not None
    # Four in five edges are long in 3D, and the prior all but decides on those.
    only_near = edge_form and stage.ell > 0 and stiffness.grid.dim == 3 and is_rushed(setup, stage)
    tiles = setup.patterns.tiles(stiffness.ell, len(stiffness.weights), only_near)
    if setup.dynamics is None:
        return ByTiles(tiles, edge_form, total)
    return ByTilesWithDynamics(tiles, setup.patterns.node_tiles, edge_form, total)


def _objective(setup: Setup, stage: Stage, misfit: Misfit) -> LeastSquares:
    recipe, experiments, stiffness = setup.recipe, setup.experiments, misfit.stiffness
    objective: LeastSquares = misfit
    if recipe.prior:
        is_edgewise = stage.logarithmic and stiffness.parametrization.field is None
        prior = smoothness_prior(stiffness, stage.width) if is_edgewise else standard_prior(stiffness.weights)
        if misfit.dynamics is not None and stage.terms is not None:
            weights, roughness = misfit.dynamics.weights.detach(), stage.terms.roughness
            prior = prior.followed_by(
                standard_prior(weights) if roughness is None else capacity_prior(stiffness.pattern, weights, roughness)
            )
        objective = Penalized(objective, prior, misfit.parameters, _units(misfit))
    if recipe.gamma:
        # γ stands beside the normalised J_H, whereas the loss here is not normalised.
        units = experiments.units
        gamma = recipe.gamma * experiments.squared_norm * (units.stiffness / units.field) ** 2
        reference = checked_matrix(stiffness.grid, recipe.reference) / units.stiffness
        objective = ReferencePull(objective, stiffness, reference, gamma)
    return objective


def _optimizer(setup: Setup, stage: Stage, misfit: Misfit) -> torch.optim.Optimizer:
    recipe, parameters = setup.recipe, misfit.parameters
    if recipe.method == "adam":
        return torch.optim.Adam(parameters, lr=recipe.learning_rate)
    if recipe.method == "lbfgs":
        return torch.optim.LBFGS(parameters, max_iter=ITERATIONS, history_size=20, line_search_fn="strong_wolfe")
    limits = torch.full_like(flatten(parameters).detach(), math.inf)
    if isinstance(misfit.dynamics, LearnedWaves):
        limits[len(misfit.stiffness.weights) :] = _WAVE_STEP
    return LogarithmicGaussNewton(
        parameters,
        _units(misfit),
        damping=recipe.damping,
        adaptive=recipe.adaptive_damping,
        soft_limit=limits,
        # Smooth changes of S converge last, and the response to a source depends on them most.
        cg_steps=recipe.cg_steps * (2 if recipe.prior and stage.is_last else 1),
        cg_tolerance=recipe.cg_tolerance,
    )


def _units(misfit: Misfit) -> Tensor:
    """See `LogarithmicGaussNewton`."""
    form, count = misfit.stiffness.parametrization, len(misfit.stiffness.weights)
    units = torch.full_like(flatten(misfit.parameters).detach(), math.inf)
    if form.field is None:
        units[:count] = torch.where(form.logarithmic, 1 / form.scale, math.inf)
    if isinstance(misfit.dynamics, LearnedCapacity):
        units[count:] = 1 / CAPACITY_WIDTH
    return units
