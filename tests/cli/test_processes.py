"""What only shows in real processes: imports, signals, ranks and sweeps."""

import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import own_code
import pytest
from rigs import contacts, medium_for, relative
from support import small_data

import lodlearn

COMMAND = [sys.executable, "-m", "lodlearn"]


def run(*words):
    done = subprocess.run([*COMMAND, *words], capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr
    return done.stdout


def saved_data(**options):
    data = small_data(**options)[0]
    np.savez("data.npz", **data.arrays())
    return data


def test_help_lists_the_commands_without_importing_torch():
    done = subprocess.run([sys.executable, "-X", "importtime", *COMMAND[1:], "--help"], capture_output=True, text=True)
    assert "simulate" in done.stdout and "lodlearn.cli.main" in done.stderr and "torch" not in done.stderr


@pytest.mark.filterwarnings("ignore:Not converged")
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_killed_run_resumes_to_the_same_model(stop, cli):
    data, words = saved_data(), ["train", "data.path=data.npz", "output_dir=run", "method=half_batch"]
    words += ["recipe.max_steps=6"]
    # A test runner in the background passes on an ignored SIGINT.
    process = subprocess.Popen(
        [*COMMAND, *words],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while process.poll() is None and not Path("run/model.ckpt").exists():
        time.sleep(0.01)
    time.sleep(0.3)
    process.send_signal(stop)
    assert "Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode != 0 and not Path("run/metrics.json").exists()
    cli(*words, "resume=true")
    assert (
        lodlearn.load("run/model.ckpt").matrix != lodlearn.fit(data, method="half_batch", max_steps=6).matrix
    ).nnz == 0


@pytest.mark.filterwarnings("ignore:Not converged")
def test_two_ranks_predict_what_one_does(monkeypatch):
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    data = saved_data(experiments=15)
    settings = "model.ell=1", "recipe.max_steps=8", "recipe.posterior_samples=3"
    printed = run("train", "data.path=data.npz", "trainer.devices=2", "trainer.strategy=ddp", *settings)
    (folder,) = Path("runs").iterdir()
    shared, single = lodlearn.load(folder / "model.ckpt"), lodlearn.fit(data, ell=1, max_steps=8)
    assert printed.count("Results are in") == 1
    np.testing.assert_allclose(shared.metrics["functional"][:3], single.metrics["functional"][:3], rtol=1e-3)
    one, two = (model.simulate(data.u, data.f)[:, data.grid.free] for model in (single, shared))
    assert np.linalg.norm(one - two) / np.linalg.norm(one) < 0.05 * single.metrics["noise"]["level"]
    assert shared.evaluate(data)["coverage"] > 0.85


@pytest.mark.filterwarnings("ignore:Not converged")
def test_two_ranks_fit_loads_and_a_boundary_loss_as_one_does(monkeypatch):
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    data = lodlearn.generate(contacts(), medium_for(contacts()), experiments=9, f=5.0, noise=0.02, robin=3.0)
    np.savez("data.npz", **data.arrays())
    settings = "model.ell=0", "model.robin=true", "recipe.max_steps=8", "recipe.posterior_samples=8"
    run("train", "data.path=data.npz", "output_dir=run", "trainer.devices=2", "trainer.strategy=ddp", *settings)
    shared, single = lodlearn.load("run/model.ckpt"), lodlearn.fit(data, ell=0, robin=True, max_steps=8)
    one, two = (model.predict(data, uncertainty=True) for model in (single, shared))
    assert relative(two.port_loads, one.port_loads) < 1e-3 and relative(two.port_loads_std, one.port_loads_std) < 0.5
    assert shared.robin == pytest.approx(single.robin, rel=2e-3)
    assert shared.posterior.scale_detail == pytest.approx(single.posterior.scale_detail, rel=0.1)


def test_two_ranks_follow_the_papers_half_batches_once_the_steps_are_solved_exactly(monkeypatch):
    # With its usual tolerance, CG stops where rounding still decides the step; one rank is as sensitive.
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    data, settings = saved_data(cells=(5, 4), experiments=15), {"cg_tolerance": 1e-11, "cg_steps": 1000, "max_steps": 4}
    words = [
        "recipe=paper",
        "method=half_batch",
        "model.ell=1",
        *(f"recipe.{key}={value}" for key, value in settings.items()),
    ]
    run("train", "data.path=data.npz", "output_dir=run", "trainer.devices=2", "trainer.strategy=ddp", *words)
    single = lodlearn.fit(data, recipe="paper", method="half_batch", ell=1, **settings)
    one, two = (model.simulate(data.u, data.f) for model in (single, lodlearn.load("run/model.ckpt")))
    assert np.linalg.norm(one - two) < 1e-6 * np.linalg.norm(one)


def test_sweep_runs_each_job_in_its_own_folder():
    saved_data()
    words = "data.path=data.npz", "recipe=paper", "recipe.max_steps=1", "output_dir=my sweep", "hydra.launcher.n_jobs=2"
    run("train", "--multirun", "model.ell=0,1", *words)
    assert [json.loads(Path(f"my sweep/{job}/metrics.json").read_text())["ell"] for job in (0, 1)] == [0, 1]


@pytest.mark.filterwarnings("ignore:Not converged")
def test_a_sweep_runs_jobs_with_two_ranks_and_code_from_the_current_folder(monkeypatch):
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    data = saved_data(cells=(5, 4), experiments=8, reaction=9.0)
    shutil.copy(own_code.__file__, "mine.py")
    words = "model.terms={_target_:mine.Cooling}", "recipe.penalty={_target_:mine.log_diagonal}", "recipe.max_steps=3"
    words += "data.path=data.npz", "data.validation=data.npz", "output_dir=sweep", "hydra.launcher.n_jobs=1"
    # -P keeps the current folder out of the search path, as the installed command does.
    command = [sys.executable, "-P", *COMMAND[1:], "train", "-m", "model.ell=0", "trainer.devices=2", *words]
    assert "Ranked by validation_error" in subprocess.run(command, capture_output=True, text=True, timeout=240).stdout
    settings = {"terms": own_code.Cooling(), "penalty": own_code.log_diagonal, "ell": 0, "max_steps": 3}
    shared, single = (
        lodlearn.load("sweep/0/model.ckpt").metrics,
        lodlearn.fit(data, validation=data, **settings).metrics,
    )
    np.testing.assert_allclose(shared["functional"][:3], single["functional"][:3], rtol=1e-3)
    assert shared["validation_error"] == pytest.approx(single["validation_error"], rel=0.05)


def test_the_command_leaves_the_collector_on_and_fit_stays_a_function():
    script = """
import gc, types
from lodlearn.cli.process import import_lightning, tune_memory
tune_memory()
import_lightning()
import lodlearn.run
assert gc.isenabled() and type(lodlearn) is types.ModuleType and isinstance(lodlearn.fit, types.FunctionType)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
