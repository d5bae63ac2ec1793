"""The best constant coefficient: the start of a fit, and the baseline that it has to beat."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy import sparse
from torch import Tensor

from lodlearn.errors import InputError
from lodlearn.inference.experiments import Experiments
from lodlearn.mesh.grid import Grid
from lodlearn.mesh.network import network_matrix
from lodlearn.mesh.q1 import node_volumes, stiffness_matrix
from lodlearn.model.dynamics import Dynamics
from lodlearn.nn.derivatives import eliminate
from lodlearn.nn.stiffness import SparseStiffness

# Residuals above this quantile are down-weighted, so that gross outliers cannot set the scale.
_TRUSTED_SHARE = 0.98


@dataclass(frozen=True)
class ConstantFit:
    """The coefficient a (1 without a load), its m × m matrix, its predictions, and the loads' part of them.

    For fields that change in time, also what stands beside it.
    """

    conductivity: float
    matrix: sparse.csr_array
    predictions: Tensor
    load_response: Tensor
    dynamics: Dynamics | None = None


def unit_matrix(grid: Grid, experiments: Experiments, coefficient: ArrayLike = 1.0) -> sparse.csr_array:
    """The matrix of a known coefficient that a fit starts from: Q1, or the network where Q1 has no logarithm."""
    needs_network = experiments.readings is not None or not grid.is_uniform
    return (network_matrix if needs_network else stiffness_matrix)(grid, coefficient)


def fit_constant(local: SparseStiffness, experiments: Experiments, reaction: bool) -> ConstantFit:
    """As u = u_boundary + u_source / a, 1/a has a closed form; c/a is found by a scan."""
    grid = local.grid
    unit, lumped = unit_matrix(grid, experiments), sparse.diags_array(node_volumes(grid))
    ratios = np.logspace(-1, 4, 16) / grid.extent.max() ** 2 if reaction else [0.0]
    fits = (_fit_scale(local, experiments, sparse.csr_array(unit + ratio * lumped)) for ratio in ratios)
    return min(fits, key=lambda fit: fit[0])[1]


def _fit_scale(local: SparseStiffness, experiments: Experiments, matrix: sparse.csr_array) -> tuple[float, ConstantFit]:
    entries = torch.from_numpy(local.pattern.entries_of(matrix))
    factor, observe, mask = local.factorize(entries), experiments.observation, experiments.fitted
    drive = experiments.drive
    from_boundary = observe(eliminate(entries, 0 * drive.load, drive.boundary, local.structure, factor))
    from_source = observe.of_free(factor.solve(drive.load))
    remainder, response = (experiments.values - from_boundary)[mask].numpy(), from_source[mask].numpy()
    if experiments.readings is None:
        if experiments.variances is not None:
            roots = (experiments.typical_variance / experiments.variances[mask]).clamp(max=1).sqrt().numpy()
            remainder, response = roots * remainder, roots * response
        misfit, inverse = best_multiple(remainder, response)
    else:
        misfit, inverse = _median_ratio(remainder, response, experiments.values[mask].numpy())
    from_source = inverse * from_source
    return misfit, ConstantFit(float(1 / inverse), matrix / inverse, from_boundary + from_source, from_source)


def best_multiple(remainder: np.ndarray, response: np.ndarray) -> tuple[float, float]:
    """The misfit and the factor of the best multiple of `response`."""
    inverse = 0.0
    for _ in range(4):
        sizes = np.abs(remainder - inverse * response) + 1e-12
        weights = np.minimum(1, np.quantile(sizes, _TRUSTED_SHARE) / sizes)
        misfit, energy = np.mean((weights * sizes) ** 2), np.sum(weights * response**2)
        # A source lost in the noise can give a negative estimate; its standard error is then the better guess.
        inverse = max(np.sum(weights * remainder * response) / energy, np.sqrt(misfit / energy)) if energy else 1.0
    return float(misfit), inverse


def _median_ratio(remainder: np.ndarray, response: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    """The same for readings, each of which counts alike however small it is."""
    responds = np.abs(response) > 1e-9 * np.abs(response).max()
    ratios = remainder[responds] / response[responds]
    if len(ratios) >= 8 and np.mean(ratios < 0) > 0.8:
        raise InputError(
            "Most readings have the opposite sign to that of a uniform sample. A positive current flows in (at a), "
            "and a reading is the first sensor (m) minus the second (n). Swap one of the two, or negate the readings."
        )
    inverse = float(np.median(np.abs(ratios[ratios != 0]))) if ratios.any() else 1.0
    return float(np.median(np.abs(remainder - inverse * response) / (np.abs(values) + 1e-12))), inverse
