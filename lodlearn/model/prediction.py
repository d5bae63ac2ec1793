"""From simulated fields to measurements with all their values filled in."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from lodlearn.data.measurements import DEVIATION_KEYS, Measurements, measurements_on
from lodlearn.data.sensors import difference_matrix
from lodlearn.limits import require_array_size
from lodlearn.mesh.q1 import cell_average_matrix

Response = Callable[[sparse.csr_array], np.ndarray]
"""From a (k, m) observation to its k values in each experiment or frame."""


def response_of(fields: np.ndarray) -> Response:
    return lambda matrix: (matrix @ fields.reshape(-1, matrix.shape[1]).T).T


def filled(data: Measurements, observed: Response, with_fields: bool) -> Measurements:
    grid, values = data.grid, {}
    if with_fields or data.has_u:
        require_array_size("The predicted u", data.u.shape)
        values["u"] = observed(sparse.eye_array(grid.num_nodes, format="csr")).reshape(data.u.shape)
    if data.cell_averages is not None:
        averages = observed(cell_average_matrix(grid)).reshape(data.cell_averages.shape)
        values["cell_averages"] = np.where(grid.active, averages, np.nan)
    if data.sensor_positions is not None:
        at_sensors = observed(data.sensor_matrix())
        values["sensor_values"] = at_sensors.reshape(*data.leading, -1)
        if data.sensor_pairs is not None:
            differences = difference_matrix(data.sensor_pairs, at_sensors.shape[1]) @ at_sensors.T
            values["pair_values"] = differences.T.reshape(*data.leading, -1)
    # The deviations of the input are those of its measurements.
    kept = {key: array for key, array in data.arrays().items() if key not in DEVIATION_KEYS}
    return measurements_on(grid, data.survey, kept | values)
