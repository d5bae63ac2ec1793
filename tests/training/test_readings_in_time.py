"""Readings at sensors in time and at frequencies, against the time stepping and the layer that simulate them."""

import numpy as np
import pytest
import torch
from support import changed, pumping_tests

import lodlearn
from lodlearn.data.readings import list_readings
from lodlearn.data.selection import thinned
from lodlearn.inference.coverage import readings_and_coverage
from lodlearn.inference.jacobian import Rows, chunks_in_weights
from lodlearn.inference.layouts.real_shifts import RealShifts
from lodlearn.training.preparing.setup import set_up
from lodlearn.training.stepping.fitting import begin

pytestmark = pytest.mark.filterwarnings("ignore:The first frame", "ignore:The training data never probed")


@pytest.mark.parametrize("time", [np.append(0, np.geomspace(2, 7000, 40)), np.linspace(5, 6, 500)], ids=["log", "even"])
def test_real_shifts_give_every_mode_its_closed_form(time):
    transform, t = RealShifts(time), (time - time[0])[:, None]
    rates = np.geomspace(1e-3, 1e8, 57) / t[-1]
    modes = 1 / (transform.shifts[:, None] + rates)
    step, ramp = transform.of_drives(np.hstack([1 + 0 * t, t / t[-1]])).transpose(2, 0, 1) @ modes
    expected, sizes = -np.expm1(-rates * t) / rates, 1 / (rates + 1 / t[-1])
    assert np.abs((step - expected) / sizes).max() < 2e-3
    assert np.abs((ramp - (t - expected) / rates / t[-1]) / sizes).max() < 2e-3
    assert np.abs(transform.of_initial_state() @ modes - np.exp(-rates * t))[1:].max() < 5e-3


def read_from(model, plan):
    predicted = model.predict(plan)
    return changed(plan, sensor_values=predicted.sensor_values, pair_values=predicted.pair_values)


def experiments(kind):
    """Exact readings under one kind of drive, and their model."""
    data, truth = pumping_tests(dirichlet=np.zeros((7, 7)) if kind.startswith("floating") else None, cells=6)
    grid, time, x = data.grid, data.time, data.grid.coordinates()[0]
    plan = changed(data, sensor_values=None, sensor_pairs=[[0, 1], [4, 2]])
    if kind == "recovery":
        plan = changed(plan, injections=np.eye(5)[:, None] * (time < 0.05)[:, None], f=np.arange(5)[:, None, None] * x)
    if kind == "boundary and state":
        u = np.where(grid.free & (time > 0)[:, None, None], np.nan, 7 + x**2 * np.cos(9 * time)[:, None, None])
        plan = changed(plan, u=np.stack([u] * 5))
    if kind.endswith(("frequencies", "waves")):
        hertz = np.array([0.0 if kind == "frequencies" else 0.3, 0.5, 0.5, 0.7, 0.9])
        plan = changed(plan, time=None, frequency=hertz, injections=np.eye(5) * np.where(hertz, 1 - 2j, 1)[:, None])
    if kind == "waves":
        waves = lodlearn.Dynamics(density=2.0, loss=0.3, power=0.4, reference_frequency=0.6, sign=-1)
        truth, plan = lodlearn.Simulator(grid, truth.matrix, dynamics=waves), changed(plan, density=2.0)
    return read_from(truth, plan), truth


