"""Tables with the positions of four electrodes in each row, as Syscal, ABEM and Resecs instruments export them."""

import re
import warnings

import numpy as np

from lodlearn.errors import InputError
from lodlearn.io.formats.text import Row, is_number, split_cells, to_numbers
from lodlearn.io.surveys.table import SurveyTable, numbered_electrodes, unit_factor

_ELECTRODES = {"a": 0, "b": 1, "m": 2, "n": 3, "c1": 0, "c2": 1, "p1": 2, "p2": 3}
_ELECTRODE = "|".join(_ELECTRODES)
# Such as xA (m), and A(x) or C1(xm).
_POSITIONS = (
    re.compile(rf"(?P<axis>[xyz])_?(?P<electrode>{_ELECTRODE})(?:[(\[](?P<unit>\w+)[)\]])?"),
    re.compile(rf"(?P<electrode>{_ELECTRODE})[(\[_](?P<axis>[xyz])[)\]]?[(\[]?(?P<unit>[a-z]+)?[)\]]?"),
)
# For each column, its names with the unit that the instrument uses where it states none.
_VALUES = {
    "r": {"r": "", "res": "", "resistance": ""},
    "u": {"vp": "mV", "vmn": "mV", "u": "", "voltage": ""},
    "i": {"in": "mA", "iab": "mA", "i": "", "current": ""},
    "rhoa": dict.fromkeys(("rho", "rho-a", "rhoa", "app.r"), ""),
    "err": dict.fromkeys(("dev.rho", "dev.", "dev", "var"), "%"),
}
_SYSCAL = "a Syscal table"
# Instruments give a remote electrode a coordinate of nines.
_FAR = [10**digits - 1 for digits in range(3, 10)]


def find_electrode_header(lines: list[str]) -> tuple[int, str, list[str]] | None:
    """The index of the line that names the x of all four electrodes, its delimiter, and its names."""
    for index, line in enumerate(lines[:2000]):
        if re.search(r"spa\.4|x_?(n|p2)\b|(n|p2) ?[(\[_]x", line[:5000], re.IGNORECASE):
            for delimiter in "\t;|, ":
                names = split_cells(line.lstrip("#"), delimiter)
                names = re.findall(r"[^\s(\[]+(?: ?[(\[][^)\]]*[)\]])?", " ".join(names)) if delimiter == " " else names
                if {(electrode, 0) for electrode in range(4)} <= _position_columns(names).keys():
                    return index, delimiter, names
    return None


def read_electrode_table(lines: list[str], header: tuple[int, str, list[str]], decimal: str | None) -> SurveyTable:
    index, delimiter, names = header
    places, measured = _position_columns(names), _value_columns(names)
    rows = _body(lines, index, delimiter, names, [place for place, _ in (*places.values(), *measured.values())])
    used = [(line, [cells[place] for place, _ in (*places.values(), *measured.values())]) for line, cells in rows]
    values = to_numbers(used, ";" if delimiter != "," else delimiter, decimal)
    _refuse_total(values[:, : len(places)], rows[-1][0])
    table = iter(values.T)
    positions = np.zeros((len(rows), 4, 3))
    for electrode, axis in places:
        positions[:, electrode, axis] = next(table)
    positions = _with_infinity(positions, rows)
    for (electrode, axis), (_, unit) in places.items():
        positions[:, electrode, axis] *= unit_factor("xyz"[axis], unit, index + 1)
    columns = {name: unit_factor(name, unit, index + 1) * next(table) for name, (_, unit) in measured.items()}
    sensors, numbers = numbered_electrodes(positions)
    if "rhoa" in columns and not columns.keys() & {"r", "u"} and _kind(names) == _SYSCAL:
        warnings.warn(
            f"Without the voltages, the sign of Rho in {_SYSCAL} may be wrong. Export them too.", stacklevel=2
        )
    axes, lines_of_rows = "xyz" if sensors[:, 1].any() else "xz", np.array([line for line, _ in rows])
    note = f"Columns used: {', '.join(f'{names[place]} as {name}' for name, (place, _) in measured.items()) or 'none'}."
    return SurveyTable(
        _kind(names), sensors, axes, numbers, columns, lines_of_rows, index + 1 if measured else None, (note,)
    )


def _kind(names: list[str]) -> str:
    if any(name.casefold().startswith(("spa.", "vmn", "el-array")) for name in names):
        return _SYSCAL
    return "an ABEM table" if "measid" in map(str.casefold, names) else "a table of electrode positions"


