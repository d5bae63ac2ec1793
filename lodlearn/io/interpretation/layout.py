"""Bringing arrays that are stored like a file's values to the order (experiments × frames, x, y, z)."""

import itertools
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from lodlearn.errors import InputError
from lodlearn.io.contents import axis_names, metadata, places_along
from lodlearn.io.files.orientation import falls
from lodlearn.io.interpretation.axes import LEADING_ROLES, Axis
from lodlearn.mesh.domain import AXIS_NAMES

Choice = int | slice | np.ndarray


@dataclass(frozen=True)
class Layout:
    """The axes of a file's values, and the part of them that is used.

    Attributes:
        axes: by a name of its own, which is its role unless an earlier axis has that too.
        frames: the name of the axis of frames, if there is one.
        falling: the axes of the sample that the file stores against the direction of their coordinates.
        chosen: the indices that are used. Along an axis of the sample, they count in the direction of its coordinates.
        is_named: whether a setting has named the axes, so that arrays without coordinates are stored in the same way.
    """

    axes: dict[str, Axis]
    frames: str | None = None
    falling: frozenset[str] = frozenset()
    chosen: Mapping[str, Choice] = field(default_factory=dict)
    is_named: bool = False

    @classmethod
    def of(cls, array: xr.DataArray, axes: list[Axis], frames: str | None, is_named: bool = False) -> "Layout":
        roles = [axis.role for axis in axes]
        named = {axis.role + "'" * roles[:place].count(axis.role): axis for place, axis in enumerate(axes)}
        falling = frozenset(name for name, axis in named.items() if name in AXIS_NAMES and falls(array, axis.source))
        return cls(named, frames, falling, {}, is_named)

    def selecting(self, select: Mapping[str, int | str]) -> "Layout":
        """`select` has an index or "start:stop" for some axes, counted as the file stores them."""
        chosen: dict[str, Choice] = {}
        for name, given in select.items():
            if name not in self.axes:
                raise InputError(
                    f"data.select.{name} names no axis of u, whose axes are {', '.join(self.axes)}. "
                    "Choose one of them, or name the axes with data.axes."
                )
            if name == "phase_offset" == self.frames:
                raise InputError(
                    "Only all phase offsets together make up a period. Leave out data.select.phase_offset."
                )
            length = self.axes[name].length
            indices = _indices(name, given, length)
            indices = range(length - indices.stop, length - indices.start) if name in self.falling else indices
            chosen[name] = indices[0] if len(indices) == 1 else slice(indices.start, indices.stop)
        return replace(self, chosen=chosen)

    @property
    def spatial(self) -> list[str]:
        """The axes that become the grid's, in its order."""
        return [name for name in AXIS_NAMES if name in self.axes and self.length(name) > 1]

    @property
    def leading(self) -> list[str]:
        """The other axes, from the one that varies slowest. The frames are the last."""
        names = [name for name, axis in self.axes.items() if axis.role in LEADING_ROLES]
        return sorted(names, key=lambda name: (name == self.frames, LEADING_ROLES.index(self.axes[name].role)))

    def length(self, name: str) -> int:
        """After the selection."""
        return np.arange(self.axes[name].length)[self.chosen.get(name, slice(None))].size

    def start(self, name: str) -> int:
        return int(np.arange(self.axes[name].length)[self.chosen.get(name, slice(None))].flat[0])

    def named(self, array: xr.DataArray, is_shared: bool = False) -> xr.DataArray | None:
        """The used part of an array with all these axes, or without the frames, or with those of the sample alone.

        It may have a value for each cell between the places of `u`, or for each corner round them. None if it has
        another shape. An array that `is_shared` by all experiments, such as a mask, can only be of the last kind.
        """
        spatial = [name for name, axis in self.axes.items() if axis.role not in LEADING_ROLES]
        stored, usual = list(self.axes), [*self.leading, *sorted(spatial)]
        orders = (
            []
            if is_shared
            else [own for order in (stored, usual) for own in (order, [n for n in order if n != self.frames])]
        )
        array = self._in_stored_order(array)
        for surplus, names in itertools.product((0, -1, 1), [*orders, spatial]):
            if (matched := self._matched(array, names, surplus)) is not None:
                return matched
        return None

    def folded(self, named: xr.DataArray, keeps_first_axis: bool) -> np.ndarray:
        """The values of a `named` array, with one leading axis. What experiments share has none, unless kept."""
        leading = [name for name in self.leading if self.length(name) > 1]
        places = [
            name
            for name in sorted(axis_names(named))
            if name in self.spatial or name not in (*self.leading, *AXIS_NAMES)
        ]
        named = named.squeeze([name for name in axis_names(named) if name not in leading + places], drop=True)
        if not set(leading) & set(named.dims):
            return named.transpose(*places).values[None if keeps_first_axis else ...]
        values = named.variable.set_dims(
            {name: self.length(name) for name in leading} | {name: named.sizes[name] for name in places}
        )
        return values.transpose(*leading, *places).values.reshape(-1, *(named.sizes[name] for name in places))

    def with_places(self, count: int, come_first: bool) -> "Layout":
        """The layout of a table with a value at each of `count` sensors or pairs, in place of the sample's axes."""
        leading = {
            name: self.axes[name] for name in (self.axes if self.is_named else self.leading) if name in self.leading
        }
        places = {"place": Axis("place", "place", count)}
        return replace(self, axes=places | leading if come_first else leading | places)

    def _in_stored_order(self, array: xr.DataArray) -> xr.DataArray:
        """An array that names its axes may have them in any order."""
        sources, roles = [axis.source for axis in self.axes.values()], metadata(array).roles
        array = array.squeeze(drop=True)
        if set(array.dims) <= set(sources):
            return array.transpose(*sorted(axis_names(array), key=sources.index))
        if all(roles.get(axis) in self.axes for axis in axis_names(array)):
            return array.transpose(*sorted(axis_names(array), key=lambda axis: list(self.axes).index(roles[axis])))
        return array

    def _matched(self, array: xr.DataArray, names: list[str], surplus: int) -> xr.DataArray | None:
        """`surplus` is how much longer than those of `u` its axes of the sample are."""
        extra = {name: surplus * (name in AXIS_NAMES and self.axes[name].length > 1) for name in names}
        lengths = {name: self.axes[name].length + extra[name] for name in names}
        long = [name for name in names if lengths[name] > 1]
        shared = [list(group) for _, group in itertools.groupby(long, key=lambda name: self.axes[name].source)]
        for groups in (shared, [[name] for name in long]):
            if array.shape == tuple(math.prod(lengths[name] for name in group) for group in groups):
                break
        else:
            return None
        sources = {group[0]: axis for group, axis in zip(groups, axis_names(array), strict=True) if len(group) == 1}
        coordinates = {
            name: (name, array[axis].values, array[axis].attrs)
            for name, axis in sources.items()
            if axis in array.coords
        }
        result = xr.DataArray(
            array.values.reshape(list(lengths.values())), coordinates, tuple(names), attrs=array.attrs
        )
        for name in names:
            has_places = places_along(result, name) is not None
            if name in AXIS_NAMES and (falls(result, name) if has_places else self.is_named and name in self.falling):
                result = result.isel({name: slice(None, None, -1)})
            if isinstance(choice := self.chosen.get(name, slice(0, None)), slice):
                choice = slice(choice.start, choice.stop and choice.stop + extra[name])
            result = result.isel({name: min(choice, lengths[name] - 1) if isinstance(choice, int) else choice})
        return result


def _indices(name: str, given: int | str, length: int) -> range:
    match = re.fullmatch(r"\s*(-?\d+)?\s*(:)?\s*(-?\d+)?\s*", str(given))
    start, stop = (None if not match or match[part] is None else int(match[part]) for part in (1, 3))
    if match and all(abs(number or 0) <= length for number in (start, stop)):
        if match[2] and (indices := range(length)[start:stop]):
            return indices
        if not match[2] and stop is None and start is not None and start < length:
            return range(start % length, start % length + 1)
    raise InputError(
        f"data.select.{name} is {given!r}, but that axis has the indices 0 to {length - 1}. Give one of them, or "
        "start:stop for those from start up to, but without, stop."
    )