KINDS = ["step", "recovery", "boundary and state", "floating", "frequencies", "floating frequencies", "waves"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_fit_predicts_the_readings_that_the_simulator_does(kind):
    data, truth = experiments(kind)
    measured = list_readings(data).values
    tolerance = 1e-7 if data.time is None else 2e-3
    assert np.abs(readings_and_coverage(data, truth)[0] - measured).max() < tolerance * np.ptp(measured)


@pytest.mark.parametrize("kind", KINDS)
@torch.no_grad()
def test_products_and_the_explicit_jacobian_agree_with_finite_differences(kind):
    recipe = lodlearn.Recipe(equation="wave" if kind == "waves" else "diffusion")
    setup = set_up(experiments(kind)[0], recipe)
    misfit, random = begin(setup).problem.misfit, np.random.default_rng(0)
    start = torch.cat(misfit.parameters)
    direction, weights = (
        torch.tensor(random.uniform(0.1, 1, each.shape)) for each in (start, setup.experiments.values)
    )

    def at(step):
        for parameter, values in zip(misfit.parameters, misfit.equation.split(start + step * direction), strict=True):
            parameter.copy_(values)
        return misfit.solution().predictions

    slope, _ = (at(1e-5) - at(-1e-5)) / 2e-5, at(0)
    solution, close = misfit.solution(), {"rtol": 1e-3, "atol": 1e-4 * float(slope.abs().max())}
    torch.testing.assert_close(-solution.decrease(direction), slope, **close)
    rows = Rows.of(solution, np.arange(weights.numel()), weights[0].sqrt())
    whole, compressed = (
        torch.cat([*chunks_in_weights(solution, each)], 1).double()
        for each in (rows, rows.compressed(setup.experiments.readings.series))
    )
    torch.testing.assert_close(direction @ whole, (slope * weights.sqrt())[0], **close)
    misfit.reweight(weights)
    product = misfit.normal_equations().product(direction)
    assert (compressed @ (direction @ compressed) - product).norm() < 1e-3 * product.norm()


@pytest.mark.parametrize("frames", [None, 300], ids=["logarithmic", "dense"])
def test_pumping_tests_get_their_noise_a_held_out_error_and_error_bars(frames):
    data, truth = pumping_tests(frames and np.linspace(0, 1, frames), noise=0.02)
    model = lodlearn.fit(data)
    readings, held = model.metrics["readings"], np.array(model.metrics["readings"]["held_out"])
    assert model.metrics["converged"] and 0.015 < model.metrics["noise"]["level"] < 0.03
    assert readings["count"] == 20 * (len(data.time) - 1) and readings["median"] < readings["constant_median"]
    # All frames of a pair of wells are held out together, and so is the reciprocal pair.
    listed = list_readings(data)
    pairs = set(zip(listed.experiments[held], listed.weights[held].indices, strict=True))
    assert len(held) == len(pairs) * (len(data.time) - 1) and pairs == {pair[::-1] for pair in pairs}
    plan = changed(thinned(data), sensor_values=None, injections=np.eye(5) - np.roll(np.eye(5), 2, axis=1))
    unseen = read_from(truth, plan)
    unseen = changed(unseen, sensor_values=np.where(plan.injections[:, None], np.nan, unseen.sensor_values))
    errors = model.evaluate(unseen)
    assert errors["error"] < 0.05 and errors["coverage"] > 0.75


def test_one_early_frame_of_a_logarithmic_record_moves_the_fit():
    data = pumping_tests(cells=5)[0]
    values = data.sensor_values.copy()
    values[:, 1] += 0.01
    first, second = (
        begin(set_up(each, lodlearn.Recipe())).setup.experiments for each in (data, changed(data, sensor_values=values))
    )
    changes = (second.values * second.units.field - first.values * first.units.field)[0].numpy()
    np.testing.assert_allclose(changes, 0.01 * (list_readings(data).frames == 1), atol=1e-12)


@pytest.mark.parametrize("kind", ["frequencies", "waves"])
def test_oscillating_readings_are_fitted_with_their_sign_and_noise(kind):
    (data, truth), random = experiments(kind), np.random.default_rng(0)
    hertz = np.repeat([0.3, 0.5, 0.9], 5)
    plan = changed(
        data,
        sensor_values=None,
        sensor_pairs=None,
        pair_values=None,
        frequency=hertz,
        injections=np.tile(np.eye(5), (3, 1)),
    )
    exact = read_from(truth, plan)
    noise = 0.02 * random.normal(size=(15, 5, 2)) @ [1, 1j] / 2**0.5
    model = lodlearn.fit(
        changed(exact, sensor_values=exact.sensor_values * (1 + noise)),
        equation="wave" if kind == "waves" else "diffusion",
    )
    assert model.dynamics.sign == truth.dynamics.sign and 0.012 < model.metrics["noise"]["level"] < 0.03
    between = read_from(truth, changed(plan, frequency=hertz * 0 + 0.7))
    errors = model.evaluate(between)
    assert errors["error"] < 0.04 and errors["coverage"] > 0.75 and model.metrics["readings"]["held_out"]


def test_thinning_keeps_the_frames_at_which_a_drive_bends():
    time = np.linspace(0, 1, 400)
    data, truth = pumping_tests(time, cells=4)
    data = changed(data, injections=np.eye(5)[:, None] * (time < 0.6123)[:, None])
    few = thinned(data)
    whole = truth.predict(data).sensor_values[:, np.isin(time, few.time)]
    assert len(few.time) < 110
    np.testing.assert_allclose(truth.predict(few).sensor_values, whole, atol=1e-4 * whole.max())


@pytest.mark.parametrize("frames", [0, 1, slice(None)], ids=["first frame only", "steady", "film"])
def test_readings_that_nothing_drives_or_that_end_with_the_initial_state_are_refused(frames):
    data = pumping_tests(cells=4)[0]
    if frames == 0:
        values = np.where((data.time > 0)[:, None], np.nan, data.sensor_values)
        data, message = changed(data, sensor_values=values), "Nothing was measured"
    else:
        own = {"time": None if frames == 1 else data.time, "sensor_values": data.sensor_values[:, frames]}
        data, message = changed(data, injections=np.zeros((5, 5)), **own), "No current is fed in|there is no load"
    with pytest.raises(lodlearn.InputError, match=message):
        lodlearn.fit(data)
