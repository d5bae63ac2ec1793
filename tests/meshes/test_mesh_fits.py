"""Every kind of fit on a mesh, judged on experiments that it has not seen."""

import itertools
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from mesh_rigs import PLATE, between_sides, irregular, medium_for
from own_code import Cooling
from rigs import relative
from support import fit_with_interruptions

import lodlearn
from lodlearn import FineSolver, InputError, Measurements, Simulator
from lodlearn.mesh.assembly import interpolation_matrix, stiffness_matrix

NOISY = {"noise": 0.02, "noise_kind": "additive"}


@cache
def fitted(cells=(7, 6)):
    mesh = irregular(cells)
    data = lodlearn.generate(mesh, medium_for(mesh), experiments=24, f=20.0, **NOISY)
    return data, lodlearn.fit(data), FineSolver(mesh, medium_for(mesh))


def new_drive(mesh):
    x, y, *_ = mesh.points.T
    return np.sin(3 * x + y)[None], 30 * x


def errors(model, solver, **timing):
    """That of the model, and that of the uniform medium with the true effective conductivity."""
    mesh, truth = model.grid, solver.simulate(*new_drive(model.grid), **timing)
    matrix = stiffness_matrix(mesh, np.trace(solver.effective_tensor()) / mesh.dim)
    rivals = model, Simulator(mesh, matrix, dynamics=model.dynamics)
    return [relative(own.simulate(*new_drive(mesh), **timing)[:, mesh.free], truth[:, mesh.free]) for own in rivals]


@pytest.mark.parametrize("cells", [(7, 6), (4, 4, 4)])
def test_a_fit_predicts_a_new_experiment_within_its_error_bars_and_finds_the_material(cells):
    _, model, solver = fitted(cells)
    (error, uniform), free = errors(model, solver), model.grid.free
    assert error < min(0.02, 0.5 * uniform) and model.metrics["converged"] and not model.metrics["findings"]
    misses = model.simulate(*new_drive(model.grid)) - solver.simulate(*new_drive(model.grid))
    assert 0.5 < np.linalg.norm(model.uncertainty(*new_drive(model.grid))[:, free]) / np.linalg.norm(misses) < 3.5
    assert np.median(np.abs(np.log(model.property_map()[0] / solver.property_map()))) < 0.15
    assert relative(model.effective_tensor()[0], solver.effective_tensor()) < 0.2


def test_renumbering_changes_a_prediction_by_less_than_a_tenth_of_its_error_bar():
    (data, model, _), random = fitted(), np.random.default_rng(0)
    mesh, order = data.grid, random.permutation(data.grid.num_nodes)
    elements = random.permuted(random.permutation(np.argsort(order)[mesh.elements]), axis=1)
    other = lodlearn.fit(Measurements(data.u[:, order], 20.0, points=mesh.points[order], elements=elements))
    differences = other.simulate(*new_drive(other.grid)) - model.simulate(*new_drive(mesh))[:, order]
    assert (np.abs(differences) <= 0.1 * model.uncertainty(*new_drive(mesh))[:, order]).all()
    with pytest.raises(InputError, match="other points than the model, or these in another order"):
        other.evaluate(data)


def test_a_run_that_is_stopped_again_and_again_ends_with_the_same_model():
    data, unbroken, _ = fitted()
    assert fit_with_interruptions(data, 5)[1] >= 4
    assert torch.load("run/model.ckpt", weights_only=True)["lodlearn"]["elements"].shape == (84, 3)
    loaded = lodlearn.load("run/model.ckpt")
    assert (loaded.matrix != unbroken.matrix).nnz == 0 and isinstance(loaded.grid, lodlearn.Mesh)
    assert "a mesh of 56 nodes and 84 triangles" in Path("run/report.html").read_text(encoding="utf-8")


def test_ports_fix_the_scale_and_a_checkpoint_keeps_the_groups():
    mesh = lodlearn.read_mesh(PLATE, ports=["left", "right", "bore"])
    solver = FineSolver(mesh, 5 * medium_for(mesh))
    lodlearn.fit(lodlearn.generate(mesh, 5 * medium_for(mesh), experiments=6, f=0.0, **NOISY), ell=0).save("plate.ckpt")
    model, u = lodlearn.load("plate.ckpt"), 1.0 * mesh.groups["bore"][None]
    assert model.scale == "data" and model.grid.groups.keys() == {"left", "right", "bore", "plate"}
    assert relative(model.predict(Measurements(u, **mesh.arguments())).port_loads, solver.port_loads(u)) < 0.03
    two = model.with_boundary(mesh.groups["left"], ports=[mesh.groups["left"], mesh.groups["bore"]])
    flows, truth = two.predict(Measurements(u, **two.grid.arguments())), FineSolver(two.grid, 5 * medium_for(mesh))
    assert relative(flows.port_loads, truth.port_loads(u)) < 0.05


@pytest.mark.parametrize("observe", ["cells", "sensors"])
def test_values_between_the_nodes_beat_the_uniform_medium(observe):
    mesh = irregular()
    data = lodlearn.generate(mesh, medium_for(mesh), experiments=24, f=20.0, observe=observe, **NOISY)
    error, uniform = errors(lodlearn.fit(data, output_dir="run"), FineSolver(mesh, medium_for(mesh)))
    assert error < 0.7 * uniform


