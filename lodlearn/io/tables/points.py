"""Tables with one row per point: long ones with a column that names the experiment, and wide ones."""

import itertools
import re
import warnings
from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from lodlearn.data.measurements import Measurements
from lodlearn.errors import InputError
from lodlearn.io.complex_numbers import PARTS, Pair, from_parts
from lodlearn.io.contents import Request
from lodlearn.io.formats.text import Row, Sheet, is_number, numbers_of
from lodlearn.io.listing import listing
from lodlearn.io.tables.columns import COMPLEX, Columns, assign_columns
from lodlearn.io.tables.labels import Labels, experiment_numbers, grouped
from lodlearn.io.tables.lattice import numbered_places
from lodlearn.io.units import in_hertz


@dataclass(frozen=True)
class Points:
    """The n rows of a table.

    Attributes:
        coordinates: (n,) values for each of x, y, z that the table has.
        groups: (n,) numbers from 0 of the experiments, or with c columns of values, of groups of c experiments.
        fields: (n, c) values of u, and perhaps of f and u_std.
        labels: what tells the groups apart.
        units: of the coordinates and of u, where the table says.
        plane: the coordinates that are constant, in words, once they are taken out.
        keeps_origin: false for the columns experiment, x and u, whose even grids count from their first node.
    """

    coordinates: dict[str, np.ndarray]
    groups: np.ndarray
    fields: dict[str, np.ndarray]
    lines: np.ndarray
    labels: Labels
    units: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    keeps_origin: bool = True
    kind: str = "a table of points"
    plane: str = ""


def read_points(sheet: Sheet, header: Row, decimal: str | None, request: Request) -> Points:
    rows = sheet.rows[bisect_left(sheet.rows, header[0] + 1, key=lambda row: row[0]) :]
    if not any(is_number(cell) for _, row in rows for cell in row):
        raise InputError("The table has a header but no values. Export it again.")
    columns = assign_columns(header, rows, request)
    rows, remarks = _body(rows, header, columns, sheet.delimiter)
    lines = np.array([line for line, _ in rows])
    places = list(itertools.chain(columns.axes.values(), *columns.fields.values(), columns.valid, columns.frequency))
    cells = [row[place] for _, row in rows for place in places]
    table = _numbers(cells, np.repeat(lines, len(places)), sheet.delimiter, decimal).reshape(len(rows), -1)

    def numbers(chosen: list[int]) -> np.ndarray:
        values = table[:, [places.index(place) for place in chosen]]
        return values if np.iscomplexobj(values) and values.imag.any() else values.real

    shape = len(rows), len(columns.fields["u"])
    coordinates = {axis: numbers([place])[:, 0].real for axis, place in columns.axes.items()}
    fields = {key: np.broadcast_to(numbers(own), shape) for key, own in columns.fields.items()}
    for kind in PARTS.keys() & fields.keys():
        second = columns.names[columns.fields[kind][0]]
        pair = Pair(kind, "u", second.text, "u")
        fields["u"] = from_parts(pair, fields["u"], fields.pop(kind), request.phase_unit, second.unit)
    fields["u"] = np.where((numbers(columns.valid) == 0).any(axis=1, keepdims=True), np.nan, fields["u"])

    experiments = experiment_numbers(rows, columns.labels, request.has_frames)
    hertz = None
    if columns.frequency:
        hertz = in_hertz(numbers(columns.frequency)[:, 0], columns.names[columns.frequency[0]].unit)
        experiments = numbered_places([experiments, np.unique(hertz, return_inverse=True)[1]])
    repeats = _points_repeat([*coordinates.values(), experiments])
    if not (repeats or request.wants_times):
        columns = replace(columns, clock=[])
    if repeats and not columns.labels and not columns.clock:
        # Lines of text or comments then part the experiments.
        breaks = sorted(line for line, _ in remarks + sheet.comments)
        experiments = numbered_places([np.searchsorted(breaks, lines), experiments])
    else:
        for line, row in remarks:
            if row[: len(header[1])] != header[1]:
                raise InputError(f"Line {line}: {next(filter(None, row))[:40]!r} is not a row of values. Remove it.")
    groups, labels = grouped(rows, columns, experiments, hertz, request)
    is_long = _is_long(columns, request.names)
    points = Points(coordinates, groups, fields, lines, labels, _units(columns, sheet), _notes(columns), not is_long)
    return _with_times_of_columns(points, columns) if request.wants_times and labels.times is None else points


def _numbers(cells: list[str], lines: np.ndarray, delimiter: str, decimal: str | None) -> np.ndarray:
    if not any(cell.endswith(("i", "j", "I", "J", ")")) for cell in cells):
        return numbers_of(cells, lines, delimiter, decimal)
    matches = [COMPLEX.fullmatch(cell) for cell in cells]
    parts = [
        part.replace(" ", "") if match else part
        for cell, match in zip(cells, matches, strict=True)
        for part in (match.groups("0") if match else (cell, "0"))
    ]
    return numbers_of(parts, lines.repeat(2), delimiter, decimal).view(complex)


