"""A text file with one grid of numbers: rows run along the first axis."""

import warnings

import numpy as np

from lodlearn.errors import InputError
from lodlearn.io.formats.contents import TextOptions
from lodlearn.io.formats.text import Row, is_missing, is_number, to_numbers


def grid_from_rows(rows: list[Row], delimiter: str, options: TextOptions) -> np.ndarray:
    rows = _without_titles(rows)
    width = max(_filled_width(cells) for _, cells in rows)
    for line, cells in rows:
        if len(cells) < width:
            raise InputError(
                f"Line {line} has {len(cells)} cells, but the grid has {width} columns. "
                "Complete the row, with empty cells or NaN for missing values."
            )
    # A first column of labels, or of nothing, is not part of the grid.
    first = 0
    while not any(is_number(cells[first]) or cells[first].casefold() == "nan" for _, cells in rows):
        first += 1
    if all(len(cells) > width for _, cells in rows) or (first and not any(cells[0] for _, cells in rows)):
        warnings.warn("An empty column at the edge of a grid was left out. Write NaN to keep it.", stacklevel=2)
    rows = [(line, cells[first:width]) for line, cells in rows]
    return to_numbers(_without_numbering(rows, options.header), delimiter, options.decimal)


def _filled_width(cells: list[str]) -> int:
    return max(index for index, cell in enumerate(cells) if cell) + 1


def _without_titles(rows: list[Row]) -> list[Row]:
    """Drop the lines of text before and after the numbers. A row of numbers with one typo stays, to be reported."""
    counts = [sum(is_number(cell) or (cell != "" and is_missing(cell)) for cell in cells) for _, cells in rows]
    words = [sum(map(bool, cells)) - count for (_, cells), count in zip(rows, counts, strict=True)]
    data = [index for index, count in enumerate(counts) if count and (not words[index] or 2 * count > max(counts))]
    if not data or not any(is_number(cell) for _, cells in rows for cell in cells):
        raise InputError("It holds no grid of numbers, and no header with the columns experiment, x and u.")
    return rows[data[0] : data[-1] + 1]


def _without_numbering(rows: list[Row], header: bool | None) -> list[Row]:
    """Drop a first row that numbers the columns, and the first column too if it numbers the rows."""
    top, side = rows[0][1], [cells[0] for _, cells in rows[1:]]
    if header is not False and top[0] == "" and _counts_up(top[1:]) and _counts_up(side):
        return [(line, cells[1:]) for line, cells in rows[1:]]
    if header is None and _counts_up(top) and any(cell and not cell.isdigit() for cell in side):
        raise InputError(
            f"Line {rows[0][0]} counts {', '.join(top[:3])}, …, which may be column numbers or values. "
            "Set `header` to true to skip it, or to false to keep it."
        )
    return rows[1:] if header else rows


def _counts_up(cells: list[str]) -> bool:
    return len(cells) > 2 and any(cells == [str(first + step) for step in range(len(cells))] for first in (0, 1))
