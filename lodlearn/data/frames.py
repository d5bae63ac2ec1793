"""Closing the gaps of films: along time, and within one frame."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from lodlearn.data.blocks import measured_blocks
from lodlearn.data.measurements import Measurements
from lodlearn.mesh.network import network_matrix

# A reading outweighs the smoothness around it by this factor. More would bring out the noise of cell averages.
_READING_WEIGHT = 30.0


def bridged(series: np.ndarray, time: np.ndarray) -> np.ndarray:
    """(T, n) values that are linear across each gap, and constant before the first value and after the last."""
    if not np.isnan(series).any():
        return series
    before, after = neighbouring_frames(~np.isnan(series))
    first, second = (np.take_along_axis(series, frames, axis=0) for frames in (before, after))
    lengths = time[after] - time[before]
    return first + (second - first) * (time[:, None] - time[before]) / np.where(lengths > 0, lengths, np.inf)


def neighbouring_frames(present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a (T, n) mask, the nearest present frame up to each and from each on. One stands in for the other."""
    frames, count = np.arange(len(present))[:, None], len(present)
    before = np.maximum.accumulate(np.where(present, frames, -1), axis=0)
    after = np.minimum.accumulate(np.where(present, frames, count)[::-1], axis=0)[::-1]
    return np.where(before < 0, after, before) % count, np.where(after == count, before, after) % count


def boundary_films(data: Measurements, nodes: np.ndarray) -> np.ndarray:
    """The (q, T, nodes) boundary data without gaps."""
    assert data.time is not None
    return np.stack([bridged(film.reshape(len(data.time), -1)[:, nodes], data.time) for film in data.u])


def completed_frame(data: Measurements, film: int, frame: int) -> np.ndarray:
    """The (m,) smoothest field that agrees with all that one frame holds."""
    assert data.time is not None
    grid, field = data.grid, data.u[film, frame].flatten()
    if np.isnan(field[prescribed := grid.prescribed.ravel()]).any():
        field[prescribed] = bridged(data.u[film][:, grid.prescribed], data.time)[frame]
    field[~grid.in_sample.ravel()] = 0
    missing = np.isnan(field)
    if not missing.any():
        return field
    readings = []
    for block, table in measured_blocks(data):
        if block.key != "u":
            places = np.flatnonzero(block.counted & ~np.isnan(table[film, frame]))
            readings.append((block.matrix[places], table[film, frame].ravel()[places]))
    known = [
        field[grid.in_sample.ravel() & ~missing],
        *(values[matrix.sum(axis=1) > 0.5] for matrix, values in readings),
    ]
    field[missing] = np.concatenate(known).mean() if any(map(len, known)) else 0.0

    energy, pull = network_matrix(grid), np.zeros(grid.num_nodes)
    weight = _READING_WEIGHT * energy.diagonal().max()
    for matrix, values in readings:
        energy, pull = energy + weight * (matrix.T @ matrix), pull + weight * (matrix.T @ values)
    block = energy[missing][:, missing]
    # The small shift keeps the level of a floating sample that only differences are read of.
    block = block + sparse.diags_array(1e-9 * block.diagonal())
    field[missing] += cg(
        block, (pull - energy @ field)[missing], rtol=1e-9, M=sparse.diags_array(1 / block.diagonal())
    )[0]
    return field
