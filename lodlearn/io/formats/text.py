"""Text files as people save them: encodings, delimiters, and the ways to spell a number."""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lodlearn.errors import InputError, require_choice
from lodlearn.limits import require_memory

Row = tuple[int, list[str]]
"""A line number and the cells on that line."""

_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "#nv", "null", "none", "-", "--", "–", "—"}
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,'’ \xa0\u202f]*([ed][-+−]?\d+)?|[-+]?inf(inity)?", re.IGNORECASE)
_MAYBE_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[-+−]?\d{1,3}([.,'’ \xa0\u202f])\d{3}(\1\d{3})*(?!\1)([.,]\d*)?")
_ONE_CELL = re.compile(r'"([^"]*)"[,;]*|([^",;]*)[,;]+')
# Full-width forms become ASCII, and byte-order marks vanish.
_PLAIN_CHARACTERS = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0xFEFF: None}
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Sheet:
    """The rows of a text file or a worksheet, with trimmed cells. Empty rows show as gaps in the line numbers."""

    rows: list[Row]
    comments: list[Row]
    delimiter: str


def read_lines(path: Path, encoding: str | None = None, first_bytes: int | None = None) -> list[str]:
    if first_bytes is None:
        require_memory(30 * path.stat().st_size, "Reading it as text", "Save it in a binary format such as .npz.")
    with path.open("rb") as stream:
        raw = stream.read(first_bytes)
    encoding = encoding or next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    if encoding is None and raw.count(0) > len(raw) / 4:
        encoding = "utf-16-be" if raw[::2].count(0) > raw[1::2].count(0) else "utf-16-le"
    try:
        # The end of an excerpt may cut a character in two.
        text = codecs.getincrementaldecoder(encoding or "utf-8")().decode(raw, final=len(raw) != first_bytes)
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise InputError(f"It is not text in the encoding {encoding} ({error}). Set `encoding`.") from error
        # Digits are the same in all legacy code pages; the choice only affects titles and labels.
        text = raw.decode("cp1252", errors="replace")
    lines = plain_characters(text).rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n").split("\n")
    return _out_of_first_column(lines)


def _out_of_first_column(lines: list[str]) -> list[str]:
    """A spreadsheet takes each line of a file with spaces for one cell, and saves it in quotes or before separators."""
    cells = []
    # The last line of an excerpt may be cut short.
    for number, line in enumerate(lines, 1):
        match = _ONE_CELL.fullmatch(line)
        if not match and line.strip() and not line.startswith(("#", "%")) and number < len(lines):
            return lines
        cells.append((match[1] or match[2] or "") if match else line)
    has_rows = any(count_numbers(cell.split()) > 2 and not _is_one_number(cell) for cell in cells)
    return cells if has_rows else lines


def plain_characters(text: str) -> str:
    return text if text.isascii() else text.translate(_PLAIN_CHARACTERS)


def read_sheet(path: Path, encoding: str | None = None, decimal: str | None = None) -> Sheet:
    return sheet_of_lines(read_lines(path, encoding), decimal)


def sheet_of_lines(text: list[str], decimal: str | None) -> Sheet:
    lines = [(number, line) for number, line in records(text) if line.strip()]
    if not lines:
        raise InputError("It is empty. Export the data again.")
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0][1], re.IGNORECASE)
    plain = [line for _, line in lines if not line.startswith(("#", "%"))]
    delimiter = declared[1] if declared else _delimiter(plain, decimal)
    return sheet_of(((number, split_cells(line, delimiter)) for number, line in lines[bool(declared) :]), delimiter)


def sheet_of(rows: Iterable[Row], delimiter: str) -> Sheet:
    sheet = Sheet([], [], delimiter)
    for row in rows:
        first = row[1][0] if row[1] else ""
        if first.startswith(("#", "%")) and not re.match(r"#[A-Z]+[/!?]|#NV$", first):
            sheet.comments.append(row)
        elif first or any(row[1]):
            sheet.rows.append(row)
    return sheet


def filled_width(cells: list[str]) -> int:
    """The number of cells up to the last that is not empty."""
    return next((len(cells) - place for place, cell in enumerate(reversed(cells)) if cell), 0)


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING


def count_numbers(cells: Sequence[str]) -> int:
    """The cells that hold a number, or a word for a missing one."""
    with suppress(ValueError):
        return len([float(cell.replace(",", ".")) for cell in cells if cell])
    return sum(is_number(cell) or (cell != "" and is_missing(cell)) for cell in cells)


