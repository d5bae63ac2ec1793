"""What a text file or a worksheet holds: an ESRI grid, a table of points, or pictures."""

import itertools
import math
import warnings
from dataclasses import replace

import numpy as np

from lodlearn.errors import InputError
from lodlearn.io.contents import Request, TextOptions
from lodlearn.io.formats.esri import find_esri_header, read_esri_text
from lodlearn.io.formats.text import Sheet, count_numbers
from lodlearn.io.tables.columns import Name, find_header
from lodlearn.io.tables.comsol import as_spreadsheet
from lodlearn.io.tables.gridding import Part, checked_points
from lodlearn.io.tables.labels import Labels
from lodlearn.io.tables.pictures import read_grids
from lodlearn.io.tables.points import Points, read_points

_AS_PICTURE = "set data.experiment_axis=none if it is a picture"


def read_sheet_part(sheet: Sheet, text: TextOptions, request: Request) -> Part:
    if (esri := find_esri_header(sheet)) is not None:
        return read_esri_text(sheet, esri, text)
    sheet = as_spreadsheet(sheet)
    if (header := find_header(sheet, request.names)) is not None:
        return checked_points(read_points(sheet, header, text.decimal, request))
    contents = read_grids(sheet, text, request)
    values = contents["u"].values
    if request.experiment_axis is not None or request.has_axes:
        return contents
    # gnuplot parts the lines of a grid of points by empty rows, as a camera does its frames.
    table, first = values.reshape(-1, values.shape[-1]), values if values.ndim == 2 else values[0]
    places = _coordinate_columns(table)
    if places == (0, 1) and table.shape[1] == 3:
        warnings.warn("The table has no header that is known, so its columns are taken as x, y and u.", stacklevel=2)
        lines = np.array([line for line, cells in sheet.rows if count_numbers(cells) > 1][-len(table) :])
        points = Points(
            {"x": table[:, 0], "y": table[:, 1]}, 0 * lines, {"u": table[:, 2:]}, lines, Labels(np.zeros(1, int))
        )
        return checked_points(replace(points, notes=("Its columns are taken as x, y and u.",)))
    remedy = (
        "Put a header such as experiment, x, y, u above it, or name its own columns with `variables.x`, "
        f"`variables.y` and `variables.u`; or {_AS_PICTURE}."
    )
    if places := places or _coordinate_columns(first):
        listed = " and ".join(str(place + 1) for place in places)
        raise InputError(f"Its columns {listed} are the coordinates of a table of points. {remedy}")
    rows, columns = first.shape
    if columns > 2 and rows >= max(12, 2 * columns) and _are_unrelated(*first.T[:2]):
        if _names_quantities(sheet):
            raise InputError(f"It looks like a table of points, but no column is called x. {remedy}")
        if columns <= 5 and rows >= 4 * columns:
            message = (
                f"A grid of {rows} rows and {columns} columns is read as a picture, but looks like a table of points."
            )
            warnings.warn(f"{message} {remedy}", stacklevel=2)
    return contents


def _coordinate_columns(values: np.ndarray) -> tuple[int, ...]:
    """Neighbouring columns whose values form a grid, each point once. A picture has none."""
    counts = [len(np.unique(column)) if np.isfinite(column).all() else 0 for column in values.T[:6]]
    varied = [place for place, count in enumerate(counts) if count > 1]
    for length, start in itertools.product((2, 3, 4), range(len(varied))):
        places = tuple(varied[start : start + length])
        sizes = [counts[place] for place in places]
        # A few rows of whole numbers could fill half of a grid by chance.
        fewest = max(9, 1.5 * max(sizes), (0.5 if len(values) >= 40 else 1) * math.prod(sizes))
        is_large = len(places) == length < values.shape[1] and len(values) >= fewest
        if is_large and len(np.unique(values[:, places], axis=0)) == len(values):
            return places
    return ()


def _are_unrelated(first: np.ndarray, second: np.ndarray) -> bool:
    """Neighbouring columns of a picture resemble each other, and the x and y of scattered points do not."""
    with np.errstate(all="ignore"):
        return bool(abs(np.corrcoef(first, second)[0, 1]) < 0.5)


def _names_quantities(sheet: Sheet) -> bool:
    """Whether a row of different words heads the columns, where those of a picture would be numbered."""
    for (_, above), (_, cells) in itertools.pairwise(sheet.rows[:200]):
        if count_numbers(cells) > 2:
            families = {Name.of(cell).family for cell in above}
            return len(above) == len(cells) and not count_numbers(above) and len(families) > 2 < max(map(len, families))
    return False
