import json
from dataclasses import asdict, replace
from pathlib import Path

import imageio.v3 as imageio
import meshio
import numpy as np
import pytest
from drawn import paints
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf
from scipy import sparse
from scipy.io import loadmat, mmread
from scipy.spatial import cKDTree
from support import small_data, small_survey, tank

import lodlearn
from lodlearn.cli.launch import config_folder
from lodlearn.cli.schema import register_schemas
from lodlearn.cli.train import recipe_from
from lodlearn.io.surveys.unified import write_survey
from lodlearn.settings import Settings


def settings_for(*overrides):
    register_schemas()
    with initialize_config_dir(str(config_folder()), version_base="1.3"):
        return OmegaConf.to_container(compose("train", list(overrides)), resolve=True)


@pytest.mark.parametrize("name", ["default", "paper"])
def test_configuration_and_python_have_the_same_recipes(name):
    assert asdict(recipe_from(Settings(settings_for(f"recipe={name}")))) == asdict(lodlearn.Recipe.named(name))


def test_example_2_uses_the_papers_start_and_method():
    recipe = recipe_from(Settings(settings_for("experiment=example2", "recipe=paper")))
    assert (recipe.start, recipe.method) == ("random", "half_batch")


def test_own_overlay_is_found_wherever_the_flag_stands(cli):
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/tiny.yaml").write_text("# @package _global_\ncoarse_cells: [3, 2]\n")
    assert "4 × 3 nodes" in cli("generate", "experiment=tiny", "--config-dir", "mine", "output=a.npz")


def test_generate_inspect_train_simulate_evaluate_with_awkward_paths(cli, figures):
    folder = Path("Müller's data, v=2 [a] ${x}")
    cli("generate", "coarse_cells=[6,4]", "extent=[3,2]", "experiments=12", "f=20*(1+x)", f"output={folder}/in.mat")
    assert "12 experiments on a 2D grid of 7 × 5 nodes, extent 3 × 2" in cli("inspect", f"input={folder}/in.mat")
    assert imageio.imread("in-inspect.png").ndim == 3 and paints(figures[0], loadmat(folder / "in.mat")["u"][6])
    assert "best constant coefficient" in cli(
        "train", f"data.path={folder}/in.mat", f"output_dir={folder}/run", "model.ell=1"
    )
    assert json.loads((folder / "run/metrics.json").read_text())["ell"] == 1
    checkpoint = f"checkpoint={folder}/run/model.ckpt"
    cli("simulate", checkpoint, f"input={folder}/in.mat", "output=out.npz")
    cli("evaluate", checkpoint, f"input={folder}/in.mat", "output=errors.json")
    measured, predicted = loadmat(folder / "in.mat")["u"], np.load("out.npz")["u"]
    offset = lodlearn.load(folder / "run/model.ckpt").offset
    error = np.linalg.norm(predicted - measured) / np.linalg.norm(measured[:, 1:-1, 1:-1] - offset)
    assert json.loads(Path("errors.json").read_text())["error"] == pytest.approx(error) and error < 0.04


def test_simulate_takes_formulas_and_draws(cli, trained, figures):
    checkpoint, x = trained[0] / "model.ckpt", trained[1].grid.coordinates()[0]
    for output in ("out.npz", "out.png"):
        cli("simulate", f"checkpoint={checkpoint}", "boundary=max(x, 0.2)", "source=10*(x>=0.5)", f"output={output}")
    expected = lodlearn.load(checkpoint).simulate(np.maximum(x, 0.2), 10.0 * (x >= 0.5))
    np.testing.assert_allclose(np.load("out.npz")["u"], [expected])
    assert imageio.imread("out.png").ndim == 3 and paints(figures[0], expected)


def test_exported_matrices_reproduce_the_simulation(cli, trained):
    checkpoint, data = trained[0] / "model.ckpt", trained[1]
    for output in ("S.mtx", "S.npz", "S.mat"):
        cli("export", f"checkpoint={checkpoint}", f"output={output}")
    nodes, matlab = np.genfromtxt("S.nodes.csv", delimiter=",", names=True), loadmat("S.mat")
    field = lodlearn.load(checkpoint).simulate(data.grid.coordinates()[1], data.grid.coordinates()[0]).ravel()
    for stiffness, mass in (
        map(mmread, ("S.mtx", "S.mass.mtx")),
        map(sparse.load_npz, ("S.npz", "S.mass.npz")),
        (matlab["S"], matlab["M"]),
    ):
        np.testing.assert_allclose((stiffness @ field - mass @ nodes["x"])[nodes["free"] == 1], 0, atol=1e-10)
    offset = lodlearn.load(checkpoint).offset
    assert np.load("S.npz")["offset"] == matlab["offset"].item() == offset != 0
    assert f"% offset = {offset!r}\n" in Path("S.mtx").read_text()