@pytest.mark.parametrize("cells", [(7, 6), (3, 3, 3)])
def test_currents_between_electrodes_on_a_floating_sample(cells):
    mesh, random = irregular(cells, lambda x, *_: x > 9), np.random.default_rng(0)
    places = mesh.points[random.permutation(np.flatnonzero(mesh.rim()))[:12]]
    pairs, truth = (
        np.array(list(itertools.combinations(range(12), 2))),
        np.exp(2 * mesh.points[mesh.elements, 0].mean(axis=1)),
    )
    plan = {
        "sensor_positions": places,
        "injections": np.eye(12)[pairs].swapaxes(1, 2) @ [1, -1],
        "sensor_pairs": pairs[::3],
    }
    exact = Simulator(mesh, stiffness_matrix(mesh, truth)).predict(Measurements(**plan, **mesh.arguments()))
    readings = exact.pair_values * random.normal(1, 0.005, exact.pair_values.shape)
    readings[::2] = np.nan
    model = lodlearn.fit(Measurements(**plan, **mesh.arguments(), pair_values=readings), output_dir="run")
    assert model.metrics["readings"] and relative(model.predict(exact).pair_values[::2], exact.pair_values[::2]) < 0.02


@pytest.mark.parametrize("kind", ["lock-in", "films", "waves"])
def test_fields_that_change_in_time(kind):
    mesh, material = irregular((8, 8)), {"density": 2.0, "loss": 0.15} if kind == "waves" else {"capacity": 3.0}
    timing = {"time": np.linspace(0, 0.3, 21)} if kind == "films" else {"frequency": [0.8, 1.2]}
    data = lodlearn.generate(mesh, medium_for(mesh, 4), f=10.0, noise=0.01, **timing, **material)
    model = lodlearn.fit(data, equation="wave" if kind == "waves" else "diffusion", output_dir="run", effort="quick")
    solver, free = FineSolver(mesh, medium_for(mesh, 4), **material), mesh.free
    timing = timing if kind == "films" else {"frequency": 1.0}
    u = new_drive(mesh)[0] * (np.linspace(0, 1, 21)[:, None] if kind == "films" else 1)
    assert relative(model.simulate(u, **timing)[..., free], solver.simulate(u, **timing)[..., free]) < 0.04
    assert (model.uncertainty(u, **timing)[-1, free] > 0).all()


@pytest.mark.parametrize("cells", [(6, 6), (3, 3, 3)])
def test_a_solid_predicts_the_forces_of_its_grips(cells):
    mesh = between_sides(cells, components=len(cells))
    solver, u = FineSolver(mesh, 1e3 * medium_for(mesh, 4)), 1e-3 * mesh.points[None] * np.eye(mesh.dim)[0]
    data = lodlearn.generate(mesh, 1e3 * medium_for(mesh, 4), experiments=10, f=0.0, **NOISY)
    model = lodlearn.fit(data, ell=0, output_dir="run", effort="quick")
    result = model.predict(Measurements(u, **mesh.arguments()), uncertainty=True)
    assert relative(result.port_loads, solver.port_loads(u)) < 0.04 and relative(result.u, solver.simulate(u)) < 0.03
    mean_stress = np.einsum("c,cab->ab", mesh.simplices.volumes, model.strains_and_stresses(result.u)[1][0])
    np.testing.assert_allclose(mean_stress[0, 0], result.port_loads[0, 1, 0], rtol=1e-5)


@pytest.mark.parametrize("loss", ["reaction", "robin", "terms"])
def test_a_loss_is_learned(loss):
    mesh, true = irregular(dirichlet=lambda x, y: x == 0), {"robin" if loss == "robin" else "reaction": 6.0}
    data = lodlearn.generate(mesh, medium_for(mesh), experiments=16, f=20.0, **NOISY, **true)
    model = lodlearn.fit(data, ell=1, **{loss: [Cooling()] if loss == "terms" else True})
    truth = FineSolver(mesh, medium_for(mesh), **true).simulate(*new_drive(mesh))
    assert relative(model.simulate(*new_drive(mesh)), truth) < 0.03


def test_a_log_stage_alone_has_error_bars_for_its_reaction_too():
    mesh = irregular()
    data = lodlearn.generate(mesh, medium_for(mesh), experiments=8, f=20.0, reaction=30.0, **NOISY)
    model = lodlearn.fit(data, reaction=True, signed_stage=False)
    ends = model.posterior.ends
    assert (ends[0] == ends[1]).sum() == mesh.free.sum() and model.uncertainty(*new_drive(mesh)).max() > 0


def test_fine_tuning_finds_where_the_sample_has_changed():
    # On a coarser mesh the patch has so few nodes that they pass for bad sensors.
    model, mesh = fitted((8, 8))[1], irregular((8, 8))
    medium = medium_for(mesh)
    medium[8:16, 8:16] /= 10
    tuned = lodlearn.fit(
        lodlearn.generate(mesh, medium, experiments=5, f=20.0, seed=3, **NOISY), start=model, output_dir="run"
    )
    assert errors(tuned, FineSolver(mesh, medium))[0] < 0.5 * errors(model, FineSolver(mesh, medium))[0]
    assert np.abs(mesh.points[np.nanargmin(tuned.change_from(model)[0])] - 0.5).max() < 0.17


@pytest.mark.parametrize("settings", [{"recipe": "paper"}, {"method": "half_batch"}, {"start": "random"}], ids=str)
def test_other_recipes_beat_the_uniform_medium(settings):
    data, _, solver = fitted()
    error, uniform = errors(lodlearn.fit(data, ell=1, **settings), solver)
    assert error < 0.7 * uniform


def test_a_model_as_a_layer_reads_what_it_simulates():
    _, model, _ = fitted()
    (u, f), places = new_drive(model.grid), [[0.3, 0.4], [0.9, 0.1]]
    read = (layer := model.layer()).read(layer(torch.tensor(u), torch.tensor(f)), places)
    np.testing.assert_allclose(read, model.simulate(u, f) @ interpolation_matrix(model.grid, places).T)
