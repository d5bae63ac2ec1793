"""The best constant medium for oscillating experiments and films, and with it the sign of iωt.

A scan over a wide range finds the right basin, and Gauss–Newton steps on the few constants settle in it.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from lodlearn.inference.bulk import bulk_loads
from lodlearn.inference.constant import ConstantFit, best_multiple, unit_matrix
from lodlearn.inference.experiments import Experiments
from lodlearn.inference.misfit import Misfit, Solution
from lodlearn.inference.preconditioning import diagonal_preconditioner
from lodlearn.inference.priors import coefficients_of
from lodlearn.mesh.q1 import inertia_matrix, node_volumes
from lodlearn.model.dynamics import Dynamics
from lodlearn.nn.drive import DynamicDrive
from lodlearn.nn.dynamics import LearnedCapacity, LearnedDynamics, LearnedWaves
from lodlearn.nn.parametrization import UniformParametrization
from lodlearn.nn.stiffness import SparseStiffness
from lodlearn.optim.gauss_newton import GaussNewton

_MAX_STEPS, _SETTLED = 15, 2e-3
# The ratio of neighbouring wavenumbers in the scan, and its losses. More loss makes the basin wider.
_FINE_SCAN, _COARSE_SCAN = (1.12, (0.08, 0.3)), (1.3, (0.3,))
_POWERS = np.linspace(-0.5, 2, 21)


@dataclass(frozen=True)
class WaveOptions:
    """The density, which further terms the constant may use, and whether factorisations are costly."""

    density: np.ndarray | float
    dispersive: bool
    bulk_motion: bool
    is_costly: bool


def with_sign(experiments: Experiments, sign: int) -> Experiments:
    """For amplitudes of e^{−iωt} the rates are conjugated, so that the data stay as they are."""
    drive = _drive(experiments)
    return experiments if sign > 0 else replace(experiments, drive=replace(drive, rates=drive.rates.conj_physical()))


@torch.no_grad()
def fit_diffusion(local: SparseStiffness, experiments: Experiments, reaction: bool) -> ConstantFit:
    grid, drive, mask = local.grid, _drive(experiments), experiments.fitted
    volumes, length = node_volumes(grid), grid.extent.max()
    unit = sparse.csr_array(unit_matrix(grid, experiments) + sparse.diags_array(3 * reaction * volumes / length**2))
    rates, roots, trials = drive.rates.abs()[drive.rates != 0], _trust(experiments)[mask].sqrt().numpy(), []

    def misfit_for(conductivity: float, capacity: float, sign: int) -> Misfit:
        centre = torch.from_numpy(capacity * volumes[local.pattern.solved_nodes])
        dynamics = LearnedCapacity(local.pattern, centre, centre.new_zeros(1))
        return _misfit(local, conductivity * unit, reaction, dynamics, with_sign(experiments, sign), None)

    # From a lag of a hundredth of a radian to a wave that dies within a cell.
    lowest, highest = 0.3 / length**2 / float(rates.max()), 3 / grid.spacing.min() ** 2 / float(rates.min())
    for ratio in np.geomspace(lowest, highest, math.ceil(1.5 * math.log10(highest / lowest))):
        solution = misfit_for(1.0, ratio, 1).solution()
        for sign in (1, -1) if drive.states is None else (1,):
            whole = _signed_predictions(solution, drive, sign)
            unloaded = _signed_predictions(solution, replace(drive, load=0 * drive.load), sign)
            remainder, response = (
                roots * part[mask].numpy() for part in (experiments.values - unloaded, whole - unloaded)
            )
            misfit, inverse = best_multiple(remainder, response)
            # Without a visible lag the two signs fit alike, and the usual one is kept.
            trials.append((misfit * (1 + 20 * (sign < 0) / len(roots)), 1 / inverse, ratio / inverse, sign))
    _, conductivity, capacity, sign = min(trials)
    problem = _settled(misfit_for(conductivity, capacity, sign))
    assert isinstance(problem.dynamics, LearnedCapacity)
    conductivity *= math.exp(local.weights[0])
    capacity = float(problem.dynamics.diagonal()[0]) / volumes[local.pattern.solved_nodes[0]]
    scale = 1.0 if drive.load.any() else 1 / conductivity
    band = float(drive.rates.abs().min()) / (2 * math.pi) * (drive.states is None), float(rates.max()) / (2 * math.pi)
    dynamics = Dynamics(capacity=scale * capacity, sign=sign, band=band)
    predictions = problem.solution().predictions
    return ConstantFit(scale * conductivity, scale * local.to_scipy(), predictions, problem.load_response(), dynamics)


@torch.no_grad()
def fit_waves(local: SparseStiffness, experiments: Experiments, reaction: bool, options: WaveOptions) -> ConstantFit:
    grid, drive = local.grid, _drive(experiments)
    frequencies = drive.rates.imag.numpy() / (2 * math.pi)
    reference = float(np.exp(np.log(frequencies[frequencies > 0]).mean()))
    mass, loads = inertia_matrix(grid, options.density), bulk_loads(local.pattern) if options.bulk_motion else None
    unit = unit_matrix(grid, experiments) + sparse.diags_array(reaction * node_volumes(grid) / grid.extent.max() ** 2)

    def misfit_for(modulus: float, loss: float, power: float, own: Experiments) -> Misfit:
        dynamics = LearnedWaves(
            local.pattern, mass, reference, LearnedWaves.weights_for(loss, power), options.dispersive
        )
        return _misfit(local, sparse.csr_array(modulus * unit), reaction, dynamics, own, loads)

    # The fields depend on the wavenumber alone, so one factorisation serves every frequency.
    ratios = frequencies[drive.groups.numpy()] / reference
    oscillates, (step, losses) = ratios > 0, _COARSE_SCAN if options.is_costly else _FINE_SCAN
    shared = DynamicDrive(
        drive.boundary,
        drive.load / torch.from_numpy(np.where(oscillates, ratios, 1) ** 2),
        drive.rates.new_tensor([2j * math.pi * reference]),
        torch.zeros_like(drive.groups),
    )
    wavenumbers = np.exp(np.arange(math.log(2 / grid.extent.max()), math.log(2.5 / grid.spacing.min()), math.log(step)))
    moduli = (2 * math.pi * reference / wavenumbers[::-1]) ** 2 * mass.sum() / node_volumes(grid).sum()
    weights, trials = _trust(experiments), []
    for loss in losses:
        table = np.empty((2, len(moduli), len(ratios)))
        for index, modulus in enumerate(moduli):
            solution = misfit_for(modulus, loss, 0.0, replace(experiments, drive=shared)).solution()
            table[:, index] = [_column_misfits(solution, shared, experiments.values, weights, sign) for sign in (1, -1)]
        for sign, misfits in zip((1, -1), table, strict=True):
            powers = _POWERS if options.dispersive else np.zeros(1)
            trials.append(
                (*_best_power_law(np.log(moduli), misfits[:, oscillates], ratios[oscillates], powers), sign * loss)
            )
    _, modulus, power, loss = min(trials)
    problem = _settled(misfit_for(modulus, loss, power, experiments))
    assert isinstance(problem.dynamics, LearnedWaves)
    loss, power = problem.dynamics.loss_and_power()
    dynamics = Dynamics(
        density=options.density,
        loss=abs(loss),
        power=power,
        reference_frequency=reference,
        sign=-1 if loss < 0 else 1,
        band=(float(frequencies.min()), float(frequencies.max())),
    )
    modulus *= math.exp(local.weights[0])
    return ConstantFit(modulus, local.to_scipy(), problem.solution().predictions, problem.load_response(), dynamics)


def _best_power_law(
    logarithms: np.ndarray, misfits: np.ndarray, ratios: np.ndarray, powers: np.ndarray
) -> tuple[float, float, float]:
    """The misfit, modulus and power, from each column's (moduli, b) misfits at the reference frequency."""
    candidates = np.linspace(logarithms[0], logarithms[-1], 4 * len(logarithms))[:, None]
    totals = sum(
        np.interp(candidates + (powers - 2) * math.log(ratio), logarithms, column)
        for ratio, column in zip(ratios, misfits.T, strict=True)
    )
    # Among equally good laws, the flattest.
    totals = totals * (1 + 0.02 * powers**2)
    row, column = np.unravel_index(np.argmin(totals), totals.shape)
    return float(totals[row, column]), math.exp(candidates[row, 0]), float(powers[column])


