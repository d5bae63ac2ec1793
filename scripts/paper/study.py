"""The two examples' data, and a store of finished models."""

from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import lodlearn
from lodlearn import Grid, Simulator
from scripts.common import Table, Unseen, write_csv

ELLS = (0, 1, 2, 3)


class Study:
    def __init__(self, folder: Path, quick: bool) -> None:
        self.folder, self.quick = folder, quick
        self.first = Example(self, "example1", "uniform", None, "unit")
        self.second = Example(self, "example2", "channels", 12 if quick else 40, "random")

    def kept(self, name: str, build: Callable[[], Simulator]) -> Simulator:
        path = self.folder / "models" / f"{name}.ckpt"
        if not path.exists():
            print(f"computing {name}", flush=True)
            build().save(path)
        return lodlearn.load(path)

    def save(self, name: str, figure: Figure, rows: Table) -> None:
        write_csv(self.folder / f"{name}.csv", rows)
        figure.savefig(self.folder / f"{name}.png", dpi=100)


class Example:
    def __init__(self, study: Study, name: str, kind: str, experiments: int | None, start: str) -> None:
        self.study, self.name, self._experiments = study, name, experiments
        # The paper's own initial matrix, and that of the best constant coefficient.
        self.starts = start, "constant"
        cells, self.refinement = (6, 1) if study.quick else (32, 4)
        self.grid, self.medium = Grid((cells, cells)), lodlearn.random_medium(kind, (4 * cells, 4 * cells))

    @cached_property
    def data(self) -> lodlearn.Measurements:
        options: dict[str, Any] = {"experiments": self._experiments, "refinement": self.refinement}
        return lodlearn.generate(self.grid, self.medium, cache=self.study.folder / "cache", **options)

    @cached_property
    def unseen(self) -> Unseen:
        return Unseen(self.grid, self.medium, self.refinement)

    def fitted(self, **settings: Any) -> Simulator:
        name = "-".join([self.name, *(f"{key}={value}" for key, value in sorted(settings.items()))])
        limits: dict[str, Any] = {"max_steps": 2, "cg_steps": 10} if self.study.quick else {}
        return self.study.kept(name, lambda: lodlearn.fit(self.data, **settings | limits, posterior_samples=0))

    def by_paper(
        self, start: str, ell: int, method: str = "gauss_newton", damping: float = 1e-3, seed: int = 0
    ) -> Simulator:
        return self.fitted(recipe="paper", start=start, ell=ell, method=method, damping=damping, seed=seed)


def new_figure(rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(4.4 * columns, 3.4 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def draw_medium(axes: Any, medium: np.ndarray) -> None:
    axes.figure.colorbar(axes.imshow(medium.T, origin="lower", extent=(0, 1, 0, 1), interpolation="nearest"), ax=axes)
    axes.set(title="coefficient A", xlabel="$x_1$", ylabel="$x_2$")
