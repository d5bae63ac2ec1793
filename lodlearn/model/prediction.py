"""From simulated fields to measurements with all their values filled in."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lodlearn.data.measurements import DEVIATION_KEYS, Measurements, measurements_on
from lodlearn.data.sensors import difference_matrix
from lodlearn.limits import require_array_size
from lodlearn.mesh.q1 import cell_average_matrix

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
    given = {
        "cell_averages": data.cell_averages,
        "sensor_values": data.sensor_positions,
        "pair_values": data.sensor_pairs,
    }
    return ["u"] * (with_fields or data.has_u) + [key for key, array in given.items() if array is not None]


def reader(data: Measurements, keys: Collection[str], signed: bool = True) -> Callable[[Response], Values]:
    """Takes these values from a response. Without `signed`, pairs add up, as variances do."""
    grid, matrices = data.grid, {}
    if "u" in keys:
        require_array_size("The predicted u", data.u.shape)
        matrices["u"] = sparse.eye_array(grid.num_nodes, format="csr")
    if "cell_averages" in keys:
        matrices["cell_averages"] = cell_average_matrix(grid)
    if {"sensor_values", "pair_values"} & {*keys}:
        matrices["sensor_values"] = data.sensor_matrix()
    if data.sensor_pairs is not None and "pair_values" in keys:
        pairs = difference_matrix(data.sensor_pairs, matrices["sensor_values"].shape[0])
        pairs = pairs if signed else abs(pairs)

    def read(response: Response) -> Values:
        values = {key: response(matrix) for key, matrix in matrices.items()}
        if "pair_values" in keys:
            values["pair_values"] = (pairs @ values["sensor_values"].T).T
        if "cell_averages" in keys:
            values["cell_averages"] = np.where(grid.active.ravel(), values["cell_averages"], np.nan)
        shapes = {"u": grid.shape, "cell_averages": grid.cells}
        return {key: values[key].reshape(*data.leading, *shapes.get(key, (-1,))) for key in keys}

    return read


def with_values(data: Measurements, values: Values) -> Measurements:
    # The deviations of the input are those of its measurements.
    kept = {key: array for key, array in data.arrays().items() if key not in DEVIATION_KEYS}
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
