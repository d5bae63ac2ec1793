"""ESRI grids, as text or as .flt beside .hdr, and the text grids of GRASS."""

import re
from pathlib import Path

import numpy as np

from lodlearn.errors import InputError
from lodlearn.io.contents import Contents, Metadata, TextOptions, pictures
from lodlearn.io.formats.packing import calibrated, without_no_data
from lodlearn.io.formats.text import Sheet, is_missing, is_number, numbers_of, read_lines, to_numbers
from lodlearn.limits import require_array_size

_SYNONYMS = {"cols": "ncols", "rows": "nrows", "null": "nodata_value", "nodata": "nodata_value"}
_SYNONYMS |= {"xdim": "dx", "ydim": "dy", "ulxmap": "xllcenter", "ulymap": "yllcenter"}
_KEYS = {"ncols", "nrows", "cellsize", "dx", "dy", "nodata_value", "byteorder", "north", "south", "east", "west"}
_KEYS |= {"xllcorner", "yllcorner", "xllcenter", "yllcenter", "multiplier", "type"}

Header = dict[str, tuple[int, str]]


def find_esri_header(sheet: Sheet) -> Header | None:
    """The line and the value of each key, if the rows begin with such a header."""
    lines = [(line, sheet.delimiter.join(cells).rstrip(sheet.delimiter)) for line, cells in sheet.rows[:30]]
    header = _header(lines)
    # A camera's title may give the rows and columns too, but it does not place the picture.
    is_placed = header.keys() & {"cellsize", "dx", "xllcorner", "xllcenter", "north", "nodata_value"}
    return header if is_placed and header.keys() & {"ncols", "nrows"} else None


def read_esri_text(sheet: Sheet, header: Header, text: TextOptions) -> Contents:
    end, shape = max(line for line, _ in header.values()), _shape(header)
    rows = [(line, ["" if cell == "*" else cell for cell in cells]) for line, cells in sheet.rows if line > end]
    while rows and not any(is_number(cell) or (cell and is_missing(cell)) for cell in rows[-1][1]):
        rows.pop()
    # The format lets a row of the grid run over several lines.
    rows = [(line, row[: shape[1]] + list(filter(None, row[shape[1] :]))) for line, row in rows]
    cells = [cell for _, row in rows for cell in row]
    if len(cells) != shape[0] * shape[1]:
        raise InputError(
            f"Its header announces {shape[0]} rows of {shape[1]} values, but {len(cells)} values follow line {end}. "
            "Correct nrows and ncols, or complete the grid."
        )
    lines = np.repeat([line for line, _ in rows], [len(row) for _, row in rows])
    # The format has no thousands separators.
    return _contents(numbers_of(cells, lines, ";", text.decimal).reshape(shape), header)


def read_esri_binary(path: Path) -> Contents:
    companion = path.with_suffix(".HDR" if path.suffix.isupper() else ".hdr")
    if not companion.is_file():
        raise InputError(f"Its header {companion.name} is not beside it. Copy that too.")
    header = _header(list(enumerate(read_lines(companion), 1)))
    shape, order = _shape(header), ">" if header.get("byteorder", (0, ""))[1].upper().startswith("M") else "<"
    if path.stat().st_size != 4 * shape[0] * shape[1]:
        raise InputError(f"It does not hold the {shape[0]} × {shape[1]} values of {companion.name}. Copy it again.")
    return _contents(np.fromfile(path, f"{order}f4").reshape(shape), header)


def _header(lines: list[tuple[int, str]]) -> Header:
    header = {}
    for line, content in lines:
        match = re.fullmatch(r"\s*([a-z_]+)[\s:=,;|]+(\S.*?)\s*", content, re.IGNORECASE)
        if match and (key := _SYNONYMS.get(match[1].lower(), match[1].lower())) in _KEYS:
            header[key] = line, match[2]
    return header


def _number(header: Header, key: str, default: float | None = None) -> float:
    if key not in header and default is not None:
        return default
    if key not in header:
        raise InputError(f"Its header has no {key}. Add that line.")
    line, word = header[key]
    return float(to_numbers([(line, ["" if word == "*" else word])], ";", None)[0, 0])


def _shape(header: Header) -> tuple[int, int]:
    rows, columns = _number(header, "nrows"), _number(header, "ncols")
    if not all(count >= 1 and count.is_integer() for count in (rows, columns)):
        raise InputError(f"nrows and ncols are {rows:g} and {columns:g}. Correct them to whole numbers above 0.")
    require_array_size("The grid", (int(rows), int(columns)))
    return int(rows), int(columns)


def _contents(values: np.ndarray, header: Header) -> Contents:
    corner: tuple[float, ...]
    if "north" in header:
        north, south, east, west = (_number(header, key) for key in ("north", "south", "east", "west"))
        spacing, corner = np.array([north - south, east - west]) / values.shape, (west, south)
    else:
        spacing = np.array([_number(header, key if key in header else "cellsize") for key in ("dy", "dx")])
        corner = tuple(
            _number(header, f"{axis}llcenter") - step / 2
            if f"{axis}llcenter" in header
            else _number(header, f"{axis}llcorner", 0.0)
            for axis, step in zip("xy", spacing[::-1], strict=True)
        )
    if not (np.isfinite(spacing) & (spacing > 0)).all():
        raise InputError(f"Its header gives the cell size {spacing[1]:g} × {spacing[0]:g}. Correct it to above 0.")
    no_data = _number(header, "nodata_value", np.nan if "north" in header else -9999.0)
    values, calibration = calibrated(without_no_data(values, [no_data]), [0, _number(header, "multiplier", 1.0)])
    about = Metadata(is_tagged=True, corner=corner, no_data=f"{no_data:g}", calibration=calibration)
    steps = {"row": spacing[0], "column": spacing[1]}
    return Contents.of("an ESRI grid", {"u": pictures(values, about, steps=steps)})
