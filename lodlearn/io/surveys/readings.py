"""From the table that a file states to a `Survey`: the resistances, the rows that are of use, and doubts."""

import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from lodlearn.data.survey import Survey, geometric_factors
from lodlearn.errors import InputError
from lodlearn.io.surveys.table import SurveyTable
from lodlearn.mesh.site import Site

# A file's own geometric factors may differ from those of a half-space by this factor, for the relief of the ground.
_FACTOR_SLACK = 2.0


def with_named_axes(table: SurveyTable, names: Mapping[str, str]) -> SurveyTable:
    """`names` may say that the file's y is the height, or confirm that it is not."""
    if names not in ({}, {"z": "y"}, {"y": "y"}) or (names and "y" not in table.axes):
        raise InputError(
            "In a survey, variables can only say what a column y is: z=y for the height, or y=y for a map."
        )
    x, y, z = table.sensors.T
    if "z" in names:
        return replace(table, sensors=table.sensors[:, [0, 2, 1]], axes="xyz" if z.any() else "xz")
    is_map = "y" in table.axes and not np.ptp(z) and (table.axes == "xy" or np.ptp(y))
    if names or not (is_map and table.y_may_be_height):
        return table
    note = "x and y are taken as a map of level ground. If y is the height, set data.variables.z=y."
    # Along a profile, each x has one height.
    if np.ptp(y) and len(np.unique(x)) == len(x):
        warnings.warn(f"{note} If it is not, set data.variables.y=y.", stacklevel=2)
    return replace(table, notes=(*table.notes, note))


def survey_of_table(table: SurveyTable, site: Site, needs_values: bool) -> Survey:
    positions, lines, columns = table.sensors, table.lines, dict(table.columns)
    valid = columns.get("valid", np.ones(len(lines))) != 0
    rows = _checked_rows(table.rows, valid, lines, len(positions))
    numbers = np.clip(rows, 0, len(positions))
    depths = -site.to_grid(positions)[:, 2]
    factors = geometric_factors(positions, numbers, np.where(depths > 0.01 * site.spacing, depths, 0))
    # pyGIMLi writes a column that it lacks as zeros.
    if "k" in columns and not np.nan_to_num(columns["k"]).any():
        del columns["k"]
    resistances, source = _resistances(columns, factors)
    if source is None and needs_values and table.names_line is not None:
        raise InputError(
            f"Line {table.names_line} names no usable value column. Add r, or u and i, or rhoa, "
            "with values that are not all 0."
        )
    notes = [f"The resistances are {source}." if source else "The file has no values, so it can only be simulated."]
    places = np.vstack([np.full(3, np.nan), positions])[numbers]
    is_at_source = (places[:, :2, None] == places[:, None, 2:]).all(axis=3).any(axis=(1, 2))
    for reason, dropped in {
        "marked as not valid": ~valid,
        "without a finite value": ~np.isfinite(resistances),
        "with the value 0": resistances == 0,
        "read at an electrode that feeds the current": is_at_source,
    }.items():
        if source and (dropped := dropped & (lines > 0)).any():
            notes.append(f"Dropped {dropped.sum()} {reason}, the first on line {lines[dropped][0]}.")
            resistances, lines = np.where(dropped, np.nan, resistances), np.where(dropped, 0, lines)
    errors, doubts = _relative_errors(columns, resistances)
    for doubt in (doubts := doubts + _doubts_of_factors(columns, resistances, factors)):
        warnings.warn(doubt, stacklevel=2)
    further = {"k": np.where(columns["k"] == 0, factors, columns["k"])} if "k" in columns else {}
    further |= {"valid": valid.astype(int)} if "valid" in columns else {}
    notes = [f"Read as {table.kind}.", *notes, *table.notes, *doubts]
    return Survey(positions, rows, resistances, errors, table.axes, further, tuple(notes), columns.get("u"))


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


def _resistances(columns: dict[str, np.ndarray], factors: np.ndarray) -> tuple[np.ndarray, str | None]:
    """The first source that has values."""
    r, u, i, rhoa, k = (columns.get(name, np.full(len(factors), np.nan)) for name in ("r", "u", "i", "rhoa", "k"))
    computed = "rhoa over the geometric factor of a half-space"
    with np.errstate(all="ignore"):
        sources = {"the column r": r, "u / i": u / i, "rhoa / k": rhoa / k, computed: rhoa / factors}
    for source, values in sources.items():
        if (np.isfinite(values) & (values != 0)).any():
            if source == computed:
                warnings.warn(f"The file has rhoa but no k, so the resistances are {source}.", stacklevel=2)
            return values, source
    return np.full(len(factors), np.nan), None


def _relative_errors(columns: dict[str, np.ndarray], resistances: np.ndarray) -> tuple[np.ndarray | None, list[str]]:
    errors = columns["err_ohm"] / np.abs(resistances) if "err_ohm" in columns else columns.get("err")
    if errors is not None and np.median(np.nan_to_num(errors)) >= 0.5:
        return None, ["The column err is not used, as it is mostly above 50 %. If it is in percent, name it err/%."]
    return errors, []


def _doubts_of_factors(columns: dict[str, np.ndarray], resistances: np.ndarray, factors: np.ndarray) -> list[str]:
    """Those of a tank, a column or a core are far from those of open ground."""
    with np.errstate(all="ignore"):
        ratios = np.abs(factors / columns.get("k", columns.get("rhoa", np.nan) / resistances))
    ratios = ratios[np.isfinite(ratios) & (ratios > 0)]
    if not len(ratios) or np.median(np.abs(np.log(ratios))) < np.log(_FACTOR_SLACK):
        return []
    return [
        f"The geometric factors of open ground are typically {np.median(ratios):.3g} times the file's own. If this is "
        "a tank or a core, the fitted conductivity is wrong: give it as .npz with its own grid, injections and "
        "sensor_pairs. Otherwise check the unit of the positions."
    ]
