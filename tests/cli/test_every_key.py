"""Every key of every command, set to another value, changes the result, is refused, or is warned of by name."""

import contextlib
import io
import shutil
import warnings
from copy import deepcopy
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from hydra import compose, initialize_config_dir
from mesh_rigs import PLATE
from omegaconf import OmegaConf
from scipy import sparse
from support import on_ground, small_data, small_survey, tank

import lodlearn
from lodlearn.cli.launch import config_folder, run_command
from lodlearn.cli.schema import SCHEMAS, register_schemas
from lodlearn.io.writing import write_measurements
from lodlearn.settings import Settings
from lodlearn.training.preparing.relevance import NEEDS

SYNTHETIC = {
    **{"medium.path": "medium.npy", "medium.variable": "k", "medium.phases": [1, 5], "medium.cells": [16, 12]},
    **{"medium.decimal": "comma", "medium.header": True, "medium.encoding": "utf-16", "medium.kind": "uniform"},
    **{"medium.contrast": 7, "medium.seed": 3, "coarse_cells": [2, 2], "extent": [2, 3], "refinement": 2},
    **{"experiments": 3, "f": 7.0, "noise": 0.2, "noise_kind": "additive", "observe": "cells", "sensors": 9},
    **{"reaction": 2.0, "frequency": [2], "time": "0:0.1:1", "capacity": 3.0, "density": 2.0, "loss": 0.3},
    **{"cache": "elsewhere", "seed": 5},
    **{"dirichlet": "x==0", "ports": ["x==0", "x==1"], "load_noise": 0.2, "robin": 3.0, "ambient": 7.0},
    **{"components": 2, "poisson": 0.1, "thickness": 3.0, "plane": "strain", "mesh": str(PLATE)},
    **{"survey.layout": "boreholes", "survey.sensors": 7, "survey.readings": 5, "survey.spacing": 3.0},
}
DATA = {
    **{"axes": ["x", "y", "experiment"], "experiment_axis": 1, "values": "voxel", "bin": 2, "extent": [3, 2]},
    **{"length_unit": "mm", "f": 3.0, "flux": 2.0, "boundary": 0.5, "dirichlet": "x<0.01", "active": "x<0.7"},
    **{"u_std": 0.3, "frequency": 2.0, "density": 2.0, "imaginary": "data.npz", "phase": "data.npz"},
    **{"phase_unit": "degrees", "phase_offsets": 3, "wrapped": True, "time": 0.5, "time_axis": 0, "surface": 5.0},
    **{"decimal": "comma", "header": True, "encoding": "utf-16", "path": "other.npz", "validation": "other.npz"},
    **{"ports": ["x==0"], "port_loads": [[1.0]], "floating": False, "components": 3, "thickness": 3.0},
    "mesh": "points",
}
FIT = {
    **{"method": "half_batch", "model.ell": 2, "model.reaction": True, "model.ambient": 3.0, "model.equation": "wave"},
    **{"model.reference_conductivity": 2.0, "model.dispersion": False, "model.bulk_motion": False},
    **{"model.terms": {"_target_": "own_code.Cooling"}, "recipe.penalty": {"_target_": "own_code.log_diagonal"}},
    **{"recipe.effort": "quick", "recipe.start": "random", "recipe.roughness": 0.05, "recipe.width": 0.003},
    **{"recipe.gamma": 1.0, "recipe.reference": "S.npz", "recipe.noise_relative": 0.1, "recipe.noise_absolute": 0.1},
    **{"recipe.holdout": 0.3, "recipe.max_ell": 0, "recipe.damping": 30.0, "recipe.cg_steps": 1},
    **{"recipe.cg_tolerance": 0.9, "recipe.learning_rate": 0.3, "recipe.max_steps": 1, "recipe.tolerance": 1e3},
    **{"recipe.posterior_samples": 3, "model.plane": "strain"},
}
OTHERS = {
    **{"boundary": "y", "source": 3.0, "flux": 2.0, "initial": 2.0, "reference_conductivity": 2.0, "ell": 0},
    **{"variant": "petrov_galerkin", "input": "other.npz", "checkpoint": "other.ckpt", "runs": "."},
    **{"what": "map", "resolution": 0.7},
    **{"trainer.accelerator": "none", "trainer.devices": 0, "trainer.num_nodes": 2, "trainer.strategy": "fsdp"},
    "trainer.logger": {"_target_": "lightning.pytorch.loggers.CSVLogger", "save_dir": "logs"},
    "trainer.callbacks": {"_target_": "lightning.pytorch.callbacks.ModelCheckpoint", "dirpath": "kept"},
}
VALUES = SYNTHETIC | FIT | OTHERS | {f"data.{key}": value for key, value in DATA.items()}
# These act only on an earlier run or on the screen, which tests of their own cover.
OF_THE_FOLDER = {"resume", "overwrite", "progress", "output_dir"}
SMALL = "coarse_cells=[4,4]", "medium.cells=[8,8]", "cache=null"
TRAIN = "output_dir=run", "progress=false", "recipe.max_steps=2"
# Each with the keys whose other value asks for what happens there anyway.
RUNS = {
    "train fields": ((*TRAIN, "data.path=data.npz"), {"recipe.definite"}),
    "train readings": ((*TRAIN, "data.path=tank.npz"), {"recipe.definite", "recipe.signed_stage", "recipe.robust"}),
    "train as the paper": (
        (*TRAIN, *SMALL, "recipe=paper"),
        {"model.ell", "model.reaction", "recipe.effort", "recipe.tolerance", "recipe.definite", "recipe.robust"},
    ),
    "simulate formulas": (("checkpoint=model.ckpt", "boundary=x", "output=out.npz"), set()),
    "simulate a file": (("checkpoint=model.ckpt", "input=data.npz", "output=out.npz"), set()),
    "evaluate": (("checkpoint=model.ckpt", "input=data.npz", "output=out.json"), set()),
    "export": (("checkpoint=model.ckpt", "output=out.npz"), set()),
    "export a map": (("checkpoint=model.ckpt", "what=map", "output=out.npz"), {"what"}),
    "generate contacts": ((*SMALL, "ports=['y==0','y==1']", "output=out.npz"), set()),
    "generate a solid": ((*SMALL, "components=2", "output=out.npz"), {"components"}),
    "generate on a mesh": (
        (f"mesh={PLATE}", "medium.cells=[8,8]", "cache=null", "experiments=2", "output=out.npz"),
        {"mesh"},
    ),
    "compare": (("runs=earlier",), set()),
    "generate fields": ((*SMALL, "output=out.npz"), set()),
    "generate exact fields": ((*SMALL, "noise=0", "medium.kind=laminate", "output=out.npz"), set()),
    "generate from a file": (("coarse_cells=[4,4]", "cache=null", "medium.path=other.npy", "output=out.npz"), set()),
    "generate a survey": (("survey.sensors=6", "medium.cells=[8,4]", "output=out.dat"), set()),
    "lod": ((*SMALL[:2], "output=out.npz"), set()),
    "inspect fields": (("input=data.npz",), set()),
    "inspect a table": (("input=table.csv",), set()),
    "inspect a picture": (("input=picture.csv",), set()),
    "inspect readings": (("input=tank.npz",), {"data.boundary"}),
    "inspect a survey": (("input=survey.dat",), set()),
}


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder, (data, _), random = tmp_path_factory.mktemp("inputs"), small_data((4, 4), 12), np.random.default_rng(0)
    other = small_data((4, 4), 12, seed=1)[0]
    data.u[0, 2, 2] = 50
    for name, own in {"data.npz": data, "other.npz": other, "table.csv": other, "tank.npz": tank(0.02)[0]}.items():
        write_measurements(folder / name, own)
    write_measurements(folder / "survey.dat", on_ground(small_survey()[1]))
    np.savetxt(folder / "picture.csv", other.u[0], delimiter=",")
    for name in ("medium", "other"):
        np.save(folder / f"{name}.npy", random.uniform(1, 5, (8, 8)))
    lodlearn.fit(other, ell=0, output_dir=folder / "earlier").save(folder / "other.ckpt")
    model = lodlearn.fit(data, ell=0)
    model.save(folder / "model.ckpt")
    sparse.save_npz(folder / "S.npz", model.matrix)
    return folder


