"""The permeability of an Eclipse deck: PERMX, after the keywords that include, copy and change it."""

import re
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from lodlearn.errors import InputError, require_integer
from lodlearn.io.formats.text import read_lines
from lodlearn.limits import require_array_size

_PERMEABILITIES, _SIZES = ("PERMX", "PERMY", "PERMZ"), ("DX", "DY", "DZ")
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{"EQUALS": lambda old, new: new, "COPY": lambda old, new: new, "MULTIPLY": np.multiply, "ADD": np.add},
    **{"MINVALUE": np.maximum, "MAXVALUE": np.minimum},
}
# These have records that begin with the name of an array, and act by region or by function.
_OTHER_OPERATIONS = ("OPERATE", "OPERATER", "MULTIREG", "ADDREG", "EQUALREG", "COPYREG", "COPYBOX")
_NOT_APPLIED = re.compile(
    r"MULT[XYZ]-?|MULTFLT|MULTREG[TH]|TRAN[XYZ]|PERM(R|THT|XX|YY|ZZ|XY|YZ|ZX|MULT)|ACTNUM|NTG|NNC|EDITNNC|"
    r"IMPORT|GDFILE|COORD|ZCORN|PINCH|MINPV"
)
_SKIPPED_UNTIL = {"SKIP": "ENDSKIP", "CARFIN": "ENDFIN", "REFINE": "ENDFIN", "RADFIN": "ENDFIN"}
_MOST_FILES = 1000

Box = tuple[slice, ...]


def read_deck(path: Path, cells: Sequence[int] | None, encoding: str | None = None) -> tuple[np.ndarray, np.ndarray]:
    """PERMX on a grid of `cells`, or of the deck's own, and the size of its cells, NaN where that is not known."""
    deck = _Deck(path, encoding, None if cells is None else _checked_shape(cells))
    deck.include(path)
    while deck.lines:
        deck.read_keyword()
    medium = deck.arrays.get("PERMX")
    if medium is None or np.isnan(medium).any():
        others = f" This is not applied: {', '.join(deck.not_applied)}." if deck.not_applied else ""
        raise InputError(f"It does not give PERMX in every cell. Add that keyword, or INCLUDE a file with it.{others}")
    for axis, name in enumerate(_PERMEABILITIES):
        if name in deck.arrays and medium.shape[axis] > 1 and not np.array_equal(deck.arrays[name], medium):
            deck.not_applied[f"{name}, which differs"] = None
    spacing = np.full(3, np.nan)
    for axis, name in enumerate(_SIZES):
        if name in deck.arrays and medium.shape[axis] > 1:
            lowest, highest = np.nanmin(deck.arrays[name]), np.nanmax(deck.arrays[name])
            spacing[axis] = np.nanmean(deck.arrays[name]) if lowest < highest else lowest
            deck.not_applied |= {f"the differences in {name}": None} if lowest < highest else {}
    if deck.not_applied:
        warnings.warn(
            f"{path}: the medium is PERMX, and this is not applied: {'; '.join(deck.not_applied)}.", stacklevel=2
        )
    return medium, spacing