def _with_times_of_columns(points: Points, columns: Columns) -> Points:
    """Columns such as `T (K) @ t=0.5`, as COMSOL writes them, become groups of rows with those times."""
    stated = [re.search(r"@.*\bt(?:ime)?\s*=\s*([^\s,]+)", columns.names[place].text) for place in columns.fields["u"]]
    if not all(match and is_number(match[1]) for match in stated):
        return points
    times, count = np.array([float(match[1]) for match in stated if match]), len(stated)
    experiments = points.labels.experiments
    return replace(
        points,
        coordinates={axis: values.repeat(count) for axis, values in points.coordinates.items()},
        groups=(points.groups[:, None] * count + np.arange(count)).ravel(),
        fields={key: values.reshape(-1, 1) for key, values in points.fields.items()},
        lines=points.lines.repeat(count),
        labels=Labels(experiments.repeat(count), np.tile(times, len(experiments))),
    )


def _points_repeat(coordinates: list[np.ndarray]) -> bool:
    """Whether many points occur more than once."""
    with np.errstate(all="ignore"):
        keys = sum(np.pi**power * values for power, values in enumerate(coordinates))
    return 1.5 * len(np.unique(keys)) < len(coordinates[0])


def _units(columns: Columns, sheet: Sheet) -> dict[str, str]:
    stated = (re.match(r"(?i)%\W*length unit\W+(\S+)", " ".join(row)) for _, row in sheet.comments[:50])
    length = next((match[1] for match in stated if match), "")
    units = {axis: columns.names[place].unit or length for axis, place in columns.axes.items()}
    return units | {"u": columns.names[columns.fields["u"][0]].unit}


def _notes(columns: Columns) -> tuple[str, ...]:
    """Which columns are used for what. Those that are not also get a warning."""
    names, axes = columns.names, {axis: [place] for axis, place in columns.axes.items()}
    meanings = {"the experiment": columns.labels, "time": columns.clock, "frequency": columns.frequency}
    meanings |= axes | columns.fields | {"the mask": columns.valid}
    places = set(itertools.chain(*meanings.values()))
    unused = [name.text for place, name in enumerate(names) if name.text and place not in places]
    if unused:
        warnings.warn(f"These columns are not used: {listing(unused)}.", stacklevel=3)
    if "x" in axes and names[axes["x"][0]].plain.startswith("lon"):
        warnings.warn("Degrees of longitude and latitude differ in length. Give projected coordinates.", stacklevel=3)
    listed = {key: listing([names[place].text for place in own]) for key, own in meanings.items() if own}
    used = [key if text == key else f"{text} as {key}" for key, text in listed.items()]
    return f"Columns used: {'; '.join(used)}.", *[f"Not used: {listing(unused)}."] * bool(unused)


def _is_long(columns: Columns, wanted: Mapping[str, str]) -> bool:
    """Whether the table has one column each called experiment, x and u, or named as such."""
    x = [place for axis, place in columns.axes.items() if axis == "x"]
    keys = {"experiment": columns.labels, "x": x, "u": columns.fields["u"]}
    return all(len(own) == 1 and (key in wanted or columns.names[own[0]].plain == key) for key, own in keys.items())


def write_long_table(path: Path, data: Measurements) -> None:
    u, arrays, grid = data.u, data.arrays(), data.grid
    fields = {key: np.broadcast_to(arrays[key], u.shape) for key in ("u", "f", "u_std") if key in arrays}
    numbers = np.arange(len(u)).reshape(-1, *[1] * len(grid.shape))
    columns = np.stack(np.broadcast_arrays(numbers, *grid.coordinates(), *fields.values()), axis=-1)
    with path.open("w", encoding="utf-8") as stream:
        stream.write(",".join(["experiment", *"xyz"[: grid.dim], *fields]) + "\n")
        for experiment, *row in columns.reshape(u.size, -1).tolist():
            stream.write(f"{experiment:.0f},{','.join(map(repr, row))}\n")


def _body(rows: list[Row], header: Row, columns: Columns, delimiter: str) -> tuple[list[Row], list[Row]]:
    """The rows of values, and the lines of text among them. A row of units and closing remarks are dropped."""
    width, axis, value = len(header[1]), next(iter(columns.axes.values())), columns.fields["u"][0]
    # Exports drop empty cells at the end of a row, but one before the value must not shift it.
    fewest = width if delimiter == " " else max(*columns.axes.values(), *columns.labels, value - 1) + 1
    body, remarks = [], []
    for row in rows:
        line, cells = row
        padded = cells if len(cells) == width else cells + [""] * (width - len(cells))
        if not (is_number(padded[axis]) or is_number(padded[value])) or padded[axis] == header[1][axis]:
            remarks.append(row)
        elif padded is cells:
            body.append(row)
        elif any(cells[width:]) or len(cells) < fewest:
            raise InputError(
                f"Line {line} has {len(cells)} cells, but the header has {width}. Write NaN for a missing value, "
                "and put names with spaces in quotes."
            )
        else:
            body.append((line, padded))
    if not body:
        raise InputError("The table has a header but no values. Export it again.")
    return body, [row for row in remarks if body[0][0] < row[0] < body[-1][0]]
