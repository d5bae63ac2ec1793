import copy
import io

import numpy as np
import pytest
import torch
from support import dense_solution, dynamic_data, notched_grid, small_data, tank

import lodlearn
from lodlearn import DirichletElimination, GaussNewton, InputError, Recipe, SparseStiffness
from lodlearn.mesh.assembly import stiffness_matrix
from lodlearn.optim.gauss_newton import LogarithmicGaussNewton
from lodlearn.optim.tiles import Tiles
from lodlearn.training.preparing.setup import set_up
from lodlearn.training.stepping.fitting import advance, begin

DATA = small_data((4, 3), 5, contrast=2, f=2.0)[0]


def dense_step(pattern, entries, eta, gamma, reference):
    """The paper's step from a finite-difference Jacobian, with one γ per entry."""

    def residuals(values):
        return (dense_solution(DATA.grid, pattern.matrix_of(values), DATA.u, DATA.f) - DATA.u).ravel()

    jacobian = (
        np.stack([residuals(entries + h) - residuals(entries - h) for h in 1e-6 * np.eye(len(entries))], 1) / 2e-6
    )
    hessian = jacobian.T @ jacobian + np.diag(eta + gamma * np.ones(len(entries)))
    return -np.linalg.solve(hessian, jacobian.T @ residuals(entries) + gamma * (entries - reference))


@pytest.mark.parametrize(("eta", "gamma"), [(1e-2, 0.0), (0.0, 0.05), (1e-3, 0.02)])
def test_step_on_a_residual_closure_matches_a_dense_jacobian(eta, gamma):
    layer, u = DirichletElimination(SparseStiffness(DATA.grid, 1)), torch.tensor(DATA.u)
    weights = layer.stiffness.weights
    start = weights.detach().clone()
    optimizer = GaussNewton([weights], eta, gamma=gamma, reference=1.2 * start, cg_steps=500, cg_tolerance=1e-11)
    optimizer.step(lambda: layer(u, 2.0) - u)
    expected = dense_step(layer.stiffness.pattern, start.numpy(), eta, gamma, 1.2 * start.numpy())
    np.testing.assert_allclose((weights.detach() - start) / optimizer.last_step.step_size, expected, atol=1e-6)


@pytest.mark.parametrize("gamma", [0.0, 1e-3])
def test_step_of_the_papers_recipe_matches_a_dense_jacobian(gamma):
    reference = stiffness_matrix(DATA.grid, 1.5)
    recipe = Recipe.named("paper", ell=1, gamma=gamma, reference=reference, cg_steps=500, cg_tolerance=1e-11)
    fitting = begin(set_up(DATA, recipe))
    pattern, start = fitting.problem.stiffness.pattern, fitting.problem.stiffness().detach().numpy().copy()
    advance(fitting)
    frobenius = gamma * np.sum(DATA.u**2) * np.where(pattern.rows == pattern.columns, 1, 2)
    expected = dense_step(pattern, start, 1e-3, frobenius, pattern.entries_of(reference))
    taken = (fitting.problem.stiffness().detach().numpy() - start) / fitting.problem.optimizer.last_step.step_size
    np.testing.assert_allclose(taken, expected, atol=1e-6)


@pytest.mark.parametrize("observe", ["nodes", "cells", "sensors"])
def test_fast_products_in_edge_form_with_a_reaction_match_autograd(observe):
    fitting = begin(set_up(small_data((4, 3), 5, observe=observe, sensors=9)[0], Recipe(reaction=True, cg_tolerance=0)))
    misfit, experiments, stiffness = fitting.problem.misfit, fitting.setup.experiments, fitting.problem.stiffness
    stiffness.weights.data += 0.1 * torch.tensor(np.random.default_rng(0).normal(size=len(stiffness.weights)))
    weights, size = (
        torch.tensor(np.random.default_rng(1).uniform(size=experiments.values.shape)),
        stiffness.pattern.num_free,
    )
    misfit.reweight(weights)

    def residuals(theta):
        form, structure = stiffness.parametrization, stiffness.structure
        entries = form.to_entries(structure, form.coefficients(theta))
        matrix = torch.zeros(structure.size, structure.size, dtype=torch.float64)
        matrix[structure.rows, structure.columns] = entries
        matrix = matrix + matrix.triu(1).T
        free = torch.linalg.solve(
            matrix[:size, :size], experiments.drive.load - matrix[:size, size:] @ experiments.drive.boundary
        )
        return (
            (experiments.observation(torch.cat([free, experiments.drive.boundary])) - experiments.values)
            * weights.sqrt()
        ).ravel()

    theta = stiffness.weights.detach().clone()
    jacobian, equations = torch.autograd.functional.jacobian(residuals, theta), misfit.normal_equations()
    torch.testing.assert_close(equations.gradient, jacobian.T @ residuals(theta))
    torch.testing.assert_close(equations.product(theta), jacobian.T @ (jacobian @ theta))


