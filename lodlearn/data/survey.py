"""A survey as a table: sensors in map coordinates, and one row per reading."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class Survey:
    """A unit current enters at a and leaves at b; the resistance is the potential at m minus that at n.

    Attributes:
        sensors: (k, 3) positions, of which a file gave the coordinates `axes`.
        rows: (n, 4) sensors a, b, m, n, counted from 1. Sensor 0 is at infinity.
        resistances, errors: (n,) values, NaN where there is no usable one, and their relative errors if known.
        columns: the further columns that a prediction keeps.
        notes: how the file was understood.
        voltages: (n,) as the instrument read them, if the file has them.
    """

    sensors: np.ndarray
    rows: np.ndarray
    resistances: np.ndarray
    errors: np.ndarray | None = None
    axes: str = "xyz"
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    voltages: np.ndarray | None = None

    @cached_property
    def layout(self) -> "Layout":
        count, (a, b, m, n) = len(self.sensors), self.rows.T
        kept = np.flatnonzero((self.rows >= 0).all(axis=1) & (self.rows <= count).all(axis=1) & (a != b) & (m != n))
        # Counted from 0, with infinity as one more sensor.
        rows = (self.rows[kept] - 1) % (count + 1)
        # A reading that is repeated goes into a further experiment with the same current.
        kinds = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
        order = np.argsort(kinds, kind="stable")
        repeats = np.empty_like(kinds)
        repeats[order] = np.arange(len(rows)) - np.searchsorted(kinds[order], kinds[order])
        currents, experiments = np.unique(np.column_stack([rows[:, :2], repeats]), axis=0, return_inverse=True)
        sensor_pairs, pairs = np.unique(rows[:, 2:], axis=0, return_inverse=True)
        return Layout(currents[:, :2], sensor_pairs, kept, (experiments.ravel(), pairs.ravel()))


@dataclass(frozen=True)
class Layout:
    """A survey as experiments: (q, 2) current pairs, (r, 2) read pairs, and where the rows `kept` are in (q, r).

    Only a row that its file marks as not valid can name sensors that make no reading.
    """

    currents: np.ndarray
    sensor_pairs: np.ndarray
    kept: np.ndarray
    places: tuple[np.ndarray, np.ndarray]


def geometric_factors(sensors: np.ndarray, rows: np.ndarray, depths: np.ndarray | None = None) -> np.ndarray:
    """k, for which k r is the resistivity of a uniform half-space below z = 0, or with the sensors at these depths."""
    points = np.vstack([np.full(3, np.inf), sensors])
    images = points + np.outer(np.append(0, -sensors[:, 2] if depths is None else depths), [0, 0, 2])

    def potential(sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
        distances = (np.linalg.norm(own[sources] - points[targets], axis=1) for own in (points, images))
        return np.where((sources > 0) & (targets > 0), sum(1 / distance for distance in distances), 0) / (4 * np.pi)

    a, b, m, n = rows.T
    with np.errstate(divide="ignore", invalid="ignore"):
        return 1 / (potential(a, m) - potential(a, n) - potential(b, m) + potential(b, n))
