"""Error bars as a user meets them."""

import json
import warnings
from pathlib import Path

import meshio
import nibabel
import numpy as np
import pytest
from scipy import ndimage
from support import changed, finished, on_ground, small_data, small_survey

import lodlearn
from lodlearn import InputError
from lodlearn.io.surveys.unified import write_survey
from lodlearn.training.results.outcome import model_of

FIXTURES = Path(__file__).parents[1] / "fixtures"


def fitted(data, **settings):
    return lodlearn.Simulator(**vars(model_of(finished(data, **{"ell": 0, "holdout": 0} | settings), True)))


def stated_over_actual(model, medium, u, f=0.0, **options):
    with warnings.catch_warnings(action="ignore"):
        errors = model.simulate(u, f, **options) - lodlearn.FineSolver(model.grid, medium).simulate(u, f)
        return np.linalg.norm(model.uncertainty(u, f, **options)) / np.linalg.norm(errors)


def rough(grid):
    return np.random.default_rng(7).uniform(-1, 1, (6, *grid.shape))


def test_a_checkpoint_alone_states_the_errors_of_new_experiments(trained):
    model, medium = lodlearn.load(trained[0] / "model.ckpt"), trained[2]
    u = rough(model.grid)
    assert (
        0.7 < stated_over_actual(model, medium, u) < 1.6
        and 0.5 < stated_over_actual(model, medium, 0 * u, 9 + 9 * u) < 3
    )
    one = model.uncertainty(u[0])
    assert one.shape == model.grid.shape and not one[model.grid.dirichlet].any() and (one[model.grid.free] > 0).all()
    np.testing.assert_allclose(model.uncertainty(293 + 10 * u[0]), 10 * one, rtol=1e-6)
    model.save("again.ckpt")
    np.testing.assert_array_equal(lodlearn.load("again.ckpt").uncertainty(u[0]), one)
    shares = model.conductivity_uncertainty() / np.trace(model.conductivity(), axis1=2, axis2=3) * 2
    assert 0.02 < np.median(shares) < 0.5


def test_evaluate_gives_the_coverage_and_notices_noisier_data(trained, cli):
    model, (further, noisy) = (
        lodlearn.load(trained[0] / "model.ckpt"),
        (small_data(seed=4, noise=noise)[0] for noise in (0.02, 0.2)),
    )
    scores = model.evaluate(further)
    assert 0.85 < scores["coverage"] < 0.99 and scores["expected_error"] == pytest.approx(scores["error"], rel=0.3)
    assert model.evaluate(changed(noisy, u_std=0.2 / 3**0.5 * np.abs(noisy.u)))["coverage"] > 0.85
    np.savez("noisy.npz", **noisy.arrays())
    assert "too narrow" in cli("evaluate", f"checkpoint={trained[0]}/model.ckpt", "input=noisy.npz", "output=e.json")
    assert json.loads(Path("e.json").read_text())["coverage"] < 0.6


def test_smooth_experiments_leave_rough_ones_open_and_the_model_says_so():
    data, medium = small_data((10, 8))
    x, y = data.grid.coordinates()
    u = lodlearn.FineSolver(data.grid, medium).simulate(np.stack([x, y, x * y, x**2, y**2, x - y, 0 * x]), 20.0)
    model = fitted(
        changed(data, u=u + 0.003 * data.grid.free * np.random.default_rng(0).normal(size=u.shape)), roughness=0.5
    )
    expected, verdict = model.metrics["expected_error"], " ".join(model.metrics["verdict"])
    assert expected["rough"] > 0.05 > expected["smooth"] and "change from node to node" in verdict
    assert "trusted for smooth boundary data and sources. For rough" in verdict
    assert 0.5 < stated_over_actual(model, medium, rough(data.grid)) < 3
    with pytest.warns(UserWarning, match="never probed input like that of experiment 1:"):
        model.uncertainty(np.stack([x, rough(data.grid)[0], 1 + 0 * x]))
    with warnings.catch_warnings(action="error"):
        model.uncertainty(x + 2 * y, 5.0)
        model.simulate(rough(data.grid))


