"""The best uniform medium for waves, and with it the sign of iωt. Their misfit has many local minima."""

import itertools
import math
from dataclasses import replace

import numpy as np
import torch
from scipy import sparse

from lodlearn.inference.equations import TermOptions
from lodlearn.inference.experiments import Experiments
from lodlearn.inference.starts.solid_start import RATIOS, unit_solid
from lodlearn.inference.starts.uniform_start import UniformFit, first_weights, settled, uniform_misfit, unit_matrix
from lodlearn.model.dynamics import Dynamics
from lodlearn.nn.drive import Drive
from lodlearn.nn.stiffness import SparseStiffness

# The ratio of neighbouring wavenumbers in the scan, and its losses. More loss makes the basin wider.
_FINE_SCAN, _COARSE_SCAN = (1.12, (0.08, 0.3)), (1.3, (0.3,))
_POWERS = np.linspace(-0.5, 2, 21)


@torch.no_grad()
def fit_waves(
    local: SparseStiffness,
    experiments: Experiments,
    reaction: bool,
    density: np.ndarray | float,
    options: TermOptions,
    *,
    fine_scan: bool,
    single_precision: bool,
) -> UniformFit:
    space, drive = local.pattern.space, experiments.drive
    frequencies = drive.rates.imag.numpy() / (2 * math.pi)
    reference = float(np.exp(np.log(frequencies[frequencies > 0]).mean()))
    if local.grid.is_solid:
        units = [unit_solid(local.grid, ratio) for ratio in RATIOS]
    else:
        units = [unit_matrix(space, experiments) + sparse.diags_array(reaction * space.volumes / space.length**2)]
    start = Dynamics(
        density=density, reference_frequency=reference, band=(float(min(frequencies)), float(max(frequencies)))
    )

    # The fields depend on the wavenumber alone, so one factorisation serves every frequency.
    ratios, rate = torch.from_numpy(frequencies / reference)[drive.groups], 2j * math.pi * reference
    loads = drive.load / torch.where(ratios > 0, ratios, 1) ** 2
    shared = Drive(drive.boundary, loads, drive.rates.new_tensor([rate]), torch.zeros_like(drive.groups))
    step, losses = _FINE_SCAN if fine_scan else _COARSE_SCAN
    wavenumbers = np.exp(np.arange(math.log(2 / space.length), math.log(2.5 / space.smallest_cell), math.log(step)))
    moduli = (abs(rate) / wavenumbers[::-1]) ** 2 * space.inertia(density).sum() / space.volumes.sum()
    rates, groups = np.unique(experiments.rates().numpy(), return_inverse=True)
    values, weights = experiments.values, first_weights(experiments)
    at_reference, trials = replace(experiments, drive=shared), []
    for (number, unit), loss in itertools.product(enumerate(units), losses):
        table, own = np.empty((2, len(moduli), len(rates))), replace(start, loss=loss)
        for index, modulus in enumerate(moduli):
            solution = uniform_misfit(
                local, at_reference, modulus * unit, reaction, own, options, single_precision
            ).solution()
            for row, signed in zip(table, (solution, solution.of_drive(shared, -1)), strict=True):
                squares = (signed.shaken(values, weights).predictions - values).square() * weights
                row[index] = np.bincount(groups, squares.sum(dim=0).numpy())
        for sign, misfits in zip((1, -1), table, strict=True):
            powers = _POWERS if options.dispersive else np.zeros(1)
            law = _best_power_law(np.log(moduli), misfits[:, rates > 0], rates[rates > 0] / abs(rate), powers)
            trials.append((*law, sign * loss, number))
    _, modulus, power, loss, number = min(trials)
    start, unit = replace(start, loss=loss, power=power), units[number]
    problem = settled(uniform_misfit(local, experiments, modulus * unit, reaction, start, options, single_precision))
    loss, power = problem.equation.learned[1].coefficients().tolist()
    dynamics = replace(start, loss=abs(loss), power=power, sign=-1 if loss < 0 else 1)
    modulus *= math.exp(local.weights[0])
    return UniformFit(modulus, local.to_scipy(), problem.solution().predictions, problem.load_response(), dynamics)


def _best_power_law(
    logarithms: np.ndarray, misfits: np.ndarray, ratios: np.ndarray, powers: np.ndarray
) -> tuple[float, float, float]:
    """The misfit, modulus and power, from the (moduli, rates) misfits at the reference frequency."""
    candidates = np.linspace(logarithms[0], logarithms[-1], 4 * len(logarithms))[:, None]
    totals = sum(
        np.interp(candidates + (powers - 2) * math.log(ratio), logarithms, column)
        for ratio, column in zip(ratios, misfits.T, strict=True)
    )
    # Among equally good laws, the flattest.
    totals = totals * (1 + 0.02 * powers**2)
    row, column = np.unravel_index(np.argmin(totals), totals.shape)
    return float(totals[row, column]), math.exp(candidates[row, 0]), float(powers[column])
