"""Measure how well the error bars hold, on generated problems whose truth is known."""

import argparse
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch

import lodlearn
from lodlearn import FineSolver, Grid, Measurements
from scripts.common import Unseen, markdown, write_csv

COVERAGE, FACTOR = (0.80, 0.97), 3.0
KINDS = ("smooth", "rough", "source")
# In 1D all boundary data share one error, so even exact bars would hold nearly all or few of one model's values.
REPEATS_IN_1D = 6


@dataclass(frozen=True)
class Problem:
    """`noise` is the deviation of Gaussian noise: as a share of each value if `relative`, and else of the field."""

    medium: str
    contrast: float
    cells: tuple[int, ...]
    noise: float
    relative: bool
    experiments: int
    boundary: str
    observe: str = "nodes"
    dynamics: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)


def designed(index: int) -> Problem:
    """The lists have lengths without a common factor, so that no two properties go together."""

    def pick(*choices: Any) -> Any:
        return choices[index % len(choices)]

    return Problem(
        medium=pick("channels", "uniform", "inclusions", "lognormal"),
        contrast=pick(50, 5, 300, 20, 1000),
        cells=pick((18, 18), (8, 8, 8), (24, 24), (48,), (14, 14), (30, 15), (9, 8, 7)),
        noise=pick(0.005, 0.05, 0.01, 0.1, 0.02, 0.05, 0.005, 0.03, 0.1, 0.01, 0.02),
        relative=pick(True, False, False),
        experiments=pick(32, 4, 128, 12, 64, 6, 24, 8, 96, 16, 4, 48, 128),
        boundary=pick(*["rough", "smooth"] * 8, "smooth"),
    )


PROBLEMS = [designed(index) for index in range(30)]
EIGHT_SMOOTH = [
    Problem(medium, contrast, (24, 24), noise, relative, 8, "smooth")
    for medium, contrast in (
        ("channels", 50),
        ("uniform", 50),
        ("inclusions", 20),
        ("lognormal", 100),
        ("lognormal", 10),
    )
    for noise in (0.01, 0.03)
    for relative in (False, True)
]
FURTHER = {
    "cell averages": Problem("inclusions", 20, (18, 18), 0.02, False, 24, "smooth", "cells"),
    "200 sensors": Problem("channels", 20, (18, 18), 0.02, False, 24, "smooth", "sensors"),
    "ℓ = 0, precise data": Problem("uniform", 50, (18, 18), 0.005, True, 64, "rough", settings={"ell": 0}),
    "exact data": Problem("lognormal", 50, (14, 14), 0.0, False, 32, "rough"),
    "frequencies": Problem("channels", 20, (18, 18), 0.03, False, 6, "smooth", dynamics={"frequency": [2, 6, 18]}),
    "films": Problem("inclusions", 20, (18, 18), 0.03, False, 6, "smooth", dynamics={"time": np.linspace(0, 0.03, 31)}),
    "waves": Problem(
        "lognormal", 4, (18, 18), 0.03, False, 6, "smooth",
        dynamics={"frequency": [1.4, 2.1, 2.8], "density": 1.0, "loss": 0.2}, settings={"equation": "wave"},
    ),
}  # fmt: skip


def training_data(problem: Problem, grid: Grid, medium: np.ndarray, seed: int) -> Measurements:
    """With sources at random places, whose fields are about as large as those of the boundary data."""
    random, solver, count = np.random.default_rng(seed), FineSolver(grid, medium), problem.experiments
    x, each = np.moveaxis(grid.coordinates(), 0, -1), (count, *[1] * grid.dim)
    strength = 1 / solver.simulate(np.zeros((1, *grid.shape)), 1.0).max()
    if problem.dynamics or problem.observe != "nodes":
        options = {"experiments": count, "observe": problem.observe, "seed": seed, **problem.dynamics}
        return lodlearn.generate(
            grid, medium, f=strength / 2, noise=problem.noise * 3**0.5, noise_kind="additive", **options
        )
    f = strength * np.exp(-np.square(x - random.uniform(0, 1, (*each, grid.dim))).sum(axis=-1) / 0.1)
    u = np.sin((x * random.normal(0, 4, (*each, grid.dim))).sum(axis=-1) + random.uniform(0, 2 * np.pi, each))
    u = solver.simulate(u if problem.boundary == "smooth" else random.uniform(-1, 1, u.shape), f)
    size = u if problem.relative else np.sqrt(np.mean(u[:, grid.free] ** 2))
    return Measurements(u + grid.free * problem.noise * size * random.normal(size=u.shape), f)


