"""Models are judged against the fine-scale solver, on experiments that they have not seen."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import dense_solution, notched_grid, small_data, unseen_error

import lodlearn
from lodlearn import Grid, InputError, Measurements
from lodlearn.inference.weights.noise import Noise
from lodlearn.mesh.assembly import stiffness_matrix
from lodlearn.training.planning.memory import affordable_ell
from lodlearn.training.preparing.setup import set_up
from lodlearn.training.stepping.fitting import advance, begin, next_stage


def test_default_model_is_definite_and_far_better_than_a_constant(trained):
    folder, data, medium = trained
    model, free = lodlearn.load(folder / "model.ckpt"), data.grid.free.ravel()
    constant = lodlearn.Simulator(data.grid, stiffness_matrix(data.grid, model.metrics["constant_conductivity"]))
    assert unseen_error(model, medium) < min(0.015, unseen_error(constant, medium) / 8)
    matrix = model.matrix.toarray()
    assert np.array_equal(matrix, matrix.T) and np.linalg.eigvalsh(matrix[free][:, free])[0] > 0
    np.testing.assert_allclose(matrix.sum(axis=1), 0, atol=1e-10)
    assert model.metrics["converged"] and model.metrics["held_out_error"] < model.metrics["constant_error"] / 4


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "half_batch"},
        {"method": "adam", "ell": 1},
        {"method": "lbfgs", "ell": 1},
        {"edge_form": False},
        {"log_stage": False},
        {"signed_stage": False},
        {"weighted": False},
        {"robust": False},
        {"adaptive_damping": False},
        {"prior": False, "ell": 0},
        {"holdout": 0},
        {"start": "unit"},
        {"rescale": False},
        {"noise_relative": 0.012},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:Not converged")
def test_every_method_and_switch_gives_a_usable_model(settings):
    data, medium = small_data()
    assert unseen_error(lodlearn.fit(data, max_steps=30, **settings), medium) < 0.05


@pytest.mark.parametrize(
    ("options", "bound"),
    [
        ({"cells": (24,), "experiments": 12}, 0.03),
        ({"cells": (5, 4, 4), "experiments": 40}, 0.03),
        ({"noise": 0.0}, 0.008),
        ({"noise": 0.2, "experiments": 60}, 0.04),
        ({"noise_kind": "additive"}, 0.02),
        ({"experiments": 4}, 0.1),
        ({"experiments": 1, "noise": 0.002}, 0.25),
        ({"experiments": None, "contrast": 1e4, "f": 300.0}, 0.03),
        ({"cells": (16, 14), "observe": "cells", "experiments": 30}, 0.025),
        ({"cells": (16, 14), "observe": "sensors", "sensors": 250, "experiments": 30}, 0.04),
    ],
    ids=str,
)
def test_defaults_serve_other_kinds_of_data(options, bound):
    data, medium = small_data(**options)
    model = lodlearn.fit(data)
    assert model.metrics["converged"] and unseen_error(model, medium) < bound


def test_own_sources_gaps_no_flux_sides_and_inactive_cells():
    grid, medium, random = notched_grid(), lodlearn.random_medium("lognormal", (24, 20), 20), np.random.default_rng(0)
    data = lodlearn.generate(grid, medium, experiments=40, f=random.uniform(0, 30, (40, 7, 6)), noise=0.02)
    data.u[(random.uniform(size=data.u.shape) < 0.3) & grid.free] = np.nan
    model = lodlearn.fit(data)
    assert unseen_error(model, medium) < 0.02
    assert np.isnan(model.simulate(data.u)[:, ~grid.in_sample]).all()


@pytest.mark.parametrize("size", [1.0, 1e4])
def test_one_percent_of_gross_outliers_does_not_double_the_error(size):
    (data, medium), random = small_data((12, 12), None), np.random.default_rng(0)
    clean = unseen_error(lodlearn.fit(data), medium)
    spoilt = (random.uniform(size=data.u.shape) < 0.01) & data.grid.free
    data.u[spoilt] = size * random.uniform(0.5, 2, spoilt.sum())
    model = lodlearn.fit(data)
    assert unseen_error(model, medium) < 2 * clean
    assert model.metrics["outliers"] == pytest.approx(spoilt.sum(), rel=0.25)


def test_a_missed_peak_next_to_a_hat_is_no_outlier():
    setup = set_up(small_data((12, 12), None, noise=0.0)[0], lodlearn.Recipe())
    values, random = setup.experiments.values, np.random.default_rng(0)
    predictions = values * torch.from_numpy(random.normal(1, 0.02, values.shape))
    spoilt = torch.from_numpy(random.uniform(size=values.shape) < 0.01)
    predictions[spoilt] += 20 * values.std()
    heights, rows = values.max(dim=0)
    missed, gross = ((rows[column], column) for column in heights.argsort()[-2:])
    predictions[missed], predictions[gross] = 0.75 * values[missed], 0.1 * values[gross]
    trust = setup.weighting.assess(predictions, setup.experiments.measured, Noise(1e-3, 0.02)).trust
    assert trust[missed] == 1 and trust[gross] < 0.1 and trust[spoilt].median() < 0.1


@pytest.mark.parametrize("noise", [0.01, 0.2])
def test_noise_level_is_estimated(noise):
    metrics = lodlearn.fit(small_data((10, 10), 80, noise=noise)[0]).metrics
    assert metrics["noise"]["level"] == pytest.approx(noise / np.sqrt(3), rel=0.25)


def test_reaction_term_fits_a_sample_that_loses_heat():
    data, medium = small_data(reaction=150.0, experiments=30)
    model = lodlearn.fit(data, reaction=True)
    assert unseen_error(model, medium, 150.0) < min(0.03, unseen_error(lodlearn.fit(data), medium, 150.0) / 5)
    assert (model.matrix.sum(axis=1)[data.grid.free.ravel()] > 0).all()
    warm = lodlearn.fit(data.u + 293.15, data.f, data.grid.extent, reaction=True, ambient=293.15)
    np.testing.assert_allclose(warm.simulate(data.u + 293.15) - 293.15, model.simulate(data.u), atol=1e-3)


@settings(max_examples=8)
@given(*[st.sampled_from([1e-9, 1.0, 1e9])] * 3, st.sampled_from([0.0, 293.15]))
def test_units_do_not_matter(trained, field, source, length, offset):
    folder, data, _ = trained
    model = lodlearn.fit((data.u + offset) * field, data.f * source, data.grid.extent * length)
    x = data.grid.coordinates()[0]
    converted = model.simulate((x + offset) * field, 30 * x * source) / field - offset
    np.testing.assert_allclose(converted, lodlearn.load(folder / "model.ckpt").simulate(x, 30 * x), atol=1e-5)


def test_without_a_source_the_scale_needs_a_reference_conductivity():
    grid, medium = Grid((6, 6)), np.full((24, 24), 7.0)
    data, zero = lodlearn.generate(grid, medium, f=0.0, noise=0.002), np.zeros((1, 7, 7))
    model, truth = lodlearn.fit(data), lodlearn.FineSolver(grid, medium).simulate(zero, 1.0)
    assert model.metrics["scale"] == "unknown"
    with pytest.raises(InputError, match="reference_conductivity"):
        model.simulate(zero, 1.0)
    np.testing.assert_allclose(model.simulate(zero, 1.0, reference_conductivity=7), truth, rtol=0.08)
    np.testing.assert_allclose(lodlearn.fit(data, reference_conductivity=7).simulate(zero, 1.0), truth, rtol=0.08)


def test_a_faint_source_is_reported():
    data = small_data(f=1e-3)[0]
    with pytest.warns(UserWarning, match="only weakly"):
        lodlearn.fit(data).simulate(data.u, 1.0)


@pytest.mark.parametrize("method", ["gauss_newton", "half_batch"])
def test_papers_recipe_reports_its_functional_and_never_raises_it(method):
    data = small_data()[0]
    model = lodlearn.fit(data, recipe="paper", ell=1, method=method)
    values = model.metrics["functional"]
    for matrix, value in ((stiffness_matrix(data.grid), values[0]), (model.matrix, values[-1])):
        misfit = dense_solution(data.grid, matrix, data.u, data.f) - data.u
        assert value == pytest.approx(0.5 * np.sum(misfit**2) / np.sum(data.u**2))
    assert len(values) == 21 and (np.diff(values) <= 0).all() and values[-1] < values[0] / 50


def test_an_unconverged_run_says_so():
    with pytest.warns(UserWarning, match="Not converged"):
        assert not lodlearn.fit(small_data()[0], max_steps=1).metrics["converged"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda u: lodlearn.fit(u, elll=2), "no setting 'elll'"),
        (lambda u: lodlearn.fit(u, method="newton"), "gauss_newton"),
        (lambda u: lodlearn.fit(u, gamma=1.0), "reference"),
        (lambda u: lodlearn.fit(0 * u), "says nothing"),
        (lambda u: lodlearn.fit(u, f=np.ones(3)), "f has shape"),
        (lambda u: lodlearn.fit(u + 0j), "real numbers"),
        (lambda u: lodlearn.fit(np.where(u > 0.9, np.nan, u)), "boundary data have"),
        (lambda u: lodlearn.fit(np.where(Grid((8, 6)).free, np.nan, u)), "Nothing was measured"),
        (lambda u: Measurements(u, sensor_values=np.ones((16, 2))), "give both"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call(small_data()[0].u)


@pytest.mark.parametrize("log_stage", [True, False])
def test_the_final_fit_and_the_trials_that_it_goes_on_from_cannot_cancel_the_stiffness_of_a_node(log_stage):
    recipe = lodlearn.Recipe(holdout=0 if log_stage else 0.1, ell=0, max_steps=1, log_stage=log_stage)
    fitting = begin(set_up(small_data((4, 3))[0], recipe))
    problem = (next_stage(advance(fitting)) if log_stage else fitting).problem
    form, pattern = problem.stiffness.parametrization, problem.stiffness.pattern
    at_node = torch.from_numpy((pattern.rows == 0) | (pattern.columns == 0))[: pattern.num_edges]
    for share, is_admitted in ((1e-2, True), (1e-4, False)):
        problem.stiffness.weights.data = form.weights_for(torch.where(at_node, share, 1.0) * form.centre)
        assert np.isfinite(problem.misfit.loss()) == is_admitted


def test_a_fit_that_is_too_large_suggests_the_binning_that_fits(monkeypatch):
    for module in ("limits", "training.planning.memory"):
        monkeypatch.setattr(f"lodlearn.{module}.machine_memory", lambda: 1e9)
    np.save("images.npy", np.random.default_rng(0).random((4, 400, 300)))
    with pytest.raises(InputError, match=r"data\.bin=3 it would fit, on \(132, 99\) cells"):
        lodlearn.fit(lodlearn.read_measurements("images.npy"))
    assert affordable_ell(lodlearn.read_measurements("images.npy", bin=3), lodlearn.Recipe(), False, 1) == 0


def test_factors_in_single_precision_take_the_same_steps():
    def after_two_steps(effort):
        fitting = advance(advance(begin(set_up(data, lodlearn.Recipe(ell=0, effort=effort)))))
        return fitting.state.history[-1].functional, hasattr(
            fitting.problem.misfit.solution().operator.factor.factors[0], "single"
        )

    data = small_data((5, 4, 4))[0]
    usual, is_single = after_two_steps("thorough")
    assert not is_single and after_two_steps("quick") == (pytest.approx(usual, rel=1e-2), True)


def test_a_costly_factor_is_kept_unless_the_scale_is_clearly_off():
    problem = begin(set_up(small_data((5, 4, 4))[0], lodlearn.Recipe(ell=0, effort="quick"))).problem
    problem.misfit.reweight(1e6 * problem.mask().double())
    best = problem.misfit.best_stretch()
    problem.stretch(1.01 * best)
    assert problem.misfit.best_stretch() == pytest.approx(1 / 1.01, rel=1e-3)
    problem.stretch(1.0002 * best)
    assert problem.misfit.best_stretch() == 1
