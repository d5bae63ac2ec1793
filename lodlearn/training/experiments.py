"""Measurements as the tensors that training works on: one column per experiment, in neutral units."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from lodlearn.data.measurements import Measurements
from lodlearn.mesh.pattern import Pattern
from lodlearn.mesh.q1 import mass_matrix
from lodlearn.nn.observation import Observation
from lodlearn.training.ranks import Ranks

# The noise model has three parameters, so a sample of this size is plenty.
_PROBE_SIZE = 6000
MIN_EXPERIMENTS_TO_HOLD_OUT = 10


@dataclass(frozen=True)
class Units:
    """u = offset + field · (training value), and S = stiffness · (training matrix)."""

    offset: float = 0.0
    field: float = 1.0
    stiffness: float = 1.0


class Experiments(nn.Module):
    """This process's share of the measurements.

    Attributes:
        boundary, load: (Dirichlet nodes, q) values and (free nodes, q) loads M f.
        values, measured: (observations, q) values, zero where the mask `measured` is false.
        training: the measured values that are not held out.
        held_out: (q,) mask of the experiments that are held out entirely.
    """

    boundary: Tensor
    load: Tensor
    values: Tensor
    measured: Tensor
    training: Tensor
    held_out: Tensor

    def __init__(
        self, data: Measurements, pattern: Pattern, units: Units, holdout: float, seed: int, ranks: Ranks
    ) -> None:
        super().__init__()
        self.ranks, self.units, self.count = ranks, units, len(data)
        operator, values = data.observations(pattern.free_nodes)
        self.observation = Observation(pattern, operator)
        measured = np.isfinite(values.T)
        boundary = data.u.reshape(len(data), -1)[:, pattern.boundary_nodes].T
        self.squared_norm = float(np.nansum(values**2) + np.sum(boundary**2))
        values = np.where(measured, (values.T - units.offset) / units.field, 0.0)

        held_out, training, self._probe = _split(measured, holdout, np.random.default_rng(seed))
        self.num_held_out, self.has_holdout = int(held_out.sum()), bool((measured & ~training).any())
        self.probe_values = values[self._probe]
        for name, array in {
            "boundary": (boundary - units.offset) / units.field,
            "load": loads(data, pattern) / (units.field * units.stiffness),
            "values": values,
            "measured": measured,
            "training": training,
            "held_out": held_out,
        }.items():
            self.register_buffer(name, torch.from_numpy(array[..., ranks.share].copy()), persistent=False)

    def probe(self, predictions: Tensor) -> np.ndarray:
        """The predictions of all processes at the places of `probe_values`."""
        rows, columns = self._probe
        mine = columns % self.ranks.count == self.ranks.index
        sample = predictions.new_zeros(len(rows))
        sample[mine] = predictions[rows[mine], columns[mine] // self.ranks.count]
        return self.ranks.total(sample).cpu().numpy()


def loads(data: Measurements, pattern: Pattern) -> np.ndarray:
    """(free nodes, q) products M f."""
    sources = np.broadcast_to(data.f, data.f.shape or data.grid.shape).reshape(-1, data.grid.num_nodes)
    return np.broadcast_to(mass_matrix(data.grid)[pattern.free_nodes] @ sources.T, (pattern.num_free, len(data)))


def _split(
    measured: np.ndarray, fraction: float, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, ...]]:
    """The held-out experiments, the training mask, and the places of the values that estimate the noise.

    Those values are held out as well, so that overfitting cannot pass for low noise. With too few
    experiments to spare one, they are all that is held out.
    """
    usable = np.flatnonzero(measured.any(axis=0))
    count = min(round(fraction * len(usable)), len(usable) - 1) if len(usable) >= MIN_EXPERIMENTS_TO_HOLD_OUT else 0
    held_out = np.isin(np.arange(measured.shape[1]), random.choice(usable, count, replace=False))
    training = measured & ~held_out
    places = np.flatnonzero(training)
    size = int(fraction * len(places) * (1 if count else 1.5))
    probe = np.unravel_index(random.choice(places, min(size or len(places), _PROBE_SIZE), replace=False), measured.shape)
    training[probe] = size == 0
    return held_out, training, probe
