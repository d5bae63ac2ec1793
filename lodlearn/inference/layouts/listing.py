"""Listed readings laid out for a fit: a few drives that span all experiments, and how each reading combines them."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from lodlearn.data.frames import boundary_films, completed_frame
from lodlearn.data.measurements import Measurements, loads_of
from lodlearn.data.readings import ReadingList, list_readings
from lodlearn.errors import InputError
from lodlearn.inference.experiments import Readings
from lodlearn.inference.layouts.columns import boundary_data, rates_and_gains
from lodlearn.inference.layouts.holdout import split_readings
from lodlearn.inference.layouts.layout import Layout
from lodlearn.inference.layouts.real_shifts import RealShifts
from lodlearn.mesh.pattern import Pattern
from lodlearn.nn.observation import ListedObservation


@dataclass(frozen=True)
class _Basis:
    """b independent drives as (·, b) columns, and their (q, T or 1, b) amplitudes in the experiments.

    The first drives are unit currents at the sensors, if any are fed in. One solve per sensor then serves any
    number of current pairs. The last `num_states` drives are initial states.
    """

    boundary: np.ndarray
    loads: np.ndarray
    states: np.ndarray
    amplitudes: np.ndarray
    num_currents: int
    num_states: int


def listed_layout(data: Measurements, pattern: Pattern, offset: float, holdout: float, seed: int) -> Layout:
    listed, sensors, (own_rates, gains) = list_readings(data), data.sensor_matrix(), rates_and_gains(data)
    basis, owners = _basis(data, pattern, offset * (own_rates == 0)), listed.experiments
    if data.time is None:
        rates, mixes, fields = _at_own_rates(basis.amplitudes[:, 0] * gains[:, None], own_rates, listed)
    else:
        rates, mixes, fields = _at_real_shifts(basis, data.time, listed)
    if not len(used := np.unique(mixes.indices)):
        raise InputError(
            "No current is fed in and the boundary data are constant, which says nothing about the sample. "
            "Give the injections, a source, or boundary data that vary."
        )
    groups, drives = np.divmod(used, basis.loads.shape[1])

    gains, levels = gains.real[owners], listed.weights.sum(axis=1) * (own_rates[owners] == 0)
    values = gains * (listed.values - offset * levels)
    excess = np.maximum(listed.errors - np.median(listed.errors), 0)
    at_sensors, span = sensors.sum(axis=0) > 0.01, _span(pattern, sensors)
    return Layout(
        boundary=basis.boundary[:, drives],
        loads=basis.loads[:, drives],
        states=basis.states[:, drives] if basis.num_states else None,
        rates=rates[groups],
        observation=ListedObservation(pattern, sensors, listed.weights, mixes[:, used], fields),
        values=values[None],
        variances=None if data.variances() is None else list_readings(data, "_std").values[None] ** 2,
        owners=owners,
        levels=levels[None],
        moduli=np.abs(values),
        split=split_readings(
            listed, _typical(basis.amplitudes), sensors[:, pattern.space.free], basis.num_currents, holdout, seed
        ),
        positions=np.zeros((0, pattern.space.dim)),
        readings=Readings(levels, gains, listed.series, np.abs(own_rates[owners]), excess, at_sensors, span),
    )


def _basis(data: Measurements, pattern: Pattern, offsets: np.ndarray) -> _Basis:
    count, nodes, is_held = len(data), pattern.solved_nodes, not data.grid.floating
    currents, fed = np.zeros((len(nodes), 0)), np.zeros((count, 0))
    if data.injections is not None and data.sensor_positions is not None:
        currents, fed = pattern.space.point_loads(data.sensor_positions)[nodes].toarray(), data.injections
    if data.time is None:
        given, initial = boundary_data(data, pattern)[:, None], np.zeros((1, 1, len(nodes)))
        offsets = offsets[:1] if (offsets == offsets[0]).all() else offsets
    else:
        given = np.nan_to_num(boundary_films(data, pattern.boundary_nodes))
        initial = np.stack([completed_frame(data, film, 0)[None, nodes] - offsets[film] for film in range(count)])
    spread = loads_of(data, with_injections=False)[..., nodes]
    parts = [
        (currents, fed if fed.ndim == 3 else fed[:, None]),
        _spanning(spread if spread.ndim == 3 else spread[:, None]),
        _spanning((given - offsets[:, None, None]) * is_held),
        _spanning(initial),
    ]
    frames, sizes = max(amplitudes.shape[1] for _, amplitudes in parts), [columns.shape[1] for columns, _ in parts]
    amplitudes = np.concatenate([np.broadcast_to(own, (count, frames, own.shape[2])) for _, own in parts], axis=2)

    def placed(columns: np.ndarray, first: int) -> np.ndarray:
        return np.pad(columns, ((0, 0), (first, sum(sizes) - first - columns.shape[1])))

    loads = placed(np.hstack([currents, parts[1][0]]), 0)
    boundary, states = placed(parts[2][0], sum(sizes[:2])), placed(parts[3][0], sum(sizes[:3]))
    return _Basis(boundary, loads, states, amplitudes, sizes[0], sizes[3])


def _spanning(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(size, r) columns that span these (·, ·, size) vectors, and the (·, ·, r) combinations that give them."""
    leading, columns = vectors.shape[:2], vectors.reshape(len(vectors) * vectors.shape[1], -1).T
    if not columns.any():
        return columns[:, :0], np.zeros((1, 1, 0))
    sizes = np.linalg.norm(columns, axis=0)
    triangle, order = linalg.qr(columns / np.where(sizes > 0, sizes, 1), mode="r", pivoting=True)
    rank = int((np.abs(triangle.diagonal()) > 1e-10).sum())
    mixes = np.empty((columns.shape[1], rank), columns.dtype)
    mixes[order] = linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank]).T
    mixes = np.where(np.abs(mixes) > 1e-10, mixes, 0) * sizes[:, None] / sizes[order[:rank]]
    return columns[:, order[:rank]], mixes.reshape(*leading, rank)


