"""What `evaluate` and `predict` say about data that differ from the training's."""

from dataclasses import replace

import numpy as np
import pytest
from support import changed, on_ground, small_data, small_survey, tank

import lodlearn
from lodlearn.io.writing import write_measurements

pytestmark = pytest.mark.filterwarnings("ignore:(Changed|Bad|Wrong|Clipped|Moved) ")


def causes(model, data):
    return [finding["cause"] for finding in model.evaluate(data)["findings"]]


def further(trained, medium=None, **options):
    options = {"experiments": 8, "f": 20.0, "noise": 0.02, "seed": 7} | options
    return lodlearn.generate(trained[1].grid, trained[2] if medium is None else medium, **options)


def test_a_changed_sample_is_told_from_more_noise_and_from_bad_values(trained):
    model, wet = lodlearn.load(trained[0] / "model.ckpt"), trained[2] * np.where(np.arange(32) < 16, 5, 1)[:, None]
    assert causes(model, further(trained)) == [] and causes(model, further(trained, wet)) == ["changed sample"]
    noisy = further(trained, noise=0.3)
    assert causes(model, noisy) == [] and model.evaluate(noisy)["coverage"] < 0.5
    (pixel := further(trained)).u[:, 4, 3] += 0.5
    (picture := further(trained)).u[2, 1:-1, 1:-1] += 0.5
    assert causes(model, pixel) == ["bad sensor"] and causes(model, picture) == ["bad frame"]


def test_ground_that_is_wetter_than_in_training(surveyed, cli):
    survey = small_survey()[0]
    write_measurements(surveyed[0].parent / "wet.dat", on_ground(replace(survey, resistances=0.8 * survey.resistances)))
    model = lodlearn.load(surveyed[0] / "model.ckpt")
    with pytest.warns(UserWarning, match=r"Changed sample: .* to 0\.80 times"):
        model.evaluate(lodlearn.read_measurements(surveyed[0].parent / "wet.dat", grid=model.grid))
    printed = cli("evaluate", f"checkpoint={surveyed[0] / 'model.ckpt'}", f"input={surveyed[0].parent / 'wet.dat'}")
    assert "changed sample" in printed and "noisier" not in printed


@pytest.mark.parametrize("shift", [5.0, -273.15])
def test_another_level_neither_hides_an_error_nor_widens_the_noise(trained, shift):
    model, data = lodlearn.load(trained[0] / "model.ckpt"), further(trained, trained[2][::-1])
    usual, shifted = model.evaluate(data), model.evaluate(changed(data, u=data.u + shift))
    assert shifted["error"] == pytest.approx(usual["error"], rel=0.2)
    assert shifted["coverage"] == pytest.approx(usual["coverage"], abs=0.1)


def test_a_model_with_a_loss_cannot_follow_to_another_level():
    data = small_data(reaction=40.0)[0]
    model = lodlearn.fit(changed(data, u=data.u + 293.15), reaction=True, ambient=293.15, ell=0)
    assert causes(model, changed(data, u=data.u + 293.15)) == []
    assert causes(model, changed(data, u=data.u + 20)) == ["wrong level"]


def test_sensors_beside_the_trained_ones(surveyed):
    model, survey = lodlearn.load(surveyed[0] / "model.ckpt"), small_survey()[1]
    moved = on_ground(replace(survey, sensors=survey.sensors + np.outer(np.arange(16) == 4, [0.2, 0, 0])))
    assert causes(model, on_ground(survey)) == [] and causes(model, moved) == ["moved sensors"]
    # A checkpoint of an earlier version knows only the sensors of its grid.
    del model.metrics["readings"]["sensors"]
    with pytest.warns(UserWarning, match="sensor 5 lies beside"):
        assert "trained places" in model.predict(moved, uncertainty=True).notes[0]
    model, data = lodlearn.fit(tank(0.02)[0], posterior_samples=0), tank()[0]
    assert causes(model, data) == []
    assert causes(model, changed(data, sensor_positions=0.9 * data.sensor_positions)) == ["moved sensors"]
