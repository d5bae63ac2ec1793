"""Whole fits of solids, judged on experiments that they have not seen."""

import numpy as np
import pytest
import torch
from rigs import relative
from solid_rigs import four_grips, gripped_plate, isotropic_solid, plate_model, points_of, rigid_fields
from support import changed

import lodlearn
from lodlearn import FineSolver, Grid, InputError

NOISY = {"noise": 0.02 * 3**0.5, "noise_kind": "additive"}


def exact_plate():
    data, solver = gripped_plate(6, seed=1)
    return changed(data, u=solver.simulate(data.u), port_loads=solver.port_loads(data.u))


def tension_test(factors, poisson=0.3):
    """The frames of one pull on a uniform strip, with noise."""
    x = Grid((10, 6), (50.0, 30.0)).coordinates()[0]
    grid = Grid((10, 6), (50.0, 30.0), (x == 0) | (x == 50), ports=[x == 0, x == 50], components=2)
    solver, pulls = (
        FineSolver(grid, np.full((10, 6), 70e3), poisson=poisson),
        np.multiply.outer(factors, points_of(grid) * [1e-3, 0]),
    )
    u = solver.simulate(pulls) + np.random.default_rng(0).normal(0, 1e-4, pulls.shape)
    return lodlearn.Measurements(u, **grid.arguments(), port_loads=solver.port_loads(pulls))


def test_a_gripped_plate_predicts_new_motions_and_forces_within_its_error_bars():
    exact, model = exact_plate(), plate_model()
    predicted, free = model.predict(exact, uncertainty=True), exact.grid.free
    local = lodlearn.fit(gripped_plate()[0], signed_stage=False, posterior_samples=0)
    assert relative(predicted.u, exact.u) < min(0.015, 0.9 * relative(local.simulate(exact.u), exact.u))
    assert relative(predicted.port_loads, exact.port_loads) < 0.02
    assert np.mean(np.abs(predicted.u - exact.u)[:, free] < 1.645 * predicted.u_std[:, free]) > 0.8
    assert 0.5 < np.linalg.norm(predicted.u_std[:, free]) / np.linalg.norm(predicted.u - exact.u) < 3.5
    assert not model.metrics["findings"]


def test_the_tensor_and_the_map_are_close_to_those_of_the_fine_medium():
    model, solver = plate_model(), gripped_plate()[1]
    assert relative(np.array(model.metrics["effective"]["tensor"]), solver.effective_tensor()) < 0.1
    assert np.median(np.abs(np.log(model.property_map()[0] / solver.property_map()))) < 0.1


def test_stresses_carry_the_grip_force_through_every_cut():
    model, u = plate_model(), np.zeros((1, 9, 9, 2))
    u[0, -1, :, 0] = 0.01
    pulled = model.with_boundary(
        dirichlet=np.isin(model.grid.ports, (1, 2)), ports=model.grid.ports % 3 * (model.grid.ports < 3)
    )
    predicted = pulled.predict(lodlearn.Measurements(u, **pulled.grid.arguments()))
    stresses = pulled.strains_and_stresses(predicted.u)[1][0]
    np.testing.assert_allclose(stresses[..., 0, 0].sum(axis=1) * 5.0 * 2.0, predicted.port_loads[0, 1, 0], rtol=1e-6)


def test_rigid_motions_change_neither_the_model_nor_the_noise():
    data, model = gripped_plate()[0], plate_model()
    motions = rigid_fields(data.grid, len(data), 0.01, np.random.default_rng(0)) + 30 * np.abs(data.u).max()
    moved = lodlearn.fit(changed(data, u=data.u + motions), ell=1)
    assert relative(moved.matrix.toarray(), model.matrix.toarray()) < 0.01
    assert moved.metrics["noise"]["level"] == pytest.approx(model.metrics["noise"]["level"], rel=0.01)
    np.testing.assert_allclose(model.simulate(motions), motions, atol=1e-9)


def test_a_checkpoint_keeps_the_solid_and_a_stopped_run_resumes_to_the_same_model():
    data, settings = gripped_plate()[0], {"ell": 1, "output_dir": "run"}
    steps = plate_model().metrics["steps"]
    assert not lodlearn.fit(data, trainer={"max_steps": steps - 2}, **settings).metrics["converged"]
    lodlearn.fit(data, resume=True, **settings)
    assert torch.load("run/model.ckpt", weights_only=True)
    loaded = lodlearn.load("run/model.ckpt")
    assert (loaded.grid.components, loaded.grid.thickness) == (2, 2.0)
    np.testing.assert_allclose(loaded.simulate(data.u), plate_model().simulate(data.u), atol=1e-12)
    np.testing.assert_allclose(loaded.layer()(torch.tensor(data.u)).detach(), loaded.simulate(data.u), atol=1e-12)


@pytest.mark.parametrize("plane", ["stress", "strain"])
def test_a_uniform_plate_with_noise_gives_its_two_constants(plane):
    grid = four_grips(thickness=2.0, plane_strain=plane == "strain")
    data = lodlearn.generate(grid, np.full((8, 8), 70e3), experiments=6, f=0.0, poisson=0.33, **NOISY)
    data = lodlearn.Measurements(data.u, **four_grips(thickness=2.0).arguments(), port_loads=data.port_loads)
    solid = lodlearn.fit(data, plane=plane, ell=0, posterior_samples=0).metrics["uniform_solid"]
    assert solid["young"] == pytest.approx(70e3, rel=0.02) and solid["poisson"] == pytest.approx(0.33, abs=0.02)