@pytest.mark.parametrize("edge_form", [True, False])
def test_preconditioner_of_a_single_tile_nearly_inverts_the_normal_equations(edge_form, monkeypatch):
    monkeypatch.setattr("lodlearn.inference.preconditioning._SKETCH_RANK", 20000)
    fitting = begin(set_up(DATA, Recipe.named("paper", ell=1, edge_form=edge_form, cg_tolerance=0)))
    equations, identity = (
        fitting.problem.misfit.normal_equations(),
        torch.eye(len(fitting.problem.stiffness.weights)).double(),
    )
    apply = equations.preconditioner(1e-6 * identity.diagonal())
    product = torch.stack([apply(equations.product(column) + 1e-6 * column) for column in identity])
    np.testing.assert_allclose(torch.linalg.eigvals(product), 1, atol=0.1)


def test_state_dict_continues_the_same_path():
    def rosenbrock(x):
        return lambda: torch.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]])

    x = torch.tensor([-1.2, 1.0], dtype=torch.float64, requires_grad=True)
    optimizer, stored = GaussNewton([x], damping=1.0), io.BytesIO()
    for _ in range(3):
        optimizer.step(rosenbrock(x))
    torch.save(optimizer.state_dict(), stored)
    y = x.detach().clone().requires_grad_()
    resumed = GaussNewton([y])
    resumed.load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
    for _ in range(40):
        assert optimizer.step(rosenbrock(x)) == resumed.step(rosenbrock(y))
    np.testing.assert_allclose(y.detach(), [1, 1], atol=1e-8)


def test_failed_line_search_leaves_the_parameters_and_says_so():
    x = torch.ones(1, dtype=torch.float64, requires_grad=True)
    optimizer = GaussNewton([x])
    optimizer.step(lambda: x + 10 * (x != 1))
    assert (x.item(), optimizer.last_step.step_size) == (1, 0)
    assert optimizer.param_groups[0]["damping"] > optimizer.last_step.damping


def test_singular_normal_equations_still_give_the_least_norm_step():
    x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    GaussNewton([x], damping=0.0).step(lambda: x.sum(0, keepdim=True) - 2)
    assert x.tolist() == [1, 1]


def test_a_summed_loss_is_not_taken_for_residuals():
    x = torch.ones(2, requires_grad=True)
    with pytest.raises(InputError, match="tensor of residuals"):
        GaussNewton([x]).step(lambda: x.square().sum())


def test_frozen_parameters_stay_and_a_copy_goes_on():
    frozen, free = torch.ones(2, dtype=torch.float64), torch.zeros(3, dtype=torch.float64, requires_grad=True)
    gamma, reference = torch.tensor([5.0, 5, 0, 1, 3]), torch.full((5,), 4.0)
    optimizer = GaussNewton([frozen, free], damping=0.0, gamma=gamma, reference=reference, cg_tolerance=0)
    with torch.autocast("cpu"):
        optimizer.step(lambda: free - frozen.sum())
    torch.testing.assert_close((frozen.tolist(), free.tolist()), ([1.0, 1.0], [2.0, 3.0, 3.5]))
    assert copy.deepcopy(optimizer).last_step == optimizer.last_step
    free.requires_grad_(False)
    with pytest.raises(InputError, match="frozen"):
        optimizer.step(lambda: free)


