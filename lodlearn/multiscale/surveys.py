"""Synthetic surveys: four-point readings over a known ground, from a finer and wider grid than a fit uses."""

import itertools

import numpy as np
import torch

from lodlearn.data.survey import Survey, geometric_factors
from lodlearn.errors import InputError, real_array, require_choice, require_integer, require_number
from lodlearn.limits import MAX_READINGS, MAX_SENSORS
from lodlearn.mesh.grid import Grid
from lodlearn.mesh.ground import find_site
from lodlearn.mesh.halfspace import FAR_REACH, halfspace_grid
from lodlearn.mesh.network import network_matrix
from lodlearn.nn.elimination import DirichletElimination
from lodlearn.nn.stiffness import SparseStiffness

LAYOUTS = ("line", "area", "boreholes", "four_boreholes")
# Readings whose parts cancel further than this would drown in any real noise.
_LARGEST_FACTOR = 2000.0


def survey_plan(layout: str, sensors: int, readings: int | None, spacing: float, seed: int) -> Survey:
    """Sensors on a line, on a square array, in a row of three boreholes, or in four at the corners of a square.

    The plan has `readings` rows, or six per sensor.
    """
    require_choice("survey.layout", layout, LAYOUTS)
    count = require_integer("survey.sensors", sensors, 6)
    wanted = 6 * count if readings is None else require_integer("survey.readings", readings, 1)
    if count > MAX_SENSORS or wanted > MAX_READINGS:
        raise InputError(f"A survey has at most {MAX_SENSORS:,} sensors and {MAX_READINGS:,} readings. Ask for fewer.")
    points, row = _sensors(layout, count)
    rows = _rows(points, row, wanted, np.random.default_rng(require_integer("seed", seed, 0)))
    if readings is not None and len(rows) < wanted:
        raise InputError(f"{count} sensors give only {len(rows)} useful readings. Ask for fewer, or for more sensors.")
    positions = points * require_number("survey.spacing", spacing, 0, strict=True)
    return Survey(positions, rows, np.full(len(rows), np.nan), axes="xyz" if points[:, 1].any() else "xz")


def measure_survey(plan: Survey, medium: np.ndarray, noise: float = 0.0, seed: int = 0, refinement: int = 3) -> Survey:
    """The resistances of `plan`, whose ground is z = 0, with uniform relative noise of half-width `noise`.

    `medium` fills the box under the sensors: a section (x, z) if they lie in a plane, and else a block (x, y, z).
    Its outermost values go on for ever. `refinement` is the number of cells per sensor spacing.
    """
    site = find_site(plan.sensors, 0.0)
    grid = halfspace_grid(site, refinement, FAR_REACH)
    places = np.clip(site.to_grid(plan.sensors), [axis[0] for axis in grid.axes], [axis[-1] for axis in grid.axes])
    # Dividing by the same grid's answer for a uniform ground removes most of its error beside the sources.
    actual, uniform = (_transfer(grid, places, values) for values in (_on_cells(grid, places, medium), np.array(1.0)))
    first, second = np.indices(actual.shape).reshape(2, -1) + 1
    factors = geometric_factors(plan.sensors, np.column_stack([first, 0 * first, second, 0 * first]))
    exact = 1 / np.where(first == second, np.inf, factors)
    transfer = np.pad(actual / uniform * exact.reshape(actual.shape), (1, 0))
    a, b, m, n = plan.rows.T
    clean = transfer[a, m] - transfer[a, n] - transfer[b, m] + transfer[b, n]
    scatter = require_number("noise", noise, 0) * np.random.default_rng([seed, 1]).uniform(-1, 1, len(clean))
    return Survey(plan.sensors, plan.rows, clean * (1 + scatter), axes=plan.axes)


def _sensors(layout: str, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The (count, 3) places in sensor spacings, and the number of the cable that each lies on."""
    holes = {"boreholes": 3, "four_boreholes": 4}.get(layout)
    per_cable = -(-count // holes) if holes else count if layout == "line" else int(np.ceil(count**0.5))
    (cable, place), apart = np.divmod(np.arange(count), per_cable), round(per_cable / 2)
    y, x = np.divmod(cable, 2) if holes == 4 else (0 * cable, cable)
    columns = (x * apart, y * apart, -1 - place) if holes else (place, cable, 0 * cable)
    return np.column_stack(columns).astype(float), cable


def _rows(points: np.ndarray, strings: np.ndarray, wanted: int, random: np.random.Generator) -> np.ndarray:
    """Wenner and dipole-dipole rows of all sizes along the cable, and dipoles from one string to another."""
    count, found = len(points), np.zeros((0, 4), int)
    for _ in range(8):
        size = 4 * wanted + 1000
        first, other = random.integers(count, size=(2, size))
        step = np.exp(random.uniform(0, np.log((strings == 0).sum() / 3 + 1), size)).astype(int)
        gap = random.integers(step, 6 * step + 1)
        kinds = [
            np.column_stack([first, first + 3 * step, first + step, first + 2 * step]),
            np.column_stack([first + step, first, first + step + gap, first + 2 * step + gap]),
            np.column_stack([first, first + step, other, other + step]),
        ]
        drawn = np.stack(kinds[: 2 + strings.any()], axis=1).reshape(-1, 4)
        drawn = drawn[(drawn < count).all(axis=1)]
        drawn = drawn[np.all([drawn[:, i] != drawn[:, j] for i, j in itertools.combinations(range(4), 2)], axis=0)] + 1
        found = np.vstack([found, drawn[np.abs(geometric_factors(points, drawn)) < _LARGEST_FACTOR]])
        found = found[np.sort(np.unique(found, axis=0, return_index=True)[1])]
        if len(found) >= wanted:
            break
    return np.unique(found[:wanted], axis=0)


def _on_cells(grid: Grid, places: np.ndarray, medium: np.ndarray) -> np.ndarray:
    values, is_section = real_array("The medium", medium), not np.ptp(places[:, 1]).round(9)
    if values.ndim != 3 - is_section or not np.all(np.isfinite(values) & (values > 0)):
        raise InputError(
            f"This survey needs a medium of positive numbers with {3 - is_section} axes; it has {values.ndim}."
        )
    values = values[:, None] if is_section else values
    lowest, highest = places.min(axis=0), places.max(axis=0)
    lowest[2], highest[2] = min(1.2 * lowest[2], -np.ptp(places, axis=0).max() / 4), 0
    indices = [
        np.interp((axis[1:] + axis[:-1]) / 2, [low, high + 1e-9], [0, count - 1e-6]).astype(int)
        for axis, low, high, count in zip(grid.axes, lowest, highest, values.shape, strict=True)
    ]
    return values[np.ix_(*indices)]


@torch.no_grad()
def _transfer(grid: Grid, places: np.ndarray, coefficient: np.ndarray) -> np.ndarray:
    """(k, k) potentials at the sensors for a unit current at each."""
    layer = DirichletElimination(SparseStiffness.from_scipy(grid, network_matrix(grid, coefficient), 0))
    batches = torch.eye(len(places), dtype=torch.float64).split(64)
    return torch.cat(
        [layer.read(layer(injections=batch, sensor_positions=places), places) for batch in batches]
    ).numpy()
