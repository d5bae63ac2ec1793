"""Fits of other kinds of data, and what comes before and after a fit."""

import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch import Callback

import lodlearn
from lodlearn import Grid
from lodlearn.training.stepping.time_left import Clock
from scripts.benchmark.problems import CACHE, Case, example1_medium, fine_medium
from scripts.benchmark.timing import seconds

# The noise alone accounts for 2.9 %.
TARGET_ERROR = 0.031


def film(frames: int) -> dict[str, Any]:
    """Six films on 32² cells with 5 % noise. The time includes the checkpoints and the report."""
    medium, time = lodlearn.random_medium("channels", (64, 64), 20), np.linspace(0, 0.2, frames)
    data = lodlearn.generate(
        Grid((32, 32)), medium, time=time, f=30, noise=0.05 * 3**0.5, noise_kind="additive", cache=CACHE
    )
    fit, models = lodlearn.fit, []
    with tempfile.TemporaryDirectory() as folder:
        elapsed = seconds(lambda: models.append(fit(data, output_dir=folder)))
    return {
        "frames": frames,
        "steps": models[0].metrics["steps"],
        "fit s": models[0].metrics["seconds"],
        "seconds": elapsed,
    }


def report() -> dict[str, Any]:
    from lodlearn.report.page import report_page

    data = lodlearn.generate(*example1_medium(), refinement=4, cache=CACHE)
    model = lodlearn.fit(data)
    return {"problem": "Example 1", "seconds": seconds(lambda: report_page(model, data, "run"), 5, 20)}


def property_map() -> dict[str, Any]:
    """On 128² cells with 32 experiments. The run includes its report, and so the map."""
    data = lodlearn.generate(Grid((128, 128)), fine_medium((128, 128), "lognormal"), experiments=32, f=5.0, cache=CACHE)
    fit = lodlearn.fit
    with tempfile.TemporaryDirectory() as folder:
        run = seconds(lambda: fit(data, output_dir=folder))
        model = lodlearn.load(Path(folder, "model.ckpt"))
    own, tensor = seconds(model.property_map), seconds(model.effective_tensor)
    return {"ℓ": model.ell, "run s": run, "map s": own, "added": f"{own / (run - own):.1%}", "tensor s": tensor}


class _Stopwatch(Callback):
    """Stops at the target, or once nothing is held out any more."""

    def __init__(self) -> None:
        self.start, self.best, self.seconds = time.perf_counter(), np.inf, 0.0

    def on_train_epoch_end(self, trainer: Any, learner: Any) -> None:
        self.best = min(self.best, float(trainer.callback_metrics["held_out_error"]))
        self.seconds = time.perf_counter() - self.start
        trainer.should_stop |= self.best <= TARGET_ERROR or learner.fitting.problem.stage.all_data


def time_to_error(method: str) -> dict[str, Any]:
    # The stopwatch starts after the data and Lightning have loaded.
    data, fit = (
        lodlearn.generate(Grid((32, 32)), fine_medium((32, 32)), experiments=64, f=5.0, cache=CACHE),
        lodlearn.fit,
    )
    watch = _Stopwatch()
    with warnings.catch_warnings(action="ignore"):
        fit(data, ell=1, method=method, trainer={"callbacks": [watch]})
    outcome = "reached" if watch.best <= TARGET_ERROR else "not reached"
    return {"method": method, f"{TARGET_ERROR:.1%}": outcome, "seconds": watch.seconds, "best": f"{watch.best:.2%}"}


class _Forecasts(Callback):
    """The time left as the progress bar gives it after each step."""

    def on_train_start(self, trainer: Any, learner: Any) -> None:
        self.clock, self.steps = Clock(), list[tuple[float, float, bool]]()

    def on_train_epoch_end(self, trainer: Any, learner: Any) -> None:
        fitting = learner.fitting
        self.steps.append((time.perf_counter(), self.clock.after_step(fitting), fitting.problem.stage.is_last))


def time_left(problem: Case) -> dict[str, Any]:
    """The range of the stated over the true time left: from the second step on, and from the last stage on."""
    problem.write()
    forecasts, data = _Forecasts(), lodlearn.read_measurements(problem.data)
    with warnings.catch_warnings(action="ignore"):
        lodlearn.fit(data, trainer={"callbacks": [forecasts]})
    moments, stated, is_last = map(np.array, zip(*forecasts.steps, strict=True))
    ratios = stated / (time.perf_counter() - moments)
    ranges = {
        name: f"{own.min():.2f} to {own.max():.2f}"
        for name, own in (("all", ratios[1:]), ("last stage", ratios[is_last]))
    }
    return {"problem": problem.data.parent.name, "steps": len(ratios)} | ranges


def simulation() -> dict[str, Any]:
    grid, medium = example1_medium()
    data, fine = lodlearn.generate(grid, medium, refinement=4, cache=CACHE), lodlearn.FineSolver(grid, medium, 4)
    with tempfile.TemporaryDirectory() as folder:
        lodlearn.fit(data, ell=2).save(Path(folder, "model.ckpt"))
        model = lodlearn.load(Path(folder, "model.ckpt"))
    coarse, full = (seconds(lambda: solver.simulate(data.u, 1.0), 50) / len(data) for solver in (model, fine))  # noqa: B023
    bars = seconds(lambda: model.uncertainty(data.u, 1.0), 5) / len(data)
    times = {"model, µs per experiment": 1e6 * coarse, "its error bars, µs": 1e6 * bars, "512² solver, ms": 1e3 * full}
    return times | {"ratio": full / coarse}


def lod(refinement: int) -> dict[str, Any]:
    time = seconds(lambda: lodlearn.LOD(*example1_medium(), 2, refinement).stiffness())
    return {"problem": f"32² on {128 * refinement}² cells, ℓ = 2", "seconds": time}


def reading(experiments: int) -> dict[str, Any]:
    """A long table of 100 × 100 points per experiment, with its rows shuffled."""
    random, places = np.random.default_rng(0), np.indices((experiments, 100, 100)).reshape(3, -1).T * [1, 0.01, 0.01]
    with tempfile.TemporaryDirectory() as folder:
        path, rows = Path(folder, "table.csv"), np.column_stack([places, random.random(len(places))])
        np.savetxt(path, random.permutation(rows), "%.6g", ",", header="experiment,x,y,u", comments="")
        return {"rows": len(rows), "seconds": seconds(lambda: lodlearn.read_measurements(path), 3)}
