import copy

import numpy as np
import pytest
import torch
from support import dense_solution, graded_axes, notched_grid
from torch.func import functional_call

from lodlearn import DirichletElimination, Grid, InputError, SparseStiffness
from lodlearn.mesh.assembly import mass_matrix, stiffness_matrix


def perturbed(grid, ell):
    stiffness = SparseStiffness(grid, ell)
    stiffness.weights.data += 0.01 * torch.tensor(np.random.default_rng(0).normal(size=len(stiffness.weights)))
    return stiffness


@pytest.mark.parametrize("grid", [Grid([70]), Grid((7, 14), (1, 3)), Grid((4, 6, 5)), notched_grid()], ids=str)
@pytest.mark.parametrize("ell", [0, 2])
def test_fields_match_dense_algebra(grid, ell):
    stiffness, (u, f) = perturbed(grid, ell), np.random.default_rng(1).normal(size=(2, 3, *grid.shape))
    fields = DirichletElimination(stiffness)(torch.tensor(np.where(grid.prescribed, u, np.nan)), torch.tensor(f))
    np.testing.assert_allclose(fields.detach(), dense_solution(grid, stiffness.to_scipy(), u, f), atol=1e-9)


@pytest.mark.parametrize(("batch", "source_batch"), [((), ()), ((2,), ()), ((2,), (2,))])
def test_first_and_second_derivatives_match_finite_differences(batch, source_batch):
    layer, random = DirichletElimination(perturbed(Grid((3, 3)), 1)), np.random.default_rng(2)
    u, f = (torch.tensor(random.normal(size=(*lead, 4, 4)), requires_grad=True) for lead in (batch, source_batch))
    inputs = layer.stiffness.weights.detach().clone().requires_grad_(), u, f

    def function(weights, u, f):
        return functional_call(layer, {"stiffness.weights": weights}, (u, f))

    assert torch.autograd.gradcheck(function, inputs)
    assert torch.autograd.gradgradcheck(function, inputs, fast_mode=True)


def test_one_factorisation_serves_until_the_entries_change(monkeypatch):
    layer, calls = DirichletElimination(SparseStiffness(Grid((4, 4)))), []
    factorize = layer.stiffness.factorize
    monkeypatch.setattr(layer.stiffness, "factorize", lambda entries: calls.append(1) or factorize(entries))
    for _ in range(2):
        layer(torch.zeros(5, 5), 1.0).sum().backward()
    assert len(calls) == 1
    before = layer(torch.zeros(5, 5), 1.0).detach()
    layer.stiffness.weights.data *= 2
    torch.testing.assert_close(layer(torch.zeros(5, 5), 1.0), before / 2)


def test_trains_with_a_stock_optimizer_inside_a_float32_network():
    torch.manual_seed(0)
    network = torch.nn.Sequential(
        torch.nn.Linear(2, 25), torch.nn.Unflatten(1, (5, 5)), DirichletElimination(SparseStiffness(Grid((4, 4))))
    )
    optimizer, inputs, losses = torch.optim.Adam(network.parameters(), 0.02), torch.randn(6, 2), []
    for _ in range(60):
        optimizer.zero_grad()
        loss = (network(inputs)[:, 2, 2] - inputs[:, 0]).square().mean()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    assert losses[-1] < 0.02 * losses[0]
    assert all(parameter.grad.any() for parameter in network.parameters())
    assert torch.get_default_dtype() == torch.float32 and network(inputs).dtype == torch.float64
    assert copy.deepcopy(network).float()(inputs).dtype == torch.float32


def test_all_tensors_follow_the_module_to_its_device():
    layer = DirichletElimination(SparseStiffness(Grid((4, 4)), 1)).to("meta")
    loose = [value for module in layer.modules() for value in vars(module).values() if torch.is_tensor(value)]
    assert all(tensor.is_meta for tensor in [*layer.parameters(), *layer.buffers(), *loose])


def test_scipy_round_trip_and_widening_keep_the_matrix():
    grid = notched_grid()
    stiffness = perturbed(grid, 1)
    again, wider = SparseStiffness.from_scipy(grid, stiffness.to_scipy()), stiffness.widen(3)
    assert (again.ell, wider.ell) == (1, 3) and torch.equal(again.weights, stiffness.weights)
    assert (wider.to_scipy() != stiffness.to_scipy()).nnz == 0


