"""The two tables of a file in the unified data format of pyGIMLi and BERT, as text.

4              a count,
# x z          the names of the columns,
0 0 ...        and one row per sensor;
1              then the same for the readings.
# a b m n r
1 4 2 3 0.2    Further sections may follow, such as the heights of the ground under `# x h`.
"""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lodlearn.errors import InputError
from lodlearn.io.formats.text import Row, is_missing, is_number, records, split_cells
from lodlearn.io.surveys.table import UNITS
from lodlearn.limits import MAX_READINGS, MAX_SENSORS

NumberedLines = list[tuple[int, str]]

_ALIASES = {"c1": "a", "c2": "b", "p1": "m", "p2": "n", "ra": "rhoa", "rho_a": "rhoa", "error": "err"}
# These mean a column of the readings only where its usual name is not there as well.
_SECOND_NAMES = {"rho": "r", "z": "r", "v": "u", "std": "err"}
# What the columns are where no line names them, by their number.
_USUAL_SENSORS, _USUAL_READINGS = (
    {1: "x", 2: "x z", 3: "x y z"},
    {4: "a b m n", 5: "a b m n rhoa", 6: "a b m n rhoa err"},
)
_NAME = re.compile(r"([^\s,;|\"#/(\[]+)(?:/([^\s,;|\"]+)|\s*[(\[]([^)\]]*)[)\]])?")
_COUNT = re.compile(
    r"[\s\"]*\+?(\d{1,3}(?:[.,'’\xa0\u202f]\d{3})+|\d{1,18})(?:[.,]0{1,2})?(?:[\s,;|\"]*$|[\s,;|\"]+[^\W\d]{4})"
)
_COORDINATES = ({"x", "z"}, {"x", "y"}, {"x", "y", "z"})
_BLANK = ' \t\xa0\u3000,;|"'


@dataclass(frozen=True)
class Table:
    """Rows of cells under the names on line `line`, in lower case, each with its unit or ""."""

    line: int
    units: dict[str, str]
    rows: list[Row]

    def cells(self, name: str) -> list[Row]:
        place = list(self.units).index(name)
        return [(line, [cells[place]]) for line, cells in self.rows]


def looks_like_survey(lines: list[str]) -> bool:
    """Whether a count stands above the column names of sensors or of readings, or above each of two tables."""
    start = lines[: 2 * MAX_SENSORS + 200]
    if _unnamed_tables([(number, line) for number, line in enumerate(start) if _content(line)]):
        return True
    count_above = False
    for line in start:
        if count_above and (_names_readings(line) or {name for name, _ in _names(line)} in _COORDINATES):
            return True
        if _content(line):
            count_above = _count(line) is not None
    return False


def read_tables(lines: list[str]) -> tuple[Table, Table, Table | None, int | None]:
    """The sensors, the readings, any heights of the ground, and the first further line with more than a closing 0."""
    numbered = _with_usual_names([(number, line) for number, line in records(lines) if line.strip(_BLANK)])
    second = next((index for index, (_, line) in enumerate(numbered) if _names_readings(line)), None)
    if second is None:
        raise InputError("No line names the columns of the readings. Put `# a b m n r` above them, below their count.")
    # A comment can begin with x or z too, so the line with the fewest other words wins.
    shares = {index: share for index in reversed(range(second)) if (share := _share_of_axes(numbered[index][1]))}
    first = max(shares, key=shares.__getitem__, default=None)
    if first is None:
        raise InputError("No line names the columns of the sensors. Put `# x z` or `# x y z` below their count.")
    above, between, below = (
        [(number, line) for number, line in part if _content(line)]
        for part in (numbered[:first], numbered[first + 1 : second], numbered[second + 1 :])
    )
    end = next((index for index, (_, line) in enumerate(below) if _ends_table(line)), len(below))
    again = next((number for number, line in numbered[second + 1 :] if _names_readings(line)), None)
    if again is not None:
        raise InputError(f"Line {again} begins a second table of readings. Join the two, or give each its own file.")
    # Without its count, the last sensor would be taken for it.
    split = len(between) - bool(between and _count(between[-1][1]) is not None)
    sensors = _table("sensors", MAX_SENSORS, above[-1:], numbered[first], between[:split])
    readings = _table("readings", MAX_READINGS, between[split:], numbered[second], below[:end])
    units = {_second_name(name, unit, readings.units): unit for name, unit in readings.units.items()}
    ground, rest = None, below[end:]
    header = next((row for row in numbered[second:] if rest and row[0] > rest[0][0]), (0, ""))
    if [name for name, _ in _names(header[1])][:2] == ["x", "h"] and (count := _count(rest[0][1])):
        body = [row for row in rest[1:] if row[0] > header[0]]
        names = " ".join(f"{name}/{unit}" if unit else name for name, unit in list(_names(header[1]))[:2])
        ground, rest = _table("heights", MAX_READINGS, rest[:1], (header[0], names), body[:count]), body[count:]
    trailing = next((number for number, line in rest if _count(line) != 0), None)
    return sensors, replace(readings, units=units), ground, trailing


def write_tables(path: Path, sensors: dict[str, np.ndarray], readings: dict[str, np.ndarray]) -> None:
    with path.open("w", encoding="utf-8") as stream:
        for columns in (sensors, readings):
            rows = list(zip(*(column.tolist() for column in columns.values()), strict=True))
            stream.write(f"{len(rows)}\n#" + "\t".join(columns) + "\n")
            stream.writelines("\t".join(map(repr, row)) + "\n" for row in rows)
        # The count of an empty section of further points of the ground.
        stream.write("0\n")


