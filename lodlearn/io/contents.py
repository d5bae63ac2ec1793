"""What a reader is told, what it returns, and what all readers share.

A reader returns each array as an `xarray.DataArray`, with its axes in the file's order and under the file's names.
Its coordinates say where the samples lie, and its `Metadata` all else that the file says about it.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr

from lodlearn.errors import InputError
from lodlearn.limits import refuse_if_out_of_memory
from lodlearn.mesh.scan import Scan
from lodlearn.mesh.unstructured import Mesh
from lodlearn.settings import Settings, warn_of_no_effect

ANY_SPACE = "space"
"""The role of an axis that runs through the sample, where the format does not say whether as x, y or z."""


@dataclass(frozen=True)
class Metadata:
    """What a file says about one of its arrays, beside the coordinates.

    Attributes:
        roles: what the format says an axis is, by the axis's name: a name that `data.axes` takes, or `ANY_SPACE`.
        usual_experiments: the number of the axis where the format's users put the experiments, if they agree on one.
        series: the name of the axis along which the next file of a folder continues this one.
        is_tagged: whether the cell size is only a tag, whose unit a model trained with an extent need not share.
        frame_interval: the seconds between two frames.
        corner, scan: where a raster lies on the map, or a volume in the scanner.
        no_data, calibration: what has been applied to the stored numbers, in words.
        unwritten: what the file returns for the parts that were never written, if it has any. They are NaN here.
        doubts: what might matter and has not been applied. These become warnings if the array is used.
    """

    roles: Mapping[str, str] = field(default_factory=dict)
    usual_experiments: int | None = None
    series: str | None = None
    is_tagged: bool = False
    frame_interval: float | None = None
    corner: tuple[float, ...] = ()
    scan: Scan | None = None
    unit: str = ""
    no_data: str = ""
    calibration: str = ""
    unwritten: float | None = None
    doubts: tuple[str, ...] = ()


def labelled(
    values: np.ndarray,
    axes: Sequence[str] | None = None,
    about: Metadata | None = None,
    *,
    places: Mapping[str, np.ndarray] | None = None,
    steps: Mapping[str, float] | None = None,
    length_unit: str = "",
) -> xr.DataArray:
    """An array with the `places` of its samples along some axes, and only their distance, `steps`, along others."""
    axes = [f"axis {number}" for number in range(values.ndim)] if axes is None else axes
    coordinates = {
        axis: (axis, steps[axis] * np.arange(length), {"units": length_unit, "step": steps[axis]})
        for axis, length in zip(axes, values.shape, strict=True)
        if steps and 0 < steps.get(axis, 0) < np.inf
    }
    coordinates |= {axis: (axis, own, {"units": length_unit}) for axis, own in (places or {}).items()}
    return xr.DataArray(values, coordinates, tuple(axes), attrs={"about": about or Metadata()})


def pictures(values: np.ndarray, about: Metadata | None = None, **geometry: Any) -> xr.DataArray:
    """One picture of rows and columns, or a series of them. `geometry` is passed on to `labelled`."""
    axes = ("frame", "row", "column")[-values.ndim :]
    roles = {axis: "experiment" if axis == "frame" else ANY_SPACE for axis in axes}
    about = replace(about or Metadata(), roles=roles, series="frame" if values.ndim > 2 else None)
    return labelled(values, axes, about, **geometry)


def metadata(array: xr.DataArray) -> Metadata:
    return array.attrs["about"]


def with_metadata(array: xr.DataArray, **changes: Any) -> xr.DataArray:
    return array.assign_attrs(about=replace(metadata(array), **changes))


def axis_names(array: xr.DataArray) -> list[str]:
    return list(map(str, array.dims))


def step_along(array: xr.DataArray, axis: str) -> float | None:
    """The distance between the samples, if the file gives that and not their places."""
    return array[axis].attrs.get("step")


def steps_along(array: xr.DataArray, axes: Iterable[str]) -> np.ndarray:
    """With NaN for an axis that has no `step_along` it."""
    return np.array([step_along(array, axis) or np.nan for axis in axes])


def places_along(array: xr.DataArray, axis: str) -> np.ndarray | None:
    return array[axis].values if axis in array.coords and step_along(array, axis) is None else None


def length_unit_of(array: xr.DataArray, axes: Iterable[str]) -> str:
    return min({array[axis].attrs.get("units", "") for axis in axes} - {""}, default="")


@dataclass(eq=False)
class Variable:
    """An array of a file, which is read when it is first used."""

    shape: tuple[int, ...]
    read: Callable[[], xr.DataArray]

    @classmethod
    def of(cls, array: xr.DataArray) -> "Variable":
        return cls(array.shape, lambda: array)

    @cached_property
    def array(self) -> xr.DataArray:
        return self.read()

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def long_shape(self) -> tuple[int, ...]:
        """The shape without its axes of length 1."""
        return tuple(length for length in self.shape if length != 1)


@dataclass
class Contents:
    """The variables of a file by name; a format with a single array calls it "u".

    Attributes:
        kind: what the file was taken for, such as "a picture".
        has_keys: whether the reader has named the variables by their keys in `Measurements` already.
        is_table, is_scattered: whether they are the columns of a table; and of one whose points lie on no grid.
        mesh: that of a mesh file, to whose nodes the variables belong.
        auxiliary: the variables that only describe others, such as the coordinates of a netCDF file.
        ignored, unreadable: the other variables with the reason; the second kind may have held numbers.
        unlikely: the variables that are only `u` if they are named so, such as sparse matrices.
        notes: what else a user should know in order to check the reading.
    """

    kind: str
    variables: dict[str, Variable] = field(default_factory=dict)
    has_keys: bool = False
    is_table: bool = False
    is_scattered: bool = False
    mesh: Mesh | None = None
    auxiliary: set[str] = field(default_factory=set)
    ignored: dict[str, str] = field(default_factory=dict)
    unreadable: dict[str, str] = field(default_factory=dict)
    unlikely: set[str] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, kind: str, arrays: Mapping[str, xr.DataArray], **others: Any) -> "Contents":
        return cls(kind, {name: Variable.of(array) for name, array in arrays.items()}, **others)

    def __getitem__(self, name: str) -> xr.DataArray:
        return self.variables[name].array

    def __contains__(self, name: str) -> bool:
        return name in self.variables

    def get(self, name: str) -> xr.DataArray | None:
        return self.variables[name].array if name in self else None

    def with_arrays(self, arrays: Mapping[str, xr.DataArray]) -> "Contents":
        return replace(self, variables=self.variables | {name: Variable.of(array) for name, array in arrays.items()})


class TextOptions:
    """What a text file may leave ambiguous; None means to detect it. Only the readers that ask for one use it."""

    def __init__(self, decimal: str | None = None, header: bool | None = None, encoding: str | None = None) -> None:
        self._settings = Settings({"decimal": decimal, "header": header, "encoding": encoding})
        self.found_decimal: str | None = None

    @property
    def decimal(self) -> str | None:
        return self.found_decimal or self._settings["decimal"]

    @property
    def header(self) -> bool | None:
        return self._settings["header"]

    @property
    def encoding(self) -> str | None:
        return self._settings["encoding"]

    def with_decimal(self, decimal: str | None) -> "TextOptions":
        """For a part of the same file, whose use of the other options counts here too."""
        part = copy(self)
        part.found_decimal = decimal
        return part

    def warn_of_unused(self, group: str, path: object) -> None:
        unused = self._settings.unused(dict.fromkeys(self._settings))
        warn_of_no_effect([f"{group}.{key}" for key in unused], f"on how {path} is read")


@dataclass(frozen=True)
class Request:
    """The settings that bear on how a file is understood.

    Attributes:
        names: the file's names for keys and columns.
        has_axes: whether a setting names every axis, so that they have to stay as they are stored.
        has_extent, has_setup: whether settings or a model give the side lengths; and the boundary.
        has_frames, wants_times: whether the values are the frames of films, and the file is to give their times.
        is_medium: whether the integers and colours of an image label phases.
        is_in_set: whether the file is one of a folder or glob.
        keeps_points: whether a table's points are meant for a mesh, and so are put on no grid.
    """

    names: Mapping[str, str] = field(default_factory=dict)
    experiment_axis: int | str | None = None
    has_axes: bool = False
    has_extent: bool = False
    has_setup: bool = False
    has_frames: bool = False
    wants_times: bool = False
    phase_unit: float | str | None = None
    is_medium: bool = False
    is_in_set: bool = False
    keeps_points: bool = False


def optional_module(name: str, purpose: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError as error:
        refuse_if_out_of_memory(error)
        raise InputError(
            f'{purpose} need the extra `formats`. Run: pip install "lodlearn[formats]", '
            f"or only pip install {name.partition('.')[0]}"
        ) from error
