"""What every reader of a survey returns, and what they share."""

from dataclasses import dataclass

import numpy as np

from lodlearn.errors import InputError
from lodlearn.io.units import METRES
from lodlearn.limits import MAX_SENSORS

_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "k": 1e3}
_OHMS = {f"{prefix}{ohm}": factor for prefix, factor in _PREFIXES.items() for ohm in ("ohm", "ohms", "ω", "o")}
UNITS: dict[str, dict[str, float]] = {
    **dict.fromkeys((*"xyzh", "k"), METRES),
    **{name: {} for name in (*"abmn", "valid")},
    "u": {f"{prefix}v": factor for prefix, factor in _PREFIXES.items()},
    "i": {f"{prefix}a": factor for prefix, factor in _PREFIXES.items()},
    "r": _OHMS,
    "rhoa": {f"{ohm}{times}m": 1.0 for ohm in ("ohm", "ω", "o") for times in ("", "*", ".", "·", "-", " ")},
    "err": {"%": 1e-2, "1": 1.0},
    "err_ohm": _OHMS,
}
"""For each column that is read, the factor of each unit, in lower case."""


@dataclass(frozen=True)
class SurveyTable:
    """A survey as its file states it, in metres, volts, amperes and ohms.

    Attributes:
        kind: what the file was taken for.
        sensors: (k, 3) positions, of which the file gave the coordinates `axes`.
        rows: (n, 4) sensors a, b, m, n, counted from 1. Sensor 0 is at infinity.
        columns: (n,) values under those names of `UNITS` that the file has. `err` is relative, and `err_ohm` is not.
        lines: (n,) lines of the rows in the file.
        names_line: the line with the names of the columns, if there are any beyond those of a plan to simulate.
        y_may_be_height: whether users of the format also store the height of a profile as y.
    """

    kind: str
    sensors: np.ndarray
    axes: str
    rows: np.ndarray
    columns: dict[str, np.ndarray]
    lines: np.ndarray
    names_line: int | None = None
    notes: tuple[str, ...] = ()
    y_may_be_height: bool = True


def unit_factor(name: str, unit: str, line: int) -> float:
    factor = UNITS[name].get(unit.casefold()) if unit else 1.0
    # No survey has megavolts, but a header may be in capitals.
    if name == "r" and factor and unit.startswith("M"):
        raise InputError(f"Line {line}: {unit} may be milliohm or megaohm. Write mOhm, or convert it to Ohm.")
    if factor is None:
        raise InputError(f"Line {line}: the unit {unit!r} of {name} is not known. Convert it, and leave the unit out.")
    return factor


def numbered_electrodes(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct sensors among (n, 4, 3) positions, and the (n, 4) rows of their numbers. NaN is at infinity."""
    is_placed, rows = ~np.isnan(positions).any(axis=2), np.zeros(positions.shape[:2], int)
    # Positions that a file computes from a spacing differ by rounding.
    sensors, numbers = np.unique(positions[is_placed].round(6) + 0.0, axis=0, return_inverse=True)
    if len(sensors) > MAX_SENSORS:
        raise InputError(f"Its {len(sensors):,} electrodes are past the limit of {MAX_SENSORS:,}. Split the survey.")
    rows[is_placed] = numbers.ravel() + 1
    return sensors, rows


def on_topography(sensors: np.ndarray, ground: np.ndarray, is_along_ground: bool) -> np.ndarray:
    """The sensors at the heights of the (j, 2) points x, z. Each x may be measured along the ground, as by a tape."""
    along, heights = ground[ground[:, 0].argsort()].T
    result = sensors.copy()
    result[:, 2] += np.interp(sensors[:, 0], along, heights)
    if is_along_ground:
        steps, rises = np.diff(along), np.diff(heights)
        if (is_steep := np.abs(rises) > steps).any():
            raise InputError(
                f"At x = {along[is_steep.argmax()]:g} the ground rises by more than the distance along it. "
                "Correct the heights, or say in the file that x is horizontal."
            )
        result[:, 0] -= np.interp(sensors[:, 0], along, np.append(0, np.cumsum(steps - np.sqrt(steps**2 - rises**2))))
    return result
