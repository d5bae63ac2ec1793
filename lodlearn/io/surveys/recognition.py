"""Telling a survey from a picture or a table of points, and one format of survey from another."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NoReturn

from lodlearn.errors import InputError
from lodlearn.io.contents import TextOptions
from lodlearn.io.formats.text import Sheet, read_lines, sheet_of_lines
from lodlearn.io.paths import SURVEY, TEXT, ending, files_of, is_set, reading
from lodlearn.io.surveys.electrode_tables import find_electrode_header, read_electrode_table
from lodlearn.io.surveys.res2dinv import looks_like_res2dinv, read_res2dinv
from lodlearn.io.surveys.table import SurveyTable
from lodlearn.io.surveys.unified import read_unified
from lodlearn.io.surveys.unified_text import looks_like_survey

FORMATS = (
    "lodlearn reads surveys in the unified data format of pyGIMLi and BERT, in that of Res2DInv, and as the text "
    "tables of Syscal and ABEM instruments."
)
_OTHER_ENDINGS = {
    ".stg": "AGI Sting",
    ".urf": "AGI EarthImager",
    ".tx0": "Lippmann",
    ".tx2": "Aarhus Workbench",
    ".2dm": "ARES",
    ".srv": "E4D",
    ".ele": "Electra",
    ".binx": "Syscal",
    **dict.fromkeys((".amp", ".s4k"), "ABEM SAS"),
}
_OTHER_CONTENTS = {
    "ERTLab or DAS-1": r"^#(elec|data)_start",
    "AGI Sting": r"^Advanced Geosciences",
    "Lippmann": r"\* Electrode positions \*",
    "PRIME": r"\bpt_calc_res\b",
    "Electre": r"^#\s+A\s+B\s+M\s+N\s*$",
}
_NUMBERED_ELECTRODES = re.compile(
    r"(^|[\s,;|\"#])(a\W+b\W+m\W+n|c1(\[el\])?\W+c2(\[el\])?\W+p1(\[el\])?\W+p2)\b", re.IGNORECASE
)
# So much of a file is enough to tell what it is.
_EXCERPT = 2**21


def survey_files(path: Path, text: TextOptions) -> tuple[list[Path], list[Path]] | None:
    """The surveys that a path names and the other files beside them, or None if it names no survey."""
    files, others = files_of(path) if is_set(path) else ([path], [])
    return (files, others) if is_survey_file(files[0], text) else None


def is_survey_file(path: Path, text: TextOptions) -> bool:
    if ending(path) not in (*SURVEY, *TEXT, *_OTHER_ENDINGS) or not path.is_file():
        return False
    with reading(path):
        return ending(path) not in TEXT or _reader(read_lines(path, text.encoding, _EXCERPT), text) is not None


def read_table(path: Path, text: TextOptions) -> SurveyTable:
    with reading(path):
        if ending(path) in _OTHER_ENDINGS:
            _refuse(_OTHER_ENDINGS[ending(path)])
        lines = read_lines(path, text.encoding)
        read = _reader(lines, text)
        if read is None and ending(path) in TEXT:
            raise InputError("It is no survey, unlike the first file. Choose the surveys with a glob.")
        try:
            return read() if read else read_unified(lines, text.decimal)
        except InputError as error:
            raise InputError(f"{error} {FORMATS}" if read is None else str(error)) from error


def refuse_survey_sheet(sheet: Sheet) -> None:
    """For a worksheet, which would otherwise pass for a picture."""
    if find_electrode_header(["\t".join(cells) for _, cells in sheet.rows[:300]]):
        raise InputError("It is the table of a resistivity survey. Save this sheet as a .csv file, and give that.")


def _reader(lines: list[str], text: TextOptions) -> Callable[[], SurveyTable] | None:
    if (header := find_electrode_header(lines)) is not None:
        return partial(read_electrode_table, lines, header, text.decimal)
    if looks_like_survey(lines):
        return partial(read_unified, lines, text.decimal)
    start = [line[:400] for line in lines[:400] if line.strip(' \t,;|"')]
    for program, pattern in _OTHER_CONTENTS.items():
        if re.search(pattern, "\n".join(start), re.MULTILINE):
            return partial(_refuse, program)
    if any(map(_NUMBERED_ELECTRODES.search, start)):
        return partial(_refuse, "a program that numbers the electrodes, and gives their positions elsewhere")
    if _is_protocol(start):
        return partial(_refuse, "R2, R3t or ResIPy")
    if start and looks_like_res2dinv(sheet_of_lines(start, text.decimal)):
        return partial(_res2dinv, lines, text.decimal)
    return None


def _res2dinv(lines: list[str], decimal: str | None) -> SurveyTable:
    try:
        return read_res2dinv(sheet_of_lines(lines, decimal), decimal)
    except InputError as error:
        raise InputError(
            f"It looks like a survey for Res2DInv. {error} A file for Res3DInv looks alike, but {FORMATS}"
        ) from error


def _is_protocol(lines: list[str]) -> bool:
    """Whether a count stands above rows that begin with their own number and those of four electrodes."""
    count, *rows = [re.split(r"[\s,;]+", line.strip(" \t,;")) for line in lines] or [[]]
    if len(count) != 1 or not count[0].isdigit() or len(rows) < 2 or int(count[0]) < len(rows):
        return False
    return all(
        len(row) > 4 and row[0] == str(number) and "".join(row[:5]).isdigit() for number, row in enumerate(rows[:10], 1)
    )


def _refuse(program: str) -> NoReturn:
    raise InputError(f"It is a resistivity survey from {program}. {FORMATS} ResIPy and pyGIMLi convert to these.")
