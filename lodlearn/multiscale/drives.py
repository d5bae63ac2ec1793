"""Random boundary data for oscillating experiments and films, as smooth as a shaker or a heater would make them."""

from typing import Any

import numpy as np

from lodlearn.errors import require_integer
from lodlearn.limits import require_array_size
from lodlearn.mesh.domain import Domain, value_points

USUAL_COUNT, _PLANE_WAVES = 6, 4
# In radians over the sample, and over a film.
_WAVENUMBER, _FASTEST_COURSE = 5.0, 12.0


def smooth_drives(
    grid: Domain,
    experiments: int | None,
    frequency: np.ndarray | None,
    time: np.ndarray | None,
    random: np.random.Generator,
) -> tuple[np.ndarray, dict[str, Any]]:
    """`u` with sums of plane waves on the Dirichlet nodes and 0 elsewhere, and its `frequency` or `time`."""
    count = USUAL_COUNT if experiments is None else require_integer("experiments", experiments, 1)
    hertz = np.repeat(() if frequency is None else frequency, count)
    leading = hertz.shape if time is None else (count, len(time))
    require_array_size("The set of experiments", (*leading, *grid.field_shape))
    held = np.flatnonzero(grid.prescribed)
    points = value_points(grid)[held].T / grid.extent.max()
    phases = random.normal(0, _WAVENUMBER, (leading[0], _PLANE_WAVES, grid.dim)) @ points
    shifts = random.uniform(0, 2 * np.pi, (leading[0], _PLANE_WAVES, grid.per_node))[..., held % grid.per_node]
    waves = np.exp(1j * (phases + shifts)) / _PLANE_WAVES**0.5
    if time is None:
        values = waves.sum(axis=1)
        values = np.where(hertz[:, None] > 0, values, values.real)
    else:
        speeds = random.uniform(1, _FASTEST_COURSE, (count, 1, _PLANE_WAVES))
        values = np.sin(speeds * ((time - time[0]) / np.ptp(time))[:, None]) @ waves.real
    u = np.zeros((*leading, *grid.field_shape), values.dtype)
    u[..., grid.prescribed] = values
    return u, {"frequency": hertz} if time is None else {"time": time}
