"""The layer at a frequency."""

import copy

import numpy as np
import pytest
import torch
from scipy import linalg
from support import notched_grid

from lodlearn import DirichletElimination, GaussNewton, Grid, InputError, SparseStiffness
from lodlearn.mesh.assembly import inertia_matrix, injection_matrix, mass_matrix, stiffness_matrix

FLOATING = Grid((3, 4), dirichlet=np.zeros((4, 5)))


def layer_of(grid, coefficient=1.0):
    return DirichletElimination(SparseStiffness.from_scipy(grid, stiffness_matrix(grid, coefficient)))


def complex_normal(*shape):
    return torch.randn(*shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(len(shape)))


def test_thermal_wave_in_a_slab_converges_with_second_order():
    conductivity, capacity, frequency, errors = 2.0, 3.0, 5.0, []
    for cells in (40, 80):
        grid = Grid([cells], dirichlet=np.arange(cells + 1) == 0)
        decay = np.sqrt(2j * np.pi * frequency * capacity / conductivity)
        field = layer_of(grid, conductivity)(torch.ones(cells + 1), frequency=frequency, capacity=capacity)
        errors.append(np.abs(field.detach().numpy() - np.cosh(decay * (1 - grid.axes[0])) / np.cosh(decay)).max())
    assert errors[1] < 3e-4 and errors[0] / errors[1] == pytest.approx(4, rel=0.05)


def test_damped_plane_wave_converges_with_second_order():
    modulus, density, loss, frequency, errors = 3000.0, 1000.0, 0.2, 40.0, []
    for cells in (24, 48):
        grid = Grid([cells, cells], [0.06, 0.06])
        wavenumber = 2 * np.pi * frequency * np.sqrt(density / (modulus * (1 + 1j * loss)))
        wave = np.exp(-1j * wavenumber * np.tensordot([0.6, 0.8], grid.coordinates(), 1))
        field = layer_of(grid, modulus)(torch.tensor(wave), frequency=frequency, density=density, loss=loss)
        errors.append(np.abs(field.detach().numpy() - wave).max())
    assert wavenumber.imag < 0 and errors[1] < 1e-2 and errors[0] / errors[1] == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("grid", [notched_grid(), FLOATING], ids=["notched", "floating"])
@pytest.mark.parametrize("is_wave", [False, True])
def test_mixed_frequencies_agree_with_dense_algebra(grid, is_wave):
    random, frequencies = np.random.default_rng(0), np.array([2.0, 0.5, 2.0, 0.0 if grid.dirichlet.any() else 1.0])
    coefficient, density, capacity = *random.uniform(1, 3, (2, *grid.cells)), random.uniform(1, 3, grid.shape)
    boundary, source, currents = complex_normal(4, *grid.shape), complex_normal(*grid.shape), complex_normal(4, 1)
    material = {"density": density, "loss": 0.1} if is_wave else {"capacity": capacity}
    fields = layer_of(grid, coefficient)(
        boundary, source, injections=currents, sensor_positions=[[0.3, 0.3]], frequency=frequencies, **material
    )
    stiffness, mass, free = (
        stiffness_matrix(grid, coefficient).toarray(),
        mass_matrix(grid).toarray(),
        grid.free.ravel(),
    )
    for index, omega in enumerate(2 * np.pi * frequencies):
        if is_wave:
            heavy = mass_matrix(grid, density).toarray()
            operator = (1 + 0.1j * (omega > 0)) * stiffness - omega**2 * (heavy + np.diag(heavy.sum(axis=1))) / 2
        else:
            operator = stiffness + 1j * omega * np.diag(capacity.ravel() * mass.sum(axis=1))
        expected = (boundary[index].numpy() * grid.prescribed).ravel()
        load = mass @ source.numpy().ravel() + injection_matrix(grid, [[0.3, 0.3]]) @ currents[index].numpy()
        expected[free] = np.linalg.solve(operator[np.ix_(free, free)], (load - operator @ expected)[free])
        np.testing.assert_allclose(fields[index].detach().ravel(), expected, atol=1e-11)


