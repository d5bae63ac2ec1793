"""Large synthetic problems as files: training data, and exact answers to experiments that no fit has seen."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tifffile

import lodlearn
from lodlearn import FineSolver, Grid, Mesh

CACHE = Path("runs/benchmark/cache")
_STRAIN = 1e-3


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

    def _solver(self) -> FineSolver:
        if self.kind == "example1":
            return FineSolver(*example1_medium(), 4)
        if self.kind != "camera":
            grid = Grid(self.cells, components=len(self.cells) if self.is_solid else None)
            return FineSolver(_irregular(grid) if self.is_mesh else grid, fine_medium(self.cells, self.kind))
        medium = lodlearn.random_medium("lognormal", [2 * count for count in self.cells])
        return FineSolver(Grid(self.cells, np.array(self.cells) / max(self.cells)), medium)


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
