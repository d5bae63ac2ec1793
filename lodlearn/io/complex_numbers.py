"""Complex amplitudes from their real and imaginary parts, or from their moduli and phases."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from lodlearn.errors import InputError, real_array, require_choice, require_number

# What the second part is, and the words for the first and for the second.
PARTS = {
    "imaginary": ("real|re", "imaginary|imag|im"),
    "phase": ("amplitude|amp|magnitude|mag|modulus|abs", "phase|phi|angle|arg"),
}
_HALF_TURNS = {"radians": np.pi, "degrees": 180.0}


class Pair(NamedTuple):
    """The names of two parts, and of the complex values. `kind` is that of the second part."""

    kind: str
    first: str
    second: str
    name: str

    def in_words(self) -> str:
        parts = ("real part", "imaginary part") if self.kind == "imaginary" else ("amplitude", "phase")
        return f"{self.first} is the {parts[0]}, and {self.second} the {parts[1]}."


def pairs_by_name(names: Collection[str]) -> list[Pair]:
    """Such as u_re and u_im, real and imag, or T/amplitude and T/phase."""

    def stems(words: str) -> dict[str, str]:
        pattern = rf"(?:(.*?)[_./ -]?(?:{words})|(?:{words})[_. -](.*))"
        matches = {name: re.fullmatch(pattern, name, re.IGNORECASE) for name in names}
        return {match[1] or match[2] or "u": name for name, match in matches.items() if match}

    pairs: dict[str, Pair] = {}
    for kind, words in reversed(PARTS.items()):
        firsts, seconds = map(stems, words)
        pairs |= {stem: Pair(kind, firsts[stem], seconds[stem], stem) for stem in firsts if stem in seconds}
    return [pair for stem, pair in pairs.items() if stem not in names]


def named_part(names: Collection[str]) -> str | None:
    """The kind of second part that settings name a variable for."""
    kinds = [kind for kind in PARTS if kind in names]
    if len(kinds) > 1:
        raise InputError("variables.imaginary and variables.phase are two ways to the same thing. Give one.")
    return next(iter(kinds), None)


def from_parts(pair: Pair, first: np.ndarray, second: np.ndarray, unit: float | str | None, stated: str) -> np.ndarray:
    """`unit` is the setting for the unit of a phase, and `stated` what the file says of it."""
    name = pair.second
    first, second = real_array(f"The part that goes with {name}", first), real_array(name, second)
    if first.shape != second.shape:
        raise InputError(f"{name} has shape {second.shape}, but the other part {first.shape}. Save them alike.")
    if pair.kind == "imaginary":
        return first + 1j * second
    if (first < 0).any():
        raise InputError(f"The amplitudes that go with {name} are partly negative. Is that the real part instead?")
    return first * np.exp(1j * np.pi * second / half_turn(second, name, unit, stated))


def half_turn(phases: np.ndarray, name: str, unit: float | str | None, stated: str) -> float:
    """The value that stands for π."""
    if unit is None:
        unit = {"deg": "degrees", "°": "degrees", "rad": "radians"}.get(stated.casefold()[:3])
    if unit is None and (largest := np.abs(np.nan_to_num(phases)).max()) > 2.001 * np.pi:
        raise InputError(
            f"The phases in {name} reach {largest:g}. Are they degrees, unwrapped radians or a scanner's integers? "
            "Set data.phase_unit to degrees, to radians, or to the value that stands for π."
        )
    if unit is None or isinstance(unit, str):
        require_choice("phase_unit, unless it is a number,", unit or "radians", _HALF_TURNS)
        return _HALF_TURNS[unit or "radians"]
    return require_number("phase_unit", unit, 0, strict=True)