def _column_misfits(solution: Solution, drive: DynamicDrive, values: Tensor, weights: Tensor, sign: int) -> np.ndarray:
    if sign < 0:
        solution = replace(solution, fields=solution.operator.fields(drive.conjugate()))
        values = _conjugated(values)
    return ((solution.shaken(values, weights).predictions - values).square() * weights).sum(dim=0).numpy()


def _signed_predictions(solution: Solution, drive: DynamicDrive, sign: int) -> Tensor:
    predictions = solution.observation(solution.operator.fields(drive if sign > 0 else drive.conjugate()))
    return predictions if sign > 0 else _conjugated(predictions)


def _conjugated(values: Tensor) -> Tensor:
    real, imaginary = values.chunk(2)
    return torch.cat([real, -imaginary])


def _misfit(
    local: SparseStiffness,
    matrix: sparse.csr_array,
    reaction: bool,
    dynamics: LearnedDynamics,
    experiments: Experiments,
    loads: Tensor | None,
) -> Misfit:
    form = UniformParametrization(coefficients_of(local, matrix, True, reaction), local.pattern.num_edges)
    local.reparametrize(form, form.zero_weights())
    parameters = range(len(local.weights) + len(dynamics.weights))
    preconditioning = partial(diagonal_preconditioner, total=experiments.share.total, parameters=parameters)
    return Misfit(
        local, experiments, preconditioning, definite=False, exact_products=False, dynamics=dynamics, bulk_loads=loads
    )


def _settled(misfit: Misfit) -> Misfit:
    misfit.reweight(_trust(misfit.experiments))
    # The damping holds still what the data leave open, such as the common scale of S and C without a load.
    damping = 1e-3 * misfit.loss() + 1e-9 * misfit.size_of_data()
    optimizer = GaussNewton(misfit.parameters, damping, adaptive=False, soft_limit=0.5, cg_steps=4, cg_tolerance=0.02)
    for _ in range(_MAX_STEPS):
        optimizer.step(lambda: misfit)
        assert optimizer.last_step is not None
        if optimizer.last_step.loss > (1 - _SETTLED) * optimizer.last_step.loss_before:
            break
    return misfit


def _trust(experiments: Experiments) -> Tensor:
    """Weights for the fitted values, under which neither a gross outlier nor a value known to be poor counts much."""
    sizes = experiments.values.abs()
    limit = 3 * float(np.quantile(sizes[experiments.fitted].numpy(), 0.98)) or math.inf
    weights = (limit / sizes).clamp(max=1).square() * experiments.fitted
    if experiments.variances is None:
        return weights
    return weights * (experiments.typical_variance / experiments.variances).clamp(max=1)


def _drive(experiments: Experiments) -> DynamicDrive:
    assert isinstance(experiments.drive, DynamicDrive)
    return experiments.drive
