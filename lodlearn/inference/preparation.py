"""From `Measurements` to `Experiments`."""

import numpy as np
import torch
from torch import Tensor

from lodlearn.data.measurements import Measurements
from lodlearn.errors import InputError
from lodlearn.inference.experiments import Experiments, Units
from lodlearn.inference.holdout import split
from lodlearn.mesh.pattern import Pattern
from lodlearn.mesh.q1 import mass_matrix
from lodlearn.nn.drive import Drive
from lodlearn.nn.observation import Observation


def prepare_experiments(
    data: Measurements, pattern: Pattern, *, holdout: float, seed: int, rescale: bool, ambient: float | None
) -> Experiments:
    """`ambient` is the value that a reaction term pulls towards, or None without such a term."""
    grid = data.grid
    operator, observed = data.observations(pattern.free_nodes)
    values, boundary = observed.T, data.u.reshape(len(data), -1)[:, pattern.boundary_nodes].T
    measured = np.isfinite(values)
    squared_norm = float(np.sum(values[measured] ** 2) + np.sum(boundary**2))
    units = _field_units(values[measured], boundary, rescale, ambient)
    values = np.where(measured, (values - units.offset) / units.field, 0.0)
    sources = np.broadcast_to(data.f, data.f.shape or grid.shape).reshape(-1, grid.num_nodes)
    load = np.broadcast_to(mass_matrix(grid)[pattern.free_nodes] @ sources.T, (pattern.num_free, len(data)))
    parts = split(measured, boundary, holdout, seed)
    return Experiments(
        drive=Drive(_tensor((boundary - units.offset) / units.field), _tensor(load / units.field)),
        observation=Observation(pattern, operator),
        values=_tensor(values),
        measured=_tensor(measured),
        fitted=_tensor(parts.fitted),
        held_out=_tensor(parts.held_out),
        scored=_tensor(parts.scored),
        probe_places=parts.probe,
        probe_values=values[parts.probe],
        count=len(data),
        num_held_out=int(parts.held_out.sum()),
        has_holdout=bool(parts.scored.any()),
        extrapolates=bool((measured & ~parts.fitted & ~parts.scored).any()),
        shows_nodes=bool(np.mean(operator.max(axis=1).toarray() > 0.95) > 1 / 3),
        positions=operator @ grid.positions(np.arange(grid.num_nodes)),
        squared_norm=squared_norm,
        magnitude=float(np.abs(values).mean()),
        units=units,
    )


def _tensor(array: np.ndarray) -> Tensor:
    return torch.from_numpy(np.array(array, order="C"))


def _field_units(values: np.ndarray, boundary: np.ndarray, rescale: bool, ambient: float | None) -> Units:
    if np.ptp(np.concatenate([values, boundary.ravel()])) == 0:
        raise InputError(
            f"All values are {values[0]:g}, which says nothing about the sample. "
            "Measure with boundary data that vary, or with a source."
        )
    # Only a matrix whose rows sum to zero is blind to an offset; otherwise it is part of the model.
    offset = ambient if ambient is not None else float(np.median(boundary)) if rescale else 0.0
    if not rescale:
        return Units(offset)
    sizes = np.abs(values - offset)
    return Units(offset, float(np.quantile(sizes, 0.75) or sizes.max() or np.abs(boundary - offset).max()))
