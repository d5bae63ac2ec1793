"""How each program names its columns and marks a failed point."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lodlearn.errors import InputError
from lodlearn.io.formats.text import Row, Sheet, filled_width, to_numbers
from lodlearn.io.units import METRES, length_factor

PIXELS = "pixels"
# OpenCorr leaves points below this correlation out of its own strains.
_LEAST_CORRELATION = 0.9
_HEADER_ROWS = 200
_UNIT = re.compile(r"(.*?)\s*[\[(]([^\[(]*)[\])]")


@dataclass(frozen=True)
class Dialect:
    """Each name is a regular expression for a column without its unit. Letter case counts, as VIC has both X and x.

    Attributes:
        places, moves: the columns of x, y and z and of the displacements along them. The last of each is optional.
        signs: columns of which the table needs one, where the others alone could be any table's.
        flags: columns that tell a failed point, if `has_failed` is true for any of their values.
        unit: that of all lengths, if the program always uses the same.
    """

    program: str
    places: tuple[str, str, str]
    moves: tuple[str, str, str]
    signs: str = ".*"
    flags: str = "(?!)"
    has_failed: Callable[[np.ndarray], np.ndarray] = lambda flags: flags < 0
    unit: str = ""


def _is_uncorrelated(flags: np.ndarray) -> np.ndarray:
    return ~(flags >= _LEAST_CORRELATION)


def _per_axis(pattern: str, letters: str = "xyz") -> tuple[str, str, str]:
    first, second, third = (pattern.format(letter) for letter in letters)
    return first, second, third


_MATCHID = _per_axis(r"(?i)(disp\.)?.*displacement {}", "uvw")
# A place and its displacement always come from one coordinate system. The metric one goes first: its y may point up
# where that of the pixels points down.
DIALECTS = (
    Dialect("VIC-3D", _per_axis("{}", "XYZ"), _per_axis("{}", "UVW"), "sigma|W", "sigma"),
    Dialect("VIC-2D", _per_axis("{}_c"), _per_axis("{}_c", "uvw"), flags="sigma"),
    Dialect("VIC-2D", _per_axis("{}"), _per_axis("{}", "uvw"), "sigma", "sigma", unit=PIXELS),
    Dialect("MatchID", _per_axis(r"(?i)coor\.{}"), _MATCHID),
    Dialect("MatchID", _per_axis(r"(?i)coordinates\.image {}"), _MATCHID),
    Dialect("DaVis", _per_axis("(?i){}"), _per_axis("(?i){}-displacement"), ".*", "(?i)is ?valid", np.logical_not),
    Dialect(
        "DICe", _per_axis("MODEL_COORDINATES_{}", "XYZ"), _per_axis("MODEL_DISPLACEMENT_{}", "XYZ"), flags="SIGMA|MATCH"
    ),
    Dialect(
        "DICe", _per_axis("COORDINATE_{}", "XYZ"), _per_axis("DISPLACEMENT_{}", "XYZ"), flags="SIGMA|MATCH", unit=PIXELS
    ),
    Dialect("OpenCorr", _per_axis("ref_{}"), _per_axis("{}", "uvw"), ".*ZNCC", ".*ZNCC", _is_uncorrelated),
    Dialect("OpenCorr", _per_axis("{}"), _per_axis("{}", "uvw"), "ZNCC", "ZNCC", _is_uncorrelated, PIXELS),
    Dialect("a program", _per_axis("(?i){}[-_ ]coordinate"), _per_axis("(?i){}[-_ ]displacement")),
)
# A table that is only said to hold displacements.
PLAIN = (
    Dialect("a program", _per_axis("(?i){}"), _per_axis("(?i){}", "uvw")),
    Dialect("a program", _per_axis("(?i){}"), _per_axis("(?i)[ud]_?{}")),
)


@dataclass(frozen=True)
class Frame:
    """The (n, 2 or 3) places and displacements of the points that did not fail, in one `unit`."""

    program: str
    columns: tuple[str, ...]
    unit: str
    places: np.ndarray
    moves: np.ndarray
    failed: int


def find_columns(sheet: Sheet, is_expected: bool) -> tuple[Dialect, Row] | None:
    """The dialect and the header, if this is such a table. `is_expected` says that it holds displacements."""
    for line, cells in sorted([*sheet.comments[:_HEADER_ROWS], *sheet.rows[:_HEADER_ROWS]]):
        header = [cells[0].lstrip("#% "), *cells[1:]]
        if len(header) < 4 or not header[2][:1].isalpha():
            continue
        for dialect in DIALECTS + PLAIN * is_expected:
            if all(_matching(header, name) for name in (*dialect.places[:2], *dialect.moves[:2], dialect.signs)):
                return dialect, (line, header)
    return None


def read_frame(sheet: Sheet, dialect: Dialect, header: Row, decimal: str | None) -> Frame:
    start, names = header
    count = 3 if _matching(names, dialect.places[2]) and _matching(names, dialect.moves[2]) else 2
    used = [_matching(names, name)[0] for name in (*dialect.places[:count], *dialect.moves[:count])]
    columns = used + _matching(names, dialect.flags)
    # VIC repeats the header above each area of interest.
    rows = [(line, cells) for line, cells in sheet.rows if line > start and cells[1:3] != names[1:3]]
    if not rows:
        raise InputError("It has a header, but no points. Export the data again.")
    for line, cells in rows:
        if len(cells) < filled_width(names) or filled_width(cells) > len(names):
            raise InputError(f"Line {line} has {len(cells)} cells, but the header has {len(names)}. Export it again.")
    values = to_numbers([(line, [cells[place] for place in columns]) for line, cells in rows], sheet.delimiter, decimal)
    units = [_unit(names[place]) or dialect.unit for place in used]
    lengths = values[:, : 2 * count] * [
        _factor(names[place], unit, units[0]) for place, unit in zip(used, units, strict=True)
    ]
    is_good = np.isfinite(lengths).all(axis=1) & ~dialect.has_failed(values[:, 2 * count :]).any(axis=1)
    # Without its column of flags, VIC still writes zeros for both the place and the displacement of a failed point.
    is_blank = ~lengths.any(axis=1)
    is_good &= ~is_blank | (is_blank.sum() < 2)
    places, moves = np.hsplit(lengths[is_good], 2)
    return Frame(dialect.program, tuple(names[place] for place in used), units[0], places, moves, int((~is_good).sum()))


def _matching(header: list[str], pattern: str) -> list[int]:
    names = (match[1] if (match := _UNIT.fullmatch(cell)) else cell for cell in header)
    return [place for place, name in enumerate(names) if re.fullmatch(pattern, name)]


def _unit(cell: str) -> str:
    unit = match[2].strip() if (match := _UNIT.fullmatch(cell)) else ""
    return PIXELS if unit.casefold() in ("px", "pix", "pixel", "pixels") else unit


def _factor(column: str, unit: str, wanted: str) -> float:
    if unit == wanted or not (unit and wanted):
        return 1.0
    if not {unit.casefold(), wanted.casefold()} <= METRES.keys():
        raise InputError(f"The column {column} is in {unit}, but the places are in {wanted}. Export both in one unit.")
    return length_factor(unit, wanted)
