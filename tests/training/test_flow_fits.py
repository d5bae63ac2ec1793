"""Fits with loads at ports or a loss through the boundary, judged against the fine medium."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from rigs import Reference, between_faces, contacts, four_faces, medium_for, relative
from support import changed

import lodlearn
from lodlearn import FineSolver, Grid, InputError, Measurements

GRID = contacts()
MEDIUM = medium_for(GRID)
QUICK = {"ell": 0, "posterior_samples": 8}


def measured(seed=0, noise=0.03, **options):
    options = {"experiments": 8, "f": 0.0, "load_noise": noise / 2} | options
    return lodlearn.generate(GRID, MEDIUM, noise=noise, seed=seed, **options)


@cache
def fitted():
    return lodlearn.fit(measured())


def test_loads_fix_the_scale_where_no_source_is_known():
    model, unseen = fitted(), measured(1, 0, f=10.0)
    predicted, ports = model.predict(unseen, uncertainty=True), model.metrics["ports"]
    assert model.scale == "data" and model.metrics["converged"] and not model.metrics["findings"]
    assert relative(predicted.u, unseen.u) < 0.03 and relative(predicted.port_loads, unseen.port_loads) < 0.015
    errors = np.linalg.norm(predicted.port_loads - unseen.port_loads)
    assert 0.4 < np.linalg.norm(predicted.port_loads_std) / errors < 3
    assert ports["loads"] == 32 and ports["noise"] == pytest.approx(0.015 / 3**0.5, rel=0.5)
    scores = model.evaluate(measured(2))
    assert scores["port_load_error"] < 0.02 and scores["port_load_coverage"] > 0.7


def test_without_loads_the_same_data_give_fields_but_no_flow_and_no_tensor():
    data = changed(measured(), port_loads=None)
    model = lodlearn.fit(data, validation=data, **QUICK)
    assert model.scale == "unknown" and model.metrics["effective"] is None and model.grid.ports is None
    assert model.evaluate(data)["error"] < 0.03
    with pytest.raises(InputError, match="cannot predict the loads at ports"):
        model.predict(data)


def test_the_units_of_the_loads_and_a_level_change_only_the_scale():
    data = measured()
    model = lodlearn.fit(changed(data, u=1e3 * data.u + 293, port_loads=1e-6 * data.port_loads))
    assert abs(1e9 * model.matrix - fitted().matrix).max() < 0.01 * fitted().matrix.max()


def test_a_single_load_fixes_the_scale_no_better_than_it_can_be_known():
    data, truth = measured(), FineSolver(GRID, MEDIUM).effective_tensor()
    loads = np.where(np.abs(data.port_loads) == np.abs(data.port_loads).max(), data.port_loads, np.nan)
    effective = lodlearn.fit(changed(data, port_loads=loads), ell=0).metrics["effective"]
    assert effective["tensor"][0][0] == pytest.approx(truth[0, 0], rel=0.1)
    assert effective["std"][0][0] > 0.01 * truth[0, 0]


def test_a_wrong_load_is_an_outlier_and_stated_deviations_are_used():
    data, unseen = measured(), measured(1, 0)
    loads, deviations = data.port_loads.copy(), 0.01 * np.abs(data.port_loads)
    # With a port that was not measured, the balance cannot show the fault.
    loads[:, 3], loads[2, 0] = np.nan, 4 * loads[2, 0]
    model = lodlearn.fit(changed(data, port_loads=loads), **QUICK)
    assert model.metrics["ports"]["outliers"] == 1
    assert relative(model.predict(unseen).port_loads, unseen.port_loads) < 0.02
    loads[:6] *= 1.5
    deviations[:6] = 10 * np.abs(loads[:6])
    model = lodlearn.fit(changed(data, port_loads=loads, port_loads_std=deviations), **QUICK)
    assert relative(model.predict(unseen).port_loads, unseen.port_loads) < 0.04


@pytest.mark.parametrize(
    ("options", "settings"),
    [
        ({"frequency": [1, 3], "experiments": 3, "capacity": 2.0}, {}),
        ({"time": np.linspace(0, 0.6, 25), "experiments": 4, "capacity": 2.0}, {}),
        ({"frequency": [0.6, 0.9], "experiments": 3, "density": 1.0, "loss": 0.25}, {"equation": "wave"}),
    ],
    ids=["oscillating", "filmed", "waves"],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_loads_that_change_in_time_are_fitted_and_predicted(options, settings):
    model, unseen = lodlearn.fit(measured(**options), **QUICK, **settings), measured(1, 0, **options)
    predicted = model.predict(unseen, uncertainty=True)
    assert model.scale == "data" and relative(predicted.port_loads, unseen.port_loads) < 0.04
    assert 0.4 < np.linalg.norm(predicted.port_loads_std) / np.linalg.norm(predicted.port_loads - unseen.port_loads) < 4
    assert relative(np.array(model.metrics["effective"]["tensor"]), FineSolver(GRID, MEDIUM).effective_tensor()) < 0.08


def test_ports_that_touch_learn_the_edges_between_them():
    grid, random = four_faces((8, 8)), np.random.default_rng(0)
    solver = FineSolver(grid, medium_for(grid))
    boundary, unseen = random.uniform(-1, 1, (2, 24, *grid.shape))
    data = Measurements(solver.simulate(boundary), ports=grid.ports, port_loads=solver.port_loads(boundary))
    predicted = lodlearn.fit(data, ell=1, posterior_samples=0).predict(Measurements(unseen))
    assert relative(predicted.port_loads, solver.port_loads(unseen)) < 0.03


@pytest.mark.parametrize(
    ("factors", "source", "cause"),
    [
        ([1, 1, -1, 1], 0.0, "other sign at port 3"),
        (-1, 100.0, "other sign on all loads"),
        (1e3, 100.0, "same units"),
        (None, 0.0, "may be magnitudes"),
    ],
)
def test_loads_that_do_not_balance_are_named_with_the_cause(factors, source, cause):
    data = measured(f=source)
    loads = np.abs(data.port_loads) if factors is None else data.port_loads * factors
    with pytest.warns(UserWarning, match=f"Unbalanced loads.*{cause}"):
        assert fitted().evaluate(changed(data, port_loads=loads))["findings"][0]["key"] == "data.port_loads"


def test_a_forgotten_loss_undermines_the_model_and_turned_signs_are_refused():
    with pytest.warns(UserWarning, match=r"Unbalanced loads.*model.robin"):
        model = lodlearn.fit(measured(robin=20.0), ell=0, posterior_samples=0)
    assert any("Do not trust" in line for line in model.metrics["verdict"])
    with pytest.raises(InputError, match="opposite sign"):
        lodlearn.fit(changed(measured(), port_loads=-measured().port_loads))


def test_loads_of_the_wrong_shape_or_without_ports_or_fields_are_refused():
    data = measured()
    with pytest.raises(InputError, match=r"must be \(experiments, ports\), which is \(8, 4\). Transpose it"):
        changed(data, port_loads=data.port_loads.T)
    with pytest.raises(InputError, match="but there are none"):
        changed(data, ports=None)
    with pytest.raises(InputError, match="only along with such values"):
        lodlearn.fit(changed(data, u=np.where(GRID.dirichlet, data.u, np.nan)))


def test_a_stopped_fit_with_loads_and_a_loss_resumes_to_the_same_model():
    data, settings = measured(robin=3.0), {"robin": True, **QUICK}
    with pytest.warns(UserWarning, match="Not converged"):
        lodlearn.fit(data, output_dir="run", trainer={"max_epochs": 13}, **settings)
    resumed, unbroken = lodlearn.fit(data, output_dir="run", resume=True, **settings), lodlearn.fit(data, **settings)
    assert abs(resumed.matrix - unbroken.matrix).max() < 1e-9 and resumed.robin == pytest.approx(unbroken.robin)


@pytest.mark.parametrize("robin", [2.0, 12.0])
def test_a_robin_coefficient_is_learned_and_can_be_taken_off_again(robin):
    faces = between_faces((10, 8))
    grid, medium = Grid(faces.cells, faces.extent, faces.dirichlet), medium_for(faces)
    data = lodlearn.generate(grid, medium, experiments=20, f=30.0, noise=0.02, robin=robin, ambient=20.0)
    model, reference = lodlearn.fit(data, robin=True, ambient=20.0), Reference(medium, grid.extent)
    found = model.metrics["robin"]
    assert found["coefficient"] == model.robin == pytest.approx(robin, rel=0.1) and 0 < found["std"] < 0.05 * robin
    assert any(f"h = {model.robin:.4g}" in line for line in model.metrics["verdict"])
    plan = Measurements(21 - grid.coordinates()[:1], **faces.arguments())
    for coefficient in (None, 0.0):
        loads = model.with_boundary(ports=faces.ports, robin=coefficient).predict(plan).port_loads[0]
        assert relative(loads, reference.loads(robin=robin if coefficient is None else 0.0)) < 0.03
    tuned = lodlearn.fit(data, start=model, posterior_samples=4)
    assert tuned.robin == pytest.approx(robin, rel=0.1) and tuned.offset == 20.0


def test_a_reference_scales_the_robin_coefficient_too():
    data = changed(measured(robin=6.0, experiments=12), port_loads=None)
    lossless = lodlearn.fit(measured(), **QUICK)
    unit = lodlearn.Simulator(GRID, lodlearn.SparseStiffness(GRID).to_scipy()).simulate(0 * data.u[0], 1.0)
    reference = np.sum(unit**2) / np.sum(unit * lossless.simulate(0 * data.u[0], 1.0))
    assert lodlearn.fit(data, robin=True, reference_conductivity=reference, **QUICK).robin == pytest.approx(6, rel=0.1)


def test_robin_needs_a_boundary_to_lose_through():
    with pytest.raises(InputError, match="every node there is a Dirichlet node"):
        lodlearn.fit(lodlearn.generate(Grid((4, 4)), np.ones((4, 4))), robin=True)


def test_a_model_of_four_held_sides_answers_for_two_insulated_ones():
    faces = between_faces((12, 12), (1.0, 1.0))
    medium = medium_for(faces, contrast=30)
    model = lodlearn.fit(lodlearn.generate(Grid(faces.cells), medium, experiments=32, f=60.0, noise=0.03))
    reference, effective = Reference(medium, faces.extent), model.metrics["effective"]
    tensor, axes = np.array(effective["tensor"]), np.array(effective["principal_axes"])
    assert relative(tensor, reference.effective_tensor()) < 0.02
    assert (np.abs(tensor - reference.effective_tensor()) < 3 * np.array(effective["std"])).all()
    np.testing.assert_allclose(axes.T @ np.diag(effective["principal_values"]) @ axes, tensor)

    plan = Measurements(1 - faces.coordinates()[:1], **faces.arguments())
    predicted = model.with_boundary(faces.dirichlet, faces.ports).predict(plan, uncertainty=True)
    errors = np.abs(predicted.u - FineSolver(faces, medium).simulate(plan.u))[:, faces.free]
    assert np.linalg.norm(errors) < 0.02 * np.linalg.norm(plan.u)
    assert np.mean(errors < 1.645 * predicted.u_std[:, faces.free]) > 0.75
    assert abs(predicted.port_loads[0, 0] - reference.loads()[0]) < 2 * predicted.port_loads_std[0, 0]
    # The same matrix and samples, but without a word of what has changed.
    unaware = lodlearn.Simulator(faces, model.matrix, posterior=model.posterior).predict(plan, uncertainty=True)
    assert predicted.port_loads_std[0, 0] > 1.2 * unaware.port_loads_std[0, 0]


def test_a_flow_whose_scale_comes_from_a_source_is_no_more_certain_than_the_grid_allows():
    faces, medium = between_faces((8, 8), (1.0, 1.0)), lodlearn.random_medium("channels", (120, 120), 300)
    grid = Grid(faces.cells, faces.extent, faces.dirichlet)
    plan, truth = Measurements(1 - grid.coordinates()[:1], **faces.arguments()), Reference(medium, grid.extent).loads()
    model = lodlearn.fit(lodlearn.generate(grid, medium, experiments=24, f=20.0, noise=0.002), ell=1)
    predicted = model.predict(plan, uncertainty=True)
    assert abs(predicted.port_loads[0, 0] - truth[0]) < 1.645 * predicted.port_loads_std[0, 0] < 0.15 * truth[0]
    # The noise alone would not account for the error, and measured loads leave no such doubt.
    model.posterior = replace(model.posterior, scale_detail=0.0)
    unaware = model.predict(plan, uncertainty=True)
    assert abs(unaware.port_loads[0, 0] - truth[0]) > 3 * unaware.port_loads_std[0, 0]
    assert fitted().posterior.scale_detail == 0


def test_the_map_tells_two_halves_of_a_rough_medium_apart():
    medium = lodlearn.random_medium("uniform", (48, 48)) * np.repeat([1.0, 5.0], 24)[:, None]
    values, deviations = lodlearn.fit(lodlearn.generate(Grid((16, 16)), medium, experiments=24, f=600.0)).property_map()
    truths = [np.trace(Reference(half, (0.5, 1.0)).effective_tensor()) / 2 for half in np.split(medium, 2)]
    assert [np.median(half) for half in np.split(values, 2)] == pytest.approx(truths, rel=0.2)
    assert 0.002 < np.median(deviations / values) < 0.1
