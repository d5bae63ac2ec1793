"""The data files of Res2DInv. Below a title, each setting stands on a line of its own, and then each reading.

Line one   the title,
2.0        the smallest spacing of the electrodes,
1          the code of the array,
18         the number of readings,
0          whether x is that of the first electrode (0) or of the middle (1),
0          whether there are values of induced polarisation;
0 2 101.3  and x, the spacing a, perhaps the factor n, and the apparent resistivity.
"""

import itertools
import math
import re
import warnings
from collections import deque
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from lodlearn.data.survey import geometric_factors
from lodlearn.errors import InputError
from lodlearn.io.formats.text import Row, Sheet, decimal_mark, filled_width, is_number, to_numbers
from lodlearn.io.surveys.table import SurveyTable, numbered_electrodes, on_topography
from lodlearn.limits import MAX_READINGS

_POLE_POLE, _POLE_DIPOLE, _EQUATORIAL, _OFFSET_POLE_DIPOLE = 2, 6, 8, 10
_GENERAL, _BOREHOLES, _BOREHOLE_RESISTANCES = (11, 15), (12, 13), 13
_NONE = np.nan
# For each code: its name, and where A, B, M and N are beyond the first electrode, as multiples of a and of n·a.
_ARRAYS: dict[int, tuple[str, list[float], list[float]]] = {
    1: ("Wenner", [0, 3, 1, 2], [0, 0, 0, 0]),
    _POLE_POLE: ("pole-pole", [0, _NONE, 1, _NONE], [0, 0, 0, 0]),
    3: ("dipole-dipole", [1, 0, 1, 2], [0, 0, 1, 1]),
    4: ("Wenner beta", [1, 0, 2, 3], [0, 0, 0, 0]),
    5: ("Wenner gamma", [0, 2, 1, 3], [0, 0, 0, 0]),
    _POLE_DIPOLE: ("pole-dipole", [0, _NONE, 0, 1], [0, 0, 1, 1]),
    7: ("Wenner-Schlumberger", [0, 1, 0, 1], [0, 2, 1, 1]),
    _EQUATORIAL: ("equatorial dipole-dipole", [0, 0, 1, 1], [0, 0, 0, 0]),
    _OFFSET_POLE_DIPOLE: ("offset pole-dipole", [0, _NONE, 0, 1], [0, 0, 1, 1]),
}
# The settings at the start are at least this many lines of one number each.
_SETTINGS = 5


class _Lines:
    """The lines that begin with a number, taken one after another, and the captions between them."""

    def __init__(self, sheet: Sheet, decimal: str | None) -> None:
        self.rows: deque[Row] = deque()
        self.captions: list[tuple[int, str]] = []
        for line, cells in sheet.rows:
            if numbers := _leading_numbers(cells, sheet.delimiter):
                self.rows.append((line, numbers))
            else:
                self.captions.append((line, " ".join(cells).casefold()))
        cells_of_rows = ((line, cell) for line, cells in self.rows if len(cells) > 2 for cell in cells)
        self.decimal, self.line = decimal or decimal_mark(cells_of_rows, ";"), 0

    def says(self, words: str) -> bool:
        """Whether a caption before the next numbers has these words."""
        end = self.rows[0][0] if self.rows else math.inf
        return any(self.line < line < end and words in text for line, text in self.captions)

    def row(self, meaning: str, fewest: int, most: float | None = None) -> np.ndarray:
        if not self.rows:
            raise InputError(f"It ends at line {self.line}, before {meaning}. Complete it, or correct its counts.")
        self.line, cells = self.rows.popleft()
        if self.decimal == "." and len(cells) < fewest:
            cells = [part for cell in cells for part in cell.split(",")]
        if not fewest <= len(cells) <= (most or fewest):
            raise InputError(
                f"Line {self.line} has {len(cells)} numbers, but {meaning} has {fewest}. "
                "Correct the line, or the counts above it."
            )
        return to_numbers([(self.line, cells)], ";", self.decimal)[0]

    def setting(self, meaning: str, allowed: Collection[int] = range(MAX_READINGS + 1)) -> int:
        (number,) = self.row(meaning, 1)
        if not number.is_integer() or int(number) not in allowed:
            choices = (
                f"from {min(allowed):,} to {max(allowed):,}" if len(allowed) > 20 else ", ".join(map(str, allowed))
            )
            raise InputError(f"Line {self.line}: {meaning} is {number:g}, but can be {choices}. Correct it.")
        return int(number)

    def skip(self, meaning: str) -> None:
        if not self.rows:
            self.row(meaning, 1)
        self.line = self.rows.popleft()[0]


