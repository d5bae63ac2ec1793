"""A user's own objects in a configuration, and the comparison of runs."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from omegaconf import OmegaConf
from support import small_data

import lodlearn
from lodlearn.cli.runs import escaped

pytestmark = pytest.mark.filterwarnings("ignore:Not converged")
QUICK = "progress=false", "recipe.max_steps=2", "recipe.posterior_samples=3"


@pytest.fixture(autouse=True)
def files(empty_folder, monkeypatch):
    # The report takes longer than these fits.
    monkeypatch.setattr("lodlearn.report.page.report_page", lambda *arguments: "")
    for seed, name in enumerate(("data", "check")):
        np.savez(name, **small_data((4, 3), 6, seed=seed)[0].arrays())


def table(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8").splitlines()))


def metrics_of(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


def test_terms_penalty_start_loggers_and_callbacks_come_from_the_configuration(cli):
    words = (
        "model.terms=[{_target_:own_code.Cooling,rate:2}]",
        "recipe.penalty={_target_:own_code.log_diagonal,weight:0.1}",
        "+trainer.logger._target_=lightning.pytorch.loggers.CSVLogger",
        "+trainer.logger.save_dir=log",
        "trainer.callbacks=[{_target_:lightning.pytorch.callbacks.ModelCheckpoint,dirpath:kept}]",
    )
    assert "The term Cooling has" in cli("train", "data.path=data.npz", "output_dir=run", *QUICK, *words)
    assert list(Path("kept").glob("*.ckpt")) and list(Path("log").rglob("metrics.csv"))
    assert metrics_of("run")["settings"]["recipe.penalty.weight"] == 0.1
    printed = cli("train", "data.path=check.npz", "output_dir=tuned", "recipe.start=run/model.ckpt", *QUICK)
    assert "since the model that this fit started from" in printed.lower()
    for word, message in {
        "model.terms=[{_target_:own_code.Absent}]": "model.terms names own_code.Absent",
        "model.terms=[{_target_:own_code.Cooling,speed:2}]": "speed",
        "model.terms=[{rate:2}]": "instances of subclasses",
        "recipe.penalty=smooth": "must be a function",
    }.items():
        assert message in cli("train", "data.path=data.npz", word, fails=True)


def test_a_sweep_gives_hydra_its_scores_and_ends_with_their_table(cli, monkeypatch):
    from hydra_plugins.hydra_joblib_launcher.joblib_launcher import JoblibLauncher

    returned, launch = [], JoblibLauncher.launch

    def recorded(*arguments, **options):
        returned.extend(jobs := launch(*arguments, **options))
        return jobs

    monkeypatch.setattr(JoblibLauncher, "launch", recorded)
    words = "data.path=data.npz", "data.validation=check.npz", "output_dir=sweep", "hydra.launcher.n_jobs=1"
    printed = cli("train", "--multirun", "recipe=paper,default", "model.ell=0", *words, *QUICK)
    scores, rows = [metrics_of(f"sweep/{job}")["validation_error"] for job in (0, 1)], table("sweep/comparison.csv")
    assert [job.return_value for job in returned] == scores and "Ranked by validation_error" in printed
    assert [(row["run"], float(row["validation_error"])) for row in rows] == [("1", scores[1]), ("0", scores[0])]
    assert rows[0]["recipe.prior"] == "True" and "model.ell" not in rows[0] and "output_dir" not in rows[0]


def test_synthetic_runs_are_ranked_by_their_true_errors(cli):
    for name, words in {"noisy": ["noise=0.3"], "clean": ["noise=0.001"], "paper": ["recipe=paper"]}.items():
        printed = cli("train", "coarse_cells=[4,4]", f"output_dir=runs/{name}", *QUICK, *words)
        assert "true error" in printed and set(metrics_of(f"runs/{name}")["true_error"]) == {
            "smooth",
            "rough",
            "source",
        }
    assert "Ranked by true_error" in cli("compare", "runs=runs", "output=table.csv")
    rows = table("table.csv")
    assert [(row["run"], row["noise"]) for row in rows] == [("clean", "0.001"), ("noisy", "0.3"), ("paper", "0.05")]
    assert rows[2]["expected_error"] == ""


def test_runs_of_any_origin_and_state_get_a_row(cli):
    data = lodlearn.read_measurements("data.npz")
    for seed in (0, 1):
        validation = small_data((4, 3), 2, seed=5 + seed)[0]
        lodlearn.fit(data, output_dir=f"runs/deep/{seed}", max_steps=2, seed=seed, validation=validation)
    for name, text in {"stopped/model.ckpt": "", "damaged/metrics.json": "{", "old/config.yaml": "seed: 7"}.items():
        Path("runs", name).parent.mkdir()
        Path("runs", name).write_text(text)
    Path("runs/old/metrics.json").write_text('{"verdict": [], "status": "converged"}')
    printed = cli("compare", "runs=runs", "output=table.csv")
    assert "Ranked by expected_error" in printed and "different validation data" in printed and "3 of 5" in printed
    rows = {row["run"]: (row["seed"], row["status"]) for row in table("table.csv")[2:]}
    assert rows == {"damaged": ("", "unreadable"), "old": ("7", "converged"), "stopped": ("", "unfinished")}
    Path("runs/damaged/metrics.json").write_text('{"verdict": [], "validation_error": "0.1"}')
    assert "metrics.json of damaged is damaged" in cli("compare", "runs=runs")
    assert "not ranked" in cli("compare", "runs=runs/old")
    Path("empty").mkdir()
    assert "no run under" in cli("compare", "runs=empty", fails=True)
    assert "not a folder" in cli("compare", "runs=absent", fails=True)


@given(st.text("\\${}a", max_size=8))
def test_stored_text_reads_back_as_it_is(text):
    assert OmegaConf.create(OmegaConf.to_yaml(escaped({"paths": [text]}))).paths[0] == text
