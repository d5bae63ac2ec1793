"""How much of each cell listed readings see."""

import numpy as np
import torch

from lodlearn.data.measurements import Measurements
from lodlearn.inference.equations import TermOptions, equation_about
from lodlearn.inference.forms import coefficients_of
from lodlearn.inference.jacobian import Rows, jacobian_chunks
from lodlearn.inference.layouts.preparation import prepare_experiments
from lodlearn.inference.solution import Solution
from lodlearn.model.simulator import Simulator
from lodlearn.nn.operator import Operator
from lodlearn.nn.parametrization import Parametrization
from lodlearn.nn.stiffness import SparseStiffness

_MOST_READINGS = 512


@torch.no_grad()
def readings_and_coverage(data: Measurements, model: Simulator) -> tuple[np.ndarray, np.ndarray]:
    """The model's values of `list_readings`, as a fit sees them, and their (*cells) coverage.

    That is the mean relative change of a reading per relative change of the conductivity, per share of the sample.
    """
    stiffness, grid, dynamics = SparseStiffness(data.grid, model.ell), data.grid, model.dynamics
    pattern, space = stiffness.pattern, stiffness.pattern.space
    centre = coefficients_of(stiffness, model.matrix, True, reaction=not grid.floating)
    form = Parametrization(centre, torch.ones_like(centre), centre != 0, pattern.num_edges)
    stiffness.reparametrize(form, form.zero_weights())
    experiments = prepare_experiments(data, pattern, listed=True, ambient=model.offset)
    assert experiments.readings is not None
    drive = experiments.with_sign(1 if dynamics is None or dynamics.is_wave else dynamics.sign).drive
    operator = Operator(equation_about(stiffness, dynamics, TermOptions(dispersive=True)), drive)
    solution = Solution(operator, operator.fields(drive), experiments.observation)
    squares = experiments.readings.series_squares(experiments.values, solution.predictions)[0]
    readings = np.random.default_rng(0).permutation(len(squares))[:_MOST_READINGS]
    edges = np.flatnonzero((centre.numpy() != 0) & (pattern.distance[: len(centre)] == 1))
    chosen = [torch.from_numpy(edges), *[torch.zeros(0, dtype=torch.int64)] * (len(operator.derivatives) - 1)]
    rows = Rows.of(solution, readings, squares[readings].clamp(min=1e-24).rsqrt())
    sums = np.sum([chunk[0].abs().sum(dim=1).numpy() for chunk in jacobian_chunks(solution, rows, chosen)], axis=0)
    ends = pattern.ends(edges).ravel()
    nodal = np.bincount(ends, np.tile(sums, 2), space.size) / (2 * len(readings))
    densities = nodal / np.maximum(space.volumes / space.volumes.sum(), 1e-300)
    predicted = experiments.readings.in_user_units(solution.predictions[0].numpy(), experiments.units)
    return predicted, np.where(grid.active, densities[grid.cell_nodes].mean(axis=1).reshape(grid.cells), np.nan)
