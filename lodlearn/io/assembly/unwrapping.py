"""A scanner's phase images, which know each value only up to whole turns."""

import itertools
import warnings

import numpy as np
from scipy import ndimage

from lodlearn.errors import InputError, real_array
from lodlearn.io.contents import optional_module
from lodlearn.io.interpretation.arrangement import Frames

# Neighbours that differ by this share of the whole range are rare in a field that the grid resolves.
_JUMP, _RARE = 0.8, 0.005
# How many whole turns the mean phase may be off from one image to the next.
_TURNS = range(-2, 3)


def unwrapped(images: np.ndarray, inside: np.ndarray, half_turn: float, frames: Frames | None) -> np.ndarray:
    """The (n, *shape) images without jumps between the values `inside` the sample, in the unit that they came in."""
    unwrap_phase = optional_module("skimage.restoration", "Wrapped phases").unwrap_phase
    angles = real_array("Wrapped phases", images) * (np.pi / half_turn)
    known = inside & np.isfinite(angles)
    if (span := np.ptp(angles[known]) if known.any() else 0) > 2.001 * np.pi:
        raise InputError(
            f"The values span {span / np.pi * half_turn:g}, which is more than one turn if π is at {half_turn:g}. "
            "Correct data.phase_unit, or leave out data.wrapped."
        )
    for image, valid in zip(angles, known, strict=True):
        wrapped = np.where(valid, (image + np.pi) % (2 * np.pi) - np.pi, 0)
        if image.ndim == 1:
            image[valid] = np.unwrap(wrapped[valid])
        elif valid.any():
            image[valid] = unwrap_phase(np.ma.masked_array(wrapped, ~valid), rng=0).data[valid]
    if frames is not None:
        for film, valid in zip(*(own.reshape(-1, frames.count, *inside.shape) for own in (angles, known)), strict=True):
            _align_turns(film, valid, is_period=frames.time is None)
    steps = _steps(angles, inside)
    if (share := (steps > np.pi).sum() / max(len(steps), 1)) > _RARE:
        warnings.warn(
            f"After unwrapping, {share:.1%} of neighbouring phases still differ by more than π, so some are wrong by "
            "whole turns. Leave out what is noise with data.active; or the waves are too strong for these voxels.",
            stacklevel=2,
        )
    return angles * (half_turn / np.pi)


def looks_wrapped(images: np.ndarray, inside: np.ndarray) -> bool:
    """Whether neighbours often jump from one end of the range of values to the other."""
    steps, values = _steps(images, inside), images[:, inside]
    return len(steps) > 0 and (steps > _JUMP * (np.nanmax(values) - np.nanmin(values))).mean() > _RARE


def _steps(images: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """The size of each difference between neighbours in the sample."""
    values = np.where(inside, images, np.nan)
    steps = np.concatenate([np.abs(np.diff(values, axis=axis)).ravel() for axis in range(1, values.ndim)])
    return steps[np.isfinite(steps)]


def _align_turns(film: np.ndarray, known: np.ndarray, is_period: bool) -> None:
    """Each connected piece of each image is off by whole turns of its own. This takes them off in place."""
    common = np.logical_and.reduce(known)
    pieces, count = ndimage.label(known.any(axis=0))
    for number, box in enumerate(ndimage.find_objects(pieces, count), 1):
        piece, images = pieces[box] == number, film[:, *box]
        if (piece & common[box]).any():
            means = images[:, piece & common[box]].mean(axis=1)
            images[:, piece] += ((_oscillating(means) if is_period else np.unwrap(means)) - means)[:, None]


def _oscillating(means: np.ndarray) -> np.ndarray:
    """The means of one period's images, each changed by whole turns so that they are closest to one sine wave.

    Three values of a sine wave give the next, so only the turns of the second and third have to be tried. With 3, 4 or
    6 offsets several choices are equally close, and then the one that moves the sample least as a whole is taken.
    """
    count, turn = len(means), 2 * np.pi
    tried = np.tile(np.unwrap(means), (len(_TURNS) ** 2, 1))
    tried[:, 1:3] += turn * np.array(list(itertools.product(_TURNS, repeat=2)))
    for index in range(3, count):
        expected = (1 + 2 * np.cos(turn / count)) * (tried[:, index - 1] - tried[:, index - 2]) + tried[:, index - 3]
        tried[:, index] += turn * np.round((expected - tried[:, index]) / turn)
    tried = np.vstack([tried, np.unwrap(means)])
    harmonics = np.abs(np.fft.rfft(tried))
    misfit = np.linalg.norm(harmonics[:, 2:], axis=1)
    return tried[np.where(misfit <= misfit.min() + 1e-6, harmonics[:, 1], np.inf).argmin()]
