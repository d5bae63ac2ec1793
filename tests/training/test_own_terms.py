"""A user's own terms and penalty in a whole fit."""

import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import torch
from own_code import Cooling, Given, PerCell, Relaxation, dense_matrix, log_diagonal
from scipy import sparse
from support import changed, dynamic_data, finished, small_data, tank, unseen_error

import lodlearn
from lodlearn import InputError
from lodlearn.inference.jacobian import Rows, chunks_in_weights
from lodlearn.mesh.assembly import mass_matrix, node_volumes, stiffness_matrix
from lodlearn.nn.autograd_term import AutogradTerm
from lodlearn.nn.term import entries_of_term
from lodlearn.nn.terms import Capacity
from lodlearn.optim.least_squares import flatten
from lodlearn.training.preparing.setup import set_up
from lodlearn.training.results.outcome import model_of
from lodlearn.training.stepping.fitting import begin

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def conjugated(data):
    return changed(data, u=data.u.conj())


PROBLEMS = {
    "steady": lambda: (small_data((5, 4), 4)[0], {"terms": [Cooling(), PerCell((5, 4))], "log_stage": False, "ell": 1}),
    "film": lambda: (dynamic_data("film", (5, 4)), {"terms": [Cooling()]}),
    "harmonic": lambda: (conjugated(dynamic_data("harmonic", (5, 4))), {"terms": [Relaxation(), Cooling()]}),
    "wave": lambda: (conjugated(dynamic_data("wave", (5, 4))), {"terms": [Relaxation()], "equation": "wave"}),
    "floating": lambda: (tank(0.01)[0], {"terms": [Relaxation(), PerCell((12, 12))]}),
}


def moved(kind, **more):
    """A fit with random weights."""
    data, settings = PROBLEMS[kind]()
    fitting = begin(set_up(data, lodlearn.Recipe(cg_tolerance=1e-9, **settings, **more)))
    generator = torch.Generator().manual_seed(0)
    for parameter in fitting.problem.misfit.parameters:
        parameter.data += 0.03 * torch.randn(len(parameter), generator=generator, dtype=torch.float64)
    return fitting


@pytest.mark.parametrize("kind", PROBLEMS)
@torch.no_grad()
def test_derivatives_agree_with_finite_differences(kind):
    problem = moved(kind, penalty=log_diagonal, prior=False).problem
    misfit, objective, start = problem.misfit, problem.objective, flatten(problem.misfit.parameters)
    direction = torch.randn(len(start), generator=torch.Generator().manual_seed(1), dtype=torch.float64)

    def at(step):
        torch.nn.utils.vector_to_parameters(start + step * direction, misfit.parameters)
        predictions, diagonal = misfit.solution().predictions, problem.stiffness()[len(problem.stiffness.edges) :]
        return objective.loss(), torch.cat([predictions[misfit.experiments.measured], diagonal.log()])

    (above, higher), (below, lower), _ = at(1e-6), at(-1e-6), at(0)
    assert float(objective.gradient() @ direction) == pytest.approx((above - below) / 2e-6, rel=1e-5)
    curvature = float(((higher - lower) / 2e-6).square().sum())
    assert float(direction @ objective.normal_equations().product(direction)) == pytest.approx(curvature, rel=1e-6)