def test_a_faint_source_gives_wide_bars_and_a_reference_narrows_them():
    data, medium = small_data(f=0.05)
    model, u = fitted(data), np.zeros((1, *data.grid.shape))
    unit, own = (lodlearn.FineSolver(data.grid, each).simulate(u, 1.0) for each in (1 + 0 * medium, medium))
    reference = float((unit * unit).sum() / (unit * own).sum())
    assert model.scale == "weak" and model.metrics["expected_error"]["source"] > 0.1
    assert stated_over_actual(model, medium, u, 1.0) > 0.5 and "known sources" in " ".join(model.metrics["verdict"])
    assert 0.5 < stated_over_actual(model, medium, u, 1.0, reference_conductivity=reference) < 3
    given = fitted(small_data(f=0.0)[0], reference_conductivity=reference)
    assert 0.5 < stated_over_actual(given, medium, u, 1.0) < 3 and given.metrics["expected_error"]["source"] < 0.05


def test_what_the_pattern_cannot_represent_is_counted():
    data, medium = small_data(experiments=150, kind="uniform", noise=0.002)
    model = fitted(data)
    assert model.metrics["error_bars"]["unrepresented"] > 0.5 and "cannot represent" in " ".join(
        model.metrics["verdict"]
    )
    assert 0.7 < stated_over_actual(model, medium, rough(data.grid)) < 1.5


def test_a_given_relative_noise_does_not_make_values_near_zero_exact():
    data, medium = small_data((12, 10), 40, noise=0.01, f=0.0)
    assert 0.8 < stated_over_actual(fitted(data, ell=1, noise_relative=0.01 / 3**0.5), medium, rough(data.grid)) < 1.6


def test_blurred_noise_is_named_and_widens_the_bars():
    data, medium = small_data((12, 10), 40, noise=0)
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=data.u.shape), (0, 1.2, 1.2))
    model = fitted(changed(data, u=data.u + 0.1 * noise * data.grid.free), signed_stage=False, roughness=0.5)
    assert "Neighbouring residuals" in " ".join(model.metrics["verdict"])
    assert 0.7 < stated_over_actual(model, medium, rough(data.grid)) < 2


def test_high_contrast_in_one_dimension_does_not_break_the_sampling():
    grid, random = lodlearn.Grid((48,)), np.random.default_rng(0)
    medium, u = lodlearn.random_medium("channels", (192,), 1000, 124), random.uniform(-1, 1, (48, 49))
    exact = lodlearn.FineSolver(grid, medium).simulate(u, f := random.uniform(0, 20, u.shape))
    model = fitted(
        lodlearn.Measurements(exact * (1 + 0.01 * grid.free * random.normal(size=u.shape)), f), ell=1, width=0.5
    )
    assert 0.5 < stated_over_actual(model, medium, rough(grid)) < 3


def test_new_readings_of_a_survey_get_errors_that_include_the_noise(surveyed, cli):
    exact, checkpoint = small_survey()[1], f"checkpoint={surveyed[0]}/model.ckpt"
    write_survey(Path("plan.dat"), exact)
    printed = cli("simulate", checkpoint, "input=plan.dat", "output=out.dat", "uncertainty=true")
    result = lodlearn.read_measurements("out.dat").survey
    assert printed.splitlines()[-1].startswith("Expected error of these readings")
    assert (
        0.015 < np.median(result.errors) < 0.04
        and (np.abs(result.resistances / exact.resistances - 1) < 3 * result.errors).all()
    )
    model = lodlearn.load(surveyed[0] / "model.ckpt")
    actual = model.evaluate(on_ground(exact))["median"] / 0.6745
    assert 0.5 < model.metrics["expected_error"]["readings"] / actual < 2.5


