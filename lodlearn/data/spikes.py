"""Gross errors in films, which have to go before the transform spreads them over all harmonics."""

import numpy as np

from lodlearn.data.blocks import measured_blocks
from lodlearn.data.measurements import Measurements, measurements_on

# A spike is this many times the usual change between frames, and the change across it.
_SPIKE, _RETURN = 10.0, 4.0
# What more places than this share do alike is no fault of single pixels.
_RARE = 0.02


def without_spikes(data: Measurements) -> tuple[Measurements, int]:
    """The films with NaN for single spikes and for stuck pixels, and the number of such values."""
    arrays, count = data.arrays(), 0
    for block, _ in measured_blocks(data):
        key, places = block.key, block.counted
        faults = np.zeros(arrays[key].shape, bool)
        for film, values in zip(faults, arrays[key], strict=True):
            film[:, places] = _faults(values[:, places])
        if faults.any():
            arrays[key], count = np.where(faults, np.nan, arrays[key]), count + int(faults.sum())
    return measurements_on(data.grid, None, arrays) if count else data, count


def _faults(values: np.ndarray) -> np.ndarray:
    """For (T, places) values."""
    spikes, used = spikes_of(values), (~np.isnan(values)).sum(axis=0) > 4
    stuck, rare = used & (np.fmax.reduce(values) == np.fmin.reduce(values)), _RARE * used.sum()
    faults = (spikes & (spikes.sum(axis=1, keepdims=True) <= max(1, rare))) | (stuck & (stuck.sum() <= rare))
    return faults & ~np.isnan(values)


def spikes_of(values: np.ndarray) -> np.ndarray:
    """The mask of those of (T, places) values that leap away from the frames before and after them."""
    present, faults = ~np.isnan(values), np.zeros(values.shape, bool)
    used = present.sum(axis=0) > 4
    if not used.any():
        return faults
    # Each place's values move up to close its gaps.
    order = np.argsort(~present[:, used], axis=0, kind="stable")
    frames, last = np.arange(len(values))[:, None], present[:, used].sum(axis=0) - 1
    packed = np.take_along_axis(values[:, used], order, axis=0)
    usual = np.nanmedian(np.abs(np.diff(packed, axis=0)), axis=0)
    usual = np.maximum(usual, np.median(usual))
    # At either end, the next two frames stand in for the two neighbours.
    neighbours = np.where(frames > 0, frames - 1, 2 + 0 * last), np.where(frames < last, frames + 1, last - 2)
    before, after = (np.take_along_axis(packed, places, axis=0) for places in neighbours)
    heights = np.abs(packed - np.clip(packed, np.minimum(before, after), np.maximum(before, after)))
    is_spike = (heights > _SPIKE * usual) & (heights > _RETURN * np.abs(after - before)) & (usual > 0)
    spikes = np.zeros_like(is_spike)
    np.put_along_axis(spikes, order, is_spike, axis=0)
    faults[:, used] = spikes
    return faults & present