def _second_name(name: str, unit: str, names: Collection[str]) -> str:
    usual = _SECOND_NAMES.get(name, name)
    usual = "rhoa" if name == "rho" and unit.casefold() in UNITS["rhoa"] else usual
    usual = "err_ohm" if usual == "err" and unit.casefold() in UNITS["err_ohm"] else usual
    return name if usual in names else usual


def _with_usual_names(numbered: NumberedLines) -> NumberedLines:
    """The format lets a file leave out the names of its columns."""
    numbered = list(numbered)
    rows = _unnamed_tables([row for row in numbered if _content(row[1])]) or ()
    for row, usual in zip(rows, (_USUAL_SENSORS, _USUAL_READINGS), strict=False):
        # A line between the count and the first row may name the columns in other words.
        if _content(numbered[numbered.index(row) - 1][1]) and _width(row[1]) in usual:
            numbered.insert(numbered.index(row), (row[0], f"# {usual[_width(row[1])]}"))
    return numbered


def _unnamed_tables(content: NumberedLines) -> tuple[tuple[int, str], tuple[int, str]] | None:
    """The first row of each table, if a count of sensors and that many rows are followed by a count of readings."""
    for start, (_, line) in enumerate(content[:10]):
        count = _count(line) or 0
        if count > 1 and start + count + 2 < len(content) and _count(content[start + count + 1][1]):
            sensor, reading = content[start + 1], content[start + count + 2]
            numbers = re.split(r'[\s,;|"]+', _content(reading[1]))[:4]
            has_sensors = len(numbers) == 4 and all(word.isdigit() and int(word) <= count for word in numbers)
            if (
                has_sensors
                and _width(sensor[1]) in _USUAL_SENSORS
                and _width(sensor[1]) == _width(content[start + count][1])
            ):
                return sensor, reading
    return None


def _width(line: str) -> int:
    """The number of cells in a row of numbers, or 0 for any other. A comma parts them only if nothing else does."""
    for delimiter in (r"\s*[;|]\s*", r",?\s+", ","):
        if len(cells := re.split(delimiter, _content(line).replace('"', ""))) > 1:
            break
    return len(cells) * all(is_number(cell) or is_missing(cell) for cell in cells)


def _table(kind: str, limit: int, above: NumberedLines, header: tuple[int, str], body: NumberedLines) -> Table:
    count = _count(above[0][1]) if above else None
    if count is None:
        raise InputError(f"The names on line {header[0]} have no count above them. Put the number of {kind} there.")
    if max(count, len(body)) > limit:
        raise InputError(
            f"Line {above[0][0]}: {max(count, len(body)):,} {kind} are past the limit of {limit:,}. "
            "Correct the count, or split the survey."
        )
    if count != len(body) or not count:
        raise InputError(
            f"Line {above[0][0]} counts {count} {kind}, but their table has {len(body)} rows"
            f"{f', up to line {body[-1][0]}' if body else ''}. Correct the count, or complete the table."
        )
    names = list(_names(header[1]))
    if len(dict(names)) < len(names):
        raise InputError(f"Line {header[0]} names a column twice. Remove one of the two.")
    return Table(header[0], dict(names), [(number, _row(number, line, len(names), header[0])) for number, line in body])


def _row(number: int, line: str, width: int, header: int) -> list[str]:
    """The cells under the first delimiter that gives the right number; a comma last, as it may mark decimals."""
    text, found = line.partition("#")[0] if "#N/A" not in line.upper() else line, 1
    for delimiter in (";", "|", " ", "\t", ","):
        cells = split_cells(text.replace("\xa0", " ") if delimiter == " " else text, delimiter)
        while len(cells) > width and not cells[-1]:
            cells.pop()
        if len(cells) == width and not any(cell.endswith(",") for cell in cells):
            return cells
        found = max(found, len(cells)) if delimiter != "," or found == 1 else found
    raise InputError(
        f"Line {number} has {found} cells, but line {header} names {width} columns. Write NaN for a missing value."
    )


def _content(line: str) -> str:
    return line.partition("#")[0].strip(_BLANK)


def _count(line: str) -> int | None:
    match = _COUNT.match(line.partition("#")[0])
    return None if match is None else int(re.sub(r"\D", "", match[1]))


def _ends_table(line: str) -> bool:
    """Whether this is the count of a further section, or a closing remark."""
    words = re.split(r'[\s,;|"]+', _content(line))
    return _count(line) is not None or not any(is_number(word) or is_missing(word) for word in words[:2])


def _names(line: str) -> Iterator[tuple[str, str]]:
    for name, after_slash, in_brackets in _NAME.findall(line.lstrip(_BLANK + "#").partition("#")[0]):
        yield _ALIASES.get(name.casefold(), name.casefold()), after_slash or in_brackets


def _names_readings(line: str) -> bool:
    if line[:1].isdigit():
        return False
    names = [name for name, _ in _names(line)]
    return set("abmn") <= set(names) and (set(names[:4]) == set("abmn") or not any(len(name) > 6 for name in names))


def _share_of_axes(line: str) -> float:
    """The share of x, y and z among the words, if this line could name the columns of the sensors; else 0."""
    names = [] if line[:1].isdigit() else [name for name, _ in _names(line)]
    if not set(names[:2]) & set("xyz") or any(map(is_number, names)):
        return 0.0
    return len(set(names) & set("xyz")) / len(names)
