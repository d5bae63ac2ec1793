"""A table with one row per value and the columns experiment, x, y, z, u and f."""

import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lodlearn.errors import InputError
from lodlearn.io.formats.contents import Contents, TextOptions, natural_key, node_axes
from lodlearn.io.formats.text import Row, is_number, to_numbers
from lodlearn.limits import require_array_size

COLUMNS = ("experiment", "x", "y", "z", "u", "f")
# Coordinates are often printed with few digits; this share of a cell is still "on the grid".
_TOLERANCE = 0.05


def find_header(rows: list[Row], names: Mapping[str, str]) -> tuple[int, dict[str, int]] | None:
    """The index of the header row and the position of each known column, if this is a long table."""
    wanted = {_plain(names.get(column, column)): column for column in COLUMNS}
    for index, (line, cells) in enumerate(rows[:200]):
        found = [(wanted[_plain(cell)], place) for place, cell in enumerate(cells) if _plain(cell) in wanted]
        columns = dict(found)
        if len(columns) < 2 or sum(map(bool, cells)) > 4 * len(columns) + 4 or any(map(is_number, cells)):
            continue
        lacking = [column for column in ("experiment", "x", "u") if column not in columns]
        if lacking:
            raise InputError(
                f"The header on line {line} has no column {names.get(lacking[0], lacking[0])!r}. "
                f"Add it, or name the column that holds it with `variables.{lacking[0]}`."
            )
        if len(found) > len(columns):
            raise InputError(f"The header on line {line} names a column twice. Remove one of the two.")
        return index, columns
    return None


def table_from_rows(rows: list[Row], columns: dict[str, int], delimiter: str, options: TextOptions) -> Contents:
    """`rows` starts with the header."""
    rows, header = _body(rows, columns), rows[0][1]
    unused = [cell for place, cell in enumerate(header) if cell and place not in columns.values()]
    if unused:
        warnings.warn(f"These columns are not used: {', '.join(unused)}.", stacklevel=2)
    names = [name for name in COLUMNS[1:] if name in columns]
    picked = [(line, [cells[columns[name]] for name in names]) for line, cells in rows]
    table, lines = (
        dict(zip(names, to_numbers(picked, delimiter, options.decimal).T, strict=True)),
        [row[0] for row in rows],
    )

    # A constant or empty coordinate only says which plane was measured.
    axes = [name for name in "xyz" if name in table and len(np.unique(table[name])) > 1]
    if not axes:
        raise InputError("All rows have the same coordinates, so they form no grid.")
    experiments = _experiment_indices([cells[columns["experiment"]] for _, cells in rows], lines)
    indices, spacing = zip(*(_grid_indices(name, table[name], lines) for name in axes), strict=True)
    places = (experiments, *indices)
    shape = tuple(int(index.max()) + 1 for index in places)
    require_array_size("The grid that the table spans", shape)
    _require_distinct(np.ravel_multi_index(places, shape), lines)
    arrays: dict[str, np.ndarray] = {name: np.full(shape, np.nan) for name in ("u", "f") if name in table}
    for name, array in arrays.items():
        array[places] = table[name]
    if "f" in arrays:
        arrays["f"] = _completed_source(arrays["f"])
    if np.isnan(spacing).any():
        for name, axis, index, step in zip("xyz", axes, indices, spacing, strict=False):
            arrays[name] = (
                np.unique(table[axis]) if np.isnan(step) else table[axis].min() + step * np.arange(index.max() + 1)
            )
    return Contents(arrays, np.array([1.0, *spacing]), experiment_axis=0)


def write_long_table(path: Path, arrays: dict[str, Any]) -> None:
    u, indices = arrays["u"], np.indices(arrays["u"].shape)
    coordinates = [axis[index] for index, axis in zip(indices[1:], node_axes(arrays), strict=True)]
    columns = np.stack([indices[0], *coordinates, u, np.broadcast_to(arrays["f"], u.shape)], axis=-1)
    with path.open("w", encoding="utf-8") as stream:
        stream.write(",".join(["experiment", *"xyz"[: u.ndim - 1], "u", "f"]) + "\n")
        for experiment, *numbers in columns.reshape(-1, u.ndim + 2).tolist():
            stream.write(f"{experiment:.0f},{','.join(map(repr, numbers))}\n")