@torch.no_grad()
def test_the_explicit_jacobian_of_readings_has_the_columns_of_the_terms():
    misfit = moved("floating").problem.misfit
    solution, readings = misfit.solution(), np.arange(0, 200, 10)
    jacobian = torch.cat([*chunks_in_weights(solution, Rows.of(solution, readings, torch.ones(20)))], 1).double()
    direction = torch.zeros(len(jacobian), dtype=torch.float64)
    direction[-147:] = torch.linspace(-1, 2, 147)
    torch.testing.assert_close(direction @ jacobian, -solution.decrease(direction)[0, readings], rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("kind", ["steady", "harmonic", "wave"])
def test_the_stored_numbers_simulate_what_the_fit_has_computed(kind):
    fitting = moved(kind, bulk_motion=False if kind == "wave" else None)
    lodlearn.Simulator(**vars(model_of(fitting, False))).save("model.ckpt")
    data, experiments = fitting.setup.data, fitting.setup.experiments
    predicted = lodlearn.load("model.ckpt").predict(data).u
    misfit = np.abs(predicted - data.u)[:, data.grid.free] ** 2
    # The two parts of an amplitude are scaled to the noise of the whole.
    gains = 1 if data.frequency is None else 1 + (data.frequency[:, None] > 0)
    own = experiments.sum((fitting.problem.predictions() - experiments.values).square() * experiments.measured)
    assert np.sum(gains * misfit) == pytest.approx(own * experiments.units.field**2, rel=1e-7)


@torch.no_grad()
def test_a_built_in_term_is_a_term_whose_derivative_autograd_would_give_too():
    misfit = begin(set_up(dynamic_data("harmonic", (4, 3)), lodlearn.Recipe())).problem.misfit
    solution, (_, capacity) = misfit.solution(), misfit.equation.terms
    assert isinstance(capacity, Capacity) and all(isinstance(term, lodlearn.Term) for term in misfit.equation.terms)
    generic, drive = AutogradTerm(capacity, misfit.stiffness), misfit.experiments.drive
    closed, (automatic,) = solution.operator.derivatives[1], generic.summand(misfit.stiffness, drive.rates).derivatives
    change = torch.linspace(-1, 1, closed.size, dtype=torch.float64)
    torch.testing.assert_close(
        automatic.product(change, automatic.operand(solution.fields, drive.groups, None)),
        closed.product(closed.slopes * change, solution.operands[1]),
    )


def test_every_form_of_a_matrix_gives_the_same_entries_and_gradients():
    grid = lodlearn.Grid((3, 2), (2.0, 1.0))
    stiffness, mass, p = lodlearn.SparseStiffness(grid), mass_matrix(grid), torch.tensor(2.0, requires_grad=True)
    dense, volumes = torch.tensor(mass.toarray()), torch.tensor(node_volumes(grid))
    for forms, expected in [
        ([p * dense, p * dense.to_sparse(), p * torch.tensor(stiffness.pattern.entries_of(mass))], dense),
        ([p, p * torch.ones(grid.shape), torch.diag(p * volumes)], torch.diag(volumes)),
    ]:
        expected = torch.tensor(stiffness.pattern.entries_of(expected.numpy()))
        for form in forms:
            entries = entries_of_term("it", form, stiffness)
            torch.testing.assert_close(entries, 2 * expected)
            assert torch.autograd.grad(entries.sum(), p)[0].item() == pytest.approx(expected.sum().item())
    np.testing.assert_allclose(entries_of_term("it", mass, stiffness), stiffness.pattern.entries_of(mass))


def test_a_learned_rate_is_right_within_its_error_bar_and_the_model_needs_no_code():
    data, medium = small_data(reaction=25.0, f=60.0)
    term = Cooling()
    model = lodlearn.fit(changed(data, u=data.u + 293.15), terms=[term], ambient=293.15, output_dir="run")
    (found,) = model.metrics["terms"]
    assert term.log_rate.item() == pytest.approx(found["parameters"]["log_rate"])
    assert abs(term.log_rate.item() - np.log(25)) < min(0.15, 4 * found["std"]["log_rate"])
    assert any("The term Cooling has log_rate = 3" in line for line in model.metrics["verdict"])
    assert unseen_error(lodlearn.Simulator(data.grid, model.matrix), medium, reaction=25.0) < 0.03
    assert torch.load("run/model.ckpt", weights_only=True)["lodlearn"]["origin"]["terms"].startswith("Cooling")
    script = "import lodlearn; print(lodlearn.load('run/model.ckpt').simulate([[300.0] * 7] * 9)[4, 3])"
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert float(printed) == pytest.approx(model.simulate(np.full((9, 7), 300.0))[4, 3]) and float(printed) < 299


def test_a_term_that_depends_on_the_frequency_predicts_a_new_one():
    grid, random, truth = lodlearn.Grid((6, 5)), np.random.default_rng(0), Relaxation(4.0, 0.05, 0.0)
    stiffness, free = stiffness_matrix(grid, random.uniform(1, 2, grid.cells)).toarray(), grid.free.ravel()
    matrix = dense_matrix(grid, truth.matrix(lodlearn.SparseStiffness(grid)))

    def exact(u, hertz):
        s, fields = torch.tensor(2j * np.pi * hertz), u.ravel() + 0j
        operator = stiffness + truth.coefficient(s).item() * matrix + s.item() * np.diag(node_volumes(grid))
        load = 20 * node_volumes(grid) - operator[:, ~free] @ fields[~free]
        fields[free] = np.linalg.solve(operator[np.ix_(free, free)], load[free])
        return fields.reshape(grid.shape)

    frequencies, drives = np.repeat([0.5, 2.0, 10.0], 4), random.normal(size=(13, *grid.shape))
    u = np.array([exact(drive, hertz) for drive, hertz in zip(drives, frequencies, strict=False)])
    data = lodlearn.Measurements(u * (1 + 0.003 * grid.free * random.normal(size=u.shape)), 20.0, frequency=frequencies)
    term, expected = Relaxation(), exact(drives[-1], 4.5)
    lodlearn.fit(data, terms=term, output_dir="run")
    model = lodlearn.load("run/model.ckpt")
    errors = np.abs(model.simulate(drives[-1], 20.0, frequency=4.5) - expected)
    deviations = model.uncertainty(drives[-1], 20.0, frequency=4.5)
    assert term.logarithms[1].exp().item() == pytest.approx(0.05, rel=0.1)
    assert np.linalg.norm(errors) < min(0.005 * np.linalg.norm(expected), 3 * np.linalg.norm(deviations))
    np.testing.assert_allclose(model.layer()(u, 20.0, frequency=frequencies), model.predict(data).u, 0, 1e-10)
    with pytest.raises(InputError, match=r"from 0\.005 to 1e\+03 Hz"):
        model.simulate(drives[0], frequency=1e4)
    with pytest.raises(InputError, match="cannot simulate a film"):
        model.simulate(drives[:2], time=[0, 1])
    with pytest.raises(InputError, match="cannot give that term back"):
        lodlearn.fit(data, start=model)


def test_a_known_term_needs_no_parameters_and_a_far_one_is_reported():
    (data, medium), known = small_data(reaction=25.0, f=60.0), Cooling(25.0).requires_grad_(False)
    assert unseen_error(lodlearn.fit(data, terms=[known], ell=0), medium, reaction=25.0) < 0.05
    for first, remark in ((100.0, "its prior holds it back"), (0.01, "The data say little")):
        narrow = Cooling(first)
        narrow.width = 0.01
        assert remark in " ".join(lodlearn.fit(data, terms=[narrow], ell=0).metrics["verdict"])


def test_a_zero_penalty_changes_nothing_and_a_strong_one_rules_in_the_units_of_the_data(trained):
    plain, data = lodlearn.load(trained[0] / "model.ckpt"), trained[1]
    for zero in (lambda stiffness: 0 * stiffness.weights, lambda stiffness: torch.zeros(1)):
        assert (
            lodlearn.Simulator(**vars(model_of(finished(data, penalty=zero), False))).matrix != plain.matrix
        ).nnz == 0
    pulled = lodlearn.fit(data, ell=1, penalty=partial(log_diagonal, weight=3e3, value=17.0))
    np.testing.assert_allclose(pulled.matrix.diagonal()[data.grid.free.ravel()], 17.0, rtol=0.01)
    assert np.nanmax(pulled.change_from(pulled)[1]) < 0.002 < np.nanmin(plain.change_from(plain)[1])


def unsymmetric(p, stiffness):
    return p * torch.eye(stiffness.grid.num_nodes).roll(1, 0)


def far_reaching(p, stiffness):
    return sparse.csr_array(np.ones((stiffness.grid.num_nodes,) * 2))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"terms": [Given(lambda p, stiffness: p * torch.ones(4, 3))]}, r"shape \(4, 3\).*nodal values \(5, 4\)"),
        ({"terms": [Given(unsymmetric)]}, "Given is not symmetric"),
        ({"terms": [Given(unsymmetric, first=0.0)]}, "Given is not symmetric"),
        ({"terms": [Given(far_reaching)]}, "share no cell"),
        ({"terms": [Given(lambda p, stiffness: 1j * p)]}, "is complex"),
        ({"terms": [Given(lambda p, stiffness: p.detach())]}, "autograd sees no path"),
        ({"terms": [Given(lambda p, stiffness: -1e4 * p)]}, "Your own terms count"),
        ({"terms": [Given(coefficient=lambda p, s: torch.ones(7))]}, "shaped like s"),
        ({"terms": [Given(coefficient=lambda p, s: 1 / s)]}, "not finite"),
        ({"terms": [Given(coefficient=lambda p, s: 1j)]}, "complex at s = 0"),
        ({"terms": [lodlearn.Term()]}, "has no matrix"),
        ({"terms": [Cooling]}, "instances of subclasses"),
        ({"terms": [Cooling()], "reference_conductivity": 2.0}, "give it to simulate"),
        ({"penalty": 0.1}, "must be a function"),
        ({"penalty": lambda stiffness: stiffness().sum()}, "not a summed loss"),
        ({"penalty": lambda stiffness: stiffness() - torch.ones(47)}, "fails on a SparseStiffness with ℓ = "),
        ({"penalty": lambda stiffness: stiffness().log()}, "not finite"),
        ({"penalty": lambda stiffness: stiffness().detach()}, "sees no path"),
    ],
)
def test_faulty_code_is_refused_before_the_first_step(settings, message, tmp_path):
    with pytest.raises(InputError, match=message):
        lodlearn.fit(small_data((4, 3), 4)[0], output_dir="run", **settings)
    assert not (tmp_path / "run/model.ckpt").exists()


def test_terms_that_these_data_cannot_have_are_refused():
    with pytest.raises(InputError, match="cannot be stepped in time"):
        lodlearn.fit(dynamic_data("film", (4, 3)), terms=[Relaxation()])
    with pytest.raises(InputError, match="rows of Cooling must sum to zero"):
        lodlearn.fit(tank()[0], terms=[Cooling()])