def test_bad_matrices_and_inputs_are_refused():
    grid = Grid((4, 4))
    layer, lopsided = DirichletElimination(SparseStiffness(grid)), stiffness_matrix(grid)
    lopsided[6, 7] = 5
    for call, message in [
        (lambda: SparseStiffness.from_scipy(grid, lopsided), "not symmetric"),
        (lambda: SparseStiffness.from_scipy(grid, perturbed(grid, 2).to_scipy(), 1), "ell=2"),
        (lambda: SparseStiffness.from_scipy(Grid((3, 3)), stiffness_matrix(grid)), "16 nodes"),
        (lambda: perturbed(grid, 2).widen(1), "at least 2"),
        (lambda: layer(torch.zeros(2, 4, 5)), r"must end in \(5, 5\)"),
        (lambda: layer(torch.zeros(2, 5, 5), torch.zeros(3, 5, 5)), "source has shape"),
        (lambda: layer(torch.full((5, 5), torch.nan)), r"NaN or infinity at node \(0, 0\)"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def floating_grid():
    return Grid(**graded_axes((3, 4)), dirichlet=np.zeros((4, 5)), active=np.arange(12).reshape(3, 4) > 0)


def test_floating_fields_are_the_solution_with_zero_mean():
    grid, f = floating_grid(), np.random.default_rng(0).normal(size=(4, 5))
    stiffness, inside = perturbed(grid, 1), grid.in_sample.ravel()
    mass, matrix = (part.toarray()[np.ix_(inside, inside)] for part in (mass_matrix(grid), stiffness.to_scipy()))
    volumes = mass.sum(axis=1)
    bordered = np.block([[matrix, volumes[:, None]], [volumes, 0]])
    expected = np.linalg.solve(bordered, np.append(mass @ f.ravel()[inside], 0))[:-1]
    np.testing.assert_allclose(
        DirichletElimination(stiffness)(source=torch.tensor(f)).detach()[grid.in_sample], expected
    )


@pytest.mark.parametrize("grid", [floating_grid(), Grid(**graded_axes((3, 4)), dirichlet=np.indices((4, 5))[0] == 0)])
def test_readings_are_differentiable_in_every_drive(grid):
    layer, random = DirichletElimination(perturbed(grid, 0)), np.random.default_rng(3)
    positions, pairs = grid.from_cells(random.uniform(1, 3, (3, 2))), [[0, 1], [2, 0]]

    def readings(weights, u, f, flux, injections):
        loads = {"flux": flux, "injections": injections, "sensor_positions": positions}
        return layer.read(functional_call(layer, {"stiffness.weights": weights}, (u, f), loads), positions, pairs)

    shapes = grid.shape, grid.shape, (2, *grid.shape), (2, 3)
    drives = [torch.tensor(random.normal(size=shape), requires_grad=True) for shape in shapes]
    inputs = layer.stiffness.weights.detach().clone().requires_grad_(), *drives
    assert readings(*inputs).shape == (2, 2)
    assert torch.autograd.gradcheck(readings, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(readings, inputs, fast_mode=True)


@pytest.mark.parametrize("grid", [Grid((3, 4)), floating_grid()], ids=["box", "floating"])
def test_function_transforms_agree_with_autograd_and_loops(grid):
    layer, random = DirichletElimination(perturbed(grid, 1)), np.random.default_rng(4)
    positions, weights = grid.from_cells(random.uniform(1, 3, (2, 2))), layer.stiffness.weights.detach()
    fields, currents = torch.tensor(random.normal(size=(3, *grid.shape))), torch.tensor(random.normal(size=(3, 2)))

    def readings(weights, field, injections):
        loads = {"flux": field, "injections": injections, "sensor_positions": positions}
        return layer.read(functional_call(layer, {"stiffness.weights": weights}, (field, field), loads), positions)

    def loss(*inputs):
        return readings(*inputs).square().sum()

    one, everything = (weights, fields[0], currents[0]), (0, 1, 2)
    for transform in (torch.func.jacrev, torch.func.jacfwd):
        torch.testing.assert_close(
            transform(readings, everything)(*one), torch.autograd.functional.jacobian(readings, one)
        )
    torch.testing.assert_close(torch.func.hessian(loss, everything)(*one), torch.autograd.functional.hessian(loss, one))
    each = [
        torch.autograd.functional.jacobian(loss, (weights, *pair))[0] for pair in zip(fields, currents, strict=True)
    ]
    torch.testing.assert_close(
        torch.vmap(torch.func.grad(loss), (None, 0, 0))(weights, fields, currents), torch.stack(each)
    )
    ensemble = torch.vmap(readings, (0, None, None))(torch.stack([weights, 2 * weights]), fields, currents)
    torch.testing.assert_close(
        ensemble, torch.stack([readings(factor * weights, fields, currents) for factor in (1, 2)])
    )
    with pytest.raises(InputError, match="NaN or infinity"):
        torch.vmap(layer)(fields, fields / 0)
    torch.testing.assert_close(copy.deepcopy(layer)(fields, flux=1.0), layer(fields, flux=1.0))


def test_an_ensemble_takes_gradients_with_its_buffers_passed_in():
    layers, u = [DirichletElimination(perturbed(Grid((3, 3)), 1)) for _ in range(2)], torch.rand(4, 4)
    layers[1].stiffness.weights.data *= 2

    def loss(parameters, buffers):
        return functional_call(layers[0], (parameters, buffers), (u, 1.0)).square().sum()

    found = torch.vmap(torch.func.grad(loss))(*torch.func.stack_module_state(layers))["stiffness.weights"]
    each = [torch.autograd.grad(layer(u, 1.0).square().sum(), layer.stiffness.weights)[0] for layer in layers]
    torch.testing.assert_close(found, torch.stack(each))


def test_autocast_leaves_values_and_gradients_alone():
    results = []
    for is_enabled in (False, True):
        layer = DirichletElimination(perturbed(floating_grid(), 1)).float()
        with torch.autocast("cpu", enabled=is_enabled):
            fields = layer(source=torch.arange(20.0).reshape(4, 5))
            layer.read(fields, [[-2.1, -1.5]]).sum().backward()
        results.append((fields, layer.stiffness.weights.grad))
    torch.testing.assert_close(*results, rtol=0, atol=0)
    with pytest.raises(InputError, match="float"):
        layer.bfloat16()(source=1.0)
