"""Fields laid out for a fit: one column per steady or oscillating experiment, and a few per film."""

import math

import numpy as np
from scipy import sparse

from lodlearn.data.measurements import Measurements
from lodlearn.inference.film_transform import film_columns
from lodlearn.inference.holdout import split, split_columns
from lodlearn.inference.layout import Columns, Layout
from lodlearn.mesh.pattern import Pattern
from lodlearn.nn.observation import ComplexObservation, Observation


def column_layout(
    data: Measurements, pattern: Pattern, offset: float, holdout: float, seed: int, is_wave: bool
) -> Layout:
    operator, columns = columns_of(data, pattern, offset)
    values, present, levels = columns.values, ~np.isnan(columns.values), operator.sum(axis=1).round()[:, None]
    positions = abs(operator) @ pattern.space.points_in_cells / (2 - levels)
    reads_node = (operator.max(axis=1).toarray() > 0.95).reshape(-1, 1) & (levels > 0)
    moduli, variances, sizes = np.abs(values), columns.variances, columns.sizes
    if data.is_steady:
        observation, parts = Observation(pattern, operator), split(present, columns.boundary, holdout, seed)
    else:
        # A steady experiment, and a real s, have no imaginary part to measure.
        has_phase = (columns.rates.imag != 0) | np.nan_to_num(values.imag * (data.time is None)).any(axis=0)
        measured, waves = np.vstack([present, present & has_phase]), columns.rates if is_wave else None
        values = np.where(measured, np.vstack([values.real, values.imag]), np.nan)
        observation = ComplexObservation(pattern, operator)
        parts = split_columns(measured, columns.boundary, columns.owners, holdout, seed, waves)
        variances, sizes = (None if each is None else np.vstack([each, each]) for each in (variances, sizes))
        # An imaginary part is no neighbour of a real one.
        positions = np.vstack([positions, positions + 2 * (pattern.space.points_in_cells.max() + 1)])
    return Layout(
        boundary=columns.boundary,
        loads=columns.loads,
        states=columns.states,
        rates=columns.rates,
        observation=observation,
        values=values,
        variances=variances,
        owners=columns.owners,
        levels=levels,
        moduli=(moduli if columns.sizes is None else columns.sizes)[present],
        split=parts,
        positions=positions,
        shows_nodes=bool(reads_node.mean() > 1 / 3),
        film_sizes=sizes,
    )


def columns_of(data: Measurements, pattern: Pattern, offset: float) -> tuple[sparse.csr_array, Columns]:
    """The (observations, m) operator, and the columns."""
    (operator, values), stated = data.observations(pattern.solved_nodes), data.variances()
    variances = None if stated is None else stated.observations(pattern.solved_nodes)[1].real
    levels = operator.sum(axis=1).round()
    if data.time is not None:
        return operator, film_columns(data, pattern, operator, values - offset * levels, variances, offset)
    rates, gains = rates_and_gains(data)
    offsets = offset * (rates == 0)
    return operator, Columns(
        gains * (values.T - levels[:, None] * offsets),
        gains * (boundary_data(data, pattern).T - offsets * (not data.grid.floating)),
        gains * data.loads()[:, pattern.solved_nodes].T,
        rates,
        np.arange(len(data)),
        None if variances is None else variances.T,
    )


def rates_and_gains(data: Measurements) -> tuple[np.ndarray, np.ndarray]:
    """For each experiment its s, and the factor that gives each part of a value the noise of the whole value."""
    if data.frequency is None or data.is_steady:
        return np.zeros(len(data)), np.ones(len(data))
    return 2j * math.pi * data.frequency, np.where(data.frequency > 0, math.sqrt(2), 1) + 0j


def boundary_data(data: Measurements, pattern: Pattern) -> np.ndarray:
    """(q, Dirichlet nodes) values of experiments without frames, or a single row of zeros if none are given."""
    if data.grid.floating or not data.has_u:
        return np.zeros((1, len(pattern.boundary_nodes)))
    return data.u.reshape(len(data), -1)[:, pattern.boundary_nodes]