def test_the_frames_of_one_loading_are_one_experiment():
    metrics = lodlearn.fit(tension_test(np.linspace(0, 1, 12)), ell=0).metrics
    assert (metrics["loadings"], metrics["held_out_experiments"]) == (1, 0)
    assert [finding["set_aside"] for finding in metrics["findings"]] == [2 * (9 * 7 + 2)], (
        "only the first frame is idle"
    )
    assert "One load cannot show" in " ".join(metrics["verdict"])
    assert metrics["uniform_solid"]["young"] == pytest.approx(70e3, rel=0.02)
    assert plate_model().metrics["loadings"] == 12 and "One load" not in " ".join(plate_model().metrics["verdict"])


@pytest.mark.parametrize(("stretch", "degrees", "cause"), [(100, 0, "typical strain"), (1, 1.5, "turns by")])
def test_large_strains_and_turns_are_findings(stretch, degrees, cause):
    data, angle = tension_test(np.array([1.0])), np.radians(degrees)
    turn = np.array([[np.cos(angle) - 1, np.sin(angle)], [-np.sin(angle), np.cos(angle) - 1]])
    with pytest.warns(UserWarning, match=cause):
        model = lodlearn.fit(changed(data, u=stretch * data.u + points_of(data.grid) @ turn), ell=0, max_steps=2)
    assert model.metrics["findings"][0]["cause"] == "large deformation"


def test_a_volume_beats_the_best_uniform_solid():
    grid, medium = Grid((4, 4, 4), components=3), lodlearn.random_medium("lognormal", (8, 8, 8), 30, seed=1)
    data, exact = (
        lodlearn.generate(grid, medium, experiments=count, f=0.1, noise=noise, seed=count)
        for count, noise in ((16, 0.02), (3, 0))
    )
    model = lodlearn.fit(data, ell=0, effort="quick")
    uniform = isotropic_solid(grid, *(model.metrics["uniform_solid"][name] for name in ("young", "poisson")))
    assert model.evaluate(exact)["error"] < 0.5 * uniform.evaluate(exact)["error"]
    assert np.shape(model.metrics["effective"]["tensor"]) == (6, 6)


@pytest.mark.parametrize("observe", ["cells", "sensors"])
def test_cell_averages_and_sensors_show_a_solid_too(observe):
    solver = gripped_plate()[1]
    medium = 1000 * lodlearn.random_medium("lognormal", (24, 24), 20, seed=1)
    data = lodlearn.generate(solver.grid, medium, experiments=10, f=0.0, observe=observe, **NOISY)
    assert relative(lodlearn.fit(data).simulate(exact_plate().u), exact_plate().u) < 0.06


def test_a_free_solid_is_learned_from_balanced_forces_wherever_it_drifts():
    grid, random = Grid((6, 6), dirichlet=np.zeros((7, 7)), components=2), np.random.default_rng(0)
    truth = isotropic_solid(grid, lodlearn.random_medium("lognormal", (6, 6), 10), 0.3)
    places = np.array([[0, 0], [0.5, 0], [1, 0], [1, 0.5], [1, 1], [0.5, 1], [0, 1], [0, 0.5]])
    first, second = np.triu_indices(8, 2)
    forces = 1e-3 * (np.eye(8)[first] - np.eye(8)[second])[..., None] * (places[first] - places[second])[:, None]
    plan = grid.arguments() | {"sensor_positions": places, "injections": forces}
    u = truth.predict(lodlearn.Measurements(np.zeros((len(forces), 7, 7, 2)), **plan)).u
    measured = u + rigid_fields(grid, len(u), 0.005, random) + random.normal(0, 0.01 * u.std(), u.shape)
    model = lodlearn.fit(lodlearn.Measurements(measured[3:], **plan | {"injections": forces[3:]}), ell=0)
    assert relative(model.predict(lodlearn.Measurements(u, **plan)).u[:3], u[:3]) < 0.03


def test_elastic_waves_predict_another_frequency():
    grid, medium = Grid((10, 8), (1.0, 0.8), components=2), 3 * lodlearn.random_medium("lognormal", (20, 16), 4, seed=1)
    waves = {"density": 1.0, "loss": 0.25, "f": 0.0, "experiments": 2}
    data = lodlearn.generate(grid, medium, frequency=[1.2, 1.6, 2.0], **waves, **NOISY)
    exact = lodlearn.generate(grid, medium, frequency=1.8, noise=0, seed=1, **waves)
    model = lodlearn.fit(data, ell=0, effort="quick")
    assert model.evaluate(exact)["error"] < 0.06 and model.dynamics.loss == pytest.approx(0.25, abs=0.04)
    apart = lodlearn.fit(data, equation="wave", ell=0, max_steps=1, posterior_samples=0)
    assert not apart.grid.is_solid and apart.metrics["experiments"] == 2 * len(data)


def test_the_papers_recipe_lowers_the_misfit_of_a_solid():
    functional = lodlearn.fit(
        gripped_plate()[0], recipe="paper", start="constant", rescale=True, ell=0, max_steps=4
    ).metrics["functional"]
    assert functional[-1] < 0.2 * functional[0]


@pytest.mark.parametrize("settings", [{"reaction": True}, {"robin": True}, {"start": "random"}])
def test_settings_of_scalar_fields_are_refused(settings):
    with pytest.raises(InputError, match="solid"):
        lodlearn.fit(gripped_plate()[0], **settings)
