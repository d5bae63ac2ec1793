"""The unified data format of pyGIMLi and BERT."""

import warnings
from pathlib import Path

import numpy as np

from lodlearn.data.survey import Survey, geometric_factors
from lodlearn.errors import InputError
from lodlearn.io.formats.text import decimal_mark, to_numbers
from lodlearn.io.surveys.table import UNITS, SurveyTable, on_topography, unit_factor
from lodlearn.io.surveys.unified_text import Table, read_tables, write_tables


def read_unified(lines: list[str], decimal: str | None) -> SurveyTable:
    sensors, readings, ground, trailing = read_tables(lines)
    tables = [table for table in (sensors, readings, ground) if table is not None]
    cells = (cell for table in tables for name in table.units if name in UNITS for cell in table.cells(name))
    mark = decimal or decimal_mark(((line, cell) for line, (cell,) in cells), ";")
    columns = {name: _column(readings, name, mark) for name in readings.units if name in UNITS.keys() - set("xyzh")}
    (positions, axes), notes = _positions(sensors, mark), []
    rows = np.column_stack([columns.pop(name) for name in "abmn"])
    if ground is not None and not positions[:, 1:].any():
        # Apparent resistivities belong to the distances along the tape.
        if not columns.get("k", np.zeros(1)).any() and np.isin(rows, np.arange(len(positions) + 1)).all():
            columns["k"] = geometric_factors(positions, rows.astype(int))
        heights = np.column_stack([_column(ground, name, mark) for name in "xh"])
        positions, axes = on_topography(positions, heights, is_along_ground=True), "xz"
        notes.append(f"The heights come from the list on line {ground.line}, with x measured along the ground.")
    elif ground is not None:
        trailing = ground.line
    unused = [name for table in (sensors, readings) for name in table.units if name not in UNITS]
    notes += [f"These columns are not used: {', '.join(unused)}."] if unused else []
    notes += [f"What follows the readings, from line {trailing}, is not used."] if trailing else []
    # A file with nothing but the rows is a plan to simulate; any other is meant to hold values.
    names_line = readings.line if readings.units.keys() - {*"abmn", "k", "valid"} else None
    lines_of_rows = np.array([line for line, _ in readings.rows])
    rows = _counted_from_one(rows, len(positions), notes)
    return SurveyTable(
        "the unified data format", positions, axes, rows, columns, lines_of_rows, names_line, tuple(notes)
    )


def write_survey(path: Path, survey: Survey) -> None:
    readings = dict(zip("abmn", survey.rows.T, strict=True)) | {"r": survey.resistances}
    readings |= {} if survey.errors is None else {"err": survey.errors}
    readings |= {"rhoa": survey.columns["k"] * survey.resistances} if "k" in survey.columns else {}
    write_tables(path, {axis: survey.sensors[:, "xyz".index(axis)] for axis in survey.axes}, readings | survey.columns)


def _column(table: Table, name: str, decimal: str) -> np.ndarray:
    return unit_factor(name, table.units[name], table.line) * to_numbers(table.cells(name), "", decimal)[:, 0]


def _positions(table: Table, decimal: str) -> tuple[np.ndarray, str]:
    axes, positions = "".join(name for name in table.units if name in tuple("xyz")), np.zeros((len(table.rows), 3))
    if "z" not in axes and table.units.keys() & {"h", "d", "depth", "elevation", "height"}:
        raise InputError(f"Line {table.line} gives heights or depths but no z. Give z, counted upwards.")
    for axis in axes:
        positions[:, "xyz".index(axis)] = _column(table, axis, decimal)
    # Far beyond any map, and yet safe to square.
    is_placed = (np.abs(positions) < 1e15).all(axis=1)
    if not is_placed.all():
        raise InputError(f"Line {table.rows[is_placed.argmin()][0]}: a coordinate is missing or not finite. Give it.")
    return positions, axes


def _counted_from_one(rows: np.ndarray, count: int, notes: list[str]) -> np.ndarray:
    """Programs count from 0, with -1 for infinity, and the last sensor then seems unused."""
    numbers, uses = np.unique(rows, return_counts=True)
    if rows.max() != count - 1 or 0 not in numbers or uses[numbers == 0] > uses[numbers > 0].max(initial=0):
        return rows
    # In a survey with poles, it is b or n that is at infinity.
    if (rows[:, [0, 2]] == 0).any() or rows.min() == -1:
        notes.append(f"The sensors are taken to count from 0, as 0 is used like any other and {count} never.")
        rows = rows + 1
    else:
        notes.append(
            f"Sensor 0 is taken to be at infinity, but sensor {count} is never used. If they count from 0, add 1."
        )
    warnings.warn(notes[-1], stacklevel=2)
    return rows
