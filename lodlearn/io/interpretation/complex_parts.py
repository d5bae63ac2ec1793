"""Joining two variables, or two files, that are the parts of complex values."""

from dataclasses import replace
from functools import partial

import xarray as xr

from lodlearn.errors import InputError
from lodlearn.io.complex_numbers import PARTS, Pair, from_parts, named_part, pairs_by_name
from lodlearn.io.contents import Contents, Variable, metadata
from lodlearn.io.files.names import main_array, pick
from lodlearn.io.files.orientation import in_role_order, rising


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
        pairs = pairs or pairs_by_name(contents.variables)
    variables, names = dict(contents.variables), {key: name for key, name in names.items() if key not in PARTS}
    for pair in pairs:
        names |= {key: pair.name for key, given in names.items() if pick(contents, given, key) == pair.first}
        first, second = variables.pop(pair.first), variables.pop(pair.second)
        variables[pair.name] = Variable(first.shape, partial(_joined, pair, first, second, phase_unit))
    return replace(contents, variables=variables, notes=contents.notes + [pair.in_words() for pair in pairs]), names


def with_other_part(contents: Contents, kind: str, other: xr.DataArray, phase_unit: float | str | None) -> Contents:
    """`contents` have their keys, and `other` is the other part of their values, stored in the same way."""
    key = next((key for key in ("u", "sensor_values") if key in contents), None)
    if key is None:
        raise InputError(f"data.{kind} is the other part of u, which the file does not have. Leave it out.")
    pair = Pair(kind, key, f"data.{kind}", key)
    joined = _joined(pair, contents.variables[key], Variable.of(other), phase_unit)
    return replace(contents.with_arrays({key: joined}), notes=[*contents.notes, pair.in_words()])


def _named_pair(contents: Contents, names: dict[str, str]) -> list[Pair]:
    if (kind := named_part(names)) is None:
        return []
    second = main_array(contents, names[kind], kind, f"variables.{kind}")
    others = replace(contents, variables={name: own for name, own in contents.variables.items() if name != second})
    first = main_array(others, names.get("u"), "u", "variables.u")
    return [Pair(kind, first, second, first)]


def _joined(pair: Pair, first: Variable, second: Variable, phase_unit: float | str | None) -> xr.DataArray:
    stored = first.array
    # Each part may have an order and a direction of its axes that are its own.
    turned, other = (rising(in_role_order(part.array)) for part in (first, second))
    values = other.values.reshape(turned.shape) if other.squeeze().shape == turned.squeeze().shape else other.values
    joined = turned.copy(data=from_parts(pair, turned.values, values, phase_unit, metadata(other).unit))
    return joined.transpose(*stored.dims)
