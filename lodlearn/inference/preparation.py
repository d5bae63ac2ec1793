"""From `Measurements` to `Experiments`."""

import warnings
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from lodlearn.data.measurements import Measurements
from lodlearn.data.readings import is_listed, list_readings
from lodlearn.errors import InputError
from lodlearn.inference.drives import drive_basis, drive_of
from lodlearn.inference.experiments import Experiments, Readings, Units
from lodlearn.inference.holdout import Split, split, split_readings
from lodlearn.mesh.grid import Grid
from lodlearn.mesh.pattern import Pattern
from lodlearn.nn.observation import ListedObservation, Observation

# The median would be one of the bad values if half of them are marked as such.
_PRECISE_SHARE = 0.1


def prepare_experiments(
    data: Measurements, pattern: Pattern, *, holdout: float, seed: int, rescale: bool, ambient: float | None
) -> Experiments:
    """`ambient` is the value that a reaction term pulls towards, or None without such a term."""
    grid, observation, readings = data.grid, None, None
    if grid.floating and not data.has_load():
        raise InputError(
            "The sample has no Dirichlet node and no load, so nothing drives its field. "
            "Mark nodes in `dirichlet`, or give injections, a flux or a source."
        )
    stated, free_nodes = data.variances(), pattern.nodes[grid.free.ravel()[pattern.nodes]]
    if is_listed(data):
        listed, variances = list_readings(data), None if stated is None else list_readings(stated).values[None]
        values, owners, levels = listed.values[None], listed.experiments, listed.weights.sum(axis=1)[None]
    else:
        operator, observed = data.observations(free_nodes)
        variances = None if stated is None else stated.observations(free_nodes)[1].T
        values, owners, levels = observed.T, np.arange(len(data)), operator.sum(axis=1).round()[:, None]
    measured, boundary = np.isfinite(values), _boundary_data(data, pattern)
    if grid.floating:
        _warn_of_offsets(np.where(levels > 0, values, np.nan), owners, 0.5 if data.shows_fields() else 3.0)
    squared_norm = float(np.sum(values[measured] ** 2) + np.sum(boundary**2))
    units = _field_units(values, levels, boundary, rescale, ambient)
    values = np.where(measured, (values - units.offset * levels) / units.field, 0.0)

    if is_listed(data):
        sensors = data.sensor_matrix()
        drive, mixes = drive_basis(data, pattern, boundary, units)
        observation = ListedObservation(pattern, sensors, listed.weights, mixes[owners])
        currents = 0 if data.injections is None else sensors.shape[0]
        parts = split_readings(listed.weights, mixes[owners], sensors[:, grid.free.ravel()], currents, holdout, seed)
        excess = np.maximum(listed.errors - np.median(listed.errors), 0)
        readings = Readings(levels[0], excess, sensors.sum(axis=0) > 0.01, _span(data, sensors))
        shows_nodes, positions = False, np.zeros((0, grid.dim))
    else:
        drive, parts = drive_of(data, pattern, boundary, units), split(measured, boundary, holdout, seed)
        shows_nodes, positions = places_of(operator, grid)
    return experiments_from(
        values,
        measured,
        variances,
        owners,
        parts,
        units,
        drive=drive,
        observation=observation or Observation(pattern, operator),
        count=len(data),
        shows_nodes=shows_nodes,
        positions=positions,
        squared_norm=squared_norm,
        readings=readings,
    )


def experiments_from(
    values: np.ndarray,
    measured: np.ndarray,
    variances: np.ndarray | None,
    owners: np.ndarray,
    parts: Split,
    units: Units,
    **others: Any,
) -> Experiments:
    """With all that follows from the values and their split. The `variances` are still in the user's units."""
    variances, typical = _in_units_of_field(variances, measured, units)
    return Experiments(
        values=to_tensor(values),
        measured=to_tensor(measured),
        owners=to_tensor(owners),
        fitted=to_tensor(parts.fitted),
        held_out=to_tensor(parts.held_out),
        scored=to_tensor(parts.scored),
        probe_places=parts.probe,
        probe_values=values[parts.probe],
        num_held_out=len(np.unique(owners[parts.held_out])),
        has_holdout=bool(parts.scored.any()),
        extrapolates=bool((measured & ~parts.scored & parts.held_out).any()),
        magnitude=float(np.abs(values).mean()),
        units=units,
        variances=None if variances is None else to_tensor(variances),
        typical_variance=typical,
        **others,
    )


