"""What each axis of an array is. A setting decides first, then the file, and then the only reading that fits.

Where several readings fit, the usual one is taken unless the values speak against it.
"""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import xarray as xr

from lodlearn.errors import InputError
from lodlearn.io.contents import ANY_SPACE, axis_names, metadata
from lodlearn.io.smoothness import smoother_choice, unrelated_axis
from lodlearn.mesh.domain import AXIS_NAMES

FRAME_ROLES = ("time", "phase_offset")
LEADING_ROLES = ("experiment", "frequency", "component", *FRAME_ROLES)
ROLES = (*AXIS_NAMES, *LEADING_ROLES)
# A vector has at most this many components.
_COMPONENTS = 3

FilmLayout = tuple[str, list[str]]
"""The axis of the frames, and those that count the films."""


class Axis(NamedTuple):
    """`source` is the file's name for it. Two axes share one if the file holds, say, one film after another."""

    source: str
    role: str
    length: int


@dataclass(frozen=True)
class Clues:
    """What settings, a model and the file's other variables say about the axes of its values.

    Attributes:
        names, experiment_axis, time_axis: the settings `axes`, `experiment_axis` and `time_axis`.
        frames: the role of the axis of frames, if there has to be one.
        lengths: by role, the number of frames and of frequencies, where they are known.
        dim, shapes: the dimension of the grid, or 0, and the shapes that one field may have.
        has_coordinates: whether those come from vectors x, y, z, which also tell the order of the axes.
        extent: the side lengths, if they are known and the shape is not.
    """

    names: tuple[str, ...] | None = None
    experiment_axis: int | str | None = None
    time_axis: int | None = None
    frames: str | None = None
    lengths: Mapping[str, int] = field(default_factory=dict)
    dim: int = 0
    shapes: tuple[tuple[int, ...], ...] = ()
    has_coordinates: bool = False
    extent: tuple[float, ...] = ()


def stated_dimension(shapes: Mapping[str, tuple[int, ...]]) -> int:
    """That of the grid, if the shape of an extent, of coordinates or of a mask says it; otherwise 0.

    The nodes of a mesh lie along one axis.
    """
    if "elements" in shapes:
        return 1
    mask = shapes.get("dirichlet", shapes.get("active", ()))
    return math.prod(shapes.get("extent", [0])) or sum(name in shapes for name in "xyz") or sum(n > 1 for n in mask)


def find_axes(array: xr.DataArray, clues: Clues) -> tuple[list[Axis], list[str]]:
    """The axes in the order of the array, without those of length 1 that have no name; and doubts about them."""
    if clues.names is not None:
        return _as_named(array, clues.names, clues.lengths), []
    if array.ndim == 0:
        raise InputError("u is a single number, but must be an array of (experiments, N₁, …, N_d) values.")
    candidates = _film_readings(array, clues, clues.frames) if clues.frames else _steady_readings(array, clues)
    readings = [list(axes) for axes in dict.fromkeys(tuple(axes) for axes in candidates) if 1 <= len(_space(axes)) <= 3]
    if not readings:
        raise InputError(
            f"u has shape {array.shape}, but needs 1 to 3 axes for the grid, and one for the experiments"
            f"{' and the frames' * bool(clues.frames)}. Name each of its axes with data.axes, from {', '.join(ROLES)}."
        )
    usual = readings[0]
    readings = [axes for axes in readings if len(_space(axes)) == clues.dim] or readings
    confirmed = [axes for axes in readings if _space(axes) in clues.shapes] or _by_coordinates(readings, clues)
    chosen, *others = readings = confirmed or readings
    if not clues.frames and others and _space(chosen) != _space(usual):
        raise _question(array, "More than one reading fits the grid.", readings[:2])
    doubts = [] if confirmed else _doubt_of_short_axis(array, chosen, clues)
    if clues.experiment_axis is None and (others or not confirmed):
        doubts += _doubt_of_values(array, chosen, others, bool(confirmed), clues)
    rivals = _rivals_for_frames(array, chosen, others, clues) if clues.frames else []
    square = [axes for axes in rivals or others if _has_square_cells(axes, clues.extent)]
    if square and not _has_square_cells(chosen, clues.extent):
        reason = "The extent gives square cells only in the second of two readings."
        if rivals:
            raise _question(array, reason, [chosen, square[0]], "data.time_axis")
        if not confirmed and metadata(array).usual_experiments != 0 and not _contradicts_file(array, square[0]):
            doubts.append(f"{reason} The first is taken. {_either([chosen, square[0]])}")
    elif rivals:
        both = _either([chosen, rivals[0]], "data.time_axis")
        doubts.append(f"Two axes may be its frames, and the first reading is taken. {both}")
    return chosen, doubts


