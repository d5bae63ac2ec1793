"""The complex amplitudes of a model, one frequency after another."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from lodlearn.data.measurements import Measurements
from lodlearn.model.dynamics import Dynamics, modulus_of
from lodlearn.model.posterior import Change

Layer = Callable[..., np.ndarray]


def amplitudes(data: Measurements, dynamics: Dynamics, layer: Layer, offset: float, load_factor: float) -> np.ndarray:
    """Fields shaped like `data.u`, with the model's sign of iωt. Only steady ones have the `offset`."""
    assert data.frequency is not None
    grid, fields = data.grid, np.empty(data.u.shape, complex)
    signed = np.conj if dynamics.sign < 0 else np.array
    for frequency in np.unique(data.frequency).tolist():
        own, level, stiffening = data.frequency == frequency, offset * (frequency == 0), dynamics.stiffening(frequency)
        loads = {
            name: signed(values[own] if name == "injections" or values.ndim > grid.dim else values)
            * load_factor
            / stiffening
            for name, values in (("source", data.f), ("flux", data.flux), ("injections", data.injections))
            if values is not None
        }
        options = loads | _material(dynamics, frequency) | {"sensor_positions": data.sensor_positions}
        fields[own] = level + signed(layer(signed(data.u[own] - level), **options))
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
    result, signed = np.empty((len(changes), *fields.shape), complex), np.conj if dynamics.sign < 0 else np.array
    for frequency in np.unique(data.frequency).tolist():
        own = data.frequency == frequency
        columns, loads = signed(fields[own]).T, np.empty_like(result[:, own])
        # The layer solves with the equation divided by the stiffening; see `_material`.
        factor, in_loss, in_power = modulus_of(dynamics, frequency) / dynamics.stiffening(frequency)
        forces = stiffness @ columns if dynamics.is_wave else None
        for load, change in zip(loads, changes, strict=True):
            if change.capacity is None:
                further = (in_loss * change.loss + in_power * change.power) * forces
            else:
                further = 2j * math.pi * frequency * (change.capacity @ columns)
            load[:] = (factor * (change.stiffness @ columns) + further).T
        solved = layer(load=-loads.reshape(-1, *data.grid.shape), **_material(dynamics, frequency))
        result[:, own] = signed(solved).reshape(loads.shape)
    return result


def _material(dynamics: Dynamics, frequency: float) -> dict[str, Any]:
    if not dynamics.is_wave:
        return {"frequency": frequency, "capacity": dynamics.capacity}
    # Dividing the equation by the factor on S leaves the layer's matrix as it is.
    return {"frequency": frequency, "density": dynamics.density / dynamics.stiffening(frequency), "loss": dynamics.loss}
