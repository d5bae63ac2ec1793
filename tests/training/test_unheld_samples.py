"""Samples without any Dirichlet node, whose level a loss to the surroundings sets."""

import numpy as np
import pytest
from rigs import Reference, medium_for, relative
from support import changed

import lodlearn
from lodlearn import FineSolver, Grid, InputError, Measurements, Simulator
from lodlearn.mesh.assembly import stiffness_matrix

GRID = Grid((8, 8), dirichlet=np.zeros((9, 9)))
MEDIUM = medium_for(GRID)
QUICK = {"ell": 0, "posterior_samples": 8, "ambient": 20.0}


def measured(seed=0, noise=0.02, count=10, **options):
    centres = np.random.default_rng(seed).uniform(0, 1, (count, 2, 1, 1))
    heaters = 300 * np.exp(-np.square(GRID.coordinates() - centres).sum(axis=1) / 0.05)
    return lodlearn.generate(GRID, MEDIUM, f=heaters, noise=noise, ambient=20.0, seed=seed, **options)


def test_the_fine_solver_and_a_model_that_is_let_go_agree_with_scikit_fem():
    fine, reference = Grid(MEDIUM.shape), Reference(MEDIUM, GRID.extent)
    truth = reference.cooled_field(lambda x, y: 5 + 40 * x, 3.0)
    solver = FineSolver(GRID, MEDIUM, robin=3.0)
    np.testing.assert_allclose(solver.simulate(np.zeros(GRID.shape), 5 + 40 * GRID.coordinates()[0], True), truth)
    model = Simulator(fine, stiffness_matrix(fine, MEDIUM)).with_boundary(0 * truth, robin=3.0, ambient=20.0)
    # The model lumps the loss at the nodes.
    assert relative(model.simulate(0 * truth, 5 + 40 * fine.coordinates()[0]) - 20, truth) < 1e-3
    assert not model.grid.floating and model.with_boundary(robin=0).grid.floating


@pytest.mark.parametrize("robin", [0.02, 4.0, 200.0])
def test_a_weak_or_strong_loss_is_learned_with_the_material(robin, tmp_path):
    lodlearn.fit(measured(robin=robin), robin=True, **QUICK).save(tmp_path / "model.ckpt")
    model, unseen, solver = (
        lodlearn.load(tmp_path / "model.ckpt"),
        measured(1, 0, robin=robin),
        FineSolver(GRID, MEDIUM, robin=robin),
    )
    assert model.metrics["converged"] and not model.metrics["findings"] and not model.grid.floating
    # The strongest loss acts within a cell, where its lumping shows.
    assert model.robin == pytest.approx(robin, rel=0.1 if robin > 100 else 0.02)
    assert model.evaluate(unseen)["error"] < 0.03
    assert relative(model.effective_tensor()[0], solver.effective_tensor()) < 0.15
    # Under the strongest loss the rim is all but held, so the map is unsure there.
    values, deviations = model.property_map()
    errors = np.abs(values - solver.property_map())
    assert (
        np.mean(errors < 0.02 * values + 2 * deviations) > 0.8 and np.median(errors[2:6, 2:6] / values[2:6, 2:6]) < 0.15
    )


@pytest.mark.parametrize(
    ("options", "settings"),
    [
        ({"reaction": 20.0}, {"reaction": True}),
        ({"reaction": 20.0}, {"reaction": True, "start": "unit"}),
        ({"robin": 4.0, "observe": "cells"}, {"robin": True}),
        ({"robin": 4.0, "frequency": [0, 2], "experiments": 5}, {"robin": True}),
        ({"robin": 4.0, "time": np.linspace(0, 0.5, 11), "count": 4}, {"robin": True}),
    ],
    ids=["reaction", "start without a loss", "cells", "oscillating", "filmed"],
)
def test_any_loss_and_any_kind_of_experiment_will_do(options, settings):
    unseen = measured(1, 0, **options)
    model = lodlearn.fit(measured(**options), validation=unseen, output_dir="run", **settings, **QUICK)
    scores = model.evaluate(unseen)
    assert scores["error"] < 0.03 and scores["coverage"] > 0.8 and list(model.metrics["expected_error"]) == ["source"]


def test_point_heaters_that_are_read_at_sensors_show_the_loss():
    random, solver = (
        np.random.default_rng(0),
        Simulator(Grid(MEDIUM.shape), stiffness_matrix(Grid(MEDIUM.shape), MEDIUM)),
    )
    truth = solver.with_boundary(np.zeros(solver.grid.shape), robin=4.0, ambient=0.0)
    rig = {"sensor_positions": random.uniform(0, 1, (16, 2)), "injections": np.eye(16), "floating": False}
    plan = Measurements(np.zeros((16, *truth.grid.shape)), dirichlet=truth.grid.dirichlet, **rig)
    values = np.where(np.eye(16), np.nan, truth.predict(plan).sensor_values * random.normal(1, 0.01, (16, 16)))
    axis = np.linspace(0, 1, 13)
    model = lodlearn.fit(
        Measurements(x=axis, y=axis, dirichlet=np.zeros((13, 13)), sensor_values=values, **rig), robin=True
    )
    assert model.metrics["readings"] and model.robin == pytest.approx(4, rel=0.1)


def test_unbalanced_sources_need_the_loss_to_be_named_in_the_data_or_in_the_fit():
    data = measured(robin=4.0)
    with pytest.raises(InputError, match=r"must sum to zero.*floating=false"):
        Measurements(data.u, data.f, dirichlet=GRID.dirichlet)
    with pytest.raises(InputError, match=r"is not floating.*model.robin=true"):
        lodlearn.fit(data)
    with pytest.raises(InputError, match="floating must be true or false"):
        changed(data, floating=[1, 0])
    with pytest.raises(InputError, match="matrix has no loss"):
        Simulator(data.grid, stiffness_matrix(GRID)).simulate(data.u, data.f)
    model = lodlearn.fit(data.u, data.f, dirichlet=GRID.dirichlet, robin=True, **QUICK)
    assert model.robin == pytest.approx(4, rel=0.02)
    with pytest.raises(InputError, match="must sum to zero"):
        model.with_boundary(robin=0).predict(data)


def test_the_commands_read_a_file_that_does_not_say_so(cli):
    arrays = measured(robin=4.0).arrays()
    np.savez("said.npz", **arrays)
    np.savez("plain.npz", **{key: array for key, array in arrays.items() if key != "floating"})
    assert not lodlearn.read_measurements("said.npz").grid.floating
    assert "No node is held" in cli("inspect", "input=plain.npz", "data.floating=false")
    cli("train", "data.path=plain.npz", "model.robin=true", "model.ambient=20", "model.ell=0", "output_dir=run")
    cli("simulate", "checkpoint=run/model.ckpt", "input=plain.npz", "output=out.h5")
    assert relative(lodlearn.read_measurements("out.h5").u - 20, arrays["u"] - 20) < 0.02
    Simulator(Grid(GRID.cells), lodlearn.load("run/model.ckpt").with_boundary(robin=0).matrix).save("held.ckpt")
    freed = "data.dirichlet=0", "robin=4", "ambient=20"
    cli("simulate", "checkpoint=held.ckpt", "input=plain.npz", *freed, "output=freed.npz")
    assert relative(np.load("freed.npz")["u"] - 20, arrays["u"] - 20) < 0.03
