"""Measurements as the tensors that training works on: one column per experiment, in neutral units."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from lodlearn.data.measurements import Measurements
from lodlearn.errors import InputError
from lodlearn.inference.holdout import split
from lodlearn.mesh.pattern import Pattern
from lodlearn.mesh.q1 import mass_matrix
from lodlearn.nn.observation import Observation
from lodlearn.training.ranks import Ranks
from lodlearn.training.recipe import Recipe

_COLUMNS = ("boundary", "load", "values", "measured", "fitted", "held_out", "scored")


@dataclass
class Units:
    """u = offset + field · (training value), and S = stiffness · (training matrix)."""

    offset: float = 0.0
    field: float = 1.0
    stiffness: float = 1.0


class Experiments(nn.Module):
    """All experiments, until `keep_share` leaves this process with its own.

    Attributes:
        boundary, load: (Dirichlet nodes, q) values and (free nodes, q) loads M f.
        values, measured: (observations, q) values, zero where the mask `measured` is false.
        fitted, held_out, scored: see `Split`.
        extrapolates: whether held-out experiments drive boundary nodes that no fitted one does.
        shows_nodes: whether a good part of the observations are values at nodes.
        positions: (observations, d) place of each observation, in cells.
    """

    boundary: Tensor
    load: Tensor
    values: Tensor
    measured: Tensor
    fitted: Tensor
    held_out: Tensor
    scored: Tensor

    def __init__(self, data: Measurements, pattern: Pattern, recipe: Recipe) -> None:
        super().__init__()
        grid, self.count, self.ranks = data.grid, len(data), Ranks()
        operator, observed = data.observations(pattern.free_nodes)
        self.observation = Observation(pattern, operator)
        self.shows_nodes = bool(np.mean(operator.max(axis=1).toarray() > 0.95) > 1 / 3)
        self.positions = operator @ grid.positions(np.arange(grid.num_nodes))
        values, boundary = observed.T, data.u.reshape(len(data), -1)[:, pattern.boundary_nodes].T
        measured = np.isfinite(values)
        self.squared_norm = float(np.sum(values[measured] ** 2) + np.sum(boundary**2))
        self.units = units = _field_units(values[measured], boundary, recipe)
        values = np.where(measured, (values - units.offset) / units.field, 0.0)
        self.magnitude = float(np.abs(values).mean())
        sources = np.broadcast_to(data.f, data.f.shape or grid.shape).reshape(-1, grid.num_nodes)
        load = mass_matrix(grid)[pattern.free_nodes] @ sources.T

        parts = split(measured, boundary, recipe.holdout, recipe.seed)
        self.num_held_out, self.has_holdout = int(parts.held_out.sum()), bool(parts.scored.any())
        self.extrapolates = bool((measured & ~parts.fitted & ~parts.scored).any())
        self._probe, self.probe_values = parts.probe, values[parts.probe]
        boundary, load = (boundary - units.offset) / units.field, load / units.field
        load = np.broadcast_to(load, (pattern.num_free, len(data)))
        arrays = boundary, load, values, measured, parts.fitted, parts.held_out, parts.scored
        for name, array in zip(_COLUMNS, arrays, strict=True):
            self.register_buffer(name, torch.from_numpy(np.array(array, order="C")), persistent=False)

    def rescale_stiffness(self, unit: float) -> None:
        self.units.stiffness *= unit
        self.load /= unit

    def keep_share(self, ranks: Ranks) -> None:
        self.ranks = ranks
        for name in _COLUMNS:
            setattr(self, name, getattr(self, name)[..., ranks.share].contiguous())

    def sum(self, values: Tensor) -> float:
        """The sum over the values of all processes."""
        return float(self.ranks.total(values.sum(dtype=torch.float64)))

    def probe(self, predictions: Tensor) -> np.ndarray:
        """The predictions of all processes at the places of `probe_values`."""
        rows, columns = self._probe
        mine = columns % self.ranks.count == self.ranks.index
        sample = predictions.new_zeros(len(rows))
        sample[mine] = predictions[rows[mine], columns[mine] // self.ranks.count]
        return self.ranks.total(sample).cpu().numpy()

    def functional(self, predictions: Tensor) -> float:
        """The paper's J_H = ½ ‖data − model‖² / ‖data‖² over all experiments, in the user's units."""
        misfit = self.sum((predictions - self.values).square_().mul_(self.measured))
        return 0.5 * self.units.field**2 * misfit / self.squared_norm

    def held_out_places(self) -> Tensor:
        """The held-out experiments or, where none could be spared, the held-out values."""
        return self.measured & self.held_out if self.num_held_out else self.scored

    def relative_error(self, squares: Tensor, weights: Tensor) -> float:
        """The root of the weighted sum of `squares`, relative to that of the squared values."""
        return (self.sum(squares * weights) / (self.sum(self.values.square() * weights) or 1.0)) ** 0.5


def _field_units(values: np.ndarray, boundary: np.ndarray, recipe: Recipe) -> Units:
    if np.ptp(np.concatenate([values, boundary.ravel()])) == 0:
        raise InputError(
            f"All values are {values[0]:g}, which says nothing about the sample. "
            "Measure with boundary data that vary, or with a source."
        )
    # Only a matrix whose rows sum to zero is blind to an offset; otherwise it is part of the model.
    offset = recipe.ambient if recipe.reaction else float(np.median(boundary)) if recipe.rescale else 0.0
    if not recipe.rescale:
        return Units(offset)
    sizes = np.abs(values - offset)
    return Units(offset, float(np.quantile(sizes, 0.75) or sizes.max() or np.abs(boundary - offset).max()))