def _at_own_rates(
    amplitudes: np.ndarray, rates: np.ndarray, listed: ReadingList
) -> tuple[np.ndarray, sparse.csr_array, np.ndarray]:
    """The g distinct rates, the (fields, g · b) mixes of the drives at these, and each reading's field."""
    (distinct, groups), (count, drives) = np.unique(rates, return_inverse=True), amplitudes.shape
    rows, columns = np.nonzero(amplitudes)
    places = rows, groups[rows] * drives + columns
    mixes = sparse.csr_array((amplitudes[rows, columns], places), shape=(count, len(distinct) * drives))
    if listed.is_imaginary.any():
        # Im z = Re(−i z).
        mixes = sparse.csr_array(sparse.vstack([mixes, -1j * mixes], format="csr"))
    return distinct, mixes, listed.experiments + count * listed.is_imaginary


def _at_real_shifts(
    basis: _Basis, time: np.ndarray, listed: ReadingList
) -> tuple[np.ndarray, sparse.csr_array, np.ndarray]:
    """The same for films, with one field per frame."""
    transform, (count, _, drives) = RealShifts(time), basis.amplitudes.shape
    films, columns = np.nonzero(basis.amplitudes.any(axis=1))
    courses = np.broadcast_to(basis.amplitudes[films, :, columns].T, (len(time), len(films)))
    weights, is_state = transform.of_drives(courses), columns >= drives - basis.num_states
    weights[..., is_state] = transform.of_initial_state()[..., None] * courses[0, is_state]
    frames, shifts, course = np.indices(weights.shape).reshape(3, -1)
    places = films[course] * len(time) + frames, shifts * drives + columns[course]
    mixes = sparse.csr_array((weights.ravel(), places), shape=(count * len(time), len(transform.shifts) * drives))
    return transform.shifts, mixes, listed.experiments * len(time) + listed.frames


def _typical(amplitudes: np.ndarray) -> sparse.csr_array:
    """One real (q, b) amplitude for each drive of each experiment, which is 0 only if the drive is absent."""
    peaks = np.take_along_axis(amplitudes, np.abs(amplitudes).argmax(axis=1, keepdims=True), axis=1)[:, 0]
    return sparse.csr_array(peaks.real + np.pi * peaks.imag)


def _span(pattern: Pattern, sensors: sparse.csr_array) -> float:
    """The length of a line of sensors, in a way that a few remote ones do not change."""
    points = sensors @ pattern.space.points
    return 4 * float(np.median(np.linalg.norm(points - np.median(points, axis=0), axis=1))) or pattern.space.length