def _as_named(array: xr.DataArray, names: tuple[str, ...], lengths: Mapping[str, int]) -> list[Axis]:
    """Axes of length 1 may be left out, and the first two names may share the first axis."""
    sizes, stated = dict(zip(axis_names(array), array.shape, strict=True)), metadata(array).roles
    readings = []
    for sources in (list(sizes), [axis for axis, length in sizes.items() if length > 1]):
        if len(names) == len(sources):
            readings.append([Axis(source, role, sizes[source]) for source, role in zip(sources, names, strict=True)])
        elif len(names) == len(sources) + 1 > 1:
            total, (outer, inner) = sizes[sources[0]], (lengths.get(role, 0) for role in names[:2])
            if inner or outer:
                split = (total // inner, inner) if inner else (outer, total // outer)
                shared = [Axis(sources[0], *own) for own in zip(names, split, strict=False)]
                rest = [Axis(source, role, sizes[source]) for source, role in zip(sources[1:], names[2:], strict=True)]
                readings += [shared + rest] * (math.prod(split) == total)
    if not readings:
        listed = ", ".join(f"{length} ({axis})" for axis, length in sizes.items())
        raise InputError(
            f"data.axes has {len(names)} names, but u has axes of the lengths {listed}. Give one name to each. The "
            "first two may share an axis if data.phase_offsets, data.time or data.frequency gives a number that "
            "divides it."
        )

    def oddities(axes: list[Axis]) -> int:
        return sum(
            (axis.role in FRAME_ROLES and lengths.get(axis.role, axis.length) != axis.length)
            + (axis.role in LEADING_ROLES and stated.get(axis.source) == ANY_SPACE)
            for axis in axes
        )

    best = min(readings, key=oddities)
    for axis in best:
        if axis.role in FRAME_ROLES and lengths.get(axis.role, axis.length) != axis.length:
            raise InputError(
                f"The axis {axis.role} of the shape {array.shape} has {axis.length} frames, but the settings give "
                f"{lengths[axis.role]}. Correct their number, or data.axes."
            )
    return best


def _steady_readings(array: xr.DataArray, clues: Clues) -> list[list[Axis]]:
    about, stated, long = metadata(array), _stated_leading(array), _long_axes(array)
    if clues.experiment_axis == "none":
        return [_reading(array, {})]
    if clues.experiment_axis is not None:
        given = _numbered(array, "experiment_axis", clues.experiment_axis)
        return [_reading(array, stated if given in stated else {given: "experiment"})]
    if array.shape in clues.shapes[:1] and len(long) == array.ndim:
        return [_reading(array, {})]
    if stated or about.series or (about.usual_experiments is None and all(axis in about.roles for axis in long)):
        return [_reading(array, stated)]
    usual = axis_names(array)[about.usual_experiments or 0]
    return [_reading(array, {axis: "experiment"} if axis else {}) for axis in (usual, None, *long)]


def _film_readings(array: xr.DataArray, clues: Clues, role: str) -> list[list[Axis]]:
    """From the likeliest on. The frames have to be as many as the settings say, or a multiple of that."""
    about, stated, count = metadata(array), _stated_leading(array), clues.lengths.get(role)
    if len(_long_axes(array)) < 2:
        raise InputError(f"u has shape {array.shape}, but needs an axis for the frames and 1 to 3 for the grid.")
    given = None if clues.time_axis is None else _numbered(array, "time_axis", clues.time_axis)
    named = [axis for axis in stated if stated[axis] in FRAME_ROLES]
    likely, other = _film_layouts(array, stated, clues.dim)
    if ANY_SPACE in about.roles.values():
        # People also save arrays of any layout in the formats of images.
        plain = _film_layouts(array, {axis: own for axis, own in stated.items() if axis == about.series}, clues.dim)
        likely, other = [own for own in likely if about.roles.get(own[0]) != ANY_SPACE] + plain[0], plain[1] + other
    layouts = likely + other
    if clues.experiment_axis is not None:
        films = [] if clues.experiment_axis == "none" else [_numbered(array, "experiment_axis", clues.experiment_axis)]
        layouts.sort(key=lambda layout: bool(layout[1]) != any(array.sizes[axis] > 1 for axis in films))
        layouts = [(frames, films) for frames, _ in layouts if frames not in films]
    ranked = []
    for frames, films in layouts:
        length = array.sizes[frames]
        is_split = count not in (None, length)
        if given not in (None, frames) or (is_split and (length % (count or 1) or set(films) - stated.keys())):
            continue
        leading = {axis: "experiment" if axis in named else stated.get(axis, "experiment") for axis in films}
        axes = _reading(array, leading | {frames: role})
        if is_split and count:
            place = axes.index(Axis(frames, role, length))
            axes[place : place + 1] = Axis(frames, "experiment", length // count), Axis(frames, role, count)
            is_likely = frames == likely[0][0] or frames in stated
        else:
            is_likely = frames in dict(likely) or _space(axes) in clues.shapes
        if given or (is_likely and about.roles.get(frames) not in AXIS_NAMES):
            ranked.append(((_contradicts_file(array, axes), bool(named) and frames not in named, is_split), axes))
    if not ranked:
        raise InputError(
            f"No likely axis of the shape {array.shape} has {count} frames. Correct their number, or name the axes "
            "with data.axes or data.time_axis."
        )
    return [axes for _, axes in sorted(ranked, key=lambda pair: pair[0])]


def _film_layouts(array: xr.DataArray, stated: Collection[str], dim: int) -> tuple[list[FilmLayout], list[FilmLayout]]:
    """The layouts that people use, from the most usual on, and all others. The `stated` axes are not the sample's."""
    long, usual = _long_axes(array), metadata(array).usual_experiments
    rest = [axis for axis in long if axis not in stated]
    if stated:
        own = [(frames, [axis for axis in stated if axis != frames]) for frames in stated]
        ends = [(frames, list(stated)) for frames in rest[:1] + rest[-1:]]
        likely = ends + own if len(rest) > 2 else own + ends
        likely += [(frames, [*films, axis]) for frames, films in own for axis in rest[:1] + rest[-1:]]
    else:
        first, second, before_last, last = *long[:2], *long[-2:]
        front = [(first, []), *[(first, [second])] * (len(long) > 4 and not dim), (second, [first]), (first, [second])]
        back = [(last, []), (before_last, [last]), (last, [first])]
        likely = back + front if usual == -1 else front + back
        likely = [(second, [first]), (first, []), (last, [first])] * (usual == 0 and len(long) > 3) + likely
        likely.sort(key=lambda layout: dim not in (0, len(long) - 1 - len(layout[1])))
    further = [[], *([axis] for axis in reversed(rest))]
    return likely, [(frames, [*stated, *films]) for frames in rest for films in further if frames not in films]


def _reading(array: xr.DataArray, leading: dict[str, str]) -> list[Axis]:
    """The axes that are not `leading` become x, y and z in their order, unless the file has named them all."""
    spatial = [axis for axis in _long_axes(array) if axis not in leading]
    stated = [metadata(array).roles.get(axis, "") for axis in spatial]
    roles = leading | dict(
        zip(spatial, stated if set(stated) <= set(AXIS_NAMES) else itertools.cycle(AXIS_NAMES), strict=False)
    )
    return [Axis(axis, roles[axis], array.sizes[axis]) for axis in _long_axes(array)]


def _by_coordinates(readings: list[list[Axis]], clues: Clues) -> list[list[Axis]]:
    """The readings whose axes have the lengths of the vectors x, y and z in another order, if these all differ."""
    found = []
    for shape, axes in itertools.product(clues.shapes[:1] * clues.has_coordinates, readings):
        if sorted(_space(axes)) == sorted(set(shape)) == sorted(shape):
            roles = dict(zip(shape, AXIS_NAMES, strict=False))
            found.append([Axis(a.source, roles[a.length], a.length) if a.role in AXIS_NAMES else a for a in axes])
    return found


def _doubt_of_values(
    array: xr.DataArray, chosen: list[Axis], others: list[list[Axis]], is_confirmed: bool, clues: Clues
) -> list[str]:
    """Ask if the values look like fields only when another axis counts the experiments."""
    about = metadata(array)
    if set(about.roles.values()) & set(AXIS_NAMES) or array.ndim == list(about.roles.values()).count(ANY_SPACE):
        return []
    frames = {axis.source: axis.role for axis in chosen if axis.role == clues.frames}
    axes = [axis for axis in chosen if axis.source not in frames]
    counters = [number for number, axis in enumerate(axes) if axis.role in LEADING_ROLES]
    values = array.isel(dict.fromkeys(frames, -1)).squeeze().values
    number = unrelated_axis(values)
    # Unless the supposed experiments are smooth, that axis may just have few and distant nodes.
    is_telling = any(axes[counter].length > 2 for counter in counters)
    if number in (None, *counters) and counters and others and about.usual_experiments is None and not clues.frames:
        number, is_telling = smoother_choice(values, counters[0]), True
    if number is None or number in counters:
        return []
    rivals = [own for own in others if axes[number]._replace(role="experiment") in own]
    if is_confirmed and not rivals:
        return []
    readings = [chosen, rivals[0] if rivals else _reading(array, frames | {axes[number].source: "experiment"})]
    reason = "The values look like fields in the second of two readings, and not in the usual one."
    is_open = bool(rivals) or not clues.dim
    if is_telling or (is_open and clues.frames):
        raise _question(array, reason, readings)
    return [f"{reason} {_either(readings)}"] * is_open


def _doubt_of_short_axis(array: xr.DataArray, chosen: list[Axis], clues: Clues) -> list[str]:
    *before, last = (axis for axis in chosen if axis.role in AXIS_NAMES)
    if not before or last.source in metadata(array).roles or last.length > _COMPONENTS - bool(clues.dim):
        return []
    rival = [axis._replace(role="component") if axis == last else axis for axis in chosen]
    if chosen[chosen.index(last) - 1] not in before and clues.experiment_axis is None:
        raise _question(
            array, f"An axis of length {last.length} stands apart from the others of the grid.", [chosen, rival]
        )
    return [f"Its axis of length {last.length} is taken to run through the sample. {_either([chosen, rival])}"]


def _rivals_for_frames(
    array: xr.DataArray, chosen: list[Axis], others: list[list[Axis]], clues: Clues
) -> list[list[Axis]]:
    """The other readings that have their frames on another axis, and that nothing in the file speaks against."""

    def frames(axes: list[Axis]) -> str:
        return next(axis.source for axis in axes if axis.role == clues.frames)

    about, names = metadata(array), axis_names(array)
    # (experiments, frames, …) is lodlearn's own layout.
    is_own = names.index(frames(chosen)) == 1 and names[0] not in [a.source for a in chosen if a.role in AXIS_NAMES]
    if about.roles.get(frames(chosen)) in FRAME_ROLES or (is_own and (clues.dim or about.usual_experiments == 0)):
        return []
    rivals = [
        axes
        for axes in others
        if frames(axes) != frames(chosen)
        and len(_space(axes)) >= min(2, len(_space(chosen)))
        and _contradicts_file(array, axes) <= _contradicts_file(array, chosen)
        and (len(axes) <= len(chosen) or frames(axes) in about.roles)
    ]
    return sorted(rivals, key=lambda axes: abs(len(_space(axes)) - len(_space(chosen))))


def _has_square_cells(axes: list[Axis], extent: tuple[float, ...]) -> bool:
    """With the values at the nodes, or in the cells."""
    if len(extent) != len(_space(axes)) or len(extent) < 2:
        return False
    sizes = (np.divide(extent, np.subtract(_space(axes), ends)) for ends in (1, 0))
    return any(np.allclose(own, own[0], rtol=0.01, atol=0) for own in sizes)


def _question(
    array: xr.DataArray, reason: str, readings: list[list[Axis]], other_key: str = "data.experiment_axis"
) -> InputError:
    return InputError(f"Which axis of the shape {array.shape} is which? {reason} {_either(readings, other_key)}")


def _either(readings: list[list[Axis]], other_key: str = "data.experiment_axis") -> str:
    def in_words(axes: list[Axis]) -> str:
        words = {"time": "frames", "phase_offset": "phase offsets", "frequency": "frequencies"}
        counts = [f"{a.length} {words.get(a.role, a.role + 's')}" for a in axes if a.role in LEADING_ROLES]
        grid = " × ".join(map(str, _space(axes)))
        return f"{' × '.join(counts) or 'one field'} of {grid} values (data.axes=[{','.join(a.role for a in axes)}])"

    return f"It may be {', or '.join(map(in_words, readings))}. Set data.axes or {other_key}."


def _contradicts_file(array: xr.DataArray, axes: list[Axis]) -> bool:
    """Whether an axis runs through the sample although the file says that it does not, or the other way round."""
    stated = metadata(array).roles
    return any((stated[a.source] in LEADING_ROLES) != (a.role in LEADING_ROLES) for a in axes if a.source in stated)


def _stated_leading(array: xr.DataArray) -> dict[str, str]:
    roles = metadata(array).roles
    return {axis: roles[axis] for axis in _long_axes(array) if roles.get(axis) in LEADING_ROLES}


def _long_axes(array: xr.DataArray) -> list[str]:
    return [axis for axis in axis_names(array) if array.sizes[axis] != 1]


def _space(axes: Sequence[Axis]) -> tuple[int, ...]:
    return tuple(axis.length for axis in axes if axis.role in AXIS_NAMES)


def _numbered(array: xr.DataArray, key: str, number: object) -> str:
    if isinstance(number, bool) or not isinstance(number, int) or not -array.ndim <= number < array.ndim:
        choices = f"0 to {array.ndim - 1}, " + ("-1 or none" if key == "experiment_axis" else "or -1")
        raise InputError(f"{key} is {number!r}; for shape {array.shape} it must be {choices}.")
    return axis_names(array)[number]
