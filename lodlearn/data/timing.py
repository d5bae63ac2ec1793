"""Checks of frequencies, frame times and material properties, and of the complex values that go with a frequency."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lodlearn.errors import InputError, number_array, real_array, require_increasing
from lodlearn.mesh.domain import Domain


def checked_timing(frequency: ArrayLike | None, time: ArrayLike | None) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The frequency as a number or a vector, and the (T,) times."""
    if frequency is not None and time is not None:
        raise InputError(
            "Both time and frequency are given. Give time for a film of real values, or frequency for complex "
            "amplitudes. For frames over one period, give frequency and data.phase_offsets."
        )
    return None if frequency is None else _checked_frequency(frequency), None if time is None else checked_time(time)


def _checked_frequency(frequency: ArrayLike) -> np.ndarray:
    values = real_array("frequency", frequency).squeeze()
    if values.ndim > 1 or not values.size:
        raise InputError(f"frequency has shape {values.shape}, but must be a number or one per experiment.")
    if not np.isfinite(values).all():
        raise InputError("frequency has NaN or infinite values. Give it in Hz, with 0 for a steady experiment.")
    if (values < 0).any():
        raise InputError(
            f"frequency is negative ({values.min():g}). Give its size; the sign of iωt is recognised from the data."
        )
    return values


def checked_time(time: ArrayLike) -> np.ndarray:
    values = real_array("time", time).squeeze()
    if values.ndim != 1 or len(values) < 2:
        raise InputError(f"time has shape {values.shape}, but must list the times of 2 or more frames.")
    require_increasing("time", "time", values, "Sort the frames, and drop those that repeat a time.")
    return values


def per_experiment(frequency: np.ndarray, count: int) -> np.ndarray:
    if frequency.shape not in ((), (count,)):
        raise InputError(f"frequency has {len(frequency)} values for {count} experiments. Give one, or one for each.")
    return np.broadcast_to(frequency, count).copy()


def field_values(name: str, given: Any, frequency: np.ndarray | None) -> np.ndarray:
    """An array that may be complex only beside a frequency."""
    values = number_array(name, given)
    if not np.iscomplexobj(values) or (frequency is not None and frequency.any()):
        return values
    if frequency is None or np.nan_to_num(values.imag).any():
        raise InputError(
            f"{name} is complex, but there is no frequency above 0, and steady fields and films hold real numbers. "
            "Give the frequency in Hz as `frequency`, or with data.frequency."
        )
    return values.real


def checked_density(grid: Domain, given: Any) -> np.ndarray:
    """A number or one per cell; on a mesh whose cells were split, it may be one per cell as it was given."""
    return checked_property("density", grid.per_cell(real_array("density", given)), grid.active)


def checked_property(name: str, given: ArrayLike, counts: np.ndarray) -> np.ndarray:
    """A density or a capacity: a number, or values shaped like the mask `counts`, which are 0 outside it."""
    values = real_array(name, given)
    values = values.reshape(()) if values.size == 1 else values
    if values.shape not in ((), counts.shape):
        raise InputError(f"{name} has shape {values.shape}; it must be a number or {counts.shape}.")
    if (counts & ~((values > 0) & np.isfinite(values))).any():
        raise InputError(f"{name} must be positive and finite throughout the sample. Correct it there.")
    return np.where(counts, values, 0.0) if values.ndim else values
