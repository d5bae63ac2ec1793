"""The model that a fit has reached, in the user's units."""

from dataclasses import replace

from scipy import sparse

from lodlearn.inference.equations import learned_dynamics
from lodlearn.model.checkpoint import StoredModel
from lodlearn.model.dynamics import Dynamics
from lodlearn.model.scale import overall_conductivity
from lodlearn.model.simulator import Simulator
from lodlearn.nn.elimination import DirichletElimination
from lodlearn.nn.stiffness import SparseStiffness
from lodlearn.training.error_bars import uncertainty_of
from lodlearn.training.fitting import Fitting
from lodlearn.training.metrics import dynamic_metrics, metrics_of, with_error_bars
from lodlearn.training.verdict import verdict


def matrices_of(fitting: Fitting) -> tuple[sparse.csr_array, Dynamics | None]:
    """S, and what stands beside it."""
    problem, unit = fitting.problem, fitting.setup.experiments.units.stiffness
    dynamics = learned_dynamics(problem.equation, fitting.setup.dynamics, problem.stage.terms, unit)
    return problem.stiffness.to_scipy() * unit, dynamics


def model_of(fitting: Fitting, complete: bool) -> StoredModel:
    """See `metrics_of` for `complete`, which also gives a finished fit its posterior.

    In a distributed run, every process has to call this.
    """
    grid, reference = fitting.setup.data.grid, fitting.setup.recipe.reference_conductivity
    (matrix, dynamics), factor = matrices_of(fitting), 1.0
    metrics, uncertainty = metrics_of(fitting, complete), uncertainty_of(fitting) if complete else None
    if reference is not None and metrics.scale != "data":
        factor = reference / overall_conductivity(DirichletElimination(SparseStiffness.from_scipy(grid, matrix)))
        matrix, metrics = matrix * factor, replace(metrics, scale="reference")
        dynamics = dynamics and replace(dynamics, capacity=dynamics.capacity * factor)
    if dynamics is not None:
        metrics = replace(metrics, dynamics=dynamic_metrics(fitting, matrix, dynamics, complete))
    # The steady field of a floating sample has zero mean, and its films are blind to a level.
    offset = 0.0 if grid.floating else fitting.setup.experiments.units.offset
    model = StoredModel(grid, matrix, metrics.ell, offset, metrics.scale, {}, dynamics)
    if uncertainty is not None:
        model = replace(model, posterior=uncertainty.posterior.following(factor, dynamics.sign if dynamics else 1))
        metrics = with_error_bars(metrics, Simulator(**vars(model)), uncertainty)
    return replace(model, metrics=metrics.to_plain() | {"verdict": verdict(metrics, fitting.setup.recipe)})
