"""Models of currents and differences, judged on readings that they have not seen."""

from dataclasses import replace

import numpy as np
import pytest
from lightning.pytorch import Trainer
from support import graded_axes, on_ground, small_survey, tank, unseen_error

import lodlearn
from lodlearn import Grid, InputError, Measurements
from lodlearn.data.placement import survey_measurements
from lodlearn.data.survey import geometric_factors
from lodlearn.mesh.ground import find_site
from lodlearn.mesh.halfspace import FAR_REACH, halfspace_grid
from lodlearn.mesh.network import network_matrix
from lodlearn.training.preparing.setup import set_up


def unseen_median(model, survey=None):
    return model.evaluate(on_ground(survey or small_survey()[1]))["median"]


def test_default_model_predicts_below_the_noise_and_finds_its_level(surveyed):
    model = lodlearn.load(surveyed[0] / "model.ckpt")
    assert model.metrics["converged"] and model.ell == 0 and unseen_median(model) < 0.012
    assert model.metrics["noise"]["relative"] == pytest.approx(0.02, rel=0.3)
    assert model.metrics["readings"]["median"] < model.metrics["readings"]["constant_median"] / 3


@pytest.mark.parametrize("noise", [0.003, 0.1])
def test_other_noise_levels_are_found_too(noise):
    model = lodlearn.fit(on_ground(small_survey(noise)[0]))
    assert model.metrics["noise"]["relative"] == pytest.approx(noise, rel=0.35)
    # Even exact readings, this few, leave a little to guess.
    assert unseen_median(model) < 0.5 * noise + 0.002


def test_outliers_do_not_bend_the_fit(surveyed):
    survey, factors = small_survey()[0], [-1, 0.01, 0.3, 3, 100, -20, 2, 0.5]
    spoilt = survey.resistances.copy()
    spoilt[5::15] *= factors
    model = lodlearn.fit(on_ground(replace(survey, resistances=spoilt)))
    assert unseen_median(model) < 1.5 * unseen_median(lodlearn.load(surveyed[0] / "model.ckpt"))
    assert model.metrics["outliers"] == len(factors)


def test_readings_with_a_large_stated_error_count_less():
    survey = small_survey(0.003)[0]
    errors = np.where(np.arange(len(survey.rows)) % 3, 0.003, 0.1)
    noisy = survey.resistances * (1 + (errors - 0.003) * np.random.default_rng(1).normal(size=len(errors)))
    told, untold = (
        lodlearn.fit(on_ground(replace(survey, resistances=noisy, errors=given)), robust=False)
        for given in (errors, None)
    )
    assert unseen_median(told) < unseen_median(untold) / 2


@pytest.mark.parametrize(
    "settings", [{"ell": 1}, {"method": "half_batch"}, {"holdout": 0}, {"noise_relative": 0.02}], ids=str
)
def test_other_settings_serve_a_survey(settings):
    model = lodlearn.fit(on_ground(small_survey()[0]), **settings)
    # Half batches stop short of the minimum, at 1.1 to 2 % depending on the draws.
    limit = 0.025 if "method" in settings else 0.015
    assert model.metrics["converged"] and model.ell == settings.get("ell", 0) and unseen_median(model) < limit


def test_a_part_of_the_readings_preconditions_the_step(monkeypatch):
    monkeypatch.setattr("lodlearn.inference.reading_preconditioning.affordable_rows", lambda parameters: 40)
    model = lodlearn.fit(on_ground(small_survey()[0]))
    assert max(step.get("cg_steps", 0) for step in model.metrics["history"]) > 8 and unseen_median(model) < 0.015


def test_map_coordinates_and_units_do_not_matter(surveyed):
    def moved(survey):
        sensors = 100 * survey.sensors @ np.array([[0.6, 0.8, 0], [-0.8, 0.6, 0], [0, 0, 1]]) + [4.1e5, 5.7e6, 320]
        return replace(survey, sensors=sensors, resistances=1e6 * survey.resistances)

    model, plain = lodlearn.fit(on_ground(moved(small_survey()[0]))), lodlearn.load(surveyed[0] / "model.ckpt")
    assert unseen_median(model, moved(small_survey()[1])) == pytest.approx(unseen_median(plain), rel=0.02)
    np.testing.assert_allclose(1e8 * model.metrics["constant_conductivity"], plain.metrics["constant_conductivity"])


@pytest.mark.parametrize(("refinement", "reach", "tolerance"), [(1, FAR_REACH, 0.12), (None, 1.0, 0.4)])
def test_a_uniform_ground_maps_to_its_conductivity(refinement, reach, tolerance):
    """A line leaves the anisotropy open, so exact readings bend it to take up the error of the cells at the sensors."""
    survey = small_survey()[0]
    uniform = replace(survey, resistances=50 / geometric_factors(survey.sensors, survey.rows))
    grid = halfspace_grid(find_site(survey.sensors), refinement, reach)
    tensors = lodlearn.fit(survey_measurements(uniform, grid)).conductivity()[8:-8, :2, -4:]
    np.testing.assert_allclose(np.trace(tensors, axis1=-2, axis2=-1) / 3, 1 / 50, rtol=tolerance)


