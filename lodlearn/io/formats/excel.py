"""Workbooks, whose sheets are read like text files."""

import re
import warnings
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lodlearn.errors import InputError
from lodlearn.io.contents import optional_module
from lodlearn.io.formats.text import Sheet, decimal_mark, filled_width, plain_characters, sheet_of
from lodlearn.limits import require_memory

Cells = list[tuple[int, list[Any]]]
_FORMULA = object()


@dataclass(frozen=True)
class Worksheet:
    """`uncomputed` is the first row with a formula whose result the file does not hold."""

    sheet: Sheet
    decimal: str
    uncomputed: int | None


def read_workbook(path: Path, decimal: str | None) -> tuple[dict[str, Worksheet], list[str]]:
    """The visible sheets in the workbook's order, and the names of the hidden ones."""
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
        require_memory(10 * size, "Reading the workbook", "Save it in a binary format such as .npz.")
        # openpyxl reports this flag as set even where the file does not have it.
        books = [archive.read(name) for name in archive.namelist() if name.endswith("/workbook.xml")]
        asks_to_compute = any(re.search(rb"fullCalcOnLoad=.(1|true)", book) for book in books)
    sheets, hidden = _cells(path, computed=False)
    formulas = [
        (name, index, place)
        for name, rows in sheets.items()
        for index, (_, row) in enumerate(rows)
        for place, cell in enumerate(row)
        if cell is _FORMULA
    ]
    if formulas:
        sheets, _ = _cells(path, computed=True)
    # Programs that cannot compute a formula store 0 for it, or nothing, and leave the work to the next reader.
    are_placeholders = asks_to_compute and not any(sheets[name][index][1][place] for name, index, place in formulas)
    uncomputed: dict[str, int] = {}
    for name, index, place in formulas:
        line, row = sheets[name][index]
        if are_placeholders or row[place] is None:
            uncomputed.setdefault(name, line)
            row[place] = 0
    return {name: Worksheet(*_as_text(rows, decimal), uncomputed.get(name)) for name, rows in sheets.items()}, hidden


def _cells(path: Path, computed: bool) -> tuple[dict[str, Cells], list[str]]:
    openpyxl, sheets, hidden, count = optional_module("openpyxl", "Excel files"), {}, [], 0
    with warnings.catch_warnings(), path.open("rb") as stream:
        # Its warnings are about styles and extensions.
        warnings.filterwarnings("ignore", module="openpyxl")
        for sheet in openpyxl.load_workbook(stream, read_only=True, data_only=computed).worksheets:
            if sheet.sheet_state != "visible":
                hidden.append(sheet.title)
                continue
            # Some programs state a wrong size.
            sheet.reset_dimensions()
            rows: Cells = []
            for number, row in enumerate(sheet.iter_rows(), 1):
                count += len(row)
                if count > 5e7:
                    raise InputError(
                        "Its sheets span more than 50 million cells. Remove stray cells, or save it as .npz."
                    )
                if row:
                    rows.append((number, [_value(cell) for cell in row]))
            sheets[sheet.title] = rows
    return sheets, hidden


def _value(cell: Any) -> Any:
    if cell.data_type == "f":
        return _FORMULA
    # A formula whose result is "" has the type of a string.
    return "" if cell.value is None and cell.data_type in ("s", "str") else cell.value


def _as_text(rows: Cells, decimal: str | None) -> tuple[Sheet, str]:
    """Numbers are spelled with the decimal mark of the cells that hold numbers as text."""
    typed = ((line, plain_characters(cell).strip()) for line, row in rows for cell in row if isinstance(cell, str))
    mark = decimal or decimal_mark(typed, "\t")

    def spelled(cell: Any) -> str:
        if isinstance(cell, int | float):
            return str(int(cell)) if abs(cell) < 1e15 and cell == int(cell) else repr(cell).replace(".", mark)
        return "" if cell is None else " ".join(plain_characters(str(cell)).split())

    filled = [(line, cells) for line, row in rows if any(cells := [spelled(cell) for cell in row])]
    first = min((next(place for place, cell in enumerate(cells) if cell) for _, cells in filled), default=0)
    width = max((filled_width(cells) for _, cells in filled), default=0)
    require_memory(10.0 * len(filled) * width, "Reading the workbook", "Remove stray cells far to the right.")
    return sheet_of(((line, (cells + [""] * width)[first:width]) for line, cells in filled), "\t"), mark
