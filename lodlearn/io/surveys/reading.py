"""Survey files: from their tables to a `Survey`, and back."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from lodlearn.data.measurements import Measurements
from lodlearn.data.placement import survey_measurements
from lodlearn.data.survey import Survey, geometric_factors
from lodlearn.errors import InputError
from lodlearn.io.contents import TextOptions
from lodlearn.io.files.opening import SURVEY, TEXT, ending, reading
from lodlearn.io.formats.text import decimal_mark, read_lines, to_numbers
from lodlearn.io.surveys.unified import Table, looks_like_survey, read_tables, write_tables
from lodlearn.mesh.grid import Grid
from lodlearn.mesh.ground import find_site
from lodlearn.mesh.halfspace import halfspace_grid

_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "k": 1e3}
_LENGTHS = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "km": 1e3, "ft": 0.3048}
# For each column that is read, the factor of each unit, in lower case.
_UNITS: dict[str, dict[str, float]] = {
    **dict.fromkeys((*"xyz", "k"), _LENGTHS),
    **{name: {} for name in (*"abmn", "valid")},
    "u": {f"{prefix}v": factor for prefix, factor in _PREFIXES.items()},
    "i": {f"{prefix}a": factor for prefix, factor in _PREFIXES.items()},
    "r": {f"{prefix}{ohm}": factor for prefix, factor in _PREFIXES.items() for ohm in ("ohm", "ω")},
    "rhoa": {f"{ohm}{times}m": 1.0 for ohm in ("ohm", "ω") for times in ("", "*", ".", "·", "-", " ")},
    "err": {"%": 1e-2},
}


def is_survey_file(path: Path, text: TextOptions) -> bool:
    if ending(path) not in (*SURVEY, *TEXT) or not path.is_file():
        return False
    with reading(path):
        return ending(path) not in TEXT or looks_like_survey(read_lines(path, text.encoding, first_bytes=2**21))


def read_survey(path: Path, text: TextOptions, surface: float | str | None, grid: Grid | None) -> Measurements:
    """The readings on a model's grid, or on one made for their sensors."""
    with reading(path):
        sensors, readings, trailing = read_tables(read_lines(path, text.encoding))
        cells = (
            cell
            for table in (sensors, readings)
            for name in table.units
            if name in _UNITS
            for cell in table.cells(name)
        )
        decimal = text.decimal or decimal_mark(((line, cell) for line, (cell,) in cells), ";")
        survey = _survey(sensors, readings, decimal, needs_values=grid is None)
        if trailing is not None:
            survey = replace(
                survey, notes=(*survey.notes, f"What follows the readings, from line {trailing}, is not used.")
            )
        return survey_measurements(survey, grid or halfspace_grid(find_site(survey.sensors, surface)))


def write_survey(path: Path, survey: Survey) -> None:
    readings = dict(zip("abmn", survey.rows.T, strict=True)) | {"r": survey.resistances}
    readings |= {} if survey.errors is None else {"err": survey.errors}
    readings |= {"rhoa": survey.columns["k"] * survey.resistances} if "k" in survey.columns else {}
    write_tables(path, {axis: survey.sensors[:, "xyz".index(axis)] for axis in survey.axes}, readings | survey.columns)


