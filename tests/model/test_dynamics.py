"""Simulating frequencies and films with known matrices."""

from contextlib import nullcontext

import numpy as np
import pytest
from scipy import linalg
from support import notched_grid

import lodlearn
from lodlearn import Dynamics, Grid, InputError, Measurements, Simulator
from lodlearn.linalg.dissection import Dissection
from lodlearn.linalg.stepping import sdirk_step
from lodlearn.mesh.assembly import mean_weights, stiffness_matrix

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

GRID = Grid((8, 6), (1.0, 0.8))
X, Y = GRID.coordinates()
MATRIX = stiffness_matrix(GRID, np.random.default_rng(0).uniform(1, 4, GRID.cells))
DIFFUSION = Dynamics(capacity=1 + X)
WAVES = Dynamics(density=2.0, loss=0.6, power=0.5, reference_frequency=0.8)


def modes(model):
    free = np.ix_(GRID.free.ravel(), GRID.free.ravel())
    return linalg.eigh(model.matrix.toarray()[free], model.dynamics.matrix(GRID).toarray()[free])


def test_an_eigenmode_decays_with_the_steppers_order_and_stiff_ones_vanish():
    def decayed(rate, steps, share=1.0):
        state = np.ones((1, 1))
        for step in range(steps):
            own = share if step == steps - 1 else 1.0
            state, _ = sdirk_step(lambda size, _, known: known / (1 + size * rate), state, 0.0, 1 / steps, own)
        return state.item()

    errors = [abs(decayed(3, steps) - np.exp(-3)) for steps in (8, 16)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.1)
    assert decayed(3, 16, 0.6) == pytest.approx(np.exp(-3 * 15.6 / 16), rel=1e-5) and abs(decayed(1e9, 1)) < 1e-7


@pytest.mark.parametrize("time", [[0, 0.07], np.linspace(0, 0.07, 30), [0, 1e-5, 0.003, 0.004, 0.041, 0.07]])
def test_accuracy_does_not_depend_on_the_frames(time):
    model, time = Simulator(GRID, MATRIX, offset=290.0, dynamics=DIFFUSION), np.array(time)
    (rates, vectors), u = modes(model), np.full((len(time), *GRID.shape), 290.0)
    amplitudes = np.random.default_rng(0).normal(size=len(rates))
    expected = (amplitudes * np.exp(-rates * time[:, None])) @ vectors.T
    u[0, GRID.free] += expected[0]
    assert np.abs(model.simulate(u, time=time)[:, GRID.free] - 290 - expected).max() < 1e-5 * np.abs(expected).max()


@pytest.mark.parametrize(("dynamics", "frequency", "periods"), [(DIFFUSION, 3.0, 3), (WAVES, 0.8, 4)])
def test_a_long_periodic_run_agrees_with_the_harmonic_solution(dynamics, frequency, periods):
    model, time = Simulator(GRID, MATRIX, dynamics=dynamics), np.linspace(0, periods / frequency, 60 * periods + 1)
    boundary, source, turns = np.exp(2j * X), 20j * Y, np.exp(2j * np.pi * frequency * time)[:, None, None]
    with pytest.warns(UserWarning, match="viscous") if dynamics.is_wave else nullcontext():
        film = model.simulate((boundary * turns).real, (source * turns).real, time=time)
    expected = (model.simulate(boundary, source, frequency=frequency) * turns).real
    assert np.abs(film - expected)[-60:].max() < 3e-3 * np.abs(expected).max() < np.abs(film - expected)[:3].max() / 30


def test_uneven_frames_share_a_few_factorisations(monkeypatch):
    calls, factorize = [], Dissection.factorize
    monkeypatch.setattr(Dissection, "factorize", lambda plan, entries: calls.append(1) or factorize(plan, entries))
    time = np.cumsum(np.random.default_rng(0).uniform(1e-3, 3e-3, 100))
    Simulator(GRID, MATRIX, dynamics=DIFFUSION).simulate(X * np.sin(20 * time)[:, None, None], 5.0, time=time)
    assert len(calls) < 15


def test_a_floating_sample_keeps_the_heat_that_is_fed_in():
    grid, time = Grid(x=[0, 1, 2, 4], y=[0, 1, 3], dirichlet=np.zeros((4, 3))), np.array([0, 1, 3.0])
    model, sensors = Simulator(grid, stiffness_matrix(grid), dynamics=Dynamics(capacity=2.0)), [[1.5, 1], [4, 3]]
    currents = np.array([[[0, 0], [6, 0], [6, 0]]])
    drives = {"flux": 0.5, "injections": currents, "sensor_positions": sensors, "sensor_pairs": [[0, 1]]}
    result = model.predict(Measurements(np.full((1, 3, 4, 3), 293.0), **grid.arguments(), **drives, time=time))
    heat = 2.0 * 12 * (result.u.reshape(3, -1) @ mean_weights(grid) - 293)
    np.testing.assert_allclose(heat, 0.5 * 14 * time + [0, 3, 15], atol=1e-8)
    np.testing.assert_allclose(result.pair_values[..., 0], -np.diff(result.sensor_values)[..., 0])