def test_logarithmic_steps_solve_what_is_linear_in_the_exponentials_at_once():
    x, wanted = torch.zeros(3, dtype=torch.float64, requires_grad=True), torch.tensor([0.6, 7.0, -4.0]).double()
    optimizer = LogarithmicGaussNewton([x], torch.tensor([0.5, 0.5, np.inf]).double(), damping=0.0, cg_tolerance=1e-12)
    assert optimizer.step(lambda: torch.cat([(2 * x[:2]).exp(), x[2:]]) - wanted) < 1e-20


@pytest.mark.parametrize("cells", [(300,), (12, 9), (5, 5, 6)])
def test_overlapping_tiles_give_a_symmetric_preconditioner_and_the_diagonal(cells, monkeypatch):
    monkeypatch.setattr("lodlearn.inference.preconditioning._SKETCH_RANK", 4000)
    data = lodlearn.Measurements(np.random.default_rng(0).normal(size=(3, *lodlearn.Grid(cells).shape)))
    misfit = begin(setup := set_up(data, Recipe(ell=0, holdout=0))).problem.misfit
    equations = misfit.normal_equations(exact=True)
    identity = torch.eye(len(equations.gradient)).double()
    exact = torch.stack([equations.product(column) @ column for column in identity[::20]])
    np.testing.assert_allclose(equations.diagonal()[::20], exact, rtol=0.15)
    inverse = equations.preconditioner(identity.diagonal())(identity)
    torch.testing.assert_close(inverse, inverse.T)
    # An entry in two tiles is coupled to more entries than one tile has.
    tile_size = setup.patterns.tiles(misfit.stiffness).size
    assert torch.linalg.eigvalsh(inverse).min() > 0 and (inverse != 0).sum(dim=1).max() > tile_size


@pytest.mark.parametrize("ell", [0, 1])
@pytest.mark.parametrize("grid", [lodlearn.Grid((13, 9)), lodlearn.Grid((5, 6, 4)), notched_grid()], ids=str)
def test_every_entry_has_a_tile_and_the_near_ones_of_each_node_share_one(grid, ell):
    pattern = SparseStiffness(grid, ell).pattern
    tiles = [set(own) - {len(pattern)} for own in Tiles.of_entries(pattern, len(pattern), "cpu").members.tolist()]
    assert set().union(*tiles) == set(range(len(pattern)))
    for node in range(len(pattern.nodes)):
        own = set(np.flatnonzero(((pattern.rows == node) | (pattern.columns == node)) & (pattern.distance <= 1)))
        assert any(own <= tile for tile in tiles)


@pytest.mark.parametrize("kind", ["steady", "wave", "readings"])
def test_rows_of_directions_get_the_products_that_each_gets_alone(kind):
    data = DATA if kind == "steady" else dynamic_data("wave") if kind == "wave" else tank(0.01)[0]
    misfit = begin(set_up(data, Recipe(equation="wave" if kind == "wave" else "diffusion"))).problem.misfit
    exact, rounded = misfit.normal_equations(exact=True), misfit.normal_equations()
    rows = torch.tensor(np.random.default_rng(0).normal(size=(30, len(exact.gradient))))
    alone = torch.stack([exact.product(row) for row in rows])
    assert (exact.product(rows) - alone).norm() < 1e-12 * alone.norm()
    assert 1e-9 < (rounded.product(rows) - alone).norm() / alone.norm() < 1e-4


@pytest.mark.parametrize(("limit", "is_accurate"), [(None, True), (np.inf, False)])
def test_products_keep_their_digits_on_a_fine_grid_with_a_good_conductor(limit, is_accurate, monkeypatch):
    if limit:
        monkeypatch.setattr("lodlearn.inference.misfit._LARGEST_CANCELLATION", limit)
    grid, random = lodlearn.Grid([400]), np.random.default_rng(0)
    start = stiffness_matrix(grid, np.where(np.arange(400) < 300, 1.0, 300.0))
    data = lodlearn.Measurements(random.normal(size=(4, 401)))
    misfit = begin(set_up(data, Recipe(ell=0, holdout=0, start=start, log_stage=False))).problem.misfit
    direction = torch.tensor(random.normal(size=400) * (np.arange(400) > 300))
    found, exact = (misfit.normal_equations(exact).product(direction)[301:] for exact in (False, True))
    assert bool((found - exact).norm() < 1e-3 * exact.norm()) == is_accurate