def test_lod_matrix_is_written_and_starts_a_fit(cli):
    medium = lodlearn.random_medium("uniform", (16, 12))
    np.savetxt("medium.csv", medium, delimiter=",")
    problem = "medium.path=medium.csv", "coarse_cells=[4,3]"
    for output in ("S.mtx", "lod.ckpt"):
        cli("lod", *problem, "ell=1", f"output={output}")
    expected = lodlearn.LOD(lodlearn.Grid((4, 3)), medium, 1).stiffness().toarray()
    np.testing.assert_allclose([mmread("S.mtx").toarray(), lodlearn.load("lod.ckpt").matrix.toarray()], [expected] * 2)
    cli("train", *problem, "recipe=paper", "recipe.start=S.mtx", "recipe.max_steps=1", "output_dir=run")
    assert json.loads(Path("run/metrics.json").read_text())["functional"][0] < 0.02


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fly", "no command 'fly'"),
        ("train model.ell=-1", "at least 0"),
        ("train model.el=1", "no key 'model.el'"),
        ("train recipe=best", "default paper"),
        ("train data.path=absent.npz", "absent.npz does not exist"),
        ("train data.path=holes.npz", "boundary data have"),
        ("train data.path=other.npz extent=[1,2]", "data.extent"),
        ("train data.path=other.npz data.dirichlet=x>2", "no Dirichlet node"),
        ("train data.path=other.npz trainer.accelerator=abacus", "trainer settings"),
        ("train data.path=other.npz output_dir=other.npz", "output folder"),
        ("train coarse_cells=[4000,4000,4000]", "past the limit"),
        ("simulate output=a.npz", "needs checkpoint="),
        ("simulate CHECKPOINT input=other.npz output=a.npz", "grid it was trained on"),
        ("simulate CHECKPOINT input=wide.npz output=a.npz", "extent"),
        ("simulate CHECKPOINT input=wide.npz output=wide.npz", "would replace an input"),
        ("simulate CHECKPOINT boundary=x output=a.xyz", ".vtk"),
        ("simulate CHECKPOINT boundary=1/x output=a.npz", "NaN or infinity"),
        ("simulate CHECKPOINT output=a.npz", "Say what to simulate"),
        ("generate output=a.dat sensors=30", "sensors has no effect"),
        ("generate output=a.npz survey.sensors=30", "survey.sensors has no effect"),
        ("train data.path=other.npz data.surface=0", "survey file"),
        ("lod medium.cells=[10,10] coarse_cells=[4,4] output=S.mtx", "does not refine"),
    ],
)
def test_bad_input_ends_with_one_line_that_names_the_cause(cli, trained, words, message):
    np.savez("holes.npz", u=np.full((2, 4, 4), np.nan))
    np.savez("other.npz", u=np.random.default_rng(0).normal(size=(2, 4, 4)))
    np.savez("wide.npz", u=trained[1].u, extent=[2.0, 0.8])
    checkpoint = f"checkpoint={trained[0] / 'model.ckpt'}"
    printed = cli(*(checkpoint if word == "CHECKPOINT" else word for word in words.split()), fails=True)
    assert message in printed and printed.count("\n") == 1


def test_survey_on_a_slope_from_its_file_to_paraview(cli):
    survey, slope = small_survey()[0], np.array([[0.48, 0.64, -0.6], [0, 0, 0], [0, 0, 0]])
    survey = replace(survey, sensors=survey.sensors @ slope + [4.1e5, 5.7e6, 320], axes="xyz")
    write_survey(Path("slope.ohm"), survey)
    assert "unseen readings" in cli("train", "data.path=slope.ohm", "output_dir=run", "data.surface=sensors")
    lines = Path("slope.ohm").read_text().splitlines()
    Path("plan.shm").write_text(
        "\n".join([*lines[:19], "#a b m n", *(line.rpartition("\t")[0] for line in lines[-2:19:-1])])
    )
    assert "no usable value column" in cli("train", "data.path=plan.shm", "output_dir=other", fails=True)
    assert not Path("other").exists()

    cli("simulate", "checkpoint=run/model.ckpt", "input=plan.shm", "output=predicted.dat")
    predicted = lodlearn.read_measurements("predicted.dat").survey
    np.testing.assert_array_equal(predicted.rows, survey.rows[::-1])
    np.testing.assert_allclose(predicted.resistances, survey.resistances[::-1], rtol=0.08)
    assert "median 0.000%" in cli("evaluate", "checkpoint=run/model.ckpt", "input=predicted.dat")
    cli("export", "checkpoint=run/model.ckpt", "output=ground.vtk")
    for output in ("fields.vtk", "fields.png"):
        cli("simulate", "checkpoint=run/model.ckpt", "input=plan.shm", f"output={output}")
    for mesh in map(meshio.read, ("ground.vtk", "fields.vtk")):
        assert cKDTree(mesh.points).query(survey.sensors)[0].max() < 1e-5


def test_simulate_fills_in_a_file_without_u_and_takes_a_flux(cli):
    data, truth = tank()
    truth.save("tank.ckpt")
    np.savez("in.npz", **{key: data.arrays()[key] for key in ("injections", "sensor_positions", "sensor_pairs")})
    cli("simulate", "checkpoint=tank.ckpt", "input=in.npz", "output=out.npz")
    read = np.isfinite(data.pair_values)
    np.testing.assert_allclose(np.load("out.npz")["pair_values"][read], data.pair_values[read])
    cli("simulate", "checkpoint=tank.ckpt", "flux=x", "output=flux.npz")
    assert np.load("flux.npz")["u"][0, 12, 6] > 0.1


def test_a_name_may_begin_with_a_tilde(cli):
    np.savez("~scan.npz", u=small_data()[0].u)
    cli("inspect", "input=~scan.npz", "output=~view.png")
    assert Path("~view.png").is_file()


def test_ranges_in_a_config_file_are_no_numbers_in_base_60(cli):
    np.save("film.npy", np.multiply.outer(np.arange(12), np.ones((9, 7))))
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/film.yaml").write_text(
        "# @package _global_\ndata:\n  time: 1:1:12\n  select:\n    time: 2:10\n"
    )
    printed = cli("inspect", "input=film.npy", "+experiment=film", "--config-dir", "mine")
    assert "8 frames, at times from 3 to 10" in printed