@pytest.mark.parametrize("dynamics", [DIFFUSION, WAVES])
def test_the_other_sign_is_the_conjugate_and_survives_a_checkpoint(dynamics):
    Simulator(GRID, MATRIX, offset=5.0, dynamics=Dynamics(**vars(dynamics) | {"sign": -1})).save("other.ckpt")
    usual, u = Simulator(GRID, MATRIX, offset=5.0, dynamics=dynamics), np.exp(1j * X)
    other = lodlearn.load("other.ckpt").simulate(u.conj(), -2j, frequency=[0.5, 0.7])
    np.testing.assert_allclose(other.conj(), usual.simulate(u, 2j, frequency=[0.5, 0.7]), atol=1e-13)


def test_the_power_law_scales_the_modulus():
    stiffer = Simulator(GRID, 0.5**0.5 * MATRIX, dynamics=Dynamics(density=2.0, loss=0.6))
    models = stiffer, Simulator(GRID, MATRIX, dynamics=WAVES)
    np.testing.assert_allclose(*(model.simulate(X, 3.0, frequency=0.4) for model in models), atol=1e-13)


def test_the_fine_solver_agrees_with_the_simulator_of_its_own_matrices():
    grid, random = notched_grid(), np.random.default_rng(0)
    medium, density = random.uniform(1, 3, (2, *grid.cells))
    u = random.normal(size=(2, *grid.shape)) + 1j
    model = Simulator(grid, stiffness_matrix(grid, medium), dynamics=Dynamics(density=density, loss=0.1))
    fine = lodlearn.FineSolver(grid, medium, density=density, loss=0.1)
    np.testing.assert_allclose(*(each.simulate(u, 2.0, frequency=[0, 0.5]) for each in (model, fine)), atol=1e-12)


def test_the_fine_solver_follows_a_slab_that_is_heated_from_within():
    grid, time, orders = Grid([4]), np.array([0, 0.05, 0.3]), np.pi * np.arange(1, 400, 2)[:, None, None]
    film = lodlearn.FineSolver(grid, np.full(8, 2.0), 16, capacity=3.0).simulate(np.zeros((1, 3, 5)), 1.0, time=time)
    terms = 2 / orders**3 * np.sin(orders * grid.axes[0]) * -np.expm1(-2 / 3 * orders**2 * time[:, None])
    np.testing.assert_allclose(film[0], terms.sum(axis=0), atol=3e-6)


def test_warnings():
    model = Simulator(GRID, MATRIX, dynamics=Dynamics(density=2.0, loss=0.1, band=(0.8, 1.5)))
    model.simulate(X, frequency=[0, 0.5, 1.5])
    with pytest.warns(UserWarning, match="0.1 Hz is far outside"):
        model.simulate(X, frequency=0.1)
    with pytest.warns(UserWarning, match=r"only 3\.\d nodes per wavelength"):
        model.simulate(X, frequency=2.5)
    with pytest.warns(UserWarning, match="far shorter"):
        Simulator(GRID, MATRIX, dynamics=Dynamics(capacity=1, band=(0, 1))).simulate([X, X], time=[0, 1e-3])
    u = np.where(GRID.dirichlet, 7.0, np.nan) * np.ones((2, 1, 1))
    with pytest.warns(UserWarning, match="first frame .* lacks 35 values"):
        np.testing.assert_allclose(Simulator(GRID, MATRIX, dynamics=DIFFUSION).simulate(u, time=[0, 1]), 7.0)


@pytest.mark.parametrize(
    ("dynamics", "u", "options", "message"),
    [
        (None, X, {"frequency": 1.0}, "only steady data"),
        (None, [X, X], {"time": [0, 1]}, "only steady data"),
        (DIFFUSION, 1j * X, {}, "no frequency"),
        (DIFFUSION, 1j * X, {"frequency": 0}, "no frequency"),
        (DIFFUSION, X, {"frequency": -1.0}, "negative"),
        (DIFFUSION, [X, X], {"frequency": [1, 2, 3]}, "3 values for 2"),
        (DIFFUSION, [X, X], {"time": [1, 1]}, "must increase"),
        (DIFFUSION, [X, X], {"time": [0, 1], "frequency": 1.0}, "Both time and frequency"),
        (DIFFUSION, X, {"time": [0, 1]}, r"\(experiments, 2, 9, 7\)"),
        (Dynamics(), X, {}, "either a capacity"),
        (Dynamics(capacity=-1.0), X, {}, "positive"),
    ],
)
def test_bad_input(dynamics, u, options, message):
    with pytest.raises(InputError, match=message):
        Simulator(GRID, MATRIX, dynamics=dynamics).simulate(u, **options)


def test_a_plan_without_u_serves_a_model_that_has_an_extent():
    sensors = {"sensor_positions": [[0.5, 0.4]], "injections": [[2j]], "frequency": 1.0}
    plans = (
        Measurements(x=GRID.axes[0], y=GRID.axes[1], **sensors),
        Measurements([0 * X], extent=GRID.extent, **sensors),
    )
    np.testing.assert_allclose(*(Simulator(GRID, MATRIX, dynamics=DIFFUSION).predict(plan).u for plan in plans))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_film_that_blows_up_is_an_error():
    with pytest.raises(InputError, match="cannot simulate a film"):
        Simulator(GRID, -MATRIX, dynamics=DIFFUSION).simulate([X, X], 1.0, time=[0, 10])
