"""The header of a table of points, and what each column means."""

import itertools
import re
import string
from collections.abc import Mapping
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase

from lodlearn.errors import InputError
from lodlearn.io.complex_numbers import PARTS, named_part, pairs_by_name
from lodlearn.io.contents import Request
from lodlearn.io.formats.text import Row, Sheet, count_numbers, filled_width, is_number, split_cells
from lodlearn.io.listing import listing

COLUMNS = ("experiment", "x", "y", "z", "u", "f", "u_std", "time", "frequency", *PARTS)
_REAL = r"(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?|nan"
COMPLEX = re.compile(rf"\(?(?:([-+]?(?:{_REAL}))\s*(?=[-+]))?([-+]?\s*(?:{_REAL}))[ij]\)?", re.IGNORECASE)
"""A cell such as 1.5-2i or (1.5-2j), with its real and its imaginary part."""
_LENGTH_UNITS = "m|mm|cm|km|um|µm|μm|nm|in|ft|px"
_AXES = {
    axis: re.compile(
        rf"(pos(ition)?|coord(inate)?s?)?[ _.:-]?{axis}([ _-]?(coord(inate)?|loc(ation)?|pos(ition)?))?"
        rf"|points[:_ ]({number}|{axis})|{more}"
    )
    for number, (axis, more) in enumerate({"x": "easting", "y": "northing", "z": "z"}.items())
}
# These name x and y only as a pair.
_OTHER_AXES = (("lon", "lat"), ("longitude", "latitude"), ("r", "z"), ("row", "col"), ("row", "column"), ("i", "j"))
_COUNTS_EXPERIMENTS = re.compile(r"(experiment|exp|run|case|shot|trial|frame|timestep)([ _.]?(id|no|nr|number))?\.?")
_BOOKKEEPING = re.compile(
    r"((point|node|cell|sensor|well|row)[ _]?)?(id|number|no\.?|index|name)|node|point|sensor|well|#|"
    r"unnamed: \d+|vtk\w+|arc_length|points_magnitude|structured coordinates.*|block name|timestamp|date"
)
_STD = re.compile(r"(^|[ _])(std|stdev)(?=$|[ _\d])")
# Words that tell the parts of one quantity apart, rather than experiments.
_PARTS = re.compile("[xyzuvw]|min|max|mean|magnitude|re|im|real|imag|amplitude|phase|err|error")


@dataclass(frozen=True)
class Name:
    """`T (K) @ p=1` has the stem T and the unit K."""

    text: str
    stem: str
    unit: str

    @classmethod
    def of(cls, cell: str) -> "Name":
        text = cell.lstrip("#% ").strip("\"' ") or cell
        quantity = text.partition("@")[0].strip()
        match = re.fullmatch(rf"(.+?)\s*(?:[(\[](.*)[)\]]|(?<=[xyzXYZ])[/_ ]\s*({_LENGTH_UNITS}))", quantity)
        return cls(text, match[1], (match[2] or match[3] or "").strip()) if match else cls(text, quantity, "")

    @property
    def plain(self) -> str:
        return self.stem.casefold()

    @property
    def family(self) -> str:
        """The stem without its numbers."""
        return re.sub(r"[\d\W_]+", "", self.stem)


@dataclass(frozen=True)
class Columns:
    """The places of the columns by their meaning. `fields` has one place per experiment, or one for all.

    Among its keys, "imaginary" or "phase" is the other part of complex values.
    """

    names: list[Name]
    axes: dict[str, int]
    fields: dict[str, list[int]]
    labels: list[int]
    clock: list[int]
    frequency: list[int]
    valid: list[int]


def find_header(sheet: Sheet, wanted: Mapping[str, str]) -> Row | None:
    """The row, or the comment, that names the columns of a table of points."""
    best, most = None, 0
    widths = [(line, filled_width(cells)) for line, cells in sheet.rows[:250] if count_numbers(cells) > 1]
    for is_comment, rows in ((False, sheet.rows), (True, sheet.comments)):
        for line, cells in rows[:200]:
            # A row of numbers, perhaps with a label.
            if (count := count_numbers(cells)) and sum(map(bool, cells)) - count < 2:
                continue
            width = max([width for number, width in widths if number > line][:20], default=0)
            header = _split_header(cells, sheet.delimiter, width)
            names = [Name.of(cell) for cell in header]
            axes = [place for axis in "xyz" for place in _axis_places(names, axis, wanted)[:1]]
            known = len(axes) + sum(bool(_named(names, wanted.get(key, key))) for key in ("experiment", "u", "f"))
            has_numbers, fits = any(map(is_number, header)), len(header) == width
            # A spreadsheet's own column letters include I, J, X and Y.
            if "".join(name.plain for name in names if name.text)[:10] == string.ascii_lowercase[:10]:
                continue
            if has_numbers:
                is_header = fits and len(axes) > 1 and max(axes) < next(i for i, c in enumerate(header) if is_number(c))
            elif is_comment and not _named(names, wanted.get("experiment", "experiment")):
                # A remark that mentions x is no header, even if it has a word for each column.
                is_plain = len(axes) > 1 or (axes == [0] and len({name.family for name in names[1:]}) == 1)
                is_header = fits and is_plain and max(axes) - min(axes) < len(axes)
            else:
                is_header = (fits and bool(axes)) or (known > 1 and len(header) <= 4 * known + 4)
            if is_header and known + fits > most:
                best, most = (line, header), known + fits
    return best