def leaves(tree, prefix=""):
    for key, value in tree.items():
        yield from leaves(value, f"{prefix}{key}.") if isinstance(value, dict) else [(prefix + key, value)]


def other_value(key, usual):
    if key.startswith(("data.variables.", "data.select.")):
        return "absent" if "variables" in key else 0
    if key == "output":
        return f"again{Path(usual or 'out.csv').suffix}"
    return not usual if isinstance(usual, bool) else VALUES[key]


def contents(path):
    if path.suffix == ".ckpt" and path.parent.name == "run":
        model = lodlearn.load(path)
        samples = None if model.posterior is None else model.posterior.fingerprint()
        return model.matrix.data.tobytes(), samples, model.metrics["validation_error"]
    return [array.tobytes() for array in np.load(path).values()] if path.suffix == ".npz" else path.read_bytes()


def outcome(command, config, defaults, typed, inputs):
    """All that a run writes, or None if it is refused; and its warnings."""
    with warnings.catch_warnings(record=True) as caught, contextlib.redirect_stdout(io.StringIO()) as printed:
        warnings.simplefilter("always")
        try:
            run_command(command, typed, defaults, False, config)
            new = [path for path in Path().rglob("*") if path.is_file() and not (inputs / path).exists()]
            # The rest of a run's folder repeats the settings.
            new = [path for path in new if path.parent.name != "run" or path.suffix == ".ckpt"]
            result = {path: contents(path) for path in new}, command != "train" and printed.getvalue()
        except lodlearn.InputError:
            result = None
    for path in [path for path in Path().iterdir() if not (inputs / path).exists()]:
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    return result, " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("name", RUNS)
def test_no_key_is_ignored_in_silence(name, inputs, monkeypatch):
    shutil.copytree(inputs, ".", dirs_exist_ok=True)
    # Drawing takes longer than these runs. In place of a picture of the data come the data themselves.
    monkeypatch.setattr("lodlearn.report.page.report_page", lambda *arguments: "")
    monkeypatch.setattr("lodlearn.training.lightning.images.FieldImages.after_step", lambda *arguments: None)
    monkeypatch.setattr("lodlearn.cli.commands._save_figure", lambda path, data: np.savez(path, **data.arrays()))
    for figure in ("figures.data_figure", "reading_figures.layout_figure"):
        monkeypatch.setattr(f"lodlearn.report.{figure}", lambda data: data)
    command, (words, honoured) = name.split()[0], RUNS[name]
    register_schemas()
    with initialize_config_dir(str(config_folder()), version_base="1.3"):
        defaults, usual = compose(command, []), compose(command, list(words))
    expected, told = outcome(command, usual, defaults, set(), inputs)
    assert expected is not None and "no effect" not in told
    silent = []
    for key, value in leaves(OmegaConf.to_container(usual)):
        if key in OF_THE_FOLDER | honoured:
            continue
        OmegaConf.update(config := deepcopy(usual), key, other_value(key, value), merge=False)
        # As from a config file, where no check of the command line can help.
        result, told = outcome(command, config, defaults, set(), inputs)
        if result == expected and key.removeprefix("data.") not in told:
            silent.append(key)
        assert result in (expected, None) or f"{key} has no effect" not in told, f"{key} is not idle"
    assert not silent


def test_every_command_and_every_setting_of_a_recipe_is_covered():
    assert {name.split()[0] for name in RUNS} == set(SCHEMAS)
    assert set(NEEDS) == {field.name for field in fields(lodlearn.Recipe)}


def test_only_reading_a_key_uses_it():
    defaults = {"a": 0, "b": 0, "group": {"c": 0, "d": 0}, "whole": {"e": 0}, "same": 0}
    settings = Settings({"a": 1, "b": 1, "group": {"c": 1, "d": 1}, "whole": {"e": 1}, "same": 0})
    assert (settings["a"], settings.get("b"), settings["group"]["c"], settings.take("whole")) == (1, 1, 1, {"e": 1})
    assert list(settings.unused(defaults)) == ["b", "group.d"]


def test_simulate_refuses_another_sample_than_that_of_its_model(cli, inputs):
    words = "simulate", f"checkpoint={inputs / 'model.ckpt'}", "boundary=x", "output=out.npz"
    assert "data.active has no effect" in cli(*words, "data.active=x<0.7", fails=True)
    assert not Path("out.npz").exists()
