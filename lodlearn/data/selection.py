"""Parts of measurements, for pictures."""

import numpy as np

from lodlearn.data.blocks import KINDS
from lodlearn.data.frames import boundary_films
from lodlearn.data.measurements import DEVIATION_KEYS, MEASURED_KEYS, VALUE_KEYS, Measurements, measurements_on

_DRAWN_FRAMES = 100


def selected(data: Measurements, experiments: np.ndarray) -> Measurements:
    """These experiments, without their deviations."""
    arrays = {key: array for key, array in data.arrays().items() if key not in DEVIATION_KEYS}
    for key in arrays.keys() & {*VALUE_KEYS, "frequency"}:
        if key not in ("f", "flux") or arrays[key].ndim > len(data.grid.field_shape):
            arrays[key] = arrays[key][experiments]
    if not data.has_u:
        arrays["u"] = data.u[experiments]
    return measurements_on(data.grid, None, arrays)


def component_of(data: Measurements, component: int) -> Measurements:
    """One component of a solid's values as a scalar field, without its loads. A scalar field stays as it is."""
    if not data.grid.is_solid:
        return data
    arrays = {key: getattr(data, key) for key in ("sensor_positions", "sensor_pairs", "frequency")}
    for key in (*KINDS, "u_std"):
        arrays[key] = None if (values := getattr(data, key)) is None else values[..., component]
    return measurements_on(data.grid.parts[component], None, arrays)


def thinned(data: Measurements) -> Measurements:
    """Films without their deviations, and with fewer frames where the drives are straight lines in time.

    What they simulate to stays the same at the frames that are kept.
    """
    if data.time is None or len(data.time) <= _DRAWN_FRAMES:
        return data
    time, kept = data.time, np.zeros(len(data.time), bool)
    kept[np.linspace(0, len(time) - 1, _DRAWN_FRAMES // 2).round().astype(int)] = True
    kept[np.geomspace(1, len(time) - 1, _DRAWN_FRAMES // 2).round().astype(int)] = True
    arrays = {key: array for key, array in data.arrays().items() if key not in DEVIATION_KEYS}
    axes = {key: 2 + (1 if key == "injections" else len(data.grid.shape)) for key in ("f", "flux", "injections")}
    varying = [key for key in arrays if key in MEASURED_KEYS or arrays[key].ndim == axes.get(key)]
    drives = [arrays[key] for key in varying if key not in MEASURED_KEYS]
    for drive in drives + [boundary_films(data, np.flatnonzero(data.grid.prescribed))] * data.has_u:
        slopes = np.diff(drive.reshape(len(data), len(time), -1), axis=1) / np.diff(time)[:, None]
        kept[1:-1] |= (np.abs(np.diff(slopes, axis=1)) > 1e-9 * np.abs(slopes).max(initial=0)).any(axis=(0, 2))
    return measurements_on(
        data.grid, None, arrays | {key: arrays[key][:, kept] for key in varying} | {"time": time[kept]}
    )


def snapshot(data: Measurements) -> Measurements:
    """The measured values as if they were steady: the real parts of amplitudes, or the middle frames of films."""
    arrays = {key: array for key, array in data.arrays().items() if key in ("sensor_positions", "sensor_pairs")}
    middle = (slice(None),) if data.time is None else (slice(None), len(data.time) // 2)
    for key in KINDS:
        if (values := getattr(data, key)) is not None:
            arrays[key] = values[middle].real.copy()
    if data.time is not None:
        arrays["u"][:, data.grid.prescribed] = boundary_films(data, np.flatnonzero(data.grid.prescribed))[middle]
    return measurements_on(data.grid, None, arrays)
