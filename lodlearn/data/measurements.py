"""A set of experiments on one grid, checked once."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lodlearn.errors import InputError, real_array
from lodlearn.mesh.grid import Grid
from lodlearn.mesh.q1 import cell_average_matrix, interpolation_matrix

KEYS = ("u", "f", "extent", "dirichlet", "active", "cell_averages", "sensor_positions", "sensor_values")


class Measurements:
    """q experiments on a grid of N₁ × … × N_d nodes. NaN marks a value that was not measured.

    Args:
        u: (q, N₁, …, N_d) nodal values; on the Dirichlet nodes, the boundary data.
        f: the source at the nodes: a number, (N₁, …, N_d), or shaped like `u`.
        extent, dirichlet, active: see `Grid`.
        cell_averages: (q, N₁−1, …, N_d−1) means over the cells, such as the voxels of a scan.
        sensor_positions: (k, d) points, measured from the grid's first node.
        sensor_values: (q, k) values at those points.
    """

    def __init__(
        self,
        u: ArrayLike,
        f: ArrayLike = 0.0,
        extent: ArrayLike | None = None,
        dirichlet: ArrayLike | None = None,
        active: ArrayLike | None = None,
        *,
        cell_averages: ArrayLike | None = None,
        sensor_positions: ArrayLike | None = None,
        sensor_values: ArrayLike | None = None,
    ) -> None:
        self.u = _measured("u", u)
        if not 2 <= self.u.ndim <= 4 or len(self.u) == 0 or min(self.u.shape[1:]) < 2:
            raise InputError(
                f"u has shape {self.u.shape}, but must be (experiments, N₁, …, N_d) with d = 1, 2 or 3, "
                "at least one experiment, and at least 2 nodes along each axis."
            )
        self.grid = grid = Grid([count - 1 for count in self.u.shape[1:]], extent, dirichlet, active)
        missing = np.isnan(self.u) & grid.prescribed
        if missing.any():
            experiment, *node = np.argwhere(missing)[0].tolist()
            raise InputError(
                f"The boundary data have {missing.sum()} NaN values, the first at node {tuple(node)} of experiment "
                f"{experiment}. Give a value on every Dirichlet node, or take such nodes out of `dirichlet`."
            )
        self.f = checked_source(grid, f, len(self))
        self.cell_averages = self.sensor_positions = self.sensor_values = None
        if cell_averages is not None:
            self.cell_averages = _measured("cell_averages", cell_averages, (len(self), *grid.cells))
        if (sensor_positions is None) != (sensor_values is None):
            raise InputError("sensor_positions and sensor_values belong together; give both.")
        if sensor_positions is not None and sensor_values is not None:
            self.sensor_positions = real_array("sensor_positions", sensor_positions)
            count = interpolation_matrix(grid, self.sensor_positions).shape[0]
            self.sensor_values = _measured("sensor_values", sensor_values, (len(self), count))

    def __len__(self) -> int:
        return len(self.u)

    def arrays(self) -> dict[str, Any]:
        """The contents under the keys of a data file, which are also the constructor's arguments."""
        arrays = {key: getattr(self, key, None) for key in KEYS} | self.grid.arguments()
        return {key: array for key, array in arrays.items() if array is not None}

    def has_source(self) -> bool:
        return bool(np.any(self.f * self.grid.in_sample))

    def observations(self, free_nodes: np.ndarray | None = None) -> tuple[sparse.csr_array, np.ndarray]:
        """The (k, m) operator from a nodal field to all that was observed, and the (q, k) observed values."""
        grid = self.grid
        nodes = np.flatnonzero(grid.free) if free_nodes is None else free_nodes
        parts = []
        nodal = self.u.reshape(len(self), -1)[:, nodes]
        if not np.isnan(nodal).all():
            parts.append((sparse.eye_array(grid.num_nodes, format="csr")[nodes], nodal))
        if self.cell_averages is not None:
            parts.append((cell_average_matrix(grid)[np.flatnonzero(grid.active)], self.cell_averages[:, grid.active]))
        if self.sensor_positions is not None and self.sensor_values is not None:
            parts.append((interpolation_matrix(grid, self.sensor_positions), self.sensor_values))
        if all(np.isnan(values).all() for _, values in parts):
            raise InputError(
                "Nothing was measured apart from the boundary data. "
                "Give values of u on free nodes, cell_averages or sensor_values."
            )
        operators, values = zip(*parts, strict=True)
        return sparse.csr_array(sparse.vstack(operators, format="csr")), np.hstack(values)


def checked_source(grid: Grid, f: ArrayLike, count: int) -> np.ndarray:
    """`f` as a number, one field or `count` fields, finite in the sample and 0 outside it."""
    source = real_array("f", f)
    if source.size == 1:
        source = source.reshape(())
    if source.shape not in ((), grid.shape, (count, *grid.shape)):
        raise InputError(f"f has shape {source.shape}; it must be a number, {grid.shape} or {(count, *grid.shape)}.")
    if source.ndim:
        source = np.where(grid.in_sample, source, 0.0)
    if not np.isfinite(source).all():
        raise InputError("f has NaN or infinite values. Give the source at every node, with 0 where there is none.")
    return source


def _measured(name: str, values: ArrayLike, shape: tuple[int, ...] | None = None) -> np.ndarray:
    array = real_array(name, values)
    if shape is not None and array.shape != shape:
        raise InputError(f"{name} has shape {array.shape}, but these experiments need {shape}.")
    if np.isinf(array).any():
        place = tuple(np.argwhere(np.isinf(array))[0].tolist())
        raise InputError(f"{name} is infinite at index {place}. Use NaN for a value that was not measured.")
    return array
