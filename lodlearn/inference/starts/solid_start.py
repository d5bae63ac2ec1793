"""The best uniform, isotropic solid. Its fields tell Poisson's ratio, and its loads tell that and its size."""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from lodlearn.inference.experiments import Experiments
from lodlearn.inference.port_misfit import PortMisfit
from lodlearn.inference.starts.uniform_start import (
    UniformFit,
    best_multiple,
    first_weights,
    scaled_to_port_loads,
    uniform_misfit,
)
from lodlearn.inference.weights.noise import OUTLIER_THRESHOLD, SMALLEST_DEVIATION
from lodlearn.mesh.domain import Domain
from lodlearn.mesh.elasticity import elastic_matrix
from lodlearn.nn.stiffness import SparseStiffness
from lodlearn.optim.gauss_newton import GaussNewton
from lodlearn.optim.least_squares import LeastSquares, Penalized
from lodlearn.optim.prior import Prior

# Bulk over shear modulus: that of a usual solid, and of one that is nearly incompressible.
RATIOS = (2.0, 20.0)
# The deviation of the logarithms of both moduli before the data. It holds still what these leave open.
_WIDTH = 2.0
_MAX_STEPS, _SETTLED = 15, 1e-3


def unit_solid(grid: Domain, ratio: float) -> sparse.csr_array:
    """That of the shear modulus 1."""
    return elastic_matrix(grid, 1.0, ratio)


@torch.no_grad()
def fit_solid(local: SparseStiffness, experiments: Experiments) -> UniformFit:
    fit = best_multiple(local, experiments, [unit_solid(local.grid, RATIOS[0])], False)
    if experiments.ports is not None:
        fit = scaled_to_port_loads(fit, local, experiments, False)
    misfit = uniform_misfit(local, experiments, fit.matrix, False)
    ports = None if experiments.ports is None else PortMisfit(misfit)
    prior = Prior.standard(local.weights).scaled(1 / _WIDTH)
    objective: LeastSquares = Penalized(misfit, prior, misfit.parameters)
    objective = objective if ports is None else Penalized(objective, ports, misfit.parameters)
    optimizer = GaussNewton(misfit.parameters, 0.0, adaptive=False, soft_limit=1.0, cg_steps=4, cg_tolerance=1e-3)
    for _ in range(_MAX_STEPS):
        misfit.reweight(_weights(misfit.solution().predictions, experiments.values, first_weights(experiments)))
        if ports is not None:
            ports.weights = _weights(ports.predictions(), ports.loads.values, ports.loads.measured.double())
        before = local.weights.clone()
        optimizer.step(lambda: objective)
        if (local.weights - before).abs().max() < _SETTLED:
            break
    product, contrast = objective.normal_equations().product, np.array([-1.0, 1.0])
    curvature = torch.stack([product(axis) for axis in torch.eye(2).to(local.weights)]).numpy()
    return replace(
        fit,
        conductivity=fit.conductivity * math.exp(local.weights[0]),
        matrix=local.to_scipy(),
        predictions=misfit.solution().predictions,
        load_response=misfit.load_response(),
        ratio_std=float(contrast @ np.linalg.pinv(curvature) @ contrast) ** 0.5,
    )


def _weights(predictions: Tensor, values: Tensor, shares: Tensor) -> Tensor:
    """These `shares` over the variance of the residuals, which is mostly what a uniform solid misses."""
    squares, total = (predictions - values).square(), shares.sum()
    floor = SMALLEST_DEVIATION**2 * (shares * values.square()).sum() / total + 1e-300
    variance = (shares * squares).sum() / total + floor
    for _ in range(4):
        variance = (shares * squares.clamp(max=OUTLIER_THRESHOLD**2 * variance)).sum() / total + floor
    return shares / torch.maximum(variance, squares / OUTLIER_THRESHOLD**2)
