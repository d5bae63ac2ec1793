"""Every key has a type, and nothing runs or is deleted before all are checked."""

import argparse
import json
from pathlib import Path

import numpy as np
import pytest
from hydra import compose, initialize_config_dir
from hydra.errors import HydraException
from lightning.pytorch.callbacks import Timer
from omegaconf import OmegaConf
from support import changed, dynamic_data, small_data

import lodlearn
from lodlearn.cli.launch import config_folder
from lodlearn.cli.schema import SCHEMAS, register_schemas, unknown_keys

pytestmark = pytest.mark.filterwarnings("ignore:Not converged")
TRAIN = "train", "data.path=data.npz", "recipe=paper", "recipe.max_steps=2", "progress=off"


@pytest.fixture(autouse=True)
def data(empty_folder, monkeypatch):
    # The report takes longer than these fits.
    monkeypatch.setattr("lodlearn.report.page.report_page", lambda *arguments: "")
    data = small_data((4, 3), 5)[0]
    np.savez("data.npz", **data.arrays())
    return data


def composed(command, *overrides):
    register_schemas()
    with initialize_config_dir(str(config_folder()), version_base="1.3"):
        return compose(command, list(overrides))


@pytest.mark.parametrize("command", SCHEMAS)
def test_the_schema_has_the_keys_of_the_configuration(command):
    config = composed(command)
    assert unknown_keys(OmegaConf.to_container(config), SCHEMAS[command]) == []
    assert OmegaConf.missing_keys(config) <= {"checkpoint", "input", "output", "runs"}


@pytest.mark.parametrize(("word", "meaning"), [("no", False), ("Off", False), ("0", False), ("yes", True), ("1", True)])
def test_every_flag_takes_the_usual_words(word, meaning):
    flags = ["overwrite", "resume", "progress", "model.reaction", "recipe.robust", "data.header", "medium.header"]
    config = composed("train", *(f"{flag}={word}" for flag in flags))
    assert all(OmegaConf.select(config, flag) is meaning for flag in flags)
    with pytest.raises(HydraException):
        composed("train", f"overwrite={word}pe")


def test_no_bad_setting_costs_the_old_run(cli, data):
    cli(*TRAIN, "model.ell=0", "output_dir=run")
    before = {path: path.read_bytes() for path in Path("run").iterdir()}
    for words, message in {
        "overwrite=no": "already holds a run",
        "overwrite=maybe": "overwrite has the wrong type",
        "seed=[1]": "seed has the wrong type",
        "recipe.damping=high": "recipe.damping has the wrong type",
        "+medium.kinds=a": "no key 'medium.kinds'",
        "recipe=0": "must name a config file",
        "+trainer.precision=bf16-mixed": "trainer.precision",
        "+trainer.gradient_clip_val=1": "trainer.gradient_clip_val",
        "+trainer.max_epochs=0": "trainer.max_epochs",
        "+trainer.val_check_interval=5": "trainer.val_check_interval",
        "+trainer.logger=csv": "trainer.logger must be",
        "+trainer.max_epoch=3": "trainer.max_epoch is no argument",
        "trainer.num_nodes=2": "would wait",
        "trainer.strategy=fsdp": "trainer.strategy",
        "+trainer.max_time=00:00:00:00": "before the first step",
    }.items():
        assert message in cli(*TRAIN, "model.ell=1", "output_dir=run", "overwrite=true", words, fails=True)
    with pytest.raises(lodlearn.InputError, match="overwrite must be true or false"):
        lodlearn.fit(data, output_dir="run", overwrite="no")
    assert {path: path.read_bytes() for path in before} == before


def test_the_config_of_an_earlier_run_serves_again_with_types_and_later_keys(cli):
    cli(*TRAIN, "output_dir=run")
    Path("run/config.yaml").write_text(Path("run/config.yaml").read_text().replace("  bin: 1\n", ""))
    words = "train", f"--config-path={Path('run').resolve()}", "-cn", "config"
    assert "already holds a run" in cli(*words, "overwrite=no", fails=True)
    cli(*words, "output_dir=again", "~resume")
    assert (lodlearn.load("again/model.ckpt").matrix != lodlearn.load("run/model.ckpt").matrix).nnz == 0


def test_words_for_false_switch_off_the_cache_and_trainer_flags(cli):
    cli("generate", "coarse_cells=[2,2]", "cache=no", "output=a.npz")
    cli(*TRAIN, "output_dir=run", "+trainer.fast_dev_run=no")
    assert not Path("no").exists() and json.loads(Path("run/metrics.json").read_text())["steps"] == 2


def test_a_fit_ends_with_its_recipe_whatever_the_least_number_of_steps(data):
    timer = Timer()
    with pytest.warns(UserWarning, match="min_steps"):
        model = lodlearn.fit(data, recipe="paper", max_steps=2, trainer={"min_steps": 99, "callbacks": timer})
    assert model.metrics["steps"] == 2 and timer.time_elapsed() > 0


def test_a_sweep_in_a_config_runs_once_all_its_jobs_are_checked(cli):
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/scan.yaml").write_text(
        "# @package _global_\noutput_dir: my scan\nfirst: 1\nseed: ${first}\n"
        "hydra: {mode: MULTIRUN, launcher: {n_jobs: 1}, sweeper: {params: {model.ell: '0,1'}}}"
    )
    words = *TRAIN, "experiment=scan", "--config-dir", "mine"
    assert "wrong type" in cli(*words, "recipe.cg_steps=5,many", fails=True)
    assert not list(Path().rglob("model.ckpt"))
    cli(*words)
    assert [json.loads(Path(f"my scan/{job}/metrics.json").read_text())["ell"] for job in (0, 1)] == [0, 1]
    assert "params has no effect" in cli(*words, "hydra.mode=RUN", "method=none", fails=True)
    assert "only `train`" in cli("generate", "hydra.mode=MULTIRUN", "seed=0,1", "output=a.npz", fails=True)


def test_inspect_and_train_say_how_the_file_was_understood(cli, data):
    np.savez("data.npz", T=data.u, extent=[2, 3], lens=[35.0])
    for printed in (cli("inspect", "input=data.npz"), cli(*TRAIN)):
        for line in ("Variables used: T as u, extent.", "Not used: lens.", "no-data value none", "Cell size: 0.5 × 1,"):
            assert line in printed


def test_hydras_flags_pass_the_check_that_python_3_14_makes_of_their_help(cli, monkeypatch):
    add = argparse.ArgumentParser.add_argument

    def checked(parser, *names, **options):
        assert isinstance(options.get("help", ""), str | None)
        return add(parser, *names, **options)

    monkeypatch.setattr(argparse.ArgumentParser, "add_argument", checked)
    assert "5 experiments" in cli("inspect", "input=data.npz") and argparse.ArgumentParser.add_argument is checked


def test_python_warns_of_settings_and_inputs_without_effect(data):
    waves = dynamic_data("wave", (4, 4), f=5.0)
    for own, settings, message in [
        (data, {"ambient": 20.0}, "model.ambient has no effect without model.reaction"),
        (data, {"overwrite": True}, "overwrite has no effect"),
        (data, {"trainer": {"limit_val_batches": 2}}, "trainer.limit_val_batches has no effect"),
        (changed(waves, density=None), {"equation": "wave"}, "a load but no density"),
    ]:
        with pytest.warns(UserWarning, match=message):
            lodlearn.fit(own, max_steps=1, ell=0, **settings)