def looks_like_res2dinv(sheet: Sheet) -> bool:
    """Whether lines of one number each stand above rows of several, which no picture or table has."""
    start = replace(sheet, rows=sheet.rows[:60])
    widths = [len(numbers) for _, cells in start.rows if (numbers := _leading_numbers(cells, sheet.delimiter))]
    if widths[:2] != [1, 1] or max(widths[_SETTINGS:], default=0) < 2:
        return False
    # With remarks beside them, the numbers could also be the title of a picture.
    with suppress(InputError):
        return bool(_Header.of(_Lines(start, ".")))
    return sum(filled_width(cells) == 1 and is_number(cells[0]) for _, cells in start.rows[:16]) >= _SETTINGS


def read_res2dinv(sheet: Sheet, decimal: str | None) -> SurveyTable:
    try:
        return _survey(_Lines(sheet, decimal))
    except InputError as error:
        # A title that begins with a number has been taken for the spacing.
        lines = _Lines(sheet, decimal)
        lines.skip("the title")
        with suppress(InputError):
            return _survey(lines)
        raise error


@dataclass(frozen=True)
class _Header:
    """`remote` has the places of B and N in a survey with poles, by their column. `is_exact` if k counts them."""

    code: int
    are_resistances: bool
    remote: dict[int, np.ndarray]
    is_exact: bool
    offset: float
    count: int
    x_kind: int
    has_ip: bool
    has_errors: bool

    @classmethod
    def of(cls, lines: _Lines) -> "_Header":
        lines.skip("the spacing")
        code = lines.setting("the code of the array", sorted((*_ARRAYS, *_GENERAL, *_BOREHOLES)))
        are_resistances, remote, offset = code == _BOREHOLE_RESISTANCES, {}, 0.0
        if code in _GENERAL:
            lines.setting("the kind of array")
            are_resistances = bool(lines.setting("the flag for resistances", (0, 1)))
        if lines.says("remote electrode"):
            remote = {place: lines.row("a remote electrode", 3) for place in ((1, 3) if code == _POLE_POLE else (1,))}
        is_exact = lines.says("exact")
        if code in (_EQUATORIAL, _OFFSET_POLE_DIPOLE):
            (offset,) = lines.row("the distance between the two lines", 1)
        count = lines.setting("the number of readings", range(1, MAX_READINGS + 1))
        x_kind, has_ip = lines.setting("the kind of x", (0, 1, 2)), lines.setting("the flag for polarisation", (0, 1))
        if has_ip:
            lines.skip("the times of the polarisation")
        if has_errors := lines.says("error estimate"):
            lines.setting("the kind of error", (0,))
        if code in _BOREHOLES:
            # The readings repeat the places of all electrodes.
            while lines.rows and len(lines.rows[0][1]) < 3:
                lines.skip("the electrodes")
        return cls(code, are_resistances, remote, is_exact, offset, count, x_kind, bool(has_ip), has_errors)


def _survey(lines: _Lines) -> SurveyTable:
    header = _Header.of(lines)
    places, values, errors, numbers = zip(*(_reading(lines, header) for _ in range(header.count)), strict=True)
    if lines.rows and len(lines.rows[0][1]) > 2:
        raise InputError(
            f"Line {lines.rows[0][0]} is one reading more than the {header.count} that it counts. Correct the count."
        )
    positions, notes = _positions(np.array(places), header) if header.code in _ARRAYS else (np.array(places), [])
    columns = {"r" if header.are_resistances else "rhoa": np.array(values)}
    if header.has_errors:
        with np.errstate(divide="ignore", invalid="ignore"):
            columns["err"] = np.abs(np.divide(errors, values))
    without_remote = positions.copy()
    for column, place in header.remote.items():
        positions[np.isnan(positions[:, column, 0]), column] = place
    sensors, rows = numbered_electrodes(positions)
    if not np.ptp(sensors[:, 2]) or header.code in _ARRAYS or (header.x_kind == 2 and header.code in _GENERAL):
        # Res2DInv's apparent resistivities are those of level ground, with x measured along it.
        level, pairs = numbered_electrodes(positions if header.is_exact else without_remote)
        columns["k"] = geometric_factors(level * [1, 1, 0], pairs)
    sensors = _with_heights(lines, header, sensors, notes)
    if (unused := next((line for line, cells in lines.rows if cells != ["0"]), None)) is not None:
        notes.append(f"What follows from line {unused}, such as fixed regions or a layer of water, is not used.")
        warnings.warn(notes[-1], stacklevel=2)
    array = _ARRAYS[header.code][0] if header.code in _ARRAYS else "general" if header.code in _GENERAL else "borehole"
    axes = "xyz" if sensors[:, 1].any() else "xz"
    kind = f"a Res2DInv file of the {array} array"
    return SurveyTable(
        kind, sensors, axes, rows, columns, np.array(numbers), numbers[0], tuple(notes), y_may_be_height=False
    )


