"""The complex amplitudes of a model, one frequency after another."""

from collections.abc import Callable

import numpy as np

from lodlearn.data.measurements import Measurements
from lodlearn.model.dynamics import Dynamics


def amplitudes(
    data: Measurements, dynamics: Dynamics, layer: Callable[..., np.ndarray], offset: float, load_factor: float
) -> np.ndarray:
    """Fields shaped like `data.u`, with the model's sign of iωt. Only steady ones have the `offset`."""
    assert data.frequency is not None
    grid, fields = data.grid, np.empty(data.u.shape, complex)
    signed = np.conj if dynamics.sign < 0 else np.array
    for frequency in np.unique(data.frequency).tolist():
        own, level, stiffening = data.frequency == frequency, offset * (frequency == 0), dynamics.stiffening(frequency)
        # Dividing the equation by the factor on S leaves the layer's matrix as it is.
        waves = {"density": dynamics.density / stiffening, "loss": dynamics.loss} if dynamics.is_wave else None
        loads = {
            name: signed(values[own] if name == "injections" or values.ndim > grid.dim else values)
            * load_factor
            / stiffening
            for name, values in (("source", data.f), ("flux", data.flux), ("injections", data.injections))
            if values is not None
        }
        options = loads | (waves or {"capacity": dynamics.capacity}) | {"sensor_positions": data.sensor_positions}
        fields[own] = level + signed(layer(signed(data.u[own] - level), **options, frequency=frequency))
    fields[:, grid.dirichlet], fields[:, ~grid.in_sample] = data.u[:, grid.dirichlet], np.nan
    return fields
