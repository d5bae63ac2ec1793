"""The axis of frames in a file: of a film, or of the phase offsets that divide one period.

Masks, voxels and binning treat every frame like an experiment. So the frames are folded into the experiments
first, and unfolded at the end.
"""

from dataclasses import dataclass, replace

import numpy as np

from lodlearn.data.measurements import DEVIATION_KEYS, VALUE_KEYS
from lodlearn.data.timing import checked_time
from lodlearn.errors import InputError, require_integer
from lodlearn.io.assembly.settings import Arrays, Frames
from lodlearn.io.contents import SECONDS, TIME_DIMENSIONS, Contents, Metadata
from lodlearn.io.interpretation.axes import TABLES, stated_dimension

_FRAMED, _LOADS = (*VALUE_KEYS, *DEVIATION_KEYS, "boundary"), ("f", "flux", "injections")


@dataclass(frozen=True)
class Axes:
    """The axes of the frames and of the experiments as far as settings give them, and the dimension, or 0."""

    time: int | None
    experiments: int | str | None
    dim: int


def folded(contents: Contents, time: np.ndarray | None, offsets: int | None, axes: Axes) -> tuple[Contents, Frames]:
    """`time` has the times, or is the interval between them, or is None for what the file says."""
    arrays = dict(contents.arrays)
    stored, count = arrays.pop("time", None), None
    if offsets is not None:
        count = require_integer("phase_offsets", offsets, 3)
    else:
        time = _own_times(contents, stored) if time is None else time
        count = len(checked_time(time)) if time.ndim else None
    fold = _fold_fields if "u" in arrays else _fold_loads
    contents, films, count = fold(replace(contents, arrays=arrays), count, axes)
    for key in arrays.keys() & set(TABLES):
        if arrays[key].ndim == 3:
            arrays[key] = np.concatenate(arrays[key])
        elif key == "injections" and len(arrays[key]) == films:
            arrays[key] = arrays[key].repeat(count, axis=0)
    if time is not None and not time.ndim:
        time = checked_time(time * np.arange(count))
    return contents, Frames(films, count, time)


def _fold_fields(contents: Contents, count: int | None, axes: Axes) -> tuple[Contents, int, int]:
    """Changes the arrays in place, and also returns the numbers of films and of their frames."""
    arrays, about, shape = contents.arrays, contents.about("u"), contents.arrays["u"].shape
    frames, films = _axes_of(shape, about, count, axes)
    count, leading = count or shape[frames], [frames] if films is None else [films, frames]
    spatial = [axis for axis in range(len(shape)) if axis not in leading]
    for key in arrays.keys() & set(_FRAMED) - set(TABLES):
        array = arrays[key]
        if array.ndim == len(shape) and array.shape[frames] == shape[frames]:
            arrays[key] = array.transpose(leading + spatial).reshape(-1, *(array.shape[axis] for axis in spatial))
        elif films is not None and array.shape == shape[:frames] + shape[frames + 1 :]:
            arrays[key] = np.moveaxis(array, films - (films > frames), 0).repeat(count, axis=0)
    about, note = _about_folded(about, frames, spatial), f"Axis {frames} of {shape} has {count} frames per experiment."
    if shape[frames] > count and "frequency" not in arrays:
        doubt = f"Its {shape[frames]} frames are taken as {shape[frames] // count} films, as there are {count} times."
        about = replace(about, doubts=(*about.doubts, doubt))
    contents = replace(contents, metadata=contents.metadata | {"u": about}, notes=[*contents.notes, note])
    return contents, len(arrays["u"]) // count, count


def _fold_loads(contents: Contents, count: int | None, axes: Axes) -> tuple[Contents, int, int]:
    """The same for a file without `u`, whose tables tell the numbers."""
    arrays = contents.arrays
    shapes = [arrays[key].shape[:-1] for key in ("sensor_values", "pair_values", "injections") if key in arrays]
    shape = max(shapes, key=len, default=(1,))
    if len(shape) == 1 and not arrays.keys() & {"sensor_values", "pair_values"} and count:
        shape = (*shape, count)
    if not shape or count not in (None, shape[-1]):
        raise InputError(f"The readings have the leading axes {shape}, but need (experiments, {count} frames).")
    for key in arrays.keys() & {"f", "flux"}:
        if (leading := arrays[key].ndim - axes.dim) > 0:
            arrays[key] = np.concatenate(arrays[key]) if leading > 1 else arrays[key].repeat(shape[-1], axis=0)
    return contents, int(np.prod(shape[:-1])), shape[-1]


