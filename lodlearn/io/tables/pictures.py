"""Text with a grid of numbers, or with one for each frame: rows run along the first axis."""

import re
import warnings

import numpy as np

from lodlearn.errors import InputError
from lodlearn.io.contents import Contents, Metadata, Request, TextOptions, pictures
from lodlearn.io.formats.text import Row, Sheet, count_numbers, filled_width, is_number, to_numbers
from lodlearn.io.tables.picture_frames import starts_by_gaps, starts_by_labels, starts_by_titles

_LABEL_NAMES = {"frame", "experiment", "run", "shot", "row", "index"}
_CORNER = re.compile(r"[xy](\s*[/\\]\s*[xy])?", re.IGNORECASE)
_DESCRIBES_GRID = re.compile(r"no.?data|missing.?value|(cell|pixel).?(size|pitch)|scale.?factor|offset", re.IGNORECASE)


def read_grids(sheet: Sheet, text: TextOptions, request: Request) -> Contents:
    rows, titles = _without_titles(sheet.rows)
    width = max(filled_width(cells) for _, cells in rows)
    for line, cells in rows:
        if len(cells) < width:
            raise InputError(
                f"Line {line} has {len(cells)} cells, but the grid has {width} columns. "
                "Complete the row, with empty cells or NaN for missing values."
            )
    if _has_coordinates(rows, width, request):
        return _with_coordinates([(line, cells[:width]) for line, cells in rows], sheet.delimiter, text)
    above = [row for row in titles if row[0] < rows[0][0]]
    first = _label_columns(rows, above[-1][1] if above else [], width)
    if first and re.fullmatch(r"(?i)(grand )?total|sum|mean|average", rows[-1][1][0]):
        raise InputError(f"Line {rows[-1][0]} is labelled {rows[-1][1][0]!r}, so it is no row of the grid. Remove it.")
    if all(len(cells) > width for _, cells in rows) or (first and not any(cells[0] for _, cells in rows)):
        warnings.warn("An empty column at the edge of a grid was left out. Write NaN to keep it.", stacklevel=2)
    doubts = [
        f"Line {line} is skipped, though it seems to describe the grid: {' '.join(cells).strip()[:60]!r}."
        for line, cells in (above + sheet.comments)[:100]
        if _DESCRIBES_GRID.search(" ".join(cells))
    ][:1]

    starts = starts_by_titles(rows, titles, sheet.comments)
    for column in range(first):
        starts = starts if len(starts) > 1 else starts_by_labels([cells[column] for _, cells in rows], rows)
    if len(starts) == 1 and _counts_up(rows[0][1][1:width]) and not rows[0][1][0]:
        starts = starts_by_labels(["numbers" * (cells == rows[0][1]) for _, cells in rows], rows)
    if len(starts) == 1 and request.experiment_axis is None:
        starts = starts_by_gaps(rows)
        if len(starts) == 2:
            doubts.append(
                f"The two equal blocks that meet at line {rows[starts[1]][0]} are read as one picture. "
                "If they are frames, put a label such as Frame 1 above each."
            )
            starts = [0]
    rows, height = [(line, cells[first:width]) for line, cells in rows], len(rows) // len(starts)
    frames = [_without_numbering(rows[start : start + height], text.header) for start in starts]
    if not frames[0] or len({(len(frame), len(frame[0][1])) for frame in frames}) > 1:
        raise InputError("Without their headers, its frames are empty or differ in size. Check `header`.")
    values = to_numbers([row for frame in frames for row in frame], sheet.delimiter, text.decimal)
    skipped = len(titles) + len(sheet.comments)
    notes = [f"Lines of text skipped: {skipped}. Columns of labels: {first}."] * bool(skipped or first)
    if text.header is None and _counts_up(frames[0][0][1], 6) and not _counts_up(frames[0][-1][1]):
        doubts.append(f"Line {rows[0][0]} counts the columns, and is read as values. Set `header` to say if it is.")
    if len(frames) == 1:
        return Contents.of("a picture in text", {"u": pictures(values, Metadata(doubts=tuple(doubts)))}, notes=notes)
    film = pictures(values.reshape(len(frames), -1, values.shape[1]), Metadata(doubts=tuple(doubts)))
    return Contents.of(f"{len(frames)} frames in text", {"u": film}, notes=notes)