def _plain(name: str) -> str:
    """A column name without its case, a comment sign or a unit."""
    return re.sub(r"\s*[(\[].*[)\]]$", "", name.lstrip("#% ")).strip().casefold()


def _body(rows: list[Row], columns: dict[str, int]) -> list[Row]:
    """The rows of values, without repeated headers, a row of units, or closing remarks."""
    header = rows[0][1]
    body = [(line, cells + [""] * (len(header) - len(cells))) for line, cells in rows[1:] if cells != header]
    has_numbers = [any(is_number(cells[columns[name]]) for name in "xu") for _, cells in body]
    if not any(has_numbers):
        raise InputError("The table has a header but no values.")
    body = body[has_numbers.index(True) : len(body) - has_numbers[::-1].index(True)]
    lengths = {line: len(cells) for line, cells in rows}
    for line, cells in body:
        # Exports drop empty cells at the end of a row, but one before the value must not shift it.
        if any(cells[len(header) :]) or lengths[line] < max(columns.values()) - (
            "f" in columns and columns["f"] > columns["u"]
        ):
            raise InputError(f"Line {line} has {lengths[line]} cells, but the header has {len(header)}.")
    return body


def _experiment_indices(labels: list[str], lines: list[int]) -> np.ndarray:
    if "" in labels:
        raise InputError(f"Line {lines[labels.index('')]} names no experiment. Fill in that column on every row.")
    keys: dict[str, Any]
    try:
        keys = {label: float(label.replace(",", ".").replace("−", "-")) for label in set(labels)}
    except ValueError:
        keys = {label: tuple(natural_key(" ".join(label.split()))) for label in set(labels)}
    order = {key: index for index, key in enumerate(sorted(set(keys.values())))}
    indices = np.array([order[keys[label]] for label in labels])
    lonely = np.flatnonzero(np.bincount(indices)[indices] == 1)
    if len(lonely):
        raise InputError(
            f"Line {lines[lonely[0]]} is the only row of the experiment {labels[lonely[0]][:40]!r}. "
            "Correct the label, or remove the line if it is a total or a remark."
        )
    return indices


def _grid_indices(name: str, values: np.ndarray, lines: list[int]) -> tuple[np.ndarray, float]:
    """The index of each value along its axis, and the spacing, which is NaN on a graded axis."""
    if not np.isfinite(values).all():
        raise InputError(f"Line {lines[np.isfinite(values).argmin()]} has no {name}. Every row needs its coordinates.")
    offsets, gaps = values - values.min(), np.diff(np.unique(values))
    steps = gaps[gaps > 0.02 * gaps.max()]
    # Counting the steps one by one stays right where rounding would add up over a long axis.
    count = np.round(steps / np.quantile(steps, 0.5, method="lower")).sum()
    spacing = float(offsets.max() / count)
    deviation = np.abs(offsets / spacing - np.round(offsets / spacing))
    worst = deviation.argmax()
    _, ranks, uses = np.unique(values, return_inverse=True, return_counts=True)
    # A table that has every coordinate equally often is complete, so its spacing is meant as it stands.
    is_complete = uses.min() == uses.max() > 1
    if is_complete and (deviation[worst] > _TOLERANCE or len(np.unique(np.round(offsets / spacing))) < len(uses)):
        return ranks, np.nan
    if deviation[worst] > _TOLERANCE:
        raise InputError(
            f"Line {lines[worst]}: {name} = {values[worst]:g} is not on an evenly spaced grid. "
            "Print more digits, or give scattered points as sensor_positions and sensor_values in an .npz file."
        )
    return np.round(offsets / spacing).astype(np.int64), spacing


def _require_distinct(places: np.ndarray, lines: list[int]) -> None:
    order = np.argsort(places, kind="stable")
    repeats = np.flatnonzero(np.diff(places[order]) == 0)
    if len(repeats):
        first, second = (lines[order[repeats[0] + step]] for step in (0, 1))
        raise InputError(f"Lines {first} and {second} give the same point of the same experiment. Remove one.")


def _completed_source(source: np.ndarray) -> np.ndarray:
    """Rows that are absent leave gaps in f, which a source that is the same in all experiments can fill."""
    lowest, highest = np.fmin.reduce(source), np.fmax.reduce(source)
    if np.fmin.reduce(lowest, axis=None) == np.fmax.reduce(highest, axis=None):
        return np.asarray(np.nanmax(highest))
    return highest if np.array_equal(lowest, highest, equal_nan=True) else source
