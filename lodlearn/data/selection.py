"""Parts of measurements, for pictures."""

import numpy as np

from lodlearn.data.frames import boundary_films
from lodlearn.data.measurements import DEVIATION_KEYS, VALUE_KEYS, Measurements, measurements_on


def selected(data: Measurements, experiments: np.ndarray) -> Measurements:
    """These experiments, without their deviations."""
    arrays = {key: array for key, array in data.arrays().items() if key not in DEVIATION_KEYS}
    for key in arrays.keys() & {*VALUE_KEYS, "frequency"}:
        if key not in ("f", "flux") or arrays[key].ndim > data.grid.dim:
            arrays[key] = arrays[key][experiments]
    if not data.has_u:
        arrays["u"] = data.u[experiments]
    return measurements_on(data.grid, None, arrays)


def snapshot(data: Measurements) -> Measurements:
    """The measured values as if they were steady: the real parts of amplitudes, or the middle frames of films."""
    arrays = {key: array for key, array in data.arrays().items() if key in ("sensor_positions", "sensor_pairs")}
    middle = (slice(None),) if data.time is None else (slice(None), len(data.time) // 2)
    for key in ("u", "cell_averages", "sensor_values", "pair_values"):
        if (values := getattr(data, key)) is not None:
            arrays[key] = values[middle].real.copy()
    if data.time is not None:
        arrays["u"][:, data.grid.prescribed] = boundary_films(data, np.flatnonzero(data.grid.prescribed))[middle]
    return measurements_on(data.grid, None, arrays)
