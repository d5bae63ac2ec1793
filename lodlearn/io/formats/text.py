"""Text files as people save them: encodings, delimiters, and the ways to spell a number."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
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
# Full-width forms become ASCII, and byte-order marks vanish.
_PLAIN_CHARACTERS = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0xFEFF: None}
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_lines(path: Path, encoding: str | None = None) -> list[str]:
    require_memory(30 * path.stat().st_size, "Reading it as text", "Save it in a binary format such as .npz.")
    raw = path.read_bytes()
    encoding = encoding or next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    if encoding is None and raw.count(0) > len(raw) / 4:
        encoding = "utf-16-be" if raw[::2].count(0) > raw[1::2].count(0) else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding is not None:
            raise InputError(f"It is not text in the encoding {encoding} ({error}). Set `encoding`.") from error
        # Digits are the same in all legacy code pages; the choice only affects titles and labels.
        text = raw.decode("cp1252", errors="replace")
    return re.split(r"\r\n|\r|\n", text.translate(_PLAIN_CHARACTERS).rstrip("\x1a\0"))


def read_rows(path: Path, encoding: str | None = None, decimal: str | None = None) -> tuple[list[Row], str]:
    """The rows that are neither empty nor comments, with trimmed cells, and the delimiter."""
    lines = [(number, line) for number, line in records(read_lines(path, encoding)) if line.strip()]
    if not lines:
        raise InputError("It is empty.")
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0][1], re.IGNORECASE)
    delimiter = declared[1] if declared else _delimiter([line for _, line in lines], decimal)
    rows = [(number, split_cells(line, delimiter)) for number, line in lines[bool(declared) :]]
    return [(number, cells) for number, cells in rows if any(cells) and not is_comment(cells)], delimiter


def is_comment(cells: list[str]) -> bool:
    # numpy.savetxt writes its header as a comment, so the caller still has to see that one.
    is_header = any("experiment" in cell.casefold() for cell in cells)
    return cells[0].startswith(("#", "%")) and not re.match(r"#[A-Z]+[/!?]|#NV$", cells[0]) and not is_header


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING


def to_numbers(rows: list[Row], delimiter: str, decimal: str | None) -> np.ndarray:
    """A float array from rows of equal length, with NaN for missing values."""
    if decimal is None:
        decimal = decimal_mark(((line, cell) for line, cells in rows for cell in cells), delimiter)
    require_choice("decimal", decimal, (".", ","))
    return np.array([[_number(cell, decimal, line) for cell in cells] for line, cells in rows], float)


def records(lines: list[str]) -> Iterator[tuple[int, str]]:
    """The numbered lines, joining two where a quoted cell holds a line break."""
    index = 0
    while index < len(lines):
        pair = lines[index : index + 2]
        length = 2 if all(line.count('"') % 2 for line in pair) else 1
        yield index + 1, " ".join(pair[:length])
        index += length


def split_cells(line: str, delimiter: str) -> list[str]:
    line = re.sub(r"[ \t]+", " ", line.strip()) if delimiter == " " else line
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def _delimiter(lines: list[str], decimal: str | None) -> str:
    """The delimiter that leaves the fewest cells that are not numbers; a comma last, as it may be a decimal mark."""
    sample = [line[:2000] for line in lines[len(lines) // 2 :][:40]]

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
    evidence: Counter[str] = Counter()
    doubtful = None
    for line, cell in cells:
        marks = [character for character in cell if character in ".,"] if "," in cell or "." not in evidence else []
        if not marks or not is_number(cell):
            continue
        if _MAYBE_THOUSANDS.fullmatch(cell):
            doubtful = doubtful if marks == ["."] else (line, cell)
        else:
            repeated = len(marks) > 1 and len(set(marks)) == 1
            evidence[{".": ",", ",": "."}[marks[0]] if repeated else marks[-1]] += 1
    if evidence:
        return "." if "." in evidence else ","
    if doubtful is not None and delimiter != ";":
        raise InputError(
            f"Line {doubtful[0]}: the comma in {doubtful[1]} may mark decimals or thousands. "
            "Set `decimal` to comma or point."
        )
    return "." if doubtful is None else ","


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
