"""What a fit of oscillating experiments or films adds: its checks, its start, and its further weights."""

from dataclasses import replace

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from lodlearn.data.measurements import Measurements
from lodlearn.errors import InputError
from lodlearn.inference.constant import ConstantFit
from lodlearn.inference.dynamic_constant import WaveOptions, fit_diffusion, fit_waves
from lodlearn.inference.experiments import Experiments
from lodlearn.mesh.pattern import Pattern
from lodlearn.mesh.q1 import node_volumes, quadratics
from lodlearn.model.dynamics import Dynamics
from lodlearn.nn.dynamics import LearnedCapacity, LearnedDynamics, LearnedWaves
from lodlearn.nn.stiffness import SparseStiffness
from lodlearn.training.budget import is_costly
from lodlearn.training.dynamic_schedule import CAPACITY_ROUGHNESS
from lodlearn.training.recipe import Recipe
from lodlearn.training.schedule import Terms

# Bulk motion is only looked for if each experiment has this many values for each of its unknowns.
_VALUES_PER_LOAD = 20
# A negative loss this small is noise about 0, and no sign of e^{−iωt}.
_NO_LOSS = 2e-3


def require_suitable_equation(data: Measurements, recipe: Recipe) -> None:
    if recipe.equation == "wave":
        if data.time is not None:
            raise InputError(
                "Waves are learned from amplitudes, not from films. If the frames divide one period evenly, give "
                "data.frequency and data.phase_offsets in place of the times."
            )
        if data.is_steady:
            raise InputError(
                "model.equation=wave needs a frequency above 0. Give it as `frequency`, or data.frequency."
            )
        if recipe.dispersion and len(_frequencies(data)) < 2:
            raise InputError("model.dispersion needs two frequencies or more. Add one, or leave that key out.")
    elif data.density is not None:
        raise InputError(
            "The data have a density, but model.equation is diffusion. Are they waves? Then set model.equation=wave. "
            "For diffusion, whose capacity is learned, remove the density."
        )
    elif data.frequency is not None and not data.is_steady and not np.nan_to_num(data.observations()[1].imag).any():
        raise InputError(
            "The values have a frequency but no phase, and diffusion always lags. Give complex amplitudes; for "
            "separate parts, set data.imaginary or data.phase."
        )


def first_terms(data: Measurements, recipe: Recipe, experiments: Experiments) -> Terms:
    """All the terms that the data might call for."""
    if recipe.equation != "wave":
        return Terms(CAPACITY_ROUGHNESS)
    counts = experiments.measured.sum(dim=0)
    can_shake = int(counts[counts > 0].min()) >= 2 * _VALUES_PER_LOAD * quadratics(data.grid).shape[1]
    can_tell = experiments.has_holdout and recipe.log_stage
    return Terms(
        dispersive=can_tell and len(_frequencies(data)) > 1 if recipe.dispersion is None else recipe.dispersion,
        bulk_motion=can_tell and can_shake if recipe.bulk_motion is None else recipe.bulk_motion,
    )


def fit_dynamic_constant(
    data: Measurements, recipe: Recipe, local: SparseStiffness, experiments: Experiments, terms: Terms
) -> ConstantFit:
    if recipe.equation != "wave":
        return fit_diffusion(local, experiments, recipe.reaction)
    density = 1.0 if data.density is None else data.density
    options = WaveOptions(density, terms.dispersive, terms.bulk_motion, is_costly(data))
    return fit_waves(local, experiments, recipe.reaction, options)


def learned_dynamics(
    start: Dynamics,
    pattern: Pattern,
    unit: float,
    terms: Terms,
    weights: Tensor | None,
    stretch: float,
    device: torch.device,
) -> LearnedDynamics:
    """The module about the constant `start`, in the `unit` of the stiffness, with these weights or its first ones."""
    if start.is_wave:
        weights = LearnedWaves.weights_for(start.sign * start.loss, start.power) if weights is None else weights
        mass, reference = start.matrix(pattern.grid) / unit, start.reference_frequency or 1.0
        return LearnedWaves(pattern, mass, reference, weights.to(device, copy=True), terms.dispersive)
    centre = torch.from_numpy(start.matrix(pattern.grid).diagonal()[pattern.solved_nodes] / unit).to(device)
    return LearnedCapacity(
        pattern, centre, torch.zeros_like(centre) if weights is None else weights.to(device, copy=True), stretch
    )


def dynamics_of(learned: LearnedDynamics, start: Dynamics, pattern: Pattern, unit: float, terms: Terms) -> Dynamics:
    """The way back. Dirichlet nodes take the capacity of the nearest free one."""
    grid = pattern.grid
    if isinstance(learned, LearnedWaves):
        loss, power = learned.loss_and_power()
        sign = -1 if loss < -_NO_LOSS else 1
        return replace(
            start, loss=max(sign * loss, 0.0), power=power + 0.0, sign=sign, bulk_motion=terms.bulk_motion
        ).checked(grid)
    capacity = np.zeros(grid.num_nodes)
    capacity[pattern.solved_nodes] = unit * learned.diagonal().cpu().numpy() / node_volumes(grid)[pattern.solved_nodes]
    nearest = ndimage.distance_transform_edt(~grid.free, return_distances=False, return_indices=True)
    return replace(start, capacity=capacity.reshape(grid.shape)[tuple(nearest)]).checked(grid)


def _frequencies(data: Measurements) -> np.ndarray:
    assert data.frequency is not None
    return np.unique(data.frequency[data.frequency > 0])
