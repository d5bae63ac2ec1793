"""What a reader returns, and what all readers share."""

import re
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from lodlearn.errors import InputError


@dataclass
class Contents:
    """The arrays of a file by name; a format with a single array calls it "u".

    Attributes:
        spacing: the distance between samples along each axis of that array, where the file says.
        experiment_axis: where the format itself puts the experiments; None if it leaves that open.
        is_picture: whether the array is one text grid or image, and so a single experiment.
    """

    arrays: dict[str, np.ndarray]
    spacing: np.ndarray | None = None
    experiment_axis: int | None = None
    is_picture: bool = False


@dataclass(frozen=True)
class TextOptions:
    """What a text file may leave ambiguous; None means to detect it."""

    decimal: str | None = None
    header: bool | None = None
    encoding: str | None = None


def optional_module(name: str, purpose: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError as error:
        raise InputError(f"{purpose} need an extra package. Run: pip install {name.partition('.')[0]}") from error


def node_axes(arrays: dict[str, Any]) -> list[np.ndarray]:
    """The node coordinates along each axis of `u`."""
    if "extent" not in arrays:
        return [arrays[name] for name in "xyz" if name in arrays]
    return [
        np.arange(count) / (count - 1) * side
        for count, side in zip(arrays["u"].shape[1:], arrays["extent"], strict=True)
    ]


def natural_key(name: str) -> list[str | float]:
    """Sorts run2 before run10."""
    return [float(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", name.casefold()))]
