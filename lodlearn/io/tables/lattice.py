"""Finding the grid on which the points of a table lie."""

import math
from dataclasses import dataclass

import numpy as np

# Coordinates are often printed with few digits; this share of a cell is still "on the grid".
_TOLERANCE = 0.05


@dataclass(frozen=True)
class Lines:
    """The increasing `levels` along an axis, and the index among them of each point."""

    levels: np.ndarray
    indices: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "Lines":
        """The distinct values, where those that differ by rounding alone are one."""
        levels, indices = np.unique(values, return_inverse=True)
        bulk = levels[-1 - len(levels) // 4] - levels[len(levels) // 4]
        is_new = np.append(True, np.diff(levels) > 1e-10 * bulk + 1e-14 * np.abs(levels[1:]))
        return cls(levels[is_new], (np.cumsum(is_new) - 1)[indices])

    @property
    def is_even(self) -> bool:
        steps = np.diff(self.levels)
        return bool(np.ptp(steps) <= 1e-7 * steps.mean())


def numbered_places(indices: list[np.ndarray]) -> np.ndarray:
    """Numbers from 0 for the rows of these columns, equal where the rows are."""
    numbers = np.zeros(len(indices[0]), np.int64)
    for column in indices:
        numbers = np.unique(numbers * (column.max() + 1) + column, return_inverse=True)[1]
    return numbers


def find_lattice(
    axes: list[Lines], groups: np.ndarray, keeps_gaps: bool, is_exact: bool
) -> tuple[list[Lines], np.ndarray] | None:
    """The grid, with the indices of the points on it, and the mask of those points. None if they are scattered.

    Args:
        groups: the experiment of each point. No two points of an experiment are the same.
        keeps_gaps: whether a line of an even grid that has no point is missing, rather than a sign of grading.
        is_exact: whether coordinates are off an even grid by their rounding at most, if they are meant to be on one.
    """
    on_grid = np.ones(len(groups), bool)
    for axis in axes:
        uses = np.bincount(axis.indices)[axis.indices]
        on_grid &= 4 * uses >= np.median(uses)
    is_dense = 2 * len(groups) > (int(groups.max()) + 1) * math.prod(len(axis.levels) for axis in axes)
    if is_dense and on_grid.all():
        evened = [_evened(axis) for axis in axes]
        return [
            even if even and _is_meant(axis, even, keeps_gaps, is_exact) else axis
            for axis, even in zip(axes, evened, strict=True)
        ], on_grid
    even_axes = [even for even in map(_evened, axes) if even]
    if len(even_axes) == len(axes) and _holds(even_axes, groups):
        return even_axes, np.ones(len(groups), bool)
    if 0.5 < on_grid.mean() < 1:
        regular = [Lines.of(axis.levels[axis.indices[on_grid]]) for axis in axes]
        found = (
            find_lattice(regular, groups[on_grid], keeps_gaps, is_exact)
            if all(len(a.levels) > 1 for a in regular)
            else None
        )
        if found is not None:
            on_grid[on_grid] = found[1]
            return found[0], on_grid
    return (axes, np.ones(len(groups), bool)) if _holds(axes, groups) else None


def _evened(axis: Lines) -> Lines | None:
    """The even lines that the levels are close to, if there are any."""
    offsets, gaps = axis.levels - axis.levels[0], np.diff(axis.levels)
    steps = gaps[gaps > 0.02 * gaps.max()]
    # Counting the steps one by one stays right where rounding would add up over a long axis.
    count = np.round(steps / np.quantile(steps, 0.5, method="lower")).sum()
    places = offsets / (offsets[-1] / count)
    if np.abs(places - places.round()).max() > _TOLERANCE:
        return None
    return Lines(np.linspace(axis.levels[0], axis.levels[-1], int(count) + 1), places.round().astype(int)[axis.indices])


def _is_meant(axis: Lines, even: Lines, keeps_gaps: bool, is_exact: bool) -> bool:
    """Whether the levels of a table that uses all of them are even lines, printed with too few digits."""
    if len(np.unique(even.indices)) < len(axis.levels) or (len(even.levels) > len(axis.levels) and not keeps_gaps):
        return False
    if not is_exact:
        return True
    sample, largest = axis.levels[:: len(axis.levels) // 200 + 1], np.abs(axis.levels).max()
    digits = next((n for n in range(1, 8) if all(float(f"{level:.{n}g}") == level for level in sample)), 8)
    rounding = 10.0 ** (math.floor(math.log10(largest)) - digits + 1) + 3e-7 * largest
    return bool(np.abs(axis.levels[axis.indices] - even.levels[even.indices]).max() <= rounding)


def _holds(axes: list[Lines], groups: np.ndarray) -> bool:
    """Whether no node has two points, and the points fill too much of the grid for that to be chance."""
    places, shape = numbered_places([axis.indices for axis in axes]), [len(axis.levels) for axis in axes]
    size, count = math.prod(shape), int(places.max()) + 1
    if numbered_places([places, groups]).max() + 1 < len(groups) or 200 * len(groups) < size * (int(groups.max()) + 1):
        return False
    faces = (
        len(np.unique(places[axis.indices == end])) * length == size
        for axis, length in zip(axes, shape, strict=True)
        for end in (0, length - 1)
    )
    return (4 * count >= size and count >= 12) or any(faces)