def assign_columns(header: Row, rows: list[Row], request: Request) -> Columns:
    """The `rows` below the header tell the columns of text from those of numbers."""
    line, names, wanted = header[0], [Name.of(cell) for cell in header[1]], request.names
    names, partners = _with_pairs_joined(names, wanted)
    for key, name in wanted.items():
        if key not in COLUMNS or not _named(names, name):
            raise InputError(
                f"The header on line {line} has no column {name!r} for `variables.{key}`; it has "
                f"{listing([name.text for name in names])}. A table can name {', '.join(COLUMNS)}."
            )
    found = {axis: places for axis in "xyz" if (places := _axis_places(names, axis, wanted))}
    if not found:
        raise InputError(f"The header on line {line} has no column 'x'. Add it, or name it with `variables.x`.")
    taken = {place for places in found.values() for place in places}
    taken |= {place for name in wanted.values() for place in _named(names, name) if "*" not in name}

    def matching(pattern: str | re.Pattern[str]) -> list[int]:
        return [place for place, name in enumerate(names) if place not in taken and re.fullmatch(pattern, name.plain)]

    def chosen(key: str, pattern: str) -> list[int]:
        return _named(names, wanted[key]) if key in wanted else matching(pattern)

    labels = chosen("experiment", "experiment") or matching(_COUNTS_EXPERIMENTS)
    sources, clock = chosen("f", "f"), chosen("time", "time|t")
    clock = [place for place in clock if "time" in wanted or names[place].stem != "T"][:1]
    if request.has_frames and "time" not in wanted:
        clock = (matching("date") + clock) or matching("timestamp|date[ _]?time")[:1]
    is_complex = partners or named_part(wanted) or any(map(COMPLEX.fullmatch, rows[len(rows) // 2][1]))
    frequency = chosen("frequency", "frequency|freq") if is_complex or "frequency" in wanted else []
    if "f" not in wanted and len(matching("[cde]")) == 3:
        # F is then the experiment after E.
        sources = []
    deviations = [place for place, name in enumerate(names) if _STD.search(name.plain) and place not in taken]
    reserved = {
        *labels,
        *sources,
        *deviations,
        *frequency,
        *matching(_BOOKKEEPING),
        *(place for _, place in partners.values()),
    }
    numeric = [
        place
        for place, name in enumerate(names)
        if name.text and place not in reserved | taken and _holds_numbers(rows, place)
    ]
    numeric = [place for place in numeric if place not in clock] or numeric
    if "*" in wanted.get("u", ""):
        values = [place for place in _named(names, wanted["u"]) if place in numeric]
    else:
        values = chosen("u", "u") or _only_family(names, numeric, bool(labels), line)
    if not values and list(found) == list("xyz") and len(names) == 3:
        # Gridding programs call the value over a plane z.
        values = found.pop("z")
    if not values:
        raise InputError(f"The header on line {line} has no column of values. Add one, or name it with `variables.u`.")
    numbered = matching(r"f[ _]?\d+")
    sources = sources or (numbered if len(numbered) == len(values) and numbered != values else [])
    own = {"", "u", names[values[0]].family.casefold().removesuffix("mean")}
    deviations = [place for place in deviations if Name.of(_STD.sub("", names[place].plain)).family in own]
    fields = {"u": values, "f": sources, "u_std": _named(names, wanted["u_std"]) if "u_std" in wanted else deviations}
    if kind := named_part(wanted):
        fields[kind] = _in_order(names, _named(names, wanted[kind]))
    elif values[0] in partners:
        fields[partners[values[0]][0]] = [partners[place][1] for place in _in_order(names, values) if place in partners]

    used = [names[place].text.casefold() for places in (labels, *fields.values()) for place in places]
    if len(set(used)) < len(used) or any(len(places) > 1 for places in found.values()):
        raise InputError(f"The header on line {line} names a column twice. Remove or rename one of the two.")
    for key, places in fields.items():
        if len(places) not in (0, 1, len(values)):
            raise InputError(
                f"It has {len(places)} columns of {key} for {len(values)} of values. Give one, or one each."
            )
    return Columns(
        names,
        {axis: places[0] for axis, places in found.items()},
        {key: places if key in PARTS else _in_order(names, places) for key, places in fields.items() if places},
        labels,
        [place for place in clock if place not in values],
        frequency[:1],
        matching("vtkvalidpointmask"),
    )


def _with_pairs_joined(names: list[Name], wanted: Mapping[str, str]) -> tuple[list[Name], dict[int, tuple[str, int]]]:
    """The first of two parts such as T_re and T_im gets the stem T. By its place: the kind and place of the second."""
    stems, names, partners = [name.stem for name in names], list(names), {}
    asked = {place for name in wanted.values() if "*" not in name for place in _named(names, name)}
    for pair in [] if named_part(wanted) else pairs_by_name(stems):
        first, second = stems.index(pair.first), stems.index(pair.second)
        if not asked & {first, second}:
            names[first], partners[first] = replace(names[first], stem=pair.name), (pair.kind, second)
    return names, partners


def _holds_numbers(rows: list[Row], place: int) -> bool:
    filled = (cells[place] for _, cells in rows if len(cells) > place and cells[place])
    sample = list(itertools.islice(filled, 20))
    return count_numbers(sample) > 0 or any(map(COMPLEX.fullmatch, sample))


def _in_order(names: list[Name], places: list[int]) -> list[int]:
    """Columns such as T2 and T10 go by their numbers, as files do. Any others stay as they stand."""
    numbers = [re.fullmatch(r"\D*(\d{1,9})", names[place].stem) for place in places]
    keys = {place: int(number[1]) for place, number in zip(places, numbers, strict=True) if number}
    return sorted(places, key=keys.__getitem__) if len(keys) == len(places) else places


def _only_family(names: list[Name], places: list[int], has_labels: bool, line: int) -> list[int]:
    """The columns, if they are one quantity in several experiments."""
    places = [place for place in places if not re.fullmatch(r"f[ _]?\d+", names[place].plain)] or places
    candidates = [names[place] for place in places]
    words = [re.split(r"[\W_]+", name.plain, maxsplit=1) for name in candidates]
    # ParaView joins the number of a component with a colon, or as it does in the name of the points.
    component = r":\d$|_0$" if any(name.plain == "points_0" for name in names) else r":\d$"
    are_parts = any(re.search(component, name.stem) for name in candidates)
    are_parts |= any(_PARTS.fullmatch(word[-1]) for word in words)
    is_family = len({name.family for name in candidates}) == 1 or len({word[0] for word in words}) == 1
    if len(places) < 2 or (is_family and not are_parts and not has_labels and len({n.unit for n in candidates}) == 1):
        return places
    raise InputError(
        f"The header on line {line} has several columns that may hold the values: "
        f"{listing([name.text for name in candidates])}. Name one with `variables.u`, "
        "or several experiments with a pattern such as T* or *."
    )


def _named(names: list[Name], wanted: str) -> list[int]:
    """The columns that a user's name means: the closest matches that there are."""
    own = Name.of(wanted)
    tests = [
        lambda name: name.text == own.text,
        lambda name: name.text.casefold() == own.text.casefold() and not any(n.stem == own.stem for n in names),
        lambda name: "@" not in wanted and name.stem == own.stem,
        lambda name: "@" not in wanted and name.plain == own.plain,
        lambda name: "*" in wanted and fnmatchcase(name.text.casefold(), wanted.casefold().replace("[", "[[]")),
        lambda name: wanted not in COLUMNS and name.family.casefold() == wanted.casefold(),
    ]
    return next((found for test in tests if (found := [place for place, name in enumerate(names) if test(name)])), [])


def _axis_places(names: list[Name], axis: str, wanted: Mapping[str, str]) -> list[int]:
    if axis in wanted:
        return _named(names, wanted[axis])
    claimed = {place for name in wanted.values() if "*" not in name for place in _named(names, name)}
    places = [place for place, name in enumerate(names) if _AXES[axis].fullmatch(name.plain) and place not in claimed]
    plain = [name.plain for name in names]
    for pair in _OTHER_AXES if axis != "z" and "x" not in plain else ():
        if set(pair) <= set(plain) and not claimed & {plain.index(name) for name in pair}:
            return [plain.index(pair["xy".index(axis)])]
    if axis == "z" and {"r", "z"} <= set(plain) and "x" not in plain and "x" not in wanted:
        return []
    # COMSOL can repeat a coordinate as an expression for every parameter.
    places = [place for place in places if "@" not in names[place].text]
    return [place for place in places if names[place].plain == axis] or places


def _split_header(cells: list[str], delimiter: str, width: int) -> list[str]:
    """The names of `width` columns, if any delimiter gives as many. Headers often differ from the rows below."""
    cells = cells[: filled_width(cells)]
    text = re.sub(r"(?i)^[#%\s]*(variables\s*=)?", "", delimiter.join(cells))
    own = _joined(cells[1:] if delimiter == " " and cells[0] in ("#", "%") and cells[1:] else cells, delimiter)
    others = (_joined(split_cells(text, other), other) for other in ",;\t ")
    return own if len(own) == width and "=" not in own[0] else next((h for h in others if len(h) == width), own)


def _joined(cells: list[str], delimiter: str) -> list[str]:
    """Put the units and the parameters of a name back together."""
    names: list[str] = []
    for cell in cells:
        last = names[-1] if names else ""
        is_open = last.count("(") + last.count("[") > last.count(")") + last.count("]") or last.endswith("@")
        is_parameter = "@" in last and "=" in cell and "@" not in cell
        if names and (is_open or is_parameter or (delimiter == " " and cell.startswith(("(", "[", "@")))):
            names[-1] += f"{delimiter}{cell}"
        else:
            names.append(cell)
    return names