def _position_columns(names: list[str]) -> dict[tuple[int, int], tuple[int, str]]:
    """By the numbers of the electrode and of the axis: the column and its unit."""
    found = {}
    for place, name in enumerate(names):
        plain = re.sub(r"\s", "", name).casefold()
        # Syscal counts through the electrodes for x, and then for y and z.
        if (spacing := re.fullmatch(r"spa\.(\d|1[0-2])(\(m\))?", plain)) and int(spacing[1]):
            axis, electrode = divmod(int(spacing[1]) - 1, 4)
            found[electrode, axis] = place, ""
        elif match := next(filter(None, (pattern.fullmatch(plain) for pattern in _POSITIONS)), None):
            found[_ELECTRODES[match["electrode"]], "xyz".index(match["axis"])] = place, match["unit"] or ""
    return found


def _value_columns(names: list[str]) -> dict[str, tuple[int, str]]:
    stated: dict[str, tuple[int, str]] = {}
    for place, name in enumerate(names):
        stem, _, unit = re.sub(r"[\s)\]]", "", name).replace("[", "(").partition("(")
        stated.setdefault(stem.casefold(), (place, unit))
    found = {}
    for name, spellings in _VALUES.items():
        if (spelling := next((stem for stem in spellings if stem in stated), None)) is not None:
            place, unit = stated[spelling]
            # Legacy code pages have no Ω, and leave a question mark.
            found[name] = place, re.sub(r"[?\ufffd]", "Ohm", unit) or spellings[spelling]
    return found


def _body(lines: list[str], header: int, delimiter: str, names: list[str], used: list[int]) -> list[Row]:
    """The rows of readings. A log may follow them, and the names may come again where exports were joined."""
    rows, stray, first = [], None, min(used)
    for number, line in enumerate(lines[header + 1 :], header + 2):
        cells = split_cells(line, delimiter)
        if delimiter == " ":
            cells = _with_words_joined(cells, first)
        count = sum(is_number(cells[place]) for place in used if place < len(cells))
        if 2 * count > len(used) and is_number(cells[first]):
            if _is_shifted(cells, len(names), used, delimiter):
                raise InputError(
                    f"Line {number} has {len(cells)} cells, but line {header + 1} names {len(names)} columns. "
                    "Export the table with tabs or semicolons, and write NaN for a missing value."
                )
            if stray is not None:
                raise InputError(f"Line {stray} stands among the readings, but is none. Complete it, or remove it.")
            rows.append((number, cells))
        elif count and rows and rows[-1][0] == number - 1:
            stray = number
    if not rows:
        raise InputError(f"No readings follow the names on line {header + 1}. Export them again.")
    if stray is not None:
        warnings.warn(f"Line {stray} is no complete reading, and is left out.", stacklevel=2)
    return rows


def _is_shifted(cells: list[str], width: int, used: list[int], delimiter: str) -> bool:
    """Whether the `used` columns may hold their neighbours' cells. Spaces may also part a text in a later column."""
    if delimiter != " ":
        return len(cells) <= max(used) or any(cells[width:])
    return len(cells) < width or (len(cells) > width and not all(map(is_number, cells[min(used) : max(used) + 1])))


def _with_words_joined(cells: list[str], first: int) -> list[str]:
    """The name of the array, in the column before the first position, may hold spaces."""
    start = next((place for place, cell in enumerate(cells) if is_number(cell)), 0)
    return [" ".join(cells[:start]), *cells[start:]] if first == 1 < start else cells


def _refuse_total(coordinates: np.ndarray, last_line: int) -> None:
    *others, last = np.nan_to_num(coordinates)
    is_sum = np.isclose(last, np.sum(others, axis=0), rtol=1e-4) & (np.count_nonzero(others, axis=0) > 2)
    if is_sum.sum() > 1:
        raise InputError(f"Line {last_line} holds the sums of the columns, and is no reading. Remove it.")


def _with_infinity(positions: np.ndarray, rows: list[Row]) -> np.ndarray:
    """NaN for the electrodes whose coordinates only say that they are far away."""
    sizes = np.abs(positions)
    is_marked = np.isin(sizes, _FAR) | (sizes > 1e15)
    reach = np.nanmax(np.where(is_marked, 0, sizes), axis=(0, 1), initial=0)
    is_remote = (is_marked & (sizes > 2 * reach)).any(axis=2)
    # Some leave the cells of B or N empty instead.
    is_remote[:, 1::2] |= np.isnan(positions[:, 1::2, 0])
    if (is_lacking := np.isnan(positions).any(axis=2) & ~is_remote).any():
        raise InputError(f"Line {rows[is_lacking.any(axis=1).argmax()][0]}: a coordinate is missing. Give it.")
    return np.where(is_remote[..., None], np.nan, positions)
