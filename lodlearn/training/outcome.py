"""The model that a fit has reached, in the user's units."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from lodlearn.inference.equations import learned_dynamics
from lodlearn.inference.own_terms import OwnTerms
from lodlearn.model.checkpoint import StoredModel
from lodlearn.model.dynamics import Dynamics
from lodlearn.model.scale import overall_conductivity
from lodlearn.model.simulator import Simulator
from lodlearn.nn.elimination import DirichletElimination
from lodlearn.nn.stiffness import SparseStiffness
from lodlearn.training.change_metrics import change_metrics
from lodlearn.training.error_bars import uncertainty_of
from lodlearn.training.fitting import Fitting
from lodlearn.training.metrics import dynamic_metrics, metrics_of, with_error_bars
from lodlearn.training.setup import Setup
from lodlearn.training.term_metrics import term_metrics
from lodlearn.training.verdict import verdict


def matrices_of(fitting: Fitting) -> tuple[sparse.csr_array, Dynamics | None, OwnTerms]:
    """S and what stands beside it, each with its part of the user's own terms; and these terms."""
    setup, problem, unit = fitting.setup, fitting.problem, fitting.setup.experiments.units.stiffness
    dynamics = learned_dynamics(problem.equation, setup.dynamics, problem.stage.terms, unit)
    own = OwnTerms(problem.equation, unit, setup.data.frequency, dynamics)
    matrix = sum(own.steady_matrices(), problem.stiffness.to_scipy() * unit)
    return matrix, dynamics and replace(dynamics, terms=own.tables()), own


def model_of(fitting: Fitting, complete: bool) -> StoredModel:
    """See `metrics_of` for `complete`, which also gives a finished fit its posterior.

    In a distributed run, every process has to call this.
    """
    setup, grid, (matrix, dynamics, own) = fitting.setup, fitting.setup.data.grid, matrices_of(fitting)
    metrics, uncertainty = metrics_of(fitting, complete), uncertainty_of(fitting, own) if complete else None
    metrics = replace(metrics, terms=term_metrics(fitting, uncertainty))
    factor = None if metrics.scale == "data" else _factor_from_reference(setup, matrix)
    if factor is not None:
        matrix, metrics = matrix * factor, replace(metrics, scale="reference")
        dynamics = dynamics and replace(dynamics, capacity=dynamics.capacity * factor)
    if dynamics is not None:
        metrics = replace(metrics, dynamics=dynamic_metrics(fitting, matrix, dynamics, complete))
    # The steady field of a floating sample has zero mean, and its films are blind to a level.
    offset = 0.0 if grid.floating else setup.experiments.units.offset
    model = StoredModel(grid, matrix, metrics.ell, offset, metrics.scale, {}, dynamics)
    if uncertainty is not None:
        posterior = uncertainty.posterior.following(factor or 1.0, dynamics.sign if dynamics else 1)
        model = replace(model, posterior=posterior)
        metrics = with_error_bars(metrics, Simulator(**vars(model)), uncertainty)
    if setup.start is not None and complete:
        metrics = replace(metrics, change=change_metrics(Simulator(**vars(model)), setup.start))
    return replace(model, metrics=metrics.to_plain() | {"verdict": verdict(metrics, setup.recipe)})


def _factor_from_reference(setup: Setup, matrix: sparse.csr_array) -> float | None:
    """The factor on a model whose data do not fix its scale, if something else does."""
    grid, reference, start = setup.data.grid, setup.recipe.reference_conductivity, setup.start
    if reference is not None:
        return reference / overall_conductivity(DirichletElimination(SparseStiffness.from_scipy(grid, matrix)))
    if start is None or start.scale not in ("data", "reference") or setup.own_terms:
        return None
    # Most of a sample is taken to be as it was.
    return float(np.median(start.matrix.diagonal()[grid.free.ravel()] / matrix.diagonal()[grid.free.ravel()]))
