"""The PERMX keyword of an Eclipse input file."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lodlearn.errors import InputError, require_integer
from lodlearn.io.formats.text import read_lines
from lodlearn.limits import require_array_size


def read_permx(path: Path, cells: Sequence[int] | None, encoding: str | None = None) -> np.ndarray:
    """The values on a grid of `cells`, or of the file's DIMENS or SPECGRID, with x running fastest."""
    text = "\n".join(line.partition("--")[0] for line in read_lines(path, encoding)).upper()
    records = _records(text, "PERMX")
    if len(records) != 1:
        raise InputError(f"It has {len(records)} PERMX keywords that end with a slash, and needs exactly one.")
    counts, values = [], []
    for word in records[0]:
        count, star, value = word.rpartition("*")
        try:
            counts.append(int(count) if star else 1)
            values.append(float(value.replace("D", "E")))
        except ValueError:
            raise InputError(f"PERMX holds {word!r}, which is neither a number nor a repeat such as 3*1.5.") from None
    declared = _records(text, "(?:DIMENS|SPECGRID)")
    if cells is None and not declared:
        raise InputError(f"It has {sum(counts)} values but no grid size. Set medium.cells, such as [100,1,20].")
    shape = [require_integer("medium.cells", count, 1) for count in cells or map(int, declared[0][:3])]
    require_array_size("PERMX", shape)
    if sum(counts) != np.prod(shape):
        raise InputError(
            f"PERMX has {sum(counts)} values, but {shape} cells need {np.prod(shape)}. Check medium.cells."
        )
    for keyword in set(re.findall(r"(?m)^\s*(BOX|EQUALS|MULTIPLY|ADD|ACTNUM)\b", text)):
        warnings.warn(f"The keyword {keyword} in {path} is not applied; only PERMX is read.", stacklevel=2)
    return np.repeat(values, counts).reshape(shape, order="F")


def _records(text: str, keyword: str) -> list[list[str]]:
    records = [record.split() for record in re.findall(rf"(?m)^\s*{keyword}\s([^/]*)/", text)]
    # COPY and its kin also start lines with the name of an array.
    return [words for words in records if words and not words[0].startswith("PERM")]
