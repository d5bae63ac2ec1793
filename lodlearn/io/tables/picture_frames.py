"""Cutting the rows of a text grid into the frames of a camera."""

import itertools
import re
from bisect import bisect_left

from lodlearn.errors import InputError
from lodlearn.io.formats.text import Row


def starts_by_labels(labels: list[str], rows: list[Row]) -> list[int]:
    """The first row of each frame, from a label that stands on that row, or on all rows of the frame."""
    named = [(index, label.casefold()) for index, label in enumerate(labels) if label]
    starts = [next(run)[0] for _, run in itertools.groupby(named, key=lambda pair: pair[1])]
    if len(starts) == len(labels):
        # Each row has a label of its own, and these begin again with every frame.
        starts = [index for index, label in named if label == named[0][1]]
    elif len(starts) == 1 and len(named) < len(labels) / 2:
        starts = [index for index, _ in named]
    if len(starts) < 2 or starts[0] or 2 * len(starts) > len(labels):
        return [0]
    is_numbered = len({_form([labels[start]]) for start in starts[:2]}) == 1
    return _equal_frames(starts, rows, must_agree=is_numbered)


def starts_by_titles(rows: list[Row], titles: list[Row], comments: list[Row]) -> list[int]:
    """The first row of each frame, from lines of text or comments that recur above or below each."""
    lines, starts = [line for line, _ in rows], {0}
    forms: dict[int, set[str]] = {}
    for line, cells in titles + comments:
        forms.setdefault(bisect_left(lines, line), set()).add(_form(cells))
    outside = forms.pop(0, set()) | forms.pop(len(rows), set())
    starts |= {start for start, found in forms.items() if found & outside}
    for line, cells in titles:
        if lines[0] < line < lines[-1] and bisect_left(lines, line) not in starts:
            # Titles that differ in their words, such as "left hot" and "right hot", need equal frames to count.
            if outside and len(every := _equal_frames([0, *sorted(forms)], rows, must_agree=False)) > 2:
                return every
            raise InputError(
                f"Line {line}: {next(filter(None, cells))[:40]!r} is not a number, and stands inside the grid. "
                "Remove the line. If it begins a frame, put a line like it above every frame."
            )
    is_named = any("frame" in form for found in forms.values() for form in found)
    return _equal_frames(sorted(starts), rows, is_named or any(lines[0] < line < lines[-1] for line, _ in titles))


def starts_by_gaps(rows: list[Row]) -> list[int]:
    """The first rows of equal blocks between empty lines or comments."""
    starts = [0, *(index for index in range(1, len(rows)) if rows[index][0] > rows[index - 1][0] + 1)]
    return _equal_frames(starts, rows, must_agree=False) if 3 * len(starts) <= len(rows) else [0]


def _equal_frames(starts: list[int], rows: list[Row], must_agree: bool) -> list[int]:
    heights = [end - start for start, end in itertools.pairwise([*starts, len(rows)])]
    for start, height in zip(starts, heights, strict=True):
        if height != heights[0] and must_agree:
            raise InputError(
                f"The frame that begins on line {rows[start][0]} has {height} rows, but the first has {heights[0]}. "
                "Complete it or remove it, and write NaN for a row that is missing."
            )
    return starts if len(set(heights)) == 1 and heights[0] > 1 else [0]


def _form(cells: list[str]) -> str:
    """A label without its numbers."""
    return re.sub(r"[\d\W_]+", "", "".join(cells).casefold())
