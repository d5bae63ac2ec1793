"""The best constant coefficient: the start of a fit, and the baseline that it has to beat."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from lodlearn.inference.experiments import Experiments
from lodlearn.mesh.q1 import mass_matrix, stiffness_matrix
from lodlearn.nn.elimination import eliminate
from lodlearn.nn.stiffness import SparseStiffness

# Residuals above this quantile are down-weighted, so that gross outliers cannot set the scale.
_TRUSTED_SHARE = 0.98


@dataclass(frozen=True)
class ConstantFit:
    """The coefficient a (1 without a load), its m × m matrix, its predictions, and the loads' part of them."""

    conductivity: float
    matrix: sparse.csr_array
    predictions: Tensor
    load_response: Tensor


def fit_constant(local: SparseStiffness, experiments: Experiments, reaction: bool) -> ConstantFit:
    """As u = u_boundary + u_source / a, least squares gives 1/a in closed form; c/a is found by a scan."""
    grid = local.grid
    unit, lumped = stiffness_matrix(grid), sparse.diags_array(mass_matrix(grid).sum(axis=1))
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
    inverse = 0.0
    for _ in range(4):
        sizes = np.abs(remainder - inverse * response) + 1e-12
        weights = np.minimum(1, np.quantile(sizes, _TRUSTED_SHARE) / sizes)
        misfit, energy = np.mean((weights * sizes) ** 2), np.sum(weights * response**2)
        # A source lost in the noise can give a negative estimate; its standard error is then the better guess.
        inverse = max(np.sum(weights * remainder * response) / energy, np.sqrt(misfit / energy)) if energy else 1.0
    from_source = inverse * from_source
    return misfit, ConstantFit(float(1 / inverse), matrix / inverse, from_boundary + from_source, from_source)
