"""Which sheets of a workbook are experiments, which are other keys, and which are notes."""

import warnings
from dataclasses import replace
from pathlib import Path

from lodlearn.errors import InputError
from lodlearn.io.contents import Request, TextOptions
from lodlearn.io.files.joining import joined
from lodlearn.io.formats.excel import read_workbook
from lodlearn.io.formats.text import count_numbers
from lodlearn.io.listing import listing
from lodlearn.io.surveys.recognition import refuse_survey_sheet
from lodlearn.io.tables.gridding import Part, finished
from lodlearn.io.tables.points import Points
from lodlearn.io.tables.sheets import read_sheet_part

_FIELD_SHEETS = ("f", "flux", "boundary", "dirichlet", "active", "extent", "u_std")


def read_excel(path: Path, text: TextOptions, request: Request) -> Part:
    """Each sheet is an experiment or a table of them, unless it is named after a key such as f."""
    sheets, hidden = read_workbook(path, text.decimal)
    keys = {request.names.get(key, key).casefold(): key for key in _FIELD_SHEETS}
    if {"d", "e"} <= {name.casefold() for name in sheets} and "f" not in request.names:
        # F is then the experiment after E.
        del keys["f"]
    fields = {name: keys[name.strip().casefold()] for name in sheets if name.strip().casefold() in keys}
    sizes = {
        name: sum(count_numbers(row) for _, row in sheets[name].sheet.rows) for name in sheets if name not in fields
    }
    own = [name for name in sizes if name.casefold() == request.names.get("u", "u").casefold()]
    # A sheet of notes has far fewer numbers than one of data.
    data = own or [name for name, size in sizes.items() if size > 3 and 5 * size > max(sizes.values())]
    if not data:
        raise InputError("None of its visible sheets holds a grid or a table of numbers. Save the data in one.")
    names = {
        key: name for key, name in request.names.items() if key not in fields.values() and not (own and key == "u")
    }

    def part(name: str, wishes: Request) -> Part:
        page = sheets[name]
        if page.uncomputed is not None:
            raise InputError(
                f"Sheet {name!r}, row {page.uncomputed}, has a formula without a stored result. "
                "Open the workbook in a spreadsheet program, and save it again."
            )
        try:
            refuse_survey_sheet(page.sheet)
            return read_sheet_part(page.sheet, text.with_decimal(page.decimal), wishes)
        except InputError as error:
            raise InputError(f"Sheet {name!r}: {error}") from error

    request = replace(request, names=names)
    parts = {f"sheet {name!r}": part(name, request) for name in data}
    result = joined(parts, request, "sheet") if len(parts) > 1 else next(iter(parts.values()))
    unused = [name for name in sheets if name not in data and name not in fields and sheets[name].sheet.rows] + hidden
    if unused:
        warnings.warn(
            f"{path}: these sheets are hidden or hold no data, and are not used: {listing(unused)}.", stacklevel=2
        )
    notes = [f"Sheets used: {listing([*data, *fields])}.", *[f"Not used: {listing(unused)}."] * bool(unused)]
    if isinstance(result, Points) and not fields:
        return replace(result, notes=(*notes, *result.notes))
    contents = finished(result, request)
    arrays = {key: finished(part(name, Request()), Request())["u"] for name, key in fields.items()}
    if "extent" in arrays and "u" in contents:
        arrays["u"] = contents["u"].reset_index(list(contents["u"].indexes), drop=True)
    kind = contents.kind.replace("in text", "in a workbook")
    return replace(contents.with_arrays(arrays), kind=kind, has_keys=True, notes=notes + contents.notes)
