"""What a reader is told, what it returns, and what all readers share."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from lodlearn.errors import InputError

SECONDS = {
    name: seconds
    for seconds, names in {
        1e-9: "ns nanosecond nanoseconds",
        1e-6: "us µs usec microsecond microseconds",
        1e-3: "ms msec millisecond milliseconds",
        1.0: "s sec secs second seconds",
        60.0: "min minute minutes",
        3600.0: "h hr hour hours",
        86400.0: "d day days",
    }.items()
    for name in names.split()
}
TIME_DIMENSIONS = ("t", "time", "frame", "frames", "offset", "offsets")


@dataclass(frozen=True)
class Metadata:
    """What a file says about one of its arrays.

    Attributes:
        experiment_axis: where the format puts the experiments; "none" for one picture; None if it leaves that open.
        is_series: whether the file itself states that axis, so that it holds even in a set of such files.
        spacing: the distance between samples along each axis, NaN where it is not known.
        is_tagged: whether that is only a tag or a header, whose unit a model trained with an extent need not share.
        coordinates: the places of the samples along each axis, None where they are not known.
        axis_names: the file's name for each axis.
        frames_last, frame_interval: where the format puts the frames of a film, and the seconds between them.
        corner: where a raster lies on the map.
        no_data, calibration: what has been applied to the stored numbers, in words.
        doubts: what might matter and has not been applied. These become warnings if the array is used.
    """

    experiment_axis: int | str | None = None
    is_series: bool = False
    spacing: np.ndarray | None = None
    is_tagged: bool = False
    coordinates: tuple[np.ndarray | None, ...] | None = None
    axis_names: tuple[str, ...] = ()
    frames_last: bool = False
    frame_interval: float | None = None
    corner: tuple[float, ...] = ()
    length_unit: str = ""
    unit: str = ""
    no_data: str = ""
    calibration: str = ""
    doubts: tuple[str, ...] = ()


@dataclass
class Contents:
    """The arrays of a file by name; a format with a single array calls it "u".

    Attributes:
        kind: what the file was taken for, such as "a picture".
        has_keys: whether the reader has named the arrays by their keys in `Measurements` already.
        is_scattered: whether they are the sensors of a table, which has no grid.
        auxiliary: the arrays that only describe others, such as the coordinates of a netCDF file.
        ignored, unreadable: the other variables with the reason; the second kind may have held numbers.
        unlikely: the variables that are only `u` if they are named so, such as sparse matrices.
        notes: what else a user should know in order to check the reading.
    """

    kind: str
    arrays: dict[str, np.ndarray]
    metadata: dict[str, Metadata] = field(default_factory=dict)
    has_keys: bool = False
    is_scattered: bool = False
    auxiliary: set[str] = field(default_factory=set)
    ignored: dict[str, str] = field(default_factory=dict)
    unreadable: dict[str, str] = field(default_factory=dict)
    unlikely: set[str] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)

    def about(self, name: str) -> Metadata:
        return self.metadata.get(name, Metadata())


@dataclass(frozen=True)
class TextOptions:
    """What a text file may leave ambiguous; None means to detect it."""

    decimal: str | None = None
    header: bool | None = None
    encoding: str | None = None


@dataclass(frozen=True)
class Request:
    """The settings that bear on how a file is understood.

    Attributes:
        names: the file's names for keys and columns.
        has_extent, has_setup: whether settings or a model give the side lengths; and the boundary.
        is_medium: whether the integers and colours of an image label phases.
    """

    names: Mapping[str, str] = field(default_factory=dict)
    experiment_axis: int | str | None = None
    has_extent: bool = False
    has_setup: bool = False
    is_medium: bool = False


def optional_module(name: str, purpose: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError as error:
        raise InputError(
            f'{purpose} need the extra `formats`. Run: pip install "lodlearn[formats]", '
            f"or only pip install {name.partition('.')[0]}"
        ) from error


def node_axes(arrays: dict[str, Any]) -> list[np.ndarray]:
    """The node coordinates along each axis of `u`."""
    if "extent" not in arrays:
        return [arrays[name] for name in "xyz" if name in arrays]
    return [
        np.arange(count) / (count - 1) * side
        for count, side in zip(arrays["u"].shape[-len(arrays["extent"]) :], arrays["extent"], strict=True)
    ]


def natural_key(name: str) -> list[str | float]:
    """Sorts run2 before run10."""
    return [float(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", name.casefold()))]


def listing(names: list[str]) -> str:
    """The names, with the middle of a long list left out."""
    return ", ".join(names if len(names) <= 8 else [*names[:4], "…", *names[-2:]])
