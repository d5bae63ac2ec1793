"""The readings at sensors as one list of real numbers, without the gaps of their tables."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lodlearn.data.blocks import SensorBlock, measured_blocks
from lodlearn.data.measurements import Measurements, has_port_loads, require_values
from lodlearn.data.rates import without_oscillation


@dataclass(frozen=True)
class ReadingList:
    """n readings. A complex value is two of them, and the first frame of a film is none, as it is the initial state.

    Attributes:
        weights: the (n, k) weights of the sensors in each.
        series: the number that the readings of one place in one experiment share. They follow one another.
        experiments, frames, is_imaginary: where each comes from. Without a time axis, the frame is 0.
        errors: the relative errors that a survey file states, and 0 where it states none.
        places: the column of each in its table. Those of the pairs follow those of any sensor values.
    """

    weights: sparse.csr_array
    series: np.ndarray
    experiments: np.ndarray
    frames: np.ndarray
    is_imaginary: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    places: np.ndarray


def is_listed(data: Measurements) -> bool:
    """Whether the data are readings of an instrument that feeds currents or reads differences, and no more."""
    is_instrument = (data.injections is not None or data.pair_values is not None) and not data.grid.is_solid
    return is_instrument and not data.shows_fields() and not has_port_loads(data)


def list_readings(data: Measurements, suffix: str = "") -> ReadingList:
    """With the suffix "_std", the values are the stated deviations of the same readings."""
    blocks = [(block, table) for block, table in measured_blocks(data) if isinstance(block, SensorBlock)]
    first = int(data.time is not None)
    require_values(data, [table[:, first:] for _, table in blocks])
    oscillates, parts = ~without_oscillation(data), []
    for (block, table), before in zip(blocks, np.cumsum([0, *(own.shape[-1] for _, own in blocks)]), strict=False):
        # (q, r, frames) tables put the frames of a place next to each other.
        table, wanted = (
            np.broadcast_to(np.nan if each is None else each, table.shape)
            .reshape(len(data), -1, table.shape[-1])
            .swapaxes(1, 2)
            for each in (table, getattr(data, block.key + suffix))
        )
        experiments, places, frames = np.nonzero(~np.isnan(table) & (np.arange(table.shape[2]) >= first))
        repeats = 1 + oscillates[experiments]
        is_imaginary = np.diff(np.repeat(np.arange(len(repeats)), repeats), prepend=-1) == 0
        experiments, places, frames = (np.repeat(each, repeats) for each in (experiments, places, frames))
        values = wanted[experiments, places, frames]
        values = values.real if suffix else np.where(is_imaginary, values.imag, values.real)
        starts = np.diff(experiments * table.shape[1] + places, prepend=-1) != 0
        errors = _stated_errors(data, block, experiments, places)
        parts.append(
            (block.weights[places], starts, experiments, frames, is_imaginary, values, errors, before + places)
        )
    weights, *columns = zip(*parts, strict=True)
    starts, *others = map(np.concatenate, columns)
    return ReadingList(sparse.csr_array(sparse.vstack(weights, format="csr")), starts.cumsum() - 1, *others)


def series_errors(predicted: np.ndarray, measured: np.ndarray, series: np.ndarray) -> np.ndarray:
    """The relative error of each series that these readings belong to."""
    numbers = np.unique(series, return_inverse=True)[1]
    errors, sizes = (np.bincount(numbers, np.square(each)) for each in (predicted - measured, measured))
    return np.sqrt(errors) / np.maximum(np.sqrt(sizes), 1e-300)


def _stated_errors(data: Measurements, block: SensorBlock, experiments: np.ndarray, places: np.ndarray) -> np.ndarray:
    if block.key != "pair_values" or data.survey is None or data.survey.errors is None:
        return np.zeros(len(places))
    layout = data.survey.layout
    stated = np.abs(np.nan_to_num(data.survey.errors[layout.kept], posinf=1.0, neginf=1.0))
    return sparse.csr_array((stated, layout.places), shape=(len(data), len(block.counted)))[experiments, places]
