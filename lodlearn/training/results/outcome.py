"""The model that a fit has reached, in the user's units."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from lodlearn.inference.equations import learned_dynamics, learned_robin
from lodlearn.inference.own_terms import OwnTerms
from lodlearn.mesh.domain import with_masks
from lodlearn.model.boundary import without_robin
from lodlearn.model.checkpoint import StoredModel
from lodlearn.model.dynamics import Dynamics
from lodlearn.model.scale import overall_conductivity_of
from lodlearn.model.simulator import Simulator
from lodlearn.model.unseen import with_guessed_entries, with_scale_from_sources
from lodlearn.training.preparing.setup import Setup
from lodlearn.training.results.change_metrics import change_metrics
from lodlearn.training.results.error_bars import uncertainty_of
from lodlearn.training.results.metrics import dynamic_metrics, metrics_of, with_error_bars, with_material
from lodlearn.training.results.term_metrics import term_metrics
from lodlearn.training.results.verdict import verdict
from lodlearn.training.stepping.fitting import Fitting


def matrices_of(fitting: Fitting) -> tuple[sparse.csr_array, Dynamics | None, OwnTerms]:
    """S and what stands beside it, each with its part of the further terms; and the user's own terms."""
    setup, problem, unit = fitting.setup, fitting.problem, fitting.setup.experiments.units.stiffness
    dynamics = learned_dynamics(problem.equation, setup.dynamics, problem.stage.terms, unit)
    own = OwnTerms(problem.equation, unit, setup.data.frequency, dynamics)
    robin = learned_robin(problem.equation, unit)
    further = [*own.steady_matrices(), problem.stiffness.pattern.space.boundary_loss(robin)]
    matrix = sum(further, problem.stiffness.to_scipy() * unit)
    return matrix, dynamics and replace(dynamics, terms=own.tables()), own


def model_of(fitting: Fitting, complete: bool) -> StoredModel:
    """See `metrics_of` for `complete`, which also gives a finished fit its posterior.

    In a distributed run, every process has to call this.
    """
    setup, grid, (matrix, dynamics, own) = fitting.setup, fitting.setup.data.grid, matrices_of(fitting)
    metrics, uncertainty = metrics_of(fitting, complete), uncertainty_of(fitting, own) if complete else None
    metrics = replace(metrics, terms=term_metrics(fitting, uncertainty))
    robin = learned_robin(fitting.problem.equation, setup.experiments.units.stiffness)
    loss = fitting.problem.stiffness.pattern.space.boundary_loss(robin)
    factor = None if metrics.scale == "data" else _factor_from_reference(setup, matrix - loss)
    if factor is not None:
        matrix, robin, metrics = matrix * factor, robin * factor, replace(metrics, scale="reference")
        dynamics = dynamics and replace(dynamics, capacity=dynamics.capacity * factor)
    if dynamics is not None:
        metrics = replace(metrics, dynamics=dynamic_metrics(fitting, matrix, dynamics, complete))
    # The steady field of a floating sample has zero mean, and its films are blind to a level.
    offset = 0.0 if grid.floating else setup.experiments.units.offset
    if metrics.scale == "unknown" or metrics.positive_definite is False:
        # Such a model is refused a flow, which it should not be asked for with every prediction.
        grid = grid if grid.ports is None else with_masks(grid, grid.dirichlet, None)
    model = StoredModel(grid, matrix, metrics.ell, offset, metrics.scale, {}, dynamics, robin=robin)
    if uncertainty is not None:
        posterior = uncertainty.posterior.following(factor or 1.0, dynamics.sign if dynamics else 1)
        if factor is None:
            posterior = with_scale_from_sources(posterior, grid, matrix, uncertainty.direct)
        model = replace(model, posterior=with_guessed_entries(posterior, grid, matrix))
    if complete:
        simulator = Simulator(**vars(model))
        metrics = metrics if uncertainty is None else with_error_bars(metrics, simulator, uncertainty)
        metrics = metrics if setup.start is None else replace(metrics, change=change_metrics(simulator, setup.start))
        metrics = with_material(metrics, simulator)
    return replace(model, metrics=metrics.to_plain() | {"verdict": verdict(metrics, setup.recipe)})


def _factor_from_reference(setup: Setup, matrix: sparse.csr_array) -> float | None:
    """The factor on a model whose data do not fix its scale, if something else does."""
    grid, reference, start = setup.data.grid, setup.recipe.reference_conductivity, setup.start
    if reference is not None:
        return reference / overall_conductivity_of(grid, matrix)
    if start is None or start.scale not in ("data", "reference") or setup.own_terms:
        return None
    # Most of a sample is taken to be as it was.
    return float(np.median(without_robin(start).diagonal()[grid.free.ravel()] / matrix.diagonal()[grid.free.ravel()]))