def _reading(lines: _Lines, header: _Header) -> tuple[np.ndarray, float, float, int]:
    """The numbers that place the electrodes, or their (4, 3) positions; the value, its error and the line."""
    if header.code in _ARRAYS:
        leading = 2 + any(_ARRAYS[header.code][2])
    else:
        stated = re.match(r"[234](?!\d)", lines.rows[0][1][0]) if lines.rows else None
        leading = 1 + 2 * (int(stated[0]) if stated else 4)
    # After the value comes the polarisation, perhaps in several windows, and then the error of each.
    fewest = leading + 1 + header.has_ip + header.has_errors
    row = lines.row("a reading of this array", fewest, math.inf if header.has_ip else None)
    if not np.isfinite(row[:leading]).all() or (header.code not in _ARRAYS and row[0] != leading // 2):
        raise InputError(
            f"Line {lines.line} does not place 2, 3 or 4 electrodes. Correct it, or the count of readings."
        )
    places = row[:leading]
    if header.code not in _ARRAYS:
        places = np.full((4, 3), np.nan)
        x, z = row[1:leading].reshape(-1, 2).T
        # In boreholes, z is the depth.
        places[{2: [0, 2], 3: [0, 2, 3], 4: [0, 1, 2, 3]}[len(x)]] = np.column_stack(
            [x, 0 * x, -z if header.code in _BOREHOLES else z]
        )
    return places, row[leading], row[fewest - 1], lines.line


def _positions(table: np.ndarray, header: _Header) -> tuple[np.ndarray, list[str]]:
    """The (n, 4, 3) positions for rows of x, a and perhaps n. A negative n mirrors the array."""
    x, spacing, factor = table[:, :1], table[:, 1:2], table[:, 2:] if table.shape[1] > 2 else 1.0
    _, by_spacing, by_factor = _ARRAYS[header.code]
    offsets = spacing * (np.array(by_spacing) + np.abs(factor) * np.array(by_factor))
    length = np.nanmax(offsets, axis=1, keepdims=True)
    notes: list[str] = []
    offsets = np.where(np.less(factor, 0), length - offsets, offsets)
    along = x + offsets - (header.x_kind == 1) * length / 2
    if header.x_kind == 1 and header.code == _POLE_DIPOLE:
        along, notes = _pole_dipoles(along, x + offsets - offsets[:, [0, 2]].mean(axis=1, keepdims=True))
    across = header.offset * np.array([0, 1, 0, 1] if header.code == _EQUATORIAL else [1, 0, 0, 0])
    return np.stack(np.broadcast_arrays(along, across, 0.0), axis=-1), notes


def _pole_dipoles(around_a_and_n: np.ndarray, around_a_and_m: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Programs disagree on the middle of this array. The wrong one often puts electrodes between the true ones."""
    usual, other = (np.diff(np.unique(x[np.isfinite(x)].round(6))).min() for x in (around_a_and_n, around_a_and_m))
    if other > 1.01 * usual:
        return around_a_and_m, ["x is taken to be midway between A and M."]
    shifts = (around_a_and_n - around_a_and_m)[:, 0]
    if other > 0.99 * usual and not np.allclose(shifts, shifts[0]):
        warnings.warn(
            "In this pole-dipole survey, x is taken to be midway between A and N, though midway between A and M fits "
            "too. If that is meant, save the survey as a general array.",
            stacklevel=2,
        )
    return around_a_and_n, ["x is taken to be midway between A and N."]


def _with_heights(lines: _Lines, header: _Header, sensors: np.ndarray, notes: list[str]) -> np.ndarray:
    """The heights may stand in the readings, or in a list after them."""
    if header.code in _BOREHOLES:
        return sensors
    kind = lines.setting("the flag for topography", (0, 1, 2)) if lines.rows else 0
    if kind:
        count = lines.setting("the number of heights", range(1, MAX_READINGS + 1))
        ground = np.array([lines.row("a height", 2) for _ in range(count)])
        if lines.rows:
            lines.skip("the number of the height at the first electrode")
    if header.code in _GENERAL and np.ptp(sensors[:, 2]):
        if header.x_kind != 2:
            return sensors
        kind, ground = 2, sensors[:, [0, 2]]
    if not kind:
        return sensors
    direction = "along the ground" if kind == 2 else "horizontally"
    notes.append(f"The electrodes follow the file's heights, with x measured {direction}.")
    return on_topography(sensors * [1, 1, 0], ground, is_along_ground=kind == 2)


def _leading_numbers(cells: list[str], delimiter: str) -> list[str]:
    """Commas and spaces may part the numbers of one line side by side, and a remark may follow them."""
    text = delimiter.join(cells)
    if delimiter == "," and not any("," in cell for cell in cells):
        words = re.split(r"[\s,]+", text.strip(" ,"))
    else:
        words = [word for cell in cells for word in re.split(r",?[ \t]+|,$", cell) if word]
    numbers = list(itertools.takewhile(lambda word: is_number(word) or word.casefold() == "nan", words))
    return numbers or re.findall(r"^(\d)[LR]$", text.strip(delimiter))
