import json
import re
from pathlib import Path

import meshio
import numpy as np
import pytest
from rigs import between_faces, medium_for, relative
from scipy.io import mmread

import lodlearn
from lodlearn.mesh.assembly import stiffness_matrix
from lodlearn.report.material_figures import map_figure

FACES = between_faces()
SMALL = "coarse_cells=[6,6]", "medium.cells=[18,18]", "medium.kind=lognormal", "cache=null"


@pytest.fixture
def uniform():
    """The conductivity 5, with all sides held."""
    grid = lodlearn.Grid(FACES.cells, FACES.extent)
    lodlearn.Simulator(grid, stiffness_matrix(grid, 5.0), dynamics=lodlearn.Dynamics(capacity=2.0)).save("model.ckpt")
    return "checkpoint=model.ckpt"


@pytest.mark.parametrize("ports", ["[x==0,max(x,0)>0.99]", '["x==0", "x>0.99"]'])
def test_simulate_gives_the_flow_through_ports_that_are_chosen_afterwards(cli, uniform, ports):
    assert "Fed in at the ports: -4, 4\n" in cli(
        "simulate", uniform, "boundary=x", f"data.ports={ports}", "output=out.npz"
    )
    np.testing.assert_allclose(np.load("out.npz")["port_loads"], [[-4, 4]])


def test_simulate_insulates_and_cools_sides_with_or_without_an_input(cli, uniform):
    words = "simulate", uniform, "data.dirichlet=x==0 | x==1", "source=10", "boundary=20"
    cli(*words, "output=insulated.npz")
    x = FACES.coordinates()[0]
    np.testing.assert_allclose(np.load("insulated.npz")["u"][0], 20 + x * (1 - x))
    np.savez("images.npz", u=0 * x[None])
    cli(*words, "input=images.npz", "robin=3", "ambient=15", "output=cooled.npz")
    truth = lodlearn.FineSolver(FACES, np.full(FACES.cells, 5.0), robin=3.0, ambient=15.0).simulate(20 + 0 * x, 10.0)
    assert relative(np.load("cooled.npz")["u"][0] - 15, truth - 15) < 2e-3
    assert "other Dirichlet nodes" in cli("evaluate", uniform, "input=insulated.npz", fails=True)
    assert ": 0.000%" in cli("evaluate", uniform, "input=insulated.npz", "data.dirichlet=insulated.npz")


def test_a_film_from_formulas_has_its_loads_at_the_frames_that_were_asked_for(cli, uniform):
    words = "boundary=x*(1-exp(-50*t))", "time=0:0.25:1", "data.ports=[x==0,x==1]", "output=film.npz"
    assert "at the end: -4, 4" in cli("simulate", uniform, *words)
    assert np.load("film.npz")["port_loads"].shape == (1, 5, 2)


def test_a_generated_rig_trains_and_its_results_come_out(cli):
    rig = *SMALL, "ports=[x==0,x==1,y==0 and abs(x-0.5)<0.2]", "robin=4", "ambient=20", "f=0", "experiments=10"
    cli("generate", *rig, "output=rig.npz")
    cli("generate", *rig, "seed=1", "output=later.npz")
    assert "3 ports, with 7, 7, 3 nodes" in cli("inspect", "input=rig.npz")
    printed = cli("train", "data.path=rig.npz", "model.robin=true", "model.ambient=20", "model.ell=0", "output_dir=run")
    assert "The effective conductivity of the whole sample is" in printed and "The loads at the ports" in printed
    metrics, report = json.loads(Path("run/metrics.json").read_text()), Path("run/report.html").read_text("utf-8")
    assert metrics["robin"]["coefficient"] == pytest.approx(4, rel=0.1)
    assert "<h2>Map of the conductivity" in report and f"{metrics['effective']['principal_values'][0]:.4g}" in report
    checkpoint = "checkpoint=run/model.ckpt"
    assert float(re.search(r"ports: ([\d.]+)%", cli("evaluate", checkpoint, "input=later.npz"))[1]) < 3
    assert " ± " in cli("simulate", checkpoint, "boundary=20+x", "uncertainty=true", "output=out.npz")
    assert (np.load("out.npz")["port_loads_std"] > 0).all()

    model = lodlearn.load("run/model.ckpt")
    values, deviations = model.property_map(0.25)
    for ending in ("npz", "vtk"):
        cli("export", checkpoint, "what=map", "resolution=0.25", f"output=map.{ending}")
    np.testing.assert_array_equal([np.load("map.npz")[key] for key in ("map", "map_std")], [values, deviations])
    np.testing.assert_allclose(meshio.read("map.vtk").cell_data["map"][0].ravel(), values.ravel("F"))
    assert "map.std.nii" in cli("export", checkpoint, "what=map", "output=map.nii")
    assert "loss through the boundary" in cli("export", checkpoint, "output=S.mtx")
    assert abs(mmread("S.mtx") - model.matrix).max() < 1e-12


def test_export_refuses_what_does_not_fit_together(cli, uniform):
    assert "choose one of matrix, map" in cli("export", uniform, "what=tensor", "output=out.npz", fails=True)
    assert "The ending of the output" in cli("export", uniform, "what=map", "output=out.mtx", fails=True)


def test_a_synthetic_run_with_contacts_knows_its_true_errors(cli):
    cli("train", *SMALL, "ports=[x==0,x==1]", "f=20", "experiments=6", "model.ell=0", "output_dir=run")
    assert json.loads(Path("run/metrics.json").read_text())["true_error"]["source"] < 0.05


def test_the_report_greys_out_what_the_data_do_not_determine():
    grid = lodlearn.Grid((4, 4))
    values = medium_for(grid)[:4, :4]
    deviations = values * np.repeat([0.05, 0.5], 2)[:, None]
    pixels = map_figure(grid, values, deviations, "conductivity").artists[0].get_array()
    is_grey = (pixels[..., :3] == 204).all(axis=-1)
    assert is_grey[:, 128:].all() and not is_grey[:, :128].any()
