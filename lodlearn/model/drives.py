"""Boundary data and sources that are given as plain arrays."""

import numpy as np
from numpy.typing import ArrayLike

from lodlearn.data.loads import checked_source
from lodlearn.data.measurements import Measurements, measurements_on
from lodlearn.data.timing import field_values
from lodlearn.errors import InputError, index_in_words
from lodlearn.mesh.domain import Domain


def drive_arrays(
    grid: Domain, u: ArrayLike, f: ArrayLike, frequency: np.ndarray | None, time: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The boundary data, in the shape of the result, and the source. See `Simulator.simulate`."""
    boundary, source = field_values("u", u, frequency), field_values("f", f, frequency)
    shape = grid.field_shape if time is None else (len(time), *grid.field_shape)
    if shape not in (boundary.shape, boundary.shape[1:]):
        each = f", each with {grid.components} components" * grid.is_solid
        raise InputError(
            f"u has shape {boundary.shape}, but the model was trained on a {grid.kind} of {index_in_words(grid.shape)} "
            f"nodes{each}. Give (experiments, {', '.join(map(str, shape))})."
        )
    if frequency is None and time is None:
        return boundary, checked_source(grid, source, (boundary.size // grid.size,))
    if boundary.shape == shape and frequency is not None and frequency.ndim:
        # One drive at several frequencies.
        boundary = np.broadcast_to(boundary, (len(frequency), *shape))
    return boundary, source[None] if time is not None and source.shape == boundary.shape == shape else source


def drive_measurements(
    grid: Domain, boundary: np.ndarray, source: np.ndarray, frequency: np.ndarray | None, time: np.ndarray | None
) -> Measurements:
    u = np.where(grid.dirichlet & grid.in_sample if time is None else grid.in_sample, boundary, np.nan)
    u = u.reshape(-1, *(() if time is None else time.shape), *grid.field_shape)
    return measurements_on(grid, None, {"u": u, "f": source, "frequency": frequency, "time": time})
