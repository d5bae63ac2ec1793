"""Large synthetic problems as files: training data, and exact answers to experiments that no fit has seen."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import tifffile

import lodlearn
from lodlearn import FineSolver, Grid, Mesh, Simulator
from lodlearn.data.placement import survey_of
from lodlearn.io.surveys.unified import write_survey
from lodlearn.model.evaluation import median_and_p90
from lodlearn.multiscale.surveys import measure_survey, survey_plan

CACHE = Path("runs/benchmark/cache")
_STRAIN = 1e-3


class Case(Protocol):
    """What `lodlearn train` is timed on."""

    @property
    def data(self) -> Path: ...

    @property
    def words(self) -> tuple[str, ...]:
        """The settings that these data need."""

    def write(self) -> None: ...

    def figures(self, model: Simulator) -> dict[str, Any]:
        """The size of the problem, and the model's errors on experiments that no fit has seen."""


def fine_medium(cells: tuple[int, ...], kind: str = "channels") -> np.ndarray:
    return lodlearn.random_medium(kind, [(4 if len(cells) == 2 else 2) * count for count in cells])


def example1_medium() -> tuple[Grid, np.ndarray]:
    return Grid((32, 32)), lodlearn.random_medium("uniform", (128, 128))


@dataclass(frozen=True)
class Problem:
    """`kind` is a `random_medium`, with random boundary data and 5 % noise; the paper's "example1"; or "camera".

    A camera's pixels, those of the rim included, hold temperatures with a noise of 50 mK. It knows no source.
    A solid has the medium as Young's modulus, and a noise of 2 % of the field on all its values.
    A mesh has the nodes of the grid, shuffled and moved at random by up to a fifth of a cell along each axis.
    """

    kind: str
    cells: tuple[int, ...]
    experiments: int
    unseen: int = 4
    is_solid: bool = False
    is_mesh: bool = False
    words = ()

    @property
    def folder(self) -> Path:
        name = f"{self.kind}-{'x'.join(map(str, self.cells))}-{self.experiments}"
        return CACHE.resolve() / (name + "-solid" * self.is_solid + "-mesh" * self.is_mesh)

    @property
    def data(self) -> Path:
        return self.folder / ("train.tif" if self.kind == "camera" else "train.npz")

    def write(self) -> None:
        if (self.folder / "unseen.npz").exists():
            return
        self.folder.mkdir(parents=True, exist_ok=True)
        random, solver = np.random.default_rng(0), self._solver()
        grid, level = solver.grid, 20.0 * (self.kind == "camera")
        f = {"camera": 0.0, "example1": 1.0}.get(self.kind, 5.0)
        if self.kind == "camera":
            u = level + 5 * solver.simulate(_smooth(grid, self.experiments, random))
            tifffile.imwrite(self.data, (u + random.normal(0, 0.05, u.shape)).astype("f4"))
        elif self.is_solid:
            f = _smooth(grid, self.experiments, random) * 50 * _STRAIN
            u = solver.simulate(_STRAIN * (_rough(grid, len(f), random) / 4 + _smooth(grid, len(f), random)), f)
            np.savez(self.data, u=u + random.normal(0, 0.02 * u.std(), u.shape), f=f, components=grid.dim)
        else:
            u = solver.simulate(_hats(grid) if self.kind == "example1" else _rough(grid, self.experiments, random), f)
            places = grid.geometry() if self.is_mesh else {}
            np.savez(self.data, u=u + grid.free * 0.05 * u * random.uniform(-1, 1, u.shape), f=f, **places)
        offsets = grid.coordinates() - random.uniform(0.2, 0.8, (self.unseen, grid.dim, *[1] * len(grid.shape)))
        sources = 20 * np.exp(-20 * np.square(offsets).sum(axis=1))
        if self.is_solid:
            f, sources = 0.0, _smooth(grid, self.unseen, random)
        drives = {"rough": (_rough(grid, self.unseen, random), f), "smooth": (_smooth(grid, self.unseen, random), f)}
        drives |= {"source": (0 * sources, sources)} if self.kind != "camera" else {}
        arrays = {f"{kind}_u": level + solver.simulate(*drive) for kind, drive in drives.items()}
        np.savez(self.folder / "unseen.npz", level=level, **arrays, **{f"{kind}_f": drives[kind][1] for kind in drives})

    def figures(self, model: Simulator) -> dict[str, Any]:
        """The errors in percent, and the largest ratio of one to its stated size."""
        errors, ratios, free = {}, [], model.grid.free
        with np.load(self.folder / "unseen.npz") as unseen:
            for kind in (name.removesuffix("_u") for name in unseen.files if name.endswith("_u")):
                u, f = unseen[f"{kind}_u"], unseen[f"{kind}_f"]
                error = np.linalg.norm((model.simulate(u, f) - u)[:, free])
                errors[f"{kind} %"] = float(100 * error / np.linalg.norm(u[:, free] - unseen["level"]))
                if model.posterior is not None:
                    ratios.append(error / np.linalg.norm(model.uncertainty(u, f)[:, free]))
        size = {"cells": " × ".join(map(str, self.cells)), "ℓ": model.ell, "q": self.experiments}
        return size | errors | ({"error / stated": float(max(ratios))} if ratios else {})

    def _solver(self) -> FineSolver:
        if self.kind == "example1":
            return FineSolver(*example1_medium(), 4)
        if self.kind != "camera":
            grid = Grid(self.cells, components=len(self.cells) if self.is_solid else None)
            return FineSolver(_irregular(grid) if self.is_mesh else grid, fine_medium(self.cells, self.kind))
        medium = lodlearn.random_medium("lognormal", [2 * count for count in self.cells])
        return FineSolver(Grid(self.cells, np.array(self.cells) / max(self.cells)), medium)


