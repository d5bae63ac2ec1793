"""The drive of measurements in neutral units: one column per experiment, or a few that span them all."""

import numpy as np
import torch
from scipy import linalg, sparse

from lodlearn.data.measurements import Measurements
from lodlearn.inference.experiments import Units
from lodlearn.mesh.pattern import Pattern
from lodlearn.mesh.q1 import injection_matrix, mean_weights
from lodlearn.nn.drive import Drive


def drive_of(data: Measurements, pattern: Pattern, boundary: np.ndarray, units: Units) -> Drive:
    """`boundary` has one column per experiment, or one for all."""
    parts = (np.broadcast_to(part, (len(part), len(data))) for part in (boundary - units.offset, data.loads().T))
    return _drive(pattern, next(parts), next(parts), units)


def drive_basis(
    data: Measurements, pattern: Pattern, boundary: np.ndarray, units: Units
) -> tuple[Drive, sparse.csr_array]:
    """b independent drives, and the (q, b) combinations of them that are the experiments.

    With injections, the first k drives are unit currents at the k sensors. One solve per sensor then serves
    any number of current pairs. The others are some of the experiments' own boundary data and loads.
    """
    currents, mixes = np.zeros((data.grid.num_nodes, 0)), sparse.csr_array((len(data), 0))
    if data.injections is not None and data.sensor_positions is not None:
        currents, mixes = (
            injection_matrix(data.grid, data.sensor_positions).toarray(),
            sparse.csr_array(data.injections),
        )
    loads, load_mixes = _independent_columns(data.spread_loads(), len(data))
    values, value_mixes = _independent_columns(boundary - units.offset, len(data))
    loads = np.hstack([currents, loads])
    drive = _drive(
        pattern, np.pad(values, ((0, 0), (loads.shape[1], 0))), np.pad(loads, ((0, 0), (0, values.shape[1]))), units
    )
    return drive, sparse.csr_array(sparse.hstack([mixes, load_mixes, value_mixes], format="csr"))


def _drive(pattern: Pattern, boundary: np.ndarray, loads: np.ndarray, units: Units) -> Drive:
    if pattern.grid.floating:
        # A uniform sink balances each column, as in `DirichletElimination`; in an experiment these sinks cancel.
        loads = loads - mean_weights(pattern.grid)[:, None] * loads.sum(axis=0)
    parts = boundary / units.field, loads[pattern.free_nodes] / units.field
    return Drive(*(torch.from_numpy(np.ascontiguousarray(part)) for part in parts))


def _independent_columns(columns: np.ndarray, count: int) -> tuple[np.ndarray, sparse.csr_array]:
    """Columns that span the others, and the (count, ·) combinations that give those. One column may stand for all."""
    if not columns.any():
        return columns[:, :0], sparse.csr_array((count, 0))
    sizes = np.linalg.norm(columns, axis=0)
    triangle, order = linalg.qr(columns / np.where(sizes > 0, sizes, 1), mode="r", pivoting=True)
    rank = int((np.abs(triangle.diagonal()) > 1e-10).sum())
    mixes = np.empty((columns.shape[1], rank))
    mixes[order] = linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank]).T
    mixes = np.where(np.abs(mixes) > 1e-10, mixes, 0) * sizes[:, None] / sizes[order[:rank]]
    return columns[:, order[:rank]], sparse.csr_array(np.broadcast_to(mixes, (count, rank)))