def test_floating_tank_predicts_currents_through_a_sensor_that_never_fed_one():
    data, truth = tank(0.005)
    unseen = data.injections[:, 3] != 0
    seen, other = (
        Measurements(**arrays | {key: arrays[key][rows] for key in ("injections", "pair_values")})
        for arrays, rows in ((data.arrays(), ~unseen), (tank()[0].arrays(), unseen))
    )
    model = lodlearn.fit(seen)
    assert model.evaluate(other)["median"] < 0.005
    learned, true = (np.trace(each.conductivity(), axis1=2, axis2=3)[data.grid.active] for each in (model, truth))
    assert np.corrcoef(np.log(learned), np.log(true))[0, 1] > 0.75


def mixed_data(floating, with_fields, seed):
    """Boundary data in kelvin, sources, fluxes and injections at once, seen in every way, from a known matrix."""
    random, sides = np.random.default_rng(seed), np.indices((8, 7))[0] % 7 == 0
    grid = Grid(**graded_axes((7, 6)), dirichlet=sides & (not floating))
    truth = lodlearn.Simulator(grid, network_matrix(grid, lodlearn.random_medium("lognormal", (7, 6), 8)))
    u, f, flux = random.normal(size=(3, 14, 8, 7))
    injections = random.normal(size=(14, 9))
    if floating:
        f, flux, injections = 0 * f, None, injections - injections.mean(axis=1, keepdims=True)
    positions = grid.from_cells(np.random.default_rng(7).uniform(0.5, 5.5, (9, 2)))
    drives = {"f": f, "flux": flux, "injections": injections, "sensor_positions": positions}
    exact = truth.predict(Measurements(u + 293, **grid.arguments(), **drives, sensor_pairs=[[0, 1], [5, 2], [8, 3]]))
    arrays = exact.arrays()
    for key in ("u", "sensor_values", "pair_values"):
        is_read = grid.free if key == "u" else True
        gaps = random.uniform(size=arrays[key].shape) < (0.1 if with_fields or key != "u" else 2)
        noisy = np.where(gaps, np.nan, arrays[key] + 0.002 * random.normal(size=gaps.shape))
        arrays[key] = np.where(is_read, noisy, arrays[key])
    return Measurements(**arrays)


@pytest.mark.parametrize("floating", [False, True])
@pytest.mark.parametrize("with_fields", [False, True])
def test_every_drive_mixes_with_every_observation(floating, with_fields):
    model = lodlearn.fit(mixed_data(floating, with_fields, 0), ell=0)
    assert (model.metrics["readings"] is None) == with_fields and model.metrics["converged"]
    assert model.evaluate(mixed_data(floating, with_fields, 1))["error"] < 0.03


def test_fields_on_a_graded_grid():
    grid = Grid(x=np.geomspace(0.1, 1.1, 10), y=np.sin(np.linspace(-1.3, 1.3, 8)))
    medium = lodlearn.random_medium("lognormal", (36, 28), 30)
    assert unseen_error(lodlearn.fit(lodlearn.generate(grid, medium, f=20.0, noise=0.02)), medium) < 0.02


def test_the_lightning_module_predicts():
    (data, _), learner = tank(0.01), lodlearn.StiffnessLearner()
    quiet = dict.fromkeys(("logger", "enable_progress_bar", "enable_checkpointing"), False)
    trainer, module = Trainer(max_epochs=-1, accelerator="cpu", **quiet), lodlearn.MeasurementsDataModule(data)
    trainer.fit(learner, module)
    (predicted,) = trainer.predict(learner, module)
    np.testing.assert_array_equal(predicted.pair_values, learner.simulator().predict(data).pair_values)
    np.testing.assert_array_equal(predicted.u, learner(data).u)


def test_what_cannot_be_fitted_is_refused_or_warned_of():
    arrays = tank()[0].arrays()
    for changes, settings, message in [
        ({"pair_values": -arrays["pair_values"]}, {}, "opposite sign"),
        ({"pair_values": None}, {}, "Nothing was measured"),
        ({"injections": None}, {}, "nothing drives"),
        ({"floating": False}, {}, "has to lose what is fed in"),
    ]:
        with pytest.raises(InputError, match=message):
            lodlearn.fit(Measurements(**arrays | changes), **settings)
    data = mixed_data(True, True, 0)
    (finding,) = set_up(Measurements(**data.arrays() | {"u": data.u + 293}), lodlearn.Recipe()).findings
    assert "zero mean" in str(finding)
