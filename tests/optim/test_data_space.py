import numpy as np
import pytest
import torch
from support import on_ground, tank

from lodlearn import GaussNewton, Recipe
from lodlearn.linalg.cg import conjugate_gradients
from lodlearn.mesh.assembly import mean_weights
from lodlearn.multiscale.surveys import measure_survey, survey_plan
from lodlearn.optim.data_space import DataSpaceInverse, gram_matrix
from lodlearn.training.preparing.setup import set_up
from lodlearn.training.stepping.fitting import begin


@pytest.mark.parametrize("shape", [(700, 300), (20, 300)])
@pytest.mark.parametrize("decades", [0, 3])
def test_inverse_that_grows_matches_dense_algebra(shape, decades):
    random = np.random.default_rng(0)
    columns, shift = (torch.tensor(random.uniform(0.1, 2, size)) for size in (shape, shape[0]))
    columns = (columns * torch.logspace(0, decades, shape[0])[:, None]).float()
    inverse = DataSpaceInverse(shift, columns.double().square().sum(dim=1), shape[1])
    for count, part in zip((10, 210, 300), columns.split([10, 200, 90], dim=1), strict=True):
        inverse.add(part.split(32, dim=1))
        matrix = columns[:, :count].double() @ columns[:, :count].double().T + shift.diag()
        assert len(inverse) == count
        root = torch.linalg.cholesky(matrix)
        assert torch.linalg.matrix_norm(inverse(root.T.contiguous()) @ root - torch.eye(shape[0]), 2) < 0.25


def test_parameters_that_no_residual_sees_take_no_place():
    columns = torch.rand(50, 20, generator=torch.Generator().manual_seed(0)) + 1
    columns[10:] *= 1e-3
    inverse = DataSpaceInverse(torch.full((50,), 2.0).double(), columns.double().square().sum(dim=1), 20)
    inverse.add([columns])
    assert inverse.width == 10 and (inverse(torch.ones(50).double())[10:] == 0.5).all()


@pytest.mark.parametrize("tolerance", [1e-1, 1e-3, 1e-6])
def test_gram_matrix_keeps_its_tolerance_and_stays_semidefinite(tolerance):
    random = np.random.default_rng(0)
    columns = random.normal(size=(3000, 40)) @ random.normal(size=(40, 500)) * np.logspace(-5, 2, 3000)[:, None]
    columns = torch.tensor(columns).float()
    gram = gram_matrix(columns, tolerance)
    assert (gram - columns.double().T @ columns.double()).abs().max() < 3 * tolerance
    assert torch.linalg.eigvalsh(gram)[0] > -1e-13 * gram.trace()


@pytest.mark.parametrize("settings", [{}, {"log_stage": False, "ell": 1}], ids=str)
def test_step_in_data_space_matches_a_dense_one(settings):
    data = tank(0.01)[0]
    fitting = begin(set_up(data, Recipe(holdout=0, cg_tolerance=0, **settings)))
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
    assert optimizer.last_step.step_size == 1 and optimizer.last_step.cg_residual <= 1e-9
    torch.testing.assert_close(stiffness.weights.detach() - start, expected, atol=1e-6, rtol=0)


def test_noisier_readings_need_fewer_rows_to_precondition_all_of_them():
    survey = measure_survey(survey_plan("four_boreholes", 24, 900, 1.0, 0), np.ones((2, 2, 2)), refinement=1)
    assert len(np.unique(survey.sensors[:, :2], axis=0)) == 4 and np.linalg.matrix_rank(survey.sensors) == 3
    fitting, counts = begin(set_up(on_ground(survey), Recipe(holdout=0, cg_tolerance=0))), []
    for noise in (1e-3, 0.05):
        deviations = noise * fitting.setup.experiments.values
        fitting.problem.misfit.reweight(deviations**-2)
        equations = fitting.problem.objective.normal_equations()
        side = fitting.problem.misfit.gradient_of(deviations * torch.tensor(np.random.default_rng(0).normal(size=900)))
        inverse = equations.preconditioner(0 * side)
        early, late = (conjugate_gradients(equations.product, side, inverse, steps, 0)[0] for steps in (16, 60))
        assert (equations.product(late) - side).norm() < 1e-6 * side.norm() and early @ side > 0.99 * late @ side
        counts.append(len(inverse))
    assert counts[1] < counts[0] < 600
