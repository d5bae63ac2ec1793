"""From simulated fields to measurements with all their values filled in."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lodlearn.data.blocks import KINDS, SensorBlock, blocks_of
from lodlearn.data.measurements import DEVIATION_KEYS, Measurements, measurements_on
from lodlearn.limits import require_array_size

Values = dict[str, np.ndarray]


@dataclass(frozen=True)
class Response:
    """The `fields` of all experiments or frames. Steady ones add (q, j) `currents` times the (j, m) `units`.

    A survey has far more experiments than sensors, so that sum is only taken for what is observed.
    """

    fields: np.ndarray
    currents: np.ndarray | None = None
    units: np.ndarray | None = None

    def __call__(self, matrix: sparse.csr_array) -> np.ndarray:
        """The k values of a (k, m) observation in each experiment or frame."""
        values = (matrix @ self.fields.reshape(-1, matrix.shape[1]).T).T
        return (
            values
            if self.currents is None or self.units is None
            else values + self.currents @ (matrix @ self.units.T).T
        )


def keys_of(data: Measurements, with_fields: bool) -> list[str]:
    """Those of the values that a prediction fills in."""
    return ["u"] * (with_fields and not data.has_u) + [block.key for block in blocks_of(data)]


def reader(data: Measurements, keys: Collection[str], signed: bool = True) -> Callable[[Response], Values]:
    """Takes these values from a response. Without `signed`, pairs add up, as variances do."""
    if "u" in keys:
        require_array_size("The predicted u", data.u.shape)
    blocks = [KINDS[key](data) for key in keys]
    sensors = data.sensor_matrix() if any(isinstance(block, SensorBlock) for block in blocks) else None

    def read(response: Response) -> Values:
        at_sensors, values = np.zeros((0, 0)) if sensors is None else response(sensors), {}
        for block in blocks:
            if isinstance(block, SensorBlock):
                own = ((block.weights if signed else abs(block.weights)) @ at_sensors.T).T
            else:
                own = response(block.matrix)
            own = own.reshape(*data.leading, *block.counted.shape)
            # The field also has values where they are given.
            values[block.key] = own if block.key == "u" else np.where(block.counted, own, np.nan)
        return values

    return read


def with_values(data: Measurements, values: Values) -> Measurements:
    # The deviations of the input are those of its measurements, and so are its loads at the ports.
    kept = {key: array for key, array in data.arrays().items() if key not in (*DEVIATION_KEYS, "port_loads")}
    return measurements_on(data.grid, data.survey, kept | values)


def filled(data: Measurements, response: Response, with_fields: bool) -> Measurements:
    return with_values(data, reader(data, keys_of(data, with_fields))(response))


def levels_of(data: Measurements, fields: np.ndarray | None, offset: float) -> np.ndarray:
    """What the values of each experiment count from, given its predicted `fields`."""
    if data.frequency is not None:
        return offset * (data.frequency == 0)
    if data.time is not None and data.grid.floating and fields is not None:
        return fields[:, 0, data.grid.in_sample].mean(axis=1)
    return np.full(len(data), offset)