def test_every_format_that_can_holds_the_deviations(trained, cli):
    words = "simulate", f"checkpoint={trained[0]}/model.ckpt", "boundary=x*y", "source=3"
    model = lodlearn.load(trained[0] / "model.ckpt")
    expected = model.uncertainty(np.prod(model.grid.coordinates(), axis=0), 3.0)
    closing = cli(*words, "output=plain.npz").splitlines()[-1]
    assert (
        "u_std" not in np.load("plain.npz") and f"±{np.sqrt(np.mean(expected[model.grid.free] ** 2)):.2g} " in closing
    )
    for ending in ("npz", "mat", "h5", "csv", "vtk", "nii.gz", "png"):
        with warnings.catch_warnings(action="ignore"):
            assert cli(*words, f"output=out.{ending}", "uncertainty=true").splitlines()[-1] == closing
    for ending in ("npz", "mat", "h5", "csv"):
        np.testing.assert_allclose(lodlearn.read_measurements(f"out.{ending}").u_std[0], expected)
    np.testing.assert_allclose(meshio.read("out.vtk").point_data["u_0_std"].ravel(), expected.ravel(order="F"))
    np.testing.assert_allclose(nibabel.load("out.std.nii.gz").get_fdata()[..., 0], expected)


def test_films_from_formulas_keep_their_deviations(cli):
    words = (
        "simulate",
        f"checkpoint={FIXTURES}/version4.ckpt",
        "boundary=x*sin(9*t)",
        "time=0:0.1:0.2",
        "uncertainty=true",
    )
    assert (
        "Expected error" in cli(*words, "output=film.npz")
        and cli(*words, "output=film.pvd")
        and cli(*words, "output=f.png")
    )
    deviations = np.load("film.npz")["u_std"]
    assert deviations.shape[:2] == (1, 3) and not deviations[:, 0].any() and deviations[:, 2].max() > 0
    assert "u_0_std" in Path("film-frames/0002.vti").read_text()


def test_sensors_and_cells_get_the_deviation_of_a_new_reading(trained):
    model, data = lodlearn.load(trained[0] / "model.ckpt"), trained[1]
    points, blank = model.grid.coordinates()[:, [2, 4], [2, 3]].T, np.full((len(data), *data.grid.cells), np.nan)
    result = model.predict(
        changed(data, sensor_positions=points, sensor_pairs=[[0, 1]], cell_averages=blank), uncertainty=True
    )
    noise = np.sqrt(result.sensor_values_std**2 - result.u_std[:, [2, 4], [2, 3]] ** 2)
    assert np.linalg.norm(noise) == pytest.approx(0.02 / 3**0.5 * np.linalg.norm(result.sensor_values), rel=0.3)
    assert (result.pair_values_std > 0).all() and (result.cell_averages_std > 0).all()


def test_a_model_without_a_posterior_simulates_and_says_how_to_get_one(cli):
    words = "simulate", f"checkpoint={FIXTURES}/version1.ckpt", "boundary=x", "output=out.npz"
    assert "default recipe" in cli(*words, "uncertainty=true", fails=True) and not Path("out.npz").exists()
    assert "default recipe" in cli(*words).splitlines()[-1] and Path("out.npz").exists()
    data = small_data((3, 3), 4)[0]
    for model in (lodlearn.fit(data, recipe="paper", max_steps=1), fitted(data, posterior_samples=0)):
        assert model.metrics["expected_error"] is None and "coverage" not in model.evaluate(data)
        with pytest.raises(InputError, match="no error bars"):
            model.uncertainty(data.u)
    with pytest.raises(InputError, match="does not fit"):
        lodlearn.Simulator(data.grid, model.matrix, posterior=lodlearn.load(FIXTURES / "version4.ckpt").posterior)


def test_a_synthetic_run_ends_on_the_stated_and_the_true_error(cli):
    *_, smooth, _, source, last = cli("train", "coarse_cells=[8,8]", "model.ell=1", "recipe.holdout=0").splitlines()
    for line in (smooth, source):
        stated, true = (float(word.rstrip("%")) for word in line.split()[-2:])
        assert 0.4 < stated / true < 2.5
    assert "of the true values" in last
