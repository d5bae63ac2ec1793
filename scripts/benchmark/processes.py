"""Whole `lodlearn train` processes, of this checkout and of an earlier commit."""

import compileall
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import lodlearn
from scripts.benchmark.problems import CACHE, Case, Problem
from scripts.benchmark.timing import gigabytes

# The latest release, for speed; and the first, which never traded accuracy for time.
LATEST_RELEASE, FIRST_RELEASE = "62aaf32", "0cdaa4b"
_ROOT = Path(__file__).resolve().parents[2]
Row = dict[str, Any]


def train(problem: Case, *words: str, source: Path = _ROOT, threads: int | None = None) -> Row:
    """From the start of the process to its end, with the errors in percent on unseen experiments."""
    # A child's peak memory starts from that of its parent.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        pool.submit(problem.write).result()
    with tempfile.TemporaryDirectory() as folder:
        row = _process(problem.data, (*problem.words, *words), source, threads, folder)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return row | pool.submit(_figures, Path(folder, "run/model.ckpt"), problem).result()


def _process(data: Path, words: tuple[str, ...], source: Path, threads: int | None, folder: str) -> Row:
    """How the run has ended, and what it has cost."""
    # As after an installation, even where Python is told to write no bytecode.
    compileall.compile_dir(source / "lodlearn", quiet=1)
    environment = os.environ | {"PYTHONPATH": str(source)} | ({"OMP_NUM_THREADS": str(threads)} if threads else {})
    command = [sys.executable, "-m", "lodlearn", "train", f"data.path={data}", "output_dir=run", *words]
    with Path(folder, "log").open("w", encoding="utf-8") as log:
        start = time.perf_counter()
        process = subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        elapsed = time.perf_counter() - start
    if status:
        raise RuntimeError(Path(log.name).read_text(encoding="utf-8"))
    metrics = json.loads(Path(folder, "run/metrics.json").read_text())
    row = {key: metrics[key] for key in ("status", "steps")}
    return row | {"fit s": metrics["seconds"], "seconds": elapsed, "peak GB": gigabytes(usage)}


def against_latest_release(problem: Case, *words: str, repeats: int = 1) -> list[Row]:
    sources = {LATEST_RELEASE: _checkout(LATEST_RELEASE), "now": _ROOT}
    return _in_turns("code", {name: partial(train, problem, *words, source=sources[name]) for name in sources}, repeats)


def mesh_against_grid(problem: Problem, repeats: int) -> list[Row]:
    rivals = {"grid": problem, "mesh": replace(problem, is_mesh=True)}
    return _in_turns("on", {name: partial(train, own) for name, own in rivals.items()}, repeats)


def efforts(problem: Problem) -> list[Row]:
    rivals = {name: partial(train, problem, f"recipe.effort={name}") for name in ("thorough", "quick")}
    return _in_turns("code", {FIRST_RELEASE: partial(train, problem, source=_checkout(FIRST_RELEASE))} | rivals, 1)


def ranks(problem: Problem, repeats: int) -> list[Row]:
    """With one thread each. The peak memory is that of the larger process."""
    one = partial(train, problem, threads=1)
    return _in_turns("ranks", {"1": one, "2": partial(one, "trainer.devices=2", "trainer.strategy=ddp")}, repeats)


def rank_memory(problem: Problem) -> list[Row]:
    """What the experiments add to the peak memory of the larger process, beyond that of a fit to 16 of them.

    Two steps of each stage reach the peak. Freed arrays go back to the system at once, so that only those in use count.
    """
    os.environ["MALLOC_MMAP_THRESHOLD_"] = str(2**20)
    words, rows = ("model.ell=1", "recipe.max_steps=2", "recipe.effort=quick"), []
    for count, more in enumerate(((), ("trainer.devices=2", "trainer.strategy=ddp")), 1):
        few, whole = (
            train(own, *words, *more, threads=1)["peak GB"] for own in (replace(problem, experiments=16), problem)
        )
        rows.append({"ranks": count, "peak GB": whole, "for the experiments": whole - few})
    return [row | {"share": row["for the experiments"] / rows[0]["for the experiments"]} for row in rows]


def scaling(problems: list[Problem], ell: int) -> list[Row]:
    """The last row has the exponents, fitted without the time and the memory that the process takes to start."""
    rows, idle = [train(problem, f"model.ell={ell}") for problem in problems], _idle_gigabytes()
    cells = np.log([np.prod(problem.cells) for problem in problems])
    exponents = {
        key: float(np.polyfit(cells, np.log([row[key] - offset for row in rows]), 1)[0])
        for key, offset in (("fit s", 0), ("peak GB", idle))
    }
    return [*rows, {"cells": "exponent", **exponents}]


def _in_turns(heading: str, rivals: dict[str, Callable[[], Row]], repeats: int) -> list[Row]:
    """The median run of each, and its speed against the first. Taking turns evens out a shared machine's drift.

    The ratio of the fits' times is the median over the turns, since the two median runs may lie minutes apart.
    """
    turns, rows = [{name: run() for name, run in rivals.items()} for _ in range(repeats)], []
    for name in rivals:
        runs = sorted((turn[name] for turn in turns), key=lambda row: row["seconds"])
        ratio = float(np.median([turn[name]["fit s"] / next(iter(turn.values()))["fit s"] for turn in turns]))
        spread = {"fastest": runs[0]["seconds"], "slowest": runs[-1]["seconds"]}
        rows.append({heading: name, **runs[repeats // 2], **spread, "fit ratio": ratio})
    return [row | {"speed": rows[0]["seconds"] / row["seconds"]} for row in rows]


def _figures(checkpoint: Path, problem: Case) -> Row:
    with warnings.catch_warnings(action="ignore"):
        return problem.figures(lodlearn.load(checkpoint))


def _idle_gigabytes() -> float:
    return gigabytes(os.wait4(subprocess.Popen([sys.executable, "-c", "import lodlearn.run"]).pid, 0)[2])


def _checkout(commit: str) -> Path:
    folder = CACHE.resolve() / commit
    if not folder.exists():
        archive = subprocess.run(["git", "archive", commit], cwd=_ROOT, check=True, capture_output=True).stdout
        folder.mkdir(parents=True)
        subprocess.run(["tar", "x"], cwd=folder, input=archive, check=True)
    return folder