def trial(problem: Problem, seed: int) -> np.ndarray:
    """For each kind: the coverage, and the true and the stated error in percent."""
    grid, finer = Grid(problem.cells), 3 if len(problem.cells) == 3 else 4
    medium = lodlearn.random_medium(problem.medium, [finer * count for count in grid.cells], problem.contrast, seed)
    unseen = Unseen(grid, medium, f=0.0)
    with warnings.catch_warnings(action="ignore"):
        model = lodlearn.fit(training_data(problem, grid, medium, seed), **problem.settings)
        hertz, radius = model.metrics["error_bars"]["frequency"], 1.645
        if hertz is not None:
            material = {key: problem.dynamics[key] for key in ("density", "loss") if key in problem.dynamics}
            solver = FineSolver(grid, medium, **material or {"capacity": 1.0})
            unseen.truth, radius = solver.simulate(unseen.u, unseen.f, frequency=hertz), np.log(10) ** 0.5
        fields, stated = (run(unseen.u, unseen.f, frequency=hertz) for run in (model.simulate, model.uncertainty))
    inside, errors = (np.abs(fields - unseen.truth) <= radius * stated)[:, grid.free], unseen.errors_of(fields)
    expected = model.metrics["expected_error"]
    return np.array([[inside[unseen.kinds == kind].mean(), errors[kind], 100 * expected[kind]] for kind in KINDS])


def measure(problem: Problem, seed: int) -> dict[str, Any]:
    torch.set_num_threads(1)
    repeats = REPEATS_IN_1D if len(problem.cells) == 1 else 1
    coverage, true, stated = np.mean([trial(problem, seed + 10_000 * each) for each in range(repeats)], axis=0).T
    return {
        "medium": f"{problem.medium} {problem.contrast:g}",
        "cells": "×".join(map(str, problem.cells)),
        "noise %": 100 * problem.noise,
        "experiments": f"{problem.experiments} {problem.boundary}",
        "coverage": coverage.mean(),
        **{f"{kind} %": error for kind, error in zip(KINDS, true, strict=True)},
        **{f"{kind} stated/true": ratio for kind, ratio in zip(KINDS, stated / true, strict=True)},
    }


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small problem, to try the script")
    parser.add_argument("--seed", type=int, default=0, help="other media, experiments and noise")
    parser.add_argument("--eight-smooth", action="store_true", help="20 problems with eight smooth experiments instead")
    options = parser.parse_args(arguments)
    if options.quick:
        rows, further = [measure(Problem("lognormal", 20, (6, 6), 0.02, False, 8, "rough"), options.seed)], []
    else:
        listed, others = (EIGHT_SMOOTH, {}) if options.eight_smooth else (PROBLEMS, FURTHER)
        problems = [*listed, *others.values()]
        with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
            rows = list(pool.map(measure, problems, 100 * options.seed + np.arange(len(problems))))
        rows, further = (
            rows[: len(listed)],
            [{"data": name} | row for name, row in zip(others, rows[len(listed) :], strict=True)],
        )
    write_csv(Path("runs/calibration.csv"), [*rows, *further])
    covered = sum(COVERAGE[0] <= row["coverage"] <= COVERAGE[1] for row in rows)
    close = sum(all(1 / FACTOR <= row[f"{kind} stated/true"] <= FACTOR for kind in KINDS) for row in rows)
    print(markdown(sorted(rows, key=lambda row: row["coverage"])), "", sep="\n")
    print(f"{covered} of {len(rows)} problems have a coverage of {COVERAGE[0]:.0%} to {COVERAGE[1]:.0%}.")
    print(f"The mean coverage is {np.mean([row['coverage'] for row in rows]):.1%}.")
    print(f"{close} of {len(rows)} have all three figures of the verdict within a factor of {FACTOR:g}.")
    if further:
        print("", markdown(further), sep="\n")


if __name__ == "__main__":
    main()
