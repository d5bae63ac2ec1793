"""`Simulator.layer()` against `simulate`."""

import copy

import numpy as np
import pytest
import torch
from support import notched_grid

from lodlearn import Dynamics, Grid, InputError, Measurements, Simulator
from lodlearn.mesh.assembly import mass_matrix, mean_weights, stiffness_matrix

FLOATING = Grid((5, 4), dirichlet=np.zeros((6, 5)))
WAVES = {"density": 1.2, "loss": 0.2, "power": 0.6, "reference_frequency": 0.8}


def model_on(grid, reaction=0.0, **options):
    medium = np.random.default_rng(0).uniform(1, 9, grid.cells)
    return Simulator(grid, stiffness_matrix(grid, medium) + reaction * mass_matrix(grid), **options)


CASES = {
    "kelvin": (model_on(notched_grid(), offset=293.15), None),
    "ambient": (model_on(notched_grid(), 30.0, offset=293.15), None),
    "floating": (model_on(FLOATING), None),
    "lock-in": (model_on(notched_grid(), 5.0, offset=293.15, dynamics=Dynamics(capacity=2.0)), [0, 2, 0.5]),
    "other sign": (model_on(FLOATING, dynamics=Dynamics(capacity=2.0, sign=-1)), 2.0),
    "waves": (model_on(notched_grid(), dynamics=Dynamics(**WAVES, sign=-1)), [0.4, 1.0, 0.4]),
}


def drive(model, frequency):
    grid, (u, f, imaginary) = model.grid, np.random.default_rng(1).normal(size=(3, 3, *model.grid.shape))
    f -= grid.floating * (f.reshape(3, -1) @ mean_weights(grid))[:, None, None]
    oscillates = np.reshape(0 if frequency is None else frequency, (-1, 1, 1)) > 0
    return (u + model.offset if frequency is None else np.where(oscillates, u + 1j * imaginary, u + model.offset)), f


@pytest.mark.filterwarnings("ignore:At .* Hz the grid has")
@pytest.mark.parametrize("name", CASES)
def test_the_layer_computes_what_simulate_does_and_is_differentiable(name):
    model, frequency = CASES[name]
    (u, f), layer = drive(model, frequency), copy.deepcopy(model.layer())
    np.testing.assert_allclose(layer(u, f, frequency=frequency), model.simulate(u, f, frequency=frequency), 0, 1e-10)
    assert not any(parameter.requires_grad for parameter in layer.parameters())

    def inside(u, f):
        return layer(u, f, frequency=frequency)[:, model.grid.in_sample]

    assert torch.autograd.gradcheck(inside, [torch.tensor(each, requires_grad=True) for each in (u, f)], fast_mode=True)


def test_fluxes_currents_and_readings_agree_with_predict():
    model, sensors = CASES["ambient"][0], [[0.3, 0.2], [1.2, 0.7]]
    loads = {"flux": 2.0, "injections": np.array([[1.0, -3.0]] * 3), "sensor_positions": sensors}
    u, layer = drive(model, None)[0], model.layer()
    expected = model.predict(Measurements(u, **model.grid.arguments(), **loads))
    np.testing.assert_allclose(layer.read(layer(u, **loads), sensors), expected.sensor_values, 0, 1e-10)


def test_a_load_needs_a_scale_and_a_frequency_needs_dynamics():
    model = model_on(Grid((4, 4)), scale="unknown")
    u, f = drive(model, None)
    np.testing.assert_allclose(model.layer()(u, 0.0), model.simulate(u), 0, 1e-12)
    np.testing.assert_allclose(model.layer(7.0)(u, f), model.simulate(u, f, 7.0), 0, 1e-12)
    with pytest.raises(InputError, match="reference_conductivity"):
        model.layer()(u, f)
    with pytest.raises(InputError, match="only steady data"):
        model.layer()(u, frequency=2.0)
    with pytest.raises(InputError, match="2 frequencies"):
        CASES["lock-in"][0].layer()(np.zeros((3, 7, 6)), frequency=[1, 2])