def unfolded(arrays: Arrays, frames: Frames) -> Arrays:
    """The arguments of `Measurements`: with `time`, or with the amplitudes of the phase offsets."""
    result, dim = dict(arrays), arrays["u"].ndim - 1 if "u" in arrays else stated_dimension(arrays)
    for key in arrays.keys() & set(_FRAMED):
        values = np.asarray(arrays[key])
        if values.ndim == 1 + (1 if key in TABLES else dim) and len(values) == frames.films * frames.count:
            values = values.reshape(frames.films, frames.count, *values.shape[1:])
            if key in _LOADS and (values == values[:, :1]).all():
                values = values[:, 0]
            elif frames.time is None:
                values = np.sqrt(np.mean(values**2, axis=1)) if key in DEVIATION_KEYS else _amplitudes(key, values)
        result[key] = values * 2 / frames.count**0.5 if frames.time is None and key in DEVIATION_KEYS else values
    return result | {"time": frames.time}


def _amplitudes(key: str, values: np.ndarray) -> np.ndarray:
    """The û in u_j = mean + Re(û e^{2πij/n})."""
    if np.iscomplexobj(values):
        raise InputError(f"Phase offsets are real snapshots, but {key} is complex. Leave out phase_offsets.")
    return 2 / values.shape[1] * np.fft.rfft(values, axis=1)[:, 1]


def _own_times(contents: Contents, stored: np.ndarray | None) -> np.ndarray:
    if stored is not None:
        unit = contents.about("time").unit.casefold().partition(" ")[0]
        if unit and unit not in SECONDS:
            raise InputError(f"The times are in {unit}, which is no known unit of time. Give them as data.time.")
        return stored.squeeze() * SECONDS.get(unit, 1.0)
    if not (interval := contents.about("u").frame_interval):
        raise InputError("The file states no times. Give them, or the interval between the frames, as data.time.")
    return np.array(interval)


def _axes_of(shape: tuple[int, ...], about: Metadata, count: int | None, given: Axes) -> tuple[int, int | None]:
    """The axis of the frames, and that of the films. One axis may hold the frames of one film after another."""
    long = [axis for axis, length in enumerate(shape) if length > 1]
    if len(long) < 2:
        raise InputError(f"u has shape {shape}, but needs an axis for the frames and 1 to 3 for the grid.")
    films = None if given.experiments in (None, "none") else _checked_axis("experiment_axis", given.experiments, shape)
    has_films = films is not None or (given.experiments is None and (len(long) > given.dim + 1 if given.dim else None))
    if given.time is not None:
        usual = [_checked_axis("time_axis", given.time, shape)]
    elif named := [axis for axis, name in enumerate(about.axis_names) if name in TIME_DIMENSIONS]:
        usual = named
    elif about.frames_last:
        usual = (
            [long[-2], long[-1]] if len(shape) == 5 and shape[4] > 1 and about.experiment_axis == -1 else long[::-1][:2]
        )
    else:
        is_second = has_films or (has_films is None and about.experiment_axis == 0 and len(long) > 3)
        usual = [long[1], long[0]] if is_second else long[:1] if has_films is False else long[:2]
        usual += [long[-1], *[long[-2]] * (has_films is not False)]
    usual = [axis for axis in usual if axis != films]
    fitting = [axis for axis in usual if count in (None, shape[axis])]
    if not fitting:
        if usual and count and not has_films and shape[usual[0]] % count == 0:
            return usual[0], None
        raise InputError(
            f"No likely axis of the shape {shape} has {count} frames. Correct their number, or set data.time_axis."
        )
    frames = fitting[0]
    if films is not None or has_films is False:
        return frames, films
    place = long.index(frames)
    if 0 < place < len(long) - 1:
        return frames, long[-1] if place > 1 or (about.frames_last and about.experiment_axis == -1) else long[0]
    if has_films or len(long) > 4 or (place and about.experiment_axis == 0 and len(long) > 3):
        return frames, long[0] if place else long[1]
    return frames, None


def _checked_axis(name: str, axis: object, shape: tuple[int, ...]) -> int:
    if isinstance(axis, bool) or not isinstance(axis, int) or not -len(shape) <= axis < len(shape):
        raise InputError(f"{name} is {axis!r}; for shape {shape} it must be 0 to {len(shape) - 1}, or -1.")
    return axis % len(shape)


def _about_folded(about: Metadata, frames: int, spatial: list[int]) -> Metadata:
    name = about.axis_names[frames] if about.axis_names else None
    return replace(
        about,
        experiment_axis=0,
        spacing=None if about.spacing is None else np.append(np.nan, about.spacing[spatial]),
        coordinates=about.coordinates and (None, *(about.coordinates[axis] for axis in spatial)),
        axis_names=about.axis_names and ("the frames", *(about.axis_names[axis] for axis in spatial)),
        doubts=tuple(doubt for doubt in about.doubts if not doubt.startswith(f"The dimension {name} ")),
    )
