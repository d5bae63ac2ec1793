"""Test experiments, their errors, and tables."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lodlearn import FineSolver, Grid

KINDS = ("linear", "smooth", "rough", "source")
Table = Sequence[Mapping[str, Any]]


class Unseen:
    """Exact answers to experiments that no fit has seen.

    linear: u⁰ = x₁. smooth: plane waves. rough: independent boundary values. These three have the source `f`.
    source: the paper's g₁ and g₂, with u⁰ = 0.
    """

    def __init__(self, grid: Grid, medium: np.ndarray, refinement: int = 1, f: float = 1.0) -> None:
        x, random = np.moveaxis(np.moveaxis(grid.coordinates(), 0, -1) / grid.extent, -1, 0), np.random.default_rng(99)
        waves = [np.sin(np.tensordot(4 * random.normal(size=grid.dim), x, 1) + phase) for phase in range(6)]
        self.grid, self.kinds = grid, np.repeat(KINDS, (1, 6, 6, 2))
        self.u = np.stack([x[0], *waves, *random.uniform(-1, 1, (6, *grid.shape)), 0 * x[0], 0 * x[0]])
        self.f = np.full_like(self.u, f)
        self.f[-2:] = 20 * np.minimum(x, 1 - x).prod(axis=0), 10 * (x[0] >= 0.5)
        self.truth = FineSolver(grid, medium, refinement).simulate(self.u, self.f)

    def errors(self, model: Any) -> dict[str, float]:
        return self.errors_of(model.simulate(self.u, self.f))

    def errors_of(self, fields: np.ndarray) -> dict[str, float]:
        """The mean relative Euclidean error on the free nodes, in percent, for each kind."""
        truth = self.truth[:, self.grid.free]
        errors = 100 * np.linalg.norm(fields[:, self.grid.free] - truth, axis=1) / np.linalg.norm(truth, axis=1)
        return {kind: float(errors[self.kinds == kind].mean()) for kind in KINDS}


def write_csv(path: Path, rows: Table) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.DictWriter(stream, list(dict.fromkeys(key for row in rows for key in row)))
        writer.writeheader()
        writer.writerows(rows)


def markdown(rows: Table) -> str:
    keys = list(dict.fromkeys(key for row in rows for key in row))

    def cell(value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        return "–" if np.isnan(value) else f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"

    lines = [keys, ["---"] * len(keys), *([cell(row.get(key, "")) for key in keys] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