def _in_units_of_field(
    variances: np.ndarray | None, measured: np.ndarray, units: Units
) -> tuple[np.ndarray | None, float]:
    """The stated variances, and that of a precise value."""
    if variances is None:
        return None, 1.0
    positive = variances[measured & (variances > 0)] / units.field**2
    if not len(positive):
        raise InputError("All standard deviations are 0. Leave them out if the values are exact.")
    typical = float(np.quantile(positive, _PRECISE_SHARE))
    return np.where(measured, variances / units.field**2, typical), typical


def places_of(operator: sparse.csr_array, grid: Grid) -> tuple[bool, np.ndarray]:
    """`Experiments.shows_nodes` and `Experiments.positions` for the rows of this operator."""
    levels = operator.sum(axis=1).round()
    shows_nodes = bool(np.mean((operator.max(axis=1).toarray().ravel() > 0.95) & (levels > 0)) > 1 / 3)
    return shows_nodes, abs(operator) @ grid.positions(np.arange(grid.num_nodes)) / (2 - levels[:, None])


def _boundary_data(data: Measurements, pattern: Pattern) -> np.ndarray:
    """(Dirichlet nodes, q), or a single column of zeros if none are given."""
    if data.grid.floating or not data.has_u:
        return np.zeros((len(pattern.boundary_nodes), 1))
    return data.u.reshape(len(data), -1)[:, pattern.boundary_nodes].T


def _span(data: Measurements, sensors: sparse.csr_array) -> float:
    """The length of a line of sensors, in a way that a few remote ones do not change."""
    points = sensors @ data.grid.coordinates().reshape(data.grid.dim, -1).T
    typical = float(np.median(np.linalg.norm(points - np.median(points, axis=0), axis=1)))
    return 4 * typical or float(data.grid.extent.max())


def _warn_of_offsets(values: np.ndarray, owners: np.ndarray, limit: float) -> None:
    """`limit` is the largest credible mean of an experiment's values, in units of their standard deviation."""
    rows, columns = np.nonzero(np.isfinite(values))
    counts, sums, squares = (np.bincount(owners[columns], values[rows, columns] ** power) for power in range(3))
    means, mean_squares = (total[counts > 2] / counts[counts > 2] for total in (sums, squares))
    if len(means) and np.mean(means**2 > limit**2 * (mean_squares - means**2)) > 0.5:
        warnings.warn(
            "The field of a floating sample has zero mean, but these values lie far from that. "
            "Subtract each experiment's mean over the sample, or give differences as pair_values.",
            stacklevel=2,
        )


def to_tensor(array: np.ndarray) -> Tensor:
    return torch.from_numpy(np.array(array, order="C"))


def _field_units(
    values: np.ndarray, levels: np.ndarray, boundary: np.ndarray, rescale: bool, ambient: float | None
) -> Units:
    measured = np.isfinite(values)
    if np.ptp(np.concatenate([(values + (1 - levels) * boundary.flat[0])[measured], boundary.ravel()])) == 0:
        raise InputError(
            f"All values are {values[measured][0]:g}, which says nothing about the sample. "
            "Measure with boundary data that vary, or with a source."
        )
    # Only a matrix whose rows sum to zero is blind to an offset; otherwise it is part of the model.
    offset = ambient if ambient is not None else float(np.median(boundary)) if rescale else 0.0
    if not rescale:
        return Units(offset)
    sizes = np.abs(values - offset * levels)[measured]
    return Units(offset, float(np.quantile(sizes, 0.75) or sizes.max() or np.abs(boundary - offset).max()))
