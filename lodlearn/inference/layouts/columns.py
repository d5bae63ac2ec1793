"""Fields laid out for a fit: one column per steady or oscillating experiment, and a few per film."""

import math

import numpy as np
import torch
from scipy import sparse

from lodlearn.data.deformation import loadings_of
from lodlearn.data.measurements import Measurements, has_port_loads
from lodlearn.inference.layouts.film_transform import film_columns
from lodlearn.inference.layouts.holdout import split_columns, split_loadings
from lodlearn.inference.layouts.layout import Columns, Layout, PortColumns
from lodlearn.inference.port_loads import PortLoads
from lodlearn.mesh.domain import port_sums
from lodlearn.mesh.pattern import Pattern
from lodlearn.nn.observation import ComplexObservation, Observation


def column_layout(
    data: Measurements, pattern: Pattern, offset: float, holdout: float, seed: int, is_wave: bool
) -> Layout:
    operator, columns = columns_of(data, pattern, offset)
    values, present, levels = columns.values, ~np.isnan(columns.values), operator.sum(axis=1).round()[:, None]
    positions = abs(operator) @ pattern.space.points_in_cells / (2 - levels)
    if data.grid.is_solid:
        # One component is no neighbour of another.
        components = abs(operator) @ (np.arange(data.grid.size) % data.grid.dim)[:, None] / (2 - levels)
        positions = positions + 4 * (pattern.space.points_in_cells.max() + 1) * components.round()
    reads_node = (operator.max(axis=1).toarray() > 0.95).reshape(-1, 1) & (levels > 0)
    moduli, variances, sizes = np.abs(values), columns.variances, columns.sizes
    if data.is_steady:
        observation = Observation(pattern, operator)
        parts = split_loadings(present, columns.boundary, loadings_of(data), holdout, seed)
    else:
        values, waves = _parts_of(data, values, columns.rates), columns.rates if is_wave else None
        observation = ComplexObservation(pattern, operator)
        parts = split_columns(~np.isnan(values), columns.boundary, columns.owners, holdout, seed, waves)
        variances, sizes = (None if each is None else np.vstack([each, each]) for each in (variances, sizes))
        # An imaginary part is no neighbour of a real one.
        positions = np.vstack([positions, positions + 2 * (pattern.space.points_in_cells.max() + 1)])
    solved = len(pattern.solved_nodes)
    return Layout(
        boundary=columns.boundary,
        loads=columns.loads[:solved],
        states=None if columns.states is None else columns.states[:solved],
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
        ports=None if columns.ports is None else _port_loads(data, pattern, columns, columns.ports),
    )


def _parts_of(data: Measurements, values: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """The real parts of (k, b) values above their imaginary ones, with NaN for what was not measured."""
    # A steady experiment, and a real s, have no imaginary part to measure.
    has_phase = (rates.imag != 0) | np.nan_to_num(values.imag * (data.time is None)).any(axis=0)
    present = ~np.isnan(values)
    return np.where(np.vstack([present, present & has_phase]), np.vstack([values.real, values.imag]), np.nan)


def _port_loads(data: Measurements, pattern: Pattern, columns: Columns, ports: PortColumns) -> PortLoads:
    given = np.broadcast_to(port_sums(data.grid)[:, pattern.nodes] @ columns.loads, ports.values.shape)
    values, parts = ports.values, 1
    if not data.is_steady:
        values, given, parts = _parts_of(data, values, columns.rates), np.vstack([given.real, given.imag]), 2
    sizes = np.abs(ports.values) / np.sqrt(1 + (columns.rates != 0)) if ports.sizes is None else ports.sizes

    def per_part(own: np.ndarray) -> torch.Tensor:
        return torch.tensor(np.nan_to_num(np.tile(own, (parts, 1))))

    return PortLoads(
        values=torch.tensor(np.nan_to_num(values)),
        measured=torch.tensor(~np.isnan(values)),
        sizes=per_part(sizes),
        given=torch.tensor(given),
        variances=None if ports.variances is None else per_part(ports.variances),
        states=None if columns.states is None else torch.tensor(columns.states[pattern.num_free :]),
        total_columns=len(columns.rates),
    )


def columns_of(data: Measurements, pattern: Pattern, offset: float) -> tuple[sparse.csr_array, Columns]:
    """The (observations, m) operator, and the columns."""
    (operator, values), stated = data.observations(pattern.solved_nodes), data.variances()
    variances = None if stated is None else stated.observations(pattern.solved_nodes)[1].real
    levels = operator.sum(axis=1).round()
    if data.time is not None:
        return operator, film_columns(data, pattern, operator, values - offset * levels, variances, offset)
    rates, gains = rates_and_gains(data)
    offsets, ports = offset * (rates == 0), None
    if data.port_loads is not None and has_port_loads(data):
        stated_loads = None if data.port_loads_std is None else data.port_loads_std.reshape(len(data), -1).T ** 2
        ports = PortColumns(gains * data.port_loads.reshape(len(data), -1).T, stated_loads)
    return operator, Columns(
        gains * (values.T - levels[:, None] * offsets),
        gains * (boundary_data(data, pattern).T - offsets * (not data.grid.floating)),
        gains * data.loads()[:, pattern.nodes].T,
        rates,
        np.arange(len(data)),
        None if variances is None else variances.T,
        ports=ports,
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