def _has_coordinates(rows: list[Row], width: int, request: Request) -> bool:
    """Whether the first row and column are those of a pivot table. An empty corner may be outside the sample."""
    corner, top, side = rows[0][1][0], rows[0][1][1:width], [cells[0] for _, cells in rows[1:]]
    if not (_CORNER.fullmatch(corner) or not (corner or request.has_setup or (_counts_up(top) and _counts_up(side)))):
        return False
    try:
        steps = [np.diff([float(cell.replace(",", ".")) for cell in cells]) for cells in (top, side)]
    except ValueError:
        return False
    return all(len(step) and ((step > 0).all() or (step < 0).all()) for step in steps)


def _with_coordinates(rows: list[Row], delimiter: str, text: TextOptions) -> Contents:
    (line, (corner, *top)), *below = rows
    if corner.casefold() == "x":
        raise InputError(
            f"The numbers on line {line} may be y or may count experiments. Write x/y in the corner for the first, "
            "or name the columns u1, u2, … for the second."
        )
    table = to_numbers([(line, ["", *top]), *below], delimiter, text.decimal)
    table = table.T if corner.casefold().startswith("y") else table
    x, y = np.argsort(table[1:, 0]) + 1, np.argsort(table[0, 1:]) + 1
    picture = pictures(table[np.ix_(x, y)], places={"row": table[x, 0], "column": table[0, y]})
    return Contents.of("a picture in text, with coordinates along its edges", {"u": picture})


def _without_titles(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """The rows of numbers, and the lines of text. A row of numbers with one typo stays, to be reported."""
    counts = [count_numbers(cells) for _, cells in rows]
    if not any(is_number(cell) for _, cells in rows for cell in cells):
        raise InputError("It holds no grid of numbers, and no table with a header such as x, y, u. Export it again.")
    most = max(counts)
    is_data = [
        count > 0 and (count == sum(map(bool, cells)) or 2 * count > most)
        for (_, cells), count in zip(rows, counts, strict=True)
    ]
    # A number alone on its line, at regular intervals from the first line on, counts the frames.
    data = [index for index, flag in enumerate(is_data) if flag]
    lone = [index for index in data if filled_width(rows[index][1]) == 1]
    if most > 2 and len(lone) > 1 and lone == data[:: max(3, len(data) // len(lone))]:
        for index in lone:
            is_data[index] = False
    pairs = list(zip(rows, is_data, strict=True))
    return [row for row, flag in pairs if flag], [row for row, flag in pairs if not flag]


def _label_columns(rows: list[Row], names: list[str], width: int) -> int:
    """The number of leading columns that hold labels, or nothing."""

    def holds_labels(place: int) -> bool:
        column = [cells[place] for _, cells in rows]
        if not any(is_number(cell) or cell.casefold() == "nan" for cell in column):
            return True
        is_header = width > 2 and len(names) >= width and all(names[place + 1 : width]) and not any(names[width:])
        name = names[place].casefold() if is_header else None
        if (name in _LABEL_NAMES and all(map(str.isdigit, column))) or (name == "" and _counts_up(column)):
            return True
        filled = [index for index, cell in enumerate(column) if cell]
        period = max(3, len(rows) // len(filled))
        return filled == list(range(0, len(rows), period)) and _counts_up([column[index] for index in filled], 2)

    return next((place for place in range(width) if not holds_labels(place)), width - 1)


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


def _counts_up(cells: list[str], fewest: int = 3) -> bool:
    if len(cells) < fewest or cells[0] not in ("0", "1"):
        return False
    return all(cell == str(number) for number, cell in enumerate(cells, int(cells[0])))
