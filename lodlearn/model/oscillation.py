"""The complex amplitudes of a model, one frequency after another."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from lodlearn.data.measurements import Measurements
from lodlearn.model.dynamics import Dynamics, modulus_of
from lodlearn.model.posterior import Change

Layer = Callable[..., np.ndarray]
"""`SimulatorLayer.about_level`, for arrays."""


def amplitudes(data: Measurements, layer: Layer, offset: float, load_factor: float) -> np.ndarray:
    """Fields shaped like `data.u`. Only steady ones have the `offset`."""
    assert data.frequency is not None
    grid, fields = data.grid, np.empty(data.u.shape, complex)
    for frequency in np.unique(data.frequency).tolist():
        own, level = data.frequency == frequency, offset * (frequency == 0)
        loads = {
            name: load_factor * (values[own] if name == "injections" or values.ndim > len(grid.field_shape) else values)
            for name, values in (("source", data.f), ("flux", data.flux), ("injections", data.injections))
            if values is not None
        }
        options = {"sensor_positions": data.sensor_positions, "frequency": frequency}
        fields[own] = level + layer(data.u[own] - level, **loads, **options)
    fields[:, grid.dirichlet], fields[:, ~grid.in_sample] = data.u[:, grid.dirichlet], np.nan
    return fields


def amplitude_changes(
    data: Measurements,
    fields: np.ndarray,
    stiffness: sparse.csr_array,
    dynamics: Dynamics,
    layer: Layer,
    changes: Sequence[Change],
) -> np.ndarray:
    """(changes, q, m) first-order changes of the (q, m) `fields`, which count from their levels."""
    assert data.frequency is not None
    result, signed = np.empty((len(changes), *fields.shape), complex), np.conj if dynamics.sign < 0 else np.asarray
    for frequency in np.unique(data.frequency).tolist():
        own = data.frequency == frequency
        columns, loads = signed(fields[own]).T, np.empty_like(result[:, own])
        factor, in_loss, in_power = modulus_of(dynamics, frequency)
        forces = stiffness @ columns if dynamics.is_wave else None
        for load, change in zip(loads, changes, strict=True):
            if change.capacity is None:
                further = (in_loss * change.loss + in_power * change.power) * forces
            else:
                further = 2j * math.pi * frequency * (change.capacity @ columns)
            further = sum(
                (term.factor(frequency) * (term.matrix(len(columns)) @ columns) for term in change.terms), further
            )
            load[:] = (factor * (change.stiffness @ columns) + further).T
        solved = layer(load=-signed(loads).reshape(-1, *data.grid.field_shape), frequency=frequency)
        result[:, own] = solved.reshape(loads.shape)
    return result
