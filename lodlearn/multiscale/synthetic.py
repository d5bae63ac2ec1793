"""Synthetic measurements: fine-scale solutions, observed coarsely and with noise."""

import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lodlearn.data.loads import checked_source
from lodlearn.data.measurements import Measurements
from lodlearn.digest import digest
from lodlearn.errors import InputError, real_array, require_choice, require_integer, require_number
from lodlearn.io.atomic import atomic_path
from lodlearn.limits import require_array_size
from lodlearn.mesh.grid import Grid
from lodlearn.mesh.q1 import cell_average_matrix, interpolation_matrix
from lodlearn.multiscale.fine import FineSolver

# Part of the cache key: raise it whenever the same arguments would give other fields.
_CACHE_VERSION = 1
_BATCH = 32


def generate(
    grid: Grid,
    medium: ArrayLike,
    *,
    experiments: int | None = None,
    f: ArrayLike = 1.0,
    noise: float = 0.05,
    noise_kind: str = "multiplicative",
    observe: str = "nodes",
    sensors: int = 200,
    reaction: float = 0.0,
    refinement: int = 1,
    seed: int = 0,
    cache: str | Path | None = None,
) -> Measurements:
    """Measure `medium` on the coarse `grid`; see `FineSolver` for `medium`, `refinement` and `reaction`.

    Args:
        experiments: the number of experiments with independent U(−1, 1) values on the Dirichlet nodes;
            by default, one experiment per boundary hat function.
        noise: half-width of uniform noise: a fraction of each value (multiplicative) or of the
            root mean square of all values (additive). Boundary data stay exact.
        observe: "nodes", "cells" for averages over the coarse cells, or "sensors" at `sensors` random points.
        cache: a folder that keeps the noise-free solutions.
    """
    require_choice("noise_kind", noise_kind, ("multiplicative", "additive"))
    require_choice("observe", observe, ("nodes", "cells", "sensors"))
    require_number("noise", noise, 0)
    random = np.random.default_rng(require_integer("seed", seed, 0))
    boundary = _boundary_data(grid, experiments, random)
    source = checked_source(grid, f, len(boundary))
    points = _sensor_positions(grid, require_integer("sensors", sensors, 1), random) if observe == "sensors" else None
    problem = (grid, real_array("The medium", medium), refinement, reaction, boundary, source, observe, points)
    exact = _observe(*problem) if cache is None else _observe_cached(Path(cache), *problem)

    measured = np.isfinite(exact) & (grid.free if observe == "nodes" else True)
    amplitude = exact if noise_kind == "multiplicative" else np.sqrt(np.mean(exact[measured] ** 2))
    noisy = exact + measured * noise * amplitude * random.uniform(-1, 1, exact.shape)
    if observe == "nodes":
        return Measurements(noisy, source, **grid.arguments())
    observed = {"cell_averages": noisy} if observe == "cells" else {"sensor_positions": points, "sensor_values": noisy}
    return Measurements(np.where(grid.prescribed, boundary, np.nan), source, **grid.arguments(), **observed)


def _boundary_data(grid: Grid, experiments: int | None, random: np.random.Generator) -> np.ndarray:
    size = int(grid.prescribed.sum())
    count = size if experiments is None else require_integer("experiments", experiments, 1)
    require_array_size("The set of experiments", (count, *grid.shape))
    boundary = np.zeros((count, *grid.shape))
    boundary[:, grid.prescribed] = np.eye(size) if experiments is None else random.uniform(-1, 1, (count, size))
    return boundary


def _sensor_positions(grid: Grid, count: int, random: np.random.Generator) -> np.ndarray:
    require_array_size("The set of sensors", (count, 2**grid.dim))
    return grid.from_cells(random.choice(np.argwhere(grid.active), count) + random.uniform(size=(count, grid.dim)))


def _observe(
    grid: Grid,
    medium: np.ndarray,
    refinement: int,
    reaction: float,
    boundary: np.ndarray,
    source: np.ndarray,
    observe: str,
    points: np.ndarray | None,
) -> np.ndarray:
    solver = FineSolver(grid, medium, refinement, reaction)
    if observe == "nodes":
        return solver.simulate(boundary, source)
    fine = solver.fine_grid
    operator = cell_average_matrix(fine) if points is None else interpolation_matrix(fine, points)
    sources, batches = np.broadcast_to(source, boundary.shape), []
    for start in range(0, len(boundary), _BATCH):
        fields = solver.simulate(boundary[start : start + _BATCH], sources[start : start + _BATCH], fine=True)
        values = (operator @ fields.reshape(len(fields), -1).T).T
        if points is None:
            split = [size for a, b in zip(grid.cells, fine.cells, strict=True) for size in (a, b // a)]
            values = values.reshape(-1, *split).mean(axis=tuple(range(2, 2 * grid.dim + 1, 2)))
            values[:, ~grid.active] = np.nan
        batches.append(values)
    return np.concatenate(batches)


def _observe_cached(folder: Path, grid: Grid, *problem: Any) -> np.ndarray:
    path = folder / f"{digest(_CACHE_VERSION, *grid.arguments().values(), *problem)[:32]}.npz"
    try:
        with np.load(path) as stored:
            return stored["values"]
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        values = _observe(grid, *problem)
    try:
        with atomic_path(path) as temporary:
            np.savez(temporary, values=values)
    except InputError as error:
        warnings.warn(f"The solutions were not cached. {error}", stacklevel=2)
    return values
