"""The model that a fit has reached, in the user's units."""

from dataclasses import replace

from lodlearn.model.checkpoint import StoredModel
from lodlearn.model.scale import overall_conductivity
from lodlearn.nn.elimination import DirichletElimination
from lodlearn.nn.stiffness import SparseStiffness
from lodlearn.training.fitting import Fitting
from lodlearn.training.metrics import metrics_of
from lodlearn.training.verdict import verdict


def model_of(fitting: Fitting, thorough: bool) -> StoredModel:
    """See `metrics_of` for `thorough`. In a distributed run, every process has to call this."""
    units, reference = fitting.setup.experiments.units, fitting.setup.recipe.reference_conductivity
    grid, matrix = fitting.setup.data.grid, fitting.problem.stiffness.to_scipy() * units.stiffness
    metrics = metrics_of(fitting, thorough)
    if reference is not None and metrics.scale != "data":
        matrix *= reference / overall_conductivity(DirichletElimination(SparseStiffness.from_scipy(grid, matrix)))
        metrics = replace(metrics, scale="reference")
    plain = metrics.to_plain() | {"verdict": verdict(metrics, reference is not None)}
    return StoredModel(grid, matrix, metrics.ell, units.offset, metrics.scale, plain)