@pytest.mark.parametrize("grid", [Grid((3, 2)), Grid((2, 1), dirichlet=np.zeros((3, 2)))], ids=["held", "floating"])
@pytest.mark.parametrize("name", ["capacity", "loss"])
def test_gradcheck_in_complex128(grid, name):
    layer = layer_of(grid)
    material = torch.full(grid.shape if name == "capacity" else (), 0.7, dtype=torch.float64)

    def fields(weights, boundary, source, values):
        options = {"frequency": [0.4, 0.0], name: values} | ({"density": 2.0} if name == "loss" else {})
        return torch.func.functional_call(layer, {"stiffness.weights": weights}, (boundary, source), options)

    inputs = layer.stiffness.weights, complex_normal(2, *grid.shape), complex_normal(*grid.shape), material
    inputs = [each.detach().clone().requires_grad_() for each in inputs]
    assert torch.autograd.gradcheck(fields, inputs, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(fields, inputs, fast_mode=True)


def test_one_factorisation_per_frequency_serves_both_passes_and_later_calls(monkeypatch):
    layer, calls = layer_of(Grid((5, 4))), []
    factorize = layer.stiffness.factorize
    monkeypatch.setattr(layer.stiffness, "factorize", lambda entries: calls.append(1) or factorize(entries))
    for _ in range(2):
        layer(complex_normal(6, 6, 5), frequency=[1, 2, 3] * 2, density=1.0, loss=0.1).abs().sum().backward()
    assert len(calls) == 3 and layer.stiffness.weights.grad.abs().max() > 0


def test_single_precision_vmap_and_copies():
    layer, boundary, options = layer_of(Grid((5, 4))), complex_normal(3, 6, 5), {"frequency": 2.0, "capacity": 1.5}
    expected = layer(boundary, **options)
    torch.testing.assert_close(
        torch.vmap(lambda one: layer(one, **options))(boundary.conj()).conj(),
        layer(boundary.conj().resolve_conj(), **options).conj(),
    )
    single = copy.deepcopy(layer).float()(boundary, **options)
    assert single.dtype == torch.complex64 and (single - expected).abs().max() < 1e-5


def test_gauss_newton_takes_complex_residuals():
    layer, boundary = layer_of(Grid((5, 4))), complex_normal(2, 6, 5)
    target = layer(boundary, frequency=0.6, density=1.3, loss=0.2).detach()
    density, loss = (torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in (1.0, 0.4))
    optimizer = GaussNewton([density, loss], damping=0.0)
    for _ in range(7):
        optimizer.step(lambda: (layer(boundary, frequency=0.6, density=density, loss=loss) - target).conj())
    assert [density.item(), loss.item()] == pytest.approx([1.3, 0.2], abs=1e-8)


@pytest.mark.parametrize("grid", [Grid((6, 5)), FLOATING], ids=["held", "floating"])
def test_a_resonance_needs_loss(grid):
    free = np.ix_(grid.free.ravel(), grid.free.ravel())
    eigenvalues = linalg.eigvalsh(stiffness_matrix(grid).toarray()[free], inertia_matrix(grid).toarray()[free])
    layer = layer_of(grid)
    for frequency in np.sqrt(eigenvalues[1:4]) / (2 * np.pi):
        with pytest.raises(InputError, match="resonance"):
            layer(None, 1.0, frequency=frequency, density=1.0)
        assert layer(None, 1.0, frequency=frequency, density=1.0, loss=1e-4).isfinite().all()
        assert layer(None, 1.0, frequency=frequency * 1.0001, density=1.0).isfinite().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"source": 1j}, "need a frequency"),
        ({"capacity": 1.0}, "act at a frequency"),
        ({"frequency": 1.0}, "either capacity"),
        ({"frequency": -1.0, "capacity": 1.0}, "negative"),
        ({"frequency": 1.0, "capacity": -1.0}, "positive"),
        ({"frequency": 1.0, "density": 0.0}, "positive"),
        ({"frequency": [1, 2, 3], "capacity": 1.0}, r"frequency has shape \(3,\)"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(InputError, match=message):
        layer_of(Grid((3, 3)))(torch.zeros(2, 4, 4), **options)
