"""The error that bad input raises, and checks that every layer shares."""

import math
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np

NO_ROBIN_FOR_WAVES = "robin is a loss through the boundary of a diffusing field, not of waves. Leave it out."
NO_CAPACITY_FOR_SOLIDS = "A solid has no capacity. For elastic waves, give its density."


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the remedy."""


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}; choose one of {', '.join(choices)}.")


def require_flag(name: str, value: Any) -> bool:
    """Words are refused, since Python would take "no" for true."""
    if not isinstance(value, bool | np.bool_ | Integral | None):
        raise InputError(f"{name} must be true or false, but is {value!r}.")
    return bool(value)


def require_integer(name: str, value: Any, minimum: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, but is {value!r}.")
    return int(value)


def require_number(name: str, value: Any, minimum: float = -math.inf, *, strict: bool = False) -> float:
    """A finite real number of at least `minimum`, or above it if `strict`."""
    is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not is_number or value < minimum or (strict and value == minimum):
        bound = f" {'above' if strict else 'of at least'} {minimum:g}" if math.isfinite(minimum) else ""
        raise InputError(f"{name} must be a finite number{bound}, but is {value!r}.")
    return float(value)


def require_increasing(subject: str, name: str, values: np.ndarray, remedy: str) -> None:
    """For the vector `name`, whose entries also have to be finite."""
    increases = (values[1:] > values[:-1]) & np.isfinite(values[1:]) & np.isfinite(values[:-1])
    if not increases.all():
        place = int(increases.argmin())
        raise InputError(
            f"{subject} must increase, but {name}[{place}] = {values[place]:g} is followed by "
            f"{values[place + 1]:g}. {remedy}"
        )


def real_array(name: str, values: Any) -> np.ndarray:
    """`values` as a float64 array, with NaN for masked entries; text and complex numbers are refused."""
    return _array(name, values, "biuf")


def number_array(name: str, values: Any) -> np.ndarray:
    """Like `real_array`, but complex numbers stay, as complex128."""
    return _array(name, values, "biufc")


def _array(name: str, values: Any, kinds: str) -> np.ndarray:
    try:
        array = np.asanyarray(_with_masks(values))
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{name} is not a rectangular array of numbers: {error}") from error
    if array.dtype.kind not in kinds:
        raise InputError(f"{name} must hold real numbers, but its type is {array.dtype}.")
    dtype = np.complex128 if array.dtype.kind == "c" else np.float64
    return np.asarray(np.ma.filled(array.astype(dtype, copy=False), np.nan))


def _with_masks(values: Any) -> Any:
    # A torch tensor may be on an accelerator, or part of a graph.
    if hasattr(values, "requires_grad"):
        return values.numpy(force=True)
    # NumPy drops the masks of the arrays in a list.
    if isinstance(values, list | tuple) and any(isinstance(part, list | tuple | np.ma.MaskedArray) for part in values):
        parts = [_with_masks(part) for part in values]
        return np.ma.stack(parts) if any(isinstance(part, np.ma.MaskedArray) for part in parts) else parts
    return values


def index_in_words(index: Iterable[Any]) -> str:
    """Such as "(3, 4)", or "7" along a single axis."""
    numbers = tuple(map(int, index))
    return str(numbers[0] if len(numbers) == 1 else numbers)
