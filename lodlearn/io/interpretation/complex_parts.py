"""Complex amplitudes from their real and imaginary parts, or from their moduli and phases."""

import re
from dataclasses import replace

import numpy as np

from lodlearn.errors import InputError, real_array, require_choice, require_number
from lodlearn.io.assembly.settings import Field, stored_field
from lodlearn.io.contents import Contents, TextOptions
from lodlearn.io.files.names import main_array, pick

# What the second part is, and the words for the first and for the second.
PARTS = {
    "imaginary": ("real|re", "imaginary|imag|im"),
    "phase": ("amplitude|amp|magnitude|mag|modulus|abs", "phase|phi|angle|arg"),
}
_HALF_TURNS = {"radians": np.pi, "degrees": 180.0}


def with_variables_joined(
    contents: Contents, names: dict[str, str], phase_unit: float | str | None, has_frequency: bool
) -> tuple[Contents, dict[str, str]]:
    """The contents with each pair of variables as one, and the `names` that then find them."""
    if contents.has_keys:
        return contents, names
    pairs = _named_pair(contents, names)
    # Without a frequency, such variables beside the field have another purpose.
    if (
        has_frequency
        or pick(contents, "frequency", "variables.frequency")
        or not ("u" in names or pick(contents, "u", "variables.u"))
    ):
        pairs = pairs or _pairs_by_name(contents)
    arrays, metadata, notes = dict(contents.arrays), dict(contents.metadata), list(contents.notes)
    names = {key: name for key, name in names.items() if key not in PARTS}
    for kind, first, second, name in pairs:
        names |= {key: name for key, given in names.items() if pick(contents, given, key) == first}
        about = contents.about(second)
        arrays[name] = _joined(kind, arrays.pop(first), arrays.pop(second), second, phase_unit, about.unit)
        metadata[name] = contents.about(first)
        notes.append(
            f"{first} is the {'real part' if kind == 'imaginary' else 'amplitude'}, and {second} the {_word(kind)}."
        )
    return replace(contents, arrays=arrays, metadata=metadata, notes=notes), names


def with_file_joined(
    contents: Contents, kind: str, given: Field, phase_unit: float | str | None, text: TextOptions
) -> Contents:
    """`contents` have their keys, and `given` is the other part of their values, stored in the same way."""
    key = next((key for key in ("u", "sensor_values") if key in contents.arrays), None)
    if key is None:
        raise InputError(f"data.{kind} is the other part of u, which the file does not have. Leave it out.")
    second, about = stored_field(kind, given, text)
    if second.squeeze().shape == contents.arrays[key].squeeze().shape:
        second = second.reshape(contents.arrays[key].shape)
    joined = _joined(kind, contents.arrays[key], second, f"data.{kind}", phase_unit, about.unit)
    return replace(
        contents,
        arrays=contents.arrays | {key: joined},
        notes=[*contents.notes, f"data.{kind} gives the {_word(kind)}."],
    )


def _named_pair(contents: Contents, names: dict[str, str]) -> list[tuple[str, str, str, str]]:
    kinds = [kind for kind in PARTS if kind in names]
    if len(kinds) > 1:
        raise InputError("variables.imaginary and variables.phase are two ways to the same thing. Give one.")
    for kind in kinds:
        second = main_array(contents, names[kind], kind, f"variables.{kind}")
        others = replace(contents, arrays={name: array for name, array in contents.arrays.items() if name != second})
        first = main_array(others, names.get("u"), "u", "variables.u")
        return [(kind, first, second, first)]
    return []


def _pairs_by_name(contents: Contents) -> list[tuple[str, str, str, str]]:
    """Such as u_re and u_im, real and imag, or T/amplitude and T/phase."""

    def stems(words: str) -> dict[str, str]:
        pattern = rf"(?:(.*?)[_./ -]?(?:{words})|(?:{words})[_. -](.*))"
        matches = {name: re.fullmatch(pattern, name, re.IGNORECASE) for name in contents.arrays}
        return {match[1] or match[2] or "u": name for name, match in matches.items() if match}

    pairs: dict[str, tuple[str, str, str, str]] = {}
    for kind, words in reversed(PARTS.items()):
        firsts, seconds = map(stems, words)
        pairs |= {stem: (kind, firsts[stem], seconds[stem], stem) for stem in firsts if stem in seconds}
    return [pair for stem, pair in pairs.items() if stem not in contents.arrays]


def _joined(
    kind: str, first: np.ndarray, second: np.ndarray, name: str, phase_unit: float | str | None, stated_unit: str
) -> np.ndarray:
    first, second = real_array(f"The part that goes with {name}", first), real_array(name, second)
    if first.shape != second.shape:
        raise InputError(f"{name} has shape {second.shape}, but the other part {first.shape}. Save them alike.")
    if kind == "imaginary":
        return first + 1j * second
    if (first < 0).any():
        raise InputError(f"The amplitudes that go with {name} are partly negative. Is that the real part instead?")
    return first * np.exp(1j * np.pi * second / _half_turn(second, name, phase_unit, stated_unit))


def _half_turn(phases: np.ndarray, name: str, unit: float | str | None, stated: str) -> float:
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


def _word(kind: str) -> str:
    return "imaginary part" if kind == "imaginary" else "phase"
