"""The posterior against dense algebra, finite differences and Monte Carlo."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from dense_priors import prior_covariance
from own_code import Cooling, Relaxation
from scipy import sparse
from support import changed, dynamic_data, finished, notched_grid, pumping_tests, small_data
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import lodlearn
from lodlearn.inference.discrepancy import variance_components
from lodlearn.linalg.cg import block_conjugate_gradients
from lodlearn.mesh.assembly import stiffness_matrix
from lodlearn.mesh.variation import neighbour_means, squared_variation
from lodlearn.model.posterior import Posterior
from lodlearn.nn.parametrization import Parametrization
from lodlearn.training.results.outcome import matrices_of, model_of
from lodlearn.training.results.sampling import final_weights, posterior_prior

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
QUICK = {"holdout": 0, "robust": False, "max_steps": 12}


def model_without_detail(fitting):
    model = lodlearn.Simulator(**vars(model_of(fitting, True)))
    model.posterior = replace(model.posterior, detail=0.0, load_detail=0.0)
    return model


def floating_readings():
    grid, random = lodlearn.Grid((3, 3), dirichlet=np.zeros((4, 4))), np.random.default_rng(0)
    first, second = np.triu_indices(5, 1)
    arrays = {"sensor_positions": random.uniform(size=(5, 2)), "injections": np.eye(5)[first] - np.eye(5)[second]}
    plan = lodlearn.Measurements(
        np.zeros((10, 4, 4)) * np.nan, **grid.arguments(), **arrays, sensor_pairs=[[0, 1], [2, 4]]
    )
    values = lodlearn.Simulator(grid, stiffness_matrix(grid, random.uniform(2, 9, (3, 3)))).predict(plan).pair_values
    return changed(plan, pair_values=values * (1 + 0.02 * random.normal(size=values.shape)))


def problem(kind):
    """Training data, settings, and other experiments."""
    if kind == "readings":
        data = floating_readings()
        return data, {}, changed(data, injections=data.injections[::-1], sensor_pairs=[[0, 3], [1, 2]])
    if kind == "pumping":
        data = pumping_tests(noise=0.02, cells=4)[0]
        return data, {}, changed(data, time=None, sensor_values=None, frequency=1.5)
    if kind in ("harmonic", "wave", "harmonic with terms", "wave with terms"):
        kind, _, terms = kind.partition(" with ")
        data, other = (dynamic_data(kind, (4, 3), **options) for options in ({}, {"frequency": 1.5, "seed": 3}))
        settings = {"equation": "wave", "dispersion": True} if kind == "wave" else {}
        settings |= {"terms": [Relaxation(0.2, 0.1), Cooling()] if terms else []}
        return changed(data, u=data.u.conj()), settings | {"signed_stage": False}, other
    data, other = (small_data((4, 3), count, seed=count, f=f)[0] for count, f in ((5, 0.5), (2, 30.0)))
    settings = {
        "steady": {"ell": 1},
        "reaction": {"ell": 0, "reaction": True, "ambient": 9.0},
        "gamma": {"ell": 0, "gamma": 1e-5, "reference": stiffness_matrix(data.grid, 500.0)},
        "entries": {"ell": 0, "edge_form": False},
    }
    return (
        changed(data, u=1e3 * data.u + 9, f=1e5 * data.f),
        settings[kind] | {"noise_absolute": 10.0},
        changed(other, u=1e3 * other.u, f=1e5 * other.f),
    )


@pytest.mark.parametrize(
    "kind",
    [
        "steady",
        "reaction",
        "entries",
        "harmonic",
        "wave",
        "readings",
        "gamma",
        "pumping",
        "harmonic with terms",
        "wave with terms",
    ],
)
@torch.no_grad()
def test_deviations_agree_with_a_dense_posterior(kind, monkeypatch):
    monkeypatch.setattr("lodlearn.model.posterior._LUMPING", 0.0)
    monkeypatch.setattr("lodlearn.training.results.error_bars._LARGEST_COHERENCE", 0.0)
    monkeypatch.setattr("lodlearn.training.results.outcome.with_error_bars", lambda metrics, *_: metrics)
    data, settings, other = problem(kind)
    fitting = finished(data, posterior_samples=200, **QUICK, **settings)
    model, misfit, experiments = model_without_detail(fitting), fitting.problem.misfit, fitting.setup.experiments
    stated, prior = model.predict(other, uncertainty=True).u_std, prior_covariance(fitting)
    weights = final_weights(fitting, experiments.measured).flatten().numpy()
    # From here on the parameters are the coefficients themselves, in units of their prior's deviations.
    units = np.sqrt(prior.diagonal())
    prior = prior / np.maximum(np.outer(units, units), 1e-300)
    for part in misfit.equation.learned:
        centre = part.coefficients()
        scale, units = torch.tensor(units[: len(centre)]), units[len(centre) :]
        part.reparametrize(Parametrization(centre, scale, centre > np.inf, part.parametrization.num_edges), 0 * centre)
    misfit.parameters = misfit.equation.parameters()
    start, pattern = parameters_to_vector(misfit.parameters), misfit.stiffness.pattern
    misfit.forget_solution()

    def outputs(change):
        vector_to_parameters(start + change, misfit.parameters)
        matrix, dynamics, _ = matrices_of(fitting)
        own = lodlearn.Simulator(data.grid, matrix, ell=model.ell, offset=model.offset, dynamics=dynamics)
        pulled = np.sqrt(2 - (pattern.rows == pattern.columns)) * pattern.entries_of(matrix)
        return np.concatenate(
            [fitting.problem.predictions().flatten(), pulled, own.predict(other).u[..., data.grid.free].ravel()]
        )

    base = outputs(0 * start)
    columns = np.array([(outputs(1e-6 * unit) - base) / 1e-6 for unit in torch.eye(len(start)).double()]).T
    jacobian, pull, new = np.split(columns, np.cumsum([len(weights), len(pattern)]))
    jacobian, gamma = (
        jacobian.real,
        settings.get("gamma", 0) * np.nansum(np.abs(data.u) ** 2) / experiments.units.field**2,
    )
    curvature = jacobian.T @ (weights[:, None] * jacobian) + gamma * pull.real.T @ pull.real
    covariance = np.linalg.solve(np.eye(len(prior)) + prior @ curvature, prior)
    step = covariance @ jacobian.T @ (weights * (experiments.values.flatten().numpy() - base[: len(weights)].real))
    expected = np.einsum("ij,jk,ik->i", new, covariance + np.outer(step, step), new.conj()).real ** 0.5
    np.testing.assert_allclose(stated[..., data.grid.free].ravel(), expected, rtol=0.18)


def test_deviations_agree_with_monte_carlo_where_the_model_is_exact():
    grid, random = lodlearn.Grid((4, 4)), np.random.default_rng(0)
    truth = lodlearn.Simulator(grid, stiffness_matrix(grid, random.uniform(1, 3, grid.cells)))
    u, f = random.uniform(-1, 1, (2, 63, 5, 5)) * np.reshape([1, 30], (2, 1, 1, 1))
    exact, errors, stated = truth.simulate(u, f)[:, grid.free], [], []
    for trial in range(20):
        u[:60, grid.free] = exact[:60] + 0.01 * random.normal(size=(60, 9))
        fitting = finished(lodlearn.Measurements(u[:60], f[:60]), signed_stage=False, seed=trial, **QUICK)
        model = lodlearn.Simulator(**vars(model_of(fitting, trial < 4)) | {"scale": "data"})
        errors.append(model.simulate(u[60:], f[60:])[:, grid.free] - exact[60:])
        if trial < 4:
            stated.append(model_without_detail(fitting).uncertainty(u[60:], f[60:])[:, grid.free])
    actual, expected = (np.sqrt(np.mean(np.square(each), axis=0)) for each in (errors, stated))
    assert np.linalg.norm(expected) == pytest.approx(np.linalg.norm(actual), rel=0.15)
    np.testing.assert_allclose(expected, actual, rtol=0.6)


@pytest.mark.parametrize("kind", ["steady", "harmonic", "gamma"])
def test_draws_have_the_precision_of_the_prior_as_their_covariance(kind):
    data, settings, _ = problem(kind)
    prior, scaling = posterior_prior(finished(data, **QUICK | {"max_steps": 2}, **settings))
    sizes = []
    prior.root_product(lambda size: sizes.append(size) or torch.zeros(size).double())

    def root(unit):
        parts = iter(unit.split(sizes))
        return prior.root_product(lambda size: next(parts))

    roots = torch.stack([root(unit) for unit in torch.eye(sum(sizes)).double()])
    precision = torch.stack([prior.product(unit) for unit in torch.eye(len(scaling)).double()])
    torch.testing.assert_close(roots.T @ roots, precision)
    assert torch.linalg.eigvalsh(precision)[0] > 0
    assert (float(scaling @ precision @ scaling) == pytest.approx(1)) == (kind != "gamma")


@pytest.mark.parametrize("is_wave", [False, True])
@pytest.mark.parametrize("frames", [3, 41])
def test_a_sample_changes_a_film_as_the_changed_model_does(is_wave, frames, monkeypatch):
    monkeypatch.setattr("lodlearn.model.posterior._LUMPING", 0.0)
    grid, random, time = lodlearn.Grid((4, 3)), np.random.default_rng(0), np.linspace(0, 1.0, frames)
    matrix, change = (stiffness_matrix(grid, random.uniform(1, 2, grid.cells)) for _ in range(2))
    edges, shares = sparse.triu(change, 1, format="coo"), random.normal(size=grid.shape).astype(np.float16)

    def model(size, **options):
        waves = lodlearn.Dynamics(density=1.0, loss=0.3 + 0.5 * size, reference_frequency=1.0, band=(1.0, 3.0))
        dynamics = waves if is_wave else lodlearn.Dynamics(capacity=8 * (1 + size * shares.astype(float)))
        return lodlearn.Simulator(grid, matrix + size * change, offset=5.0, dynamics=dynamics, **options)

    own = {"waves": np.array([[0.5, 0.0]])} if is_wave else {"capacities": shares.reshape(1, -1)}
    posterior = Posterior(ends=np.stack(edges.coords), sizes=-edges.data, conductances=np.ones((1, edges.nnz)), **own)
    u = 5 + time[:, None, None] * grid.coordinates()[0] ** 2
    above, below = (model(size).simulate(u, 3.0, time=time) for size in (0.01, -0.01))
    stated, expected = model(0, posterior=posterior).uncertainty(u, 3.0, time=time), np.abs(above - below) / 0.02
    # A single sample counts twice, to make up for chance.
    assert np.linalg.norm(stated / 2**0.5 - expected) < 0.05 * np.linalg.norm(expected)


@pytest.mark.parametrize(("size", "count"), [(40, 5), (7, 12)])
def test_block_conjugate_gradients_solve_even_with_more_rows_than_unknowns(size, count):
    random = np.random.default_rng(0)
    root, sides = torch.tensor(random.normal(size=(size, size))), torch.tensor(random.normal(size=(count, size)))
    matrix, sides[1] = root @ root.T + torch.eye(size), 0
    found = block_conjugate_gradients(
        lambda rows: rows @ matrix, sides.clone(), lambda row: row / matrix.diagonal(), 10, 1e-10
    )
    torch.testing.assert_close(found, torch.linalg.solve(matrix, sides.T).T)


def test_block_conjugate_gradients_stay_at_the_solution_once_rounded_products_have_exhausted_the_space():
    random = np.random.default_rng(0)
    root, sides = torch.tensor(random.normal(size=(60, 60))), torch.tensor(random.normal(size=(25, 60)))
    matrix = root @ root.T + torch.eye(60)

    def rounded(rows):
        return rows @ matrix + 1e-2 * rows.norm(dim=1, keepdim=True) * torch.tensor(random.normal(size=rows.shape))

    found, exact = (
        block_conjugate_gradients(rounded, sides.clone(), torch.clone, 40, 0),
        torch.linalg.solve(matrix, sides.T).T,
    )
    assert (found - exact).norm() < 0.2 * exact.norm()


def test_variance_components_are_found_within_their_standard_errors():
    experiments, random = (
        finished(small_data((2, 2), 3)[0], max_steps=1, **{"holdout": 0}).setup.experiments,
        np.random.default_rng(0),
    )
    parts, factors = torch.tensor(random.exponential(size=(3, 20_000)) * [[1], [1e6], [1e-3]]), np.array([2, 0, 500])
    squares = torch.tensor(factors).double() @ parts * torch.tensor(random.normal(size=20_000)) ** 2
    found, errors = variance_components(experiments, squares, list(parts), squares > -1)
    assert (np.abs(found - factors) < 3 * errors).all() and errors[0] < 0.03 * factors[0]


def test_variation_is_the_mean_squared_difference_to_the_neighbours():
    grid, random = notched_grid(), np.random.default_rng(0)
    field, expected = random.normal(size=(grid.num_nodes, 2)) @ [1, 1j], np.zeros(grid.num_nodes)
    cells = grid.cell_nodes[grid.active.ravel()]
    for node in np.flatnonzero(grid.free):
        neighbours = np.setdiff1d(cells[(cells == node).any(axis=1)], node)
        expected[node] = np.mean(np.abs(field[neighbours] - field[node]) ** 2)
    np.testing.assert_allclose(squared_variation(neighbour_means(grid), field[:, None])[:, 0], expected, atol=1e-12)
