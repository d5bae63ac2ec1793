import numpy as np
import pytest
import torch
from support import tank

from lodlearn import GaussNewton, Recipe
from lodlearn.mesh.assembly import mean_weights
from lodlearn.optim.data_space import data_space_inverse
from lodlearn.training.fitting import begin
from lodlearn.training.setup import set_up


@pytest.mark.parametrize("shape", [(700, 300), (20, 300)])
def test_inverse_matches_dense_algebra(shape):
    random = np.random.default_rng(0)
    columns, shift, vector = (torch.tensor(random.uniform(0.1, 2, size)) for size in (shape, shape[0], shape[0]))
    expected = torch.linalg.solve(columns @ columns.T + shift.diag(), vector)
    torch.testing.assert_close(data_space_inverse(columns, shift)(vector), expected)


@pytest.mark.parametrize("settings", [{}, {"log_stage": False, "ell": 1}], ids=str)
def test_step_in_data_space_matches_a_dense_one(settings):
    data = tank(0.01)[0]
    fitting = begin(set_up(data, Recipe(holdout=0, **settings)))
    problem, experiments = fitting.problem, fitting.setup.experiments
    stiffness, weights = problem.stiffness, 30 / experiments.values.square()
    form, structure, size = stiffness.parametrization, stiffness.structure, stiffness.pattern.num_free
    stiffness.weights.data += 0.05 * torch.tensor(np.random.default_rng(0).normal(size=len(stiffness.weights)))
    start = stiffness.weights.detach().clone()

    mean = torch.tensor(mean_weights(data.grid)[stiffness.pattern.nodes])

    def residuals(theta):
        entries = form.to_entries(structure, form.coefficients(theta))
        matrix = (
            torch.zeros(structure.size, structure.size).double().index_put((structure.rows, structure.columns), entries)
        )
        loads = experiments.drive.load - mean[:, None] * experiments.drive.load.sum(dim=0)
        fields = torch.linalg.solve((matrix + matrix.triu(1).T)[:size, :size], loads[:size])
        fields = torch.cat([fields, 0 * fields[:1]])
        return ((experiments.observation(fields - mean @ fields) - experiments.values) * weights.sqrt()).ravel()

    jacobian = torch.autograd.functional.jacobian(residuals, start)
    normal = jacobian.T @ jacobian + 1.5 * torch.eye(len(start))
    expected = -torch.linalg.solve(normal, jacobian.T @ residuals(start) + start)
    problem.misfit.reweight(weights)
    optimizer = GaussNewton([stiffness.weights], damping=0.5, cg_tolerance=1e-9)
    optimizer.step(lambda: problem.objective)
    assert optimizer.last_step.step_size == 1 and optimizer.last_step.cg_steps < 15
    torch.testing.assert_close(stiffness.weights.detach() - start, expected, atol=1e-6, rtol=0)