@dataclass(frozen=True)
class Scan:
    """64 × 64 × 16 voxels of 2 mm, with one wave field at each of three frequencies and 5 % noise.

    The medium has 1.5 to 6 kPa, and as many cells as the scan. The unseen field has a frequency between the others.
    """

    words = ("model.equation=wave",)

    @property
    def data(self) -> Path:
        return CACHE.resolve() / "scan/train.npz"

    def write(self) -> None:
        if self.data.with_name("unseen.npz").exists():
            return
        self.data.parent.mkdir(parents=True, exist_ok=True)
        grid = Grid((63, 63, 15), (0.126, 0.126, 0.03))
        medium = 1500 * lodlearn.random_medium("lognormal", grid.cells, 4)
        waves = {"density": 1000, "loss": 0.3, "f": 0, "experiments": 1, "noise_kind": "additive"}
        for name, own in (
            ("train.npz", {"frequency": [30, 45, 60], "noise": 0.05 * 3**0.5}),
            ("unseen.npz", {"frequency": 52, "noise": 0, "seed": 1}),
        ):
            np.savez(self.data.with_name(name), **lodlearn.generate(grid, medium, **waves, **own).arrays())

    def figures(self, model: Simulator) -> dict[str, Any]:
        unseen = model.evaluate(lodlearn.read_measurements(self.data.with_name("unseen.npz")))["error"]
        errors = {"held-out": model.metrics["held_out_error"], "constant": model.metrics["constant_error"]}
        return {f"{name} %": 100 * error for name, error in (errors | {"unseen": unseen}).items()}


@dataclass(frozen=True)
class Survey:
    """Readings of a lognormal ground with noise of ±2 %, and a tenth as many further ones without noise."""

    layout: str
    sensors: int
    readings: int
    words = ()

    @property
    def data(self) -> Path:
        return CACHE.resolve() / f"{self.layout}-{self.sensors}-{self.readings}/train.dat"

    def write(self) -> None:
        if self.data.with_name("unseen.dat").exists():
            return
        self.data.parent.mkdir(parents=True, exist_ok=True)
        plan, random = (
            survey_plan(self.layout, self.sensors, self.readings * 11 // 10, 1.0, 0),
            np.random.default_rng(0),
        )
        medium = lodlearn.random_medium("lognormal", [48, 48, 12] if "y" in plan.axes else [128, 32])
        exact, is_fitted = measure_survey(plan, medium), random.permutation(len(plan.rows)) < self.readings
        noisy = exact.resistances * (1 + 0.02 * random.uniform(-1, 1, len(is_fitted)))
        for name, values, rows in (("train.dat", noisy, is_fitted), ("unseen.dat", exact.resistances, ~is_fitted)):
            write_survey(self.data.with_name(name), replace(plan, rows=plan.rows[rows], resistances=values[rows]))

    def figures(self, model: Simulator) -> dict[str, Any]:
        unseen = lodlearn.read_measurements(self.data.with_name("unseen.dat"))
        exact, predicted = survey_of(unseen), survey_of(model.predict(unseen, fields=False))
        median, p90 = (100 * own for own in median_and_p90(predicted.resistances, exact.resistances))
        return {"layout": self.layout, "nodes": model.grid.num_nodes, "median %": median, "90th percentile %": p90}


def _irregular(grid: Grid) -> Mesh:
    random = np.random.default_rng(0)
    moves = random.uniform(-0.2, 0.2, (grid.num_nodes, grid.dim)) * grid.spacing * grid.free.reshape(-1, 1)
    points, order = grid.coordinates().reshape(grid.dim, -1).T + moves, random.permutation(grid.num_nodes)
    boxes = grid.cell_nodes[:, [0, 2, 3, 1] if grid.dim == 2 else [0, 4, 6, 2, 1, 5, 7, 3]]
    return Mesh(points[order], np.argsort(order)[random.permutation(boxes)])


def _hats(grid: Grid) -> np.ndarray:
    boundary = np.zeros((grid.prescribed.sum(), *grid.shape))
    boundary[:, grid.prescribed] = np.eye(len(boundary))
    return boundary


def _rough(grid: Grid, count: int, random: np.random.Generator) -> np.ndarray:
    boundary = np.zeros((count, *grid.field_shape))
    boundary[:, grid.prescribed] = random.uniform(-1, 1, (count, grid.prescribed.sum()))
    return boundary


def _smooth(grid: Grid, count: int, random: np.random.Generator) -> np.ndarray:
    """Sums of six plane waves."""
    if grid.is_solid:
        return np.stack([_smooth(Grid(grid.cells, grid.extent), count, random) for _ in range(grid.dim)], axis=-1)
    x, fields = grid.coordinates() / grid.extent.reshape(-1, *[1] * len(grid.shape)), np.zeros((count, *grid.shape))
    for field in fields:
        for wave in 4 * random.normal(size=(6, grid.dim)):
            field += random.normal() / 3 * np.cos(np.tensordot(wave, x, 1) + random.uniform(0, 7))
    return fields