@dataclass
class _Deck:
    """The lines that are still to be read, and what the earlier ones have set."""

    path: Path
    encoding: str | None
    shape: tuple[int, ...] | None
    lines: deque[list[str]] = field(default_factory=deque)
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    not_applied: dict[str, None] = field(default_factory=dict)
    box: Box = (slice(None),) * 3
    files: int = 0

    def include(self, path: Path) -> None:
        self.files += 1
        if self.files > _MOST_FILES:
            raise InputError(
                f"It includes more than {_MOST_FILES} files. Check that {path.name} does not include itself."
            )
        lines = [
            re.findall(r"--.*|'[^']*'|\"[^\"]*\"|(?:[^\s'\"-]|-(?!-))+", line)
            for line in read_lines(path, self.encoding)
        ]
        lines = [[word for word in words if not word.startswith("--")] for words in lines]
        self.lines.extendleft(words for words in reversed(lines) if words)

    def read_keyword(self) -> None:
        first, *rest = self.lines.popleft()
        keyword = first.upper()
        has_records = keyword in (
            *_PERMEABILITIES,
            *_SIZES,
            "DXV",
            "DYV",
            "DZV",
            "DIMENS",
            "SPECGRID",
            "BOX",
            "INCLUDE",
        )
        if rest and (has_records or keyword in _OPERATIONS or keyword.startswith("RPT")):
            self.lines.appendleft(rest)
        if keyword == "INCLUDE":
            self._include_next()
        elif keyword in ("DIMENS", "SPECGRID"):
            counts = _numbers(keyword, self._record()[:3], 3)
            self.shape = self.shape or _checked_shape([int(count) for count in np.nan_to_num(counts)])
        elif keyword in ("BOX", "ENDBOX"):
            self.box = self._box(keyword, self._record() if keyword == "BOX" else [], (slice(None),) * 3)
        elif has_records:
            self._read_array(keyword)
        elif keyword in _OPERATIONS:
            self._operate(keyword)
        elif keyword in _OTHER_OPERATIONS:
            while record := self._record():
                if any(word.upper().startswith(("PERM", "MULT", "TRAN")) for word in record[: 1 + ("COPY" in keyword)]):
                    self.not_applied[keyword] = None
        elif keyword.startswith("RPT") and keyword not in ("RPTRUNSP", "RPTONLY", "RPTONLYO"):
            self._record()
        elif keyword in _SKIPPED_UNTIL:
            self.not_applied |= {} if keyword == "SKIP" else {f"the local grid of {keyword}": None}
            while self.lines and self.lines.popleft()[0].upper() != _SKIPPED_UNTIL[keyword]:
                pass
        elif keyword == "TITLE" and self.lines and not rest:
            self.lines.popleft()
        elif keyword in ("END", "SUMMARY", "SCHEDULE") and not rest:
            self.lines.clear()
        elif _NOT_APPLIED.fullmatch(keyword):
            self.not_applied[keyword] = None

    def _record(self) -> list[str]:
        """The words up to the next slash. The rest of its line is a comment."""
        record: list[str] = []
        while self.lines:
            words = self.lines.popleft()
            if words[0].upper() == "INCLUDE" and not record:
                self.lines.extendleft([words[1:]] if words[1:] else [])
                self._include_next()
                continue
            for word in words:
                if "/" in word and word[0] not in "'\"":
                    return record + [word.partition("/")[0]] * (word[0] != "/")
                record.append(word.strip("'\" "))
        if record:
            raise InputError(f"The record that begins with {record[0][:20]!r} has no closing slash. Add one.")
        return record

    def _include_next(self) -> None:
        name, *rest = self.lines.popleft() if self.lines else [""]
        if not rest and not name.endswith("/") and self.lines and self.lines[0][0].startswith("/"):
            self.lines.popleft()
        name = name.rstrip("/").strip("'\" ").replace("\\", "/")
        if (self.path.parent / name).is_file():
            self.include(self.path.parent / name)
        else:
            self.not_applied[f"INCLUDE {name}, which is missing"] = None

    def _read_array(self, keyword: str) -> None:
        record = self._record()
        counts = [_repeat(keyword, word)[0] for word in record]
        if self.shape is None:
            raise InputError(f"It has {sum(counts)} values but no grid size. Set medium.cells, such as [100,1,20].")
        target = self._array(keyword[:2] if keyword.endswith("V") else keyword)[self.box]
        shape = (
            target.shape
            if not keyword.endswith("V")
            else [n if a == keyword[1] else 1 for a, n in zip("XYZ", target.shape, strict=True)]
        )
        size = int(np.prod(shape))
        # The sizes of the cells may be given for the top layers alone.
        if sum(counts) > size or (sum(counts) < size and keyword in _PERMEABILITIES):
            if keyword != "PERMX":
                self.not_applied[f"{keyword}, whose {sum(counts)} values do not fit the grid"] = None
                return
            raise InputError(
                f"PERMX has {sum(counts)} values, but {list(shape)} cells need {size}. Check medium.cells."
            )
        values = _numbers(keyword, record, size).reshape(shape, order="F")
        np.copyto(target, values, where=~np.isnan(values))

    def _operate(self, keyword: str) -> None:
        box = self.box
        while record := self._record():
            if len(record) < 2:
                raise InputError(
                    f"A record of {keyword} has only {record[0][:20]!r}. End the keyword with a lone slash."
                )
            source, target = record[0].upper(), record[keyword == "COPY"].upper()
            # A record without a box has that of the record before.
            box = self._box(keyword, record[2:], box)
            if target not in (*_PERMEABILITIES, *_SIZES):
                self.not_applied |= {target: None} if _NOT_APPLIED.fullmatch(target) else {}
            elif keyword == "COPY" and source not in self.arrays:
                self.not_applied[f"COPY from {source} to {target}"] = None
            else:
                operand = self.arrays[source][box] if keyword == "COPY" else _numbers(keyword, record[1:2], 1)[0]
                self._array(target)[box] = _OPERATIONS[keyword](self._array(target)[box], operand)

    def _box(self, keyword: str, words: list[str], default: Box) -> Box:
        limits = _numbers(keyword, words, 6).reshape(3, 2)
        if np.isnan(limits).all():
            return default
        box = []
        for (first, last), usual, count in zip(limits, default, self._known_shape(), strict=True):
            start, stop, _ = usual.indices(count)
            first, last = start + 1 if np.isnan(first) else first, stop if np.isnan(last) else last
            if not 1 <= first <= last <= count:
                raise InputError(
                    f"The box {' '.join(words[:6])} of {keyword} is not within {self.shape} cells. Correct it."
                )
            box.append(slice(int(first) - 1, int(last)))
        return tuple(box)

    def _array(self, name: str) -> np.ndarray:
        if name not in self.arrays:
            self.arrays[name] = np.full(self._known_shape(), np.nan)
        return self.arrays[name]

    def _known_shape(self) -> tuple[int, ...]:
        if self.shape is None:
            raise InputError("It has no grid size before its values. Set medium.cells, such as [100,1,20].")
        return self.shape


def _checked_shape(cells: Sequence[int]) -> tuple[int, ...]:
    shape = tuple(require_integer("medium.cells", count, 1) for count in cells)
    if len(shape) > 3:
        raise InputError(f"medium.cells is {list(shape)}, but a deck has three axes. Give at most three counts.")
    require_array_size("PERMX", (3, *shape))
    return (*shape, 1, 1, 1)[:3]


def _repeat(keyword: str, word: str) -> tuple[int, float]:
    """The count and the value of a word such as 3*1.5. NaN stands for the default."""
    count, star, value = word.upper().rpartition("*")
    try:
        if star and int(count or 1) < 1:
            raise ValueError(word)
        return int(count or 1), float(value.replace("D", "E")) if value else np.nan
    except ValueError:
        raise InputError(
            f"{keyword} holds {word[:20]!r}, which is neither a number nor a repeat such as 3*1.5. "
            "Correct it, or close the record before it with a slash."
        ) from None


def _numbers(keyword: str, words: list[str], size: int) -> np.ndarray:
    """The first `size` values, with NaN for those that are left out."""
    values, start = np.full(size, np.nan), 0
    for count, value in (_repeat(keyword, word) for word in words):
        values[start : start + count] = value
        start = min(start + count, size)
    return values