def to_numbers(rows: list[Row], delimiter: str, decimal: str | None) -> np.ndarray:
    """A float array from rows of equal length, with NaN for missing values."""
    cells = [cell for _, row in rows for cell in row]
    lines = np.repeat([line for line, _ in rows], len(rows[0][1]))
    return numbers_of(cells, lines, delimiter, decimal).reshape(len(rows), -1)


def numbers_of(cells: list[str], lines: np.ndarray, delimiter: str, decimal: str | None) -> np.ndarray:
    """The number in each cell, which stands on the line of the same index."""
    joined = "\n".join(cells)
    if "_" not in joined and "," not in joined and decimal in (None, ".") and (plain := _plain(cells)) is not None:
        return plain
    decimal = decimal or decimal_mark(zip(lines, cells, strict=True), delimiter)
    require_choice("decimal", decimal, (".", ","))
    if decimal == "," and "_" not in joined and "." not in joined:
        plain = _plain([cell.replace(",", ".") for cell in cells])
        if plain is not None:
            return plain
    return np.array([_number(cell, decimal, line) for line, cell in zip(lines.tolist(), cells, strict=True)], float)


def _plain(cells: list[str]) -> np.ndarray | None:
    """The quick way, for cells that Python reads as they are."""
    try:
        return np.array([float(cell or "nan") for cell in cells], float)
    except ValueError:
        return None


def records(lines: list[str]) -> Iterator[tuple[int, str]]:
    """The numbered lines, joining two where a quoted cell holds a line break."""
    is_joined = False
    for index, line in enumerate(lines):
        if is_joined:
            is_joined = False
        elif line.count('"') % 2 and index + 1 < len(lines) and lines[index + 1].count('"') % 2:
            is_joined = True
            yield index + 1, f"{line} {lines[index + 1]}"
        else:
            yield index + 1, line


def split_cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = re.sub(r"[ \t]+", " ", line.strip())
    cells = (
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if '"' in line else line.split(delimiter)
    )
    return list(map(str.strip, cells))


def _delimiter(lines: list[str], decimal: str | None) -> str:
    """The delimiter that leaves the fewest cells that are not numbers; a comma last, as it may be a decimal mark."""
    sample = [line[:2000].rstrip() for line in lines[len(lines) // 2 :][:40]]

    def quality(delimiter: str) -> tuple[int, float]:
        rows = [split_cells(line, delimiter) for line in sample]
        split = [cells for cells in rows if len(cells) > 1]
        cells = [cell for row in split for cell in row]
        numeric = sum(is_missing(cell) or _is_one_number(cell) for cell in cells) / max(len(cells), 1)
        return 2 * len(split) >= len(rows) and numeric >= 0.4, numeric

    for delimiter in ("\t", ";", "|"):
        if quality(delimiter)[0]:
            return delimiter
    return " " if decimal == "," or quality(" ") > quality(",") else ","


def _is_one_number(cell: str) -> bool:
    plain = re.fullmatch(r"[-+−]?\d*[.,]?\d+\.?([ed][-+−]?\d+)?", cell, re.IGNORECASE)
    return bool(plain or _GROUPED.fullmatch(cell))


def decimal_mark(cells: Iterable[tuple[int, str]], delimiter: str) -> str:
    """A point if any number needs one, or else a comma if any does."""
    has_comma, doubtful = False, None
    for line, cell in cells:
        if "." not in cell and cell.count(",") <= has_comma:
            continue
        marks = [character for character in cell if character in ".,"]
        if not is_number(cell):
            continue
        if _MAYBE_THOUSANDS.fullmatch(cell):
            doubtful = doubtful if marks == ["."] else (line, cell)
        elif (marks[-1] == ".") != (len(marks) > 1 and len(set(marks)) == 1):
            return "."
        else:
            has_comma = True
    if doubtful is not None and delimiter != ";" and not has_comma:
        raise InputError(
            f"Line {doubtful[0]}: the comma in {doubtful[1]} may mark decimals or thousands. "
            "Set `decimal` to comma or point."
        )
    return "," if has_comma or doubtful is not None else "."


def _number(cell: str, decimal: str, line: int) -> float:
    if decimal == "." and "_" not in cell:
        try:
            return float(cell)
        except ValueError:
            pass
    if is_missing(cell):
        return np.nan
    grouped = _GROUPED.fullmatch(cell)
    plain = cell.replace(grouped[1], "") if grouped and grouped[1] != decimal else cell
    try:
        if not is_number(cell) or (decimal == "," and "." in plain):
            raise ValueError(cell)
        return float(plain.replace(decimal, ".").replace("−", "-").lower().replace("d", "e"))
    except ValueError:
        raise InputError(
            f"Line {line}: {cell[:40]!r} is not a number with the decimal mark {decimal!r}. "
            "Correct it, leave it empty if it is missing, or set `decimal`."
        ) from None
