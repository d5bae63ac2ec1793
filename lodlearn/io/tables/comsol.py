"""COMSOL's Grid and Sectionwise exports, rewritten as the table that its Spreadsheet export would be."""

import itertools
import math
import re
from bisect import bisect_left

from lodlearn.errors import InputError
from lodlearn.io.formats.text import Row, Sheet


def as_spreadsheet(sheet: Sheet) -> Sheet:
    """Any other sheet comes back as it is."""
    remarks = [(line, " ".join(cells).strip("% ")) for line, cells in sheet.comments if cells[0].startswith("%")]
    heads = [(line, text) for line, text in remarks if re.fullmatch(r"Grid|Coordinates|(Elements|Data)( \(.*)?", text)]
    if not heads or heads[0][1] not in ("Grid", "Coordinates") or not heads[-1][1].startswith("Data"):
        return sheet
    lines, following = [line for line, _ in sheet.rows], dict(remarks)
    bounds = [*(bisect_left(lines, line) for line, _ in heads), len(lines)]
    places, *sections = ([_cells(row, sheet) for row in sheet.rows[a:b]] for a, b in itertools.pairwise(bounds))
    is_grid = heads[0][1] == "Grid"
    count, dim = (
        (math.prod(map(len, places)), len(places)) if is_grid else (len(places), max(map(len, places), default=0))
    )
    names, columns = [], []
    for (line, text), rows in zip(heads[1:], sections, strict=True):
        if text.startswith("Data"):
            names.append(text[6:-1] or following.get(line + 1, "u"))
            columns.append([cell for row in rows for cell in row])
            if len(columns[-1]) != count or not 1 <= dim <= 3:
                raise InputError(
                    f"The data below line {line} have {len(columns[-1])} values for {count} points. "
                    "Export them again, in COMSOL's Spreadsheet format."
                )
    # In a grid, x runs fastest.
    points = [list(point[::-1]) for point in itertools.product(*places[::-1])] if is_grid else places
    first = heads[0][0]
    body = [(first + 1, [*point, *values]) for point, *values in zip(points, *columns, strict=True)]
    return Sheet([(first, [*"xyz"[:dim], *names]), *body], [row for row in sheet.comments if row[0] < first], "\t")


def _cells(row: Row, sheet: Sheet) -> list[str]:
    # Sections with one value per line hide the delimiter.
    return re.findall(r"[^\s,;]+", sheet.delimiter.join(row[1]))