def _survey(sensors: Table, readings: Table, decimal: str, needs_values: bool) -> Survey:
    positions, axes = _positions(sensors, decimal)
    lines = np.array([line for line, _ in readings.rows])
    columns = {name: _column(readings, name, decimal) for name in readings.units if name in _UNITS.keys() - set("xyz")}
    valid = columns.get("valid", np.ones(len(lines))) != 0
    rows = _checked_rows(np.column_stack([columns[name] for name in "abmn"]), valid, lines, len(positions))
    resistances, source = _resistances(columns, positions, rows)
    # A file with nothing but the rows is a plan to simulate; any other is meant to hold values.
    if source is None and needs_values and readings.units.keys() - {*"abmn", "k", "valid"}:
        raise InputError(
            f"Line {readings.line} names no usable value column. Add r, or u and i, or rhoa and k, "
            "with values that are not all 0."
        )
    notes = [f"The resistances are {source}." if source else "The file has no values, so it can only be simulated."]
    if axes == "xy":
        notes.append("x and y are taken as a map of level ground. If y is the height, rename that column to z.")
    places = np.vstack([np.full(3, np.nan), positions])[np.clip(rows, 0, len(positions))]
    for reason, dropped in {
        "marked as not valid": ~valid,
        "without a finite value": ~np.isfinite(resistances),
        "with the value 0": resistances == 0,
        "read at an electrode that feeds the current": (places[:, :2, None] == places[:, None, 2:])
        .all(axis=3)
        .any(axis=(1, 2)),
    }.items():
        if source and (dropped := dropped & (lines > 0)).any():
            notes.append(f"Dropped {dropped.sum()} {reason}, the first on line {lines[dropped][0]}.")
            resistances, lines = np.where(dropped, np.nan, resistances), np.where(dropped, 0, lines)
    unused = [name for table in (sensors, readings) for name in table.units if name not in _UNITS]
    notes += [f"These columns are not used: {', '.join(unused)}."] if unused else []
    errors = columns.get("err")
    if errors is not None and np.median(np.nan_to_num(errors)) >= 0.5:
        errors = None
        notes.append("The column err is not used, as it is mostly above 50 %. If it is in percent, name it err/%.")
        warnings.warn(notes[-1], stacklevel=2)
    kept = {"k": columns.get("k"), "valid": valid.astype(int) if "valid" in columns else None}
    further = {name: values for name, values in kept.items() if values is not None}
    return Survey(positions, rows, resistances, errors, axes, further, tuple(notes))


def _column(table: Table, name: str, decimal: str) -> np.ndarray:
    unit = table.units[name]
    factor = _UNITS[name].get(unit.casefold()) if unit else 1.0
    # No survey has megavolts, but a header may be in capitals.
    if name == "r" and factor and unit.startswith("M"):
        raise InputError(f"Line {table.line}: {unit} may be milliohm or megaohm. Write mOhm, or convert it to Ohm.")
    if factor is None:
        raise InputError(
            f"Line {table.line}: the unit {unit!r} of {name} is not known. Convert it, and leave the unit out."
        )
    return factor * to_numbers(table.cells(name), "", decimal)[:, 0]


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


def _checked_rows(rows: np.ndarray, valid: np.ndarray, lines: np.ndarray, count: int) -> np.ndarray:
    unknown = ~np.isin(rows, np.arange(count + 1)) & valid[:, None]
    if unknown.any():
        row, column = np.argwhere(unknown)[0]
        raise InputError(
            f"Line {lines[row]}: sensor {rows[row, column]:g} in column {'abmn'[column]} is out of range. "
            f"Sensors count from 1 to {count}, and 0 is an electrode at infinity."
        )
    for names, (first, second) in (("a equals b", rows.T[:2]), ("m equals n", rows.T[2:])):
        if (same := valid & (first == second)).any():
            raise InputError(
                f"Line {lines[same.argmax()]}: {names} (sensor {first[same.argmax()]:g}), which makes no reading. "
                "Correct the row, or remove it."
            )
    if not valid.any():
        raise InputError("Every reading has valid = 0. Mark those to use with 1.")
    return np.where(np.abs(rows) < 2**31, rows, -1).astype(np.int64)


def _resistances(
    columns: dict[str, np.ndarray], sensors: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, str | None]:
    """The first source that has values. pyGIMLi writes a column that it lacks as zeros."""
    r, u, i, rhoa, k = (columns.get(name, np.full(len(rows), np.nan)) for name in ("r", "u", "i", "rhoa", "k"))
    with np.errstate(all="ignore"):
        sources = {"the column r": r, "u / i": u / i, "rhoa / k": rhoa / k}
        if not np.ptp(sensors[:, 2]) and sensors[0, 2] >= 0:
            factors = geometric_factors(sensors * [1, 1, 0], np.clip(rows, 0, len(sensors)))
            sources["rhoa over the geometric factor of level ground"] = rhoa / factors
    for source, values in sources.items():
        if (np.isfinite(values) & (values != 0)).any():
            if "level ground" in source:
                warnings.warn(f"The file has rhoa but no k, so the resistances are {source}.", stacklevel=2)
            return values, source
    return np.full(len(rows), np.nan), None
