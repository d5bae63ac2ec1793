"""The best uniform medium: the start of a fit, and the baseline that it has to beat.

A scan over a wide range finds the right basin. Where the fields change in time, Gauss–Newton steps on the few
constants then settle in it.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy import sparse
from torch import Tensor

from lodlearn.data.readings import series_errors
from lodlearn.errors import InputError
from lodlearn.inference.bulk import bulk_loads
from lodlearn.inference.equations import TermOptions, equation_about
from lodlearn.inference.experiments import Experiments
from lodlearn.inference.forms import coefficients_of
from lodlearn.inference.misfit import Misfit
from lodlearn.inference.port_misfit import PortMisfit
from lodlearn.inference.preconditioning import ByTiles
from lodlearn.inference.share import Share
from lodlearn.mesh.space import Space
from lodlearn.model.dynamics import Dynamics
from lodlearn.nn.parametrization import UniformParametrization
from lodlearn.nn.stiffness import SparseStiffness
from lodlearn.optim.gauss_newton import GaussNewton

# Residuals above this quantile are down-weighted, so that gross outliers cannot set the scale.
_TRUSTED_SHARE = 0.98
_MAX_STEPS, _SETTLED = 15, 2e-3
# The share of the squared loads at the ports that a uniform medium has to explain for its size to mean anything.
_EXPLAINED = 0.25
# Every process fits the uniform medium to all experiments. More values would cost memory and not sharpen one factor.
_MOST_VALUES = 1_000_000


@dataclass(frozen=True)
class UniformFit:
    """The coefficient a (1 without a load), its m × m matrix, its predictions, and the loads' part of them.

    For fields that change in time, also what stands beside it. `robin` is a loss that is not in the matrix.
    The coefficient of a solid is its shear modulus, and `ratio_std` the deviation of the logarithm of its bulk modulus
    over that.
    """

    conductivity: float
    matrix: sparse.csr_array
    predictions: Tensor
    load_response: Tensor
    dynamics: Dynamics | None = None
    robin: float = 0.0
    ratio_std: float = 0.0

    def dealt(self, share: Share, device: torch.device) -> "UniformFit":
        own = (values[:, share.columns].contiguous().to(device) for values in (self.predictions, self.load_response))
        return replace(self, predictions=next(own), load_response=next(own))

    def with_robin_apart(self, space: Space, reaction: bool) -> "UniformFit":
        """For a matrix with a multiple of `unit_losses` that include one through the boundary."""
        own, unit = (each[space.free].sum() for each in (self.matrix.sum(axis=1), unit_losses(space, reaction, True)))
        robin = float(own / unit) / space.length
        return replace(self, matrix=sparse.csr_array(self.matrix - space.boundary_loss(robin)), robin=robin)


def unit_losses(space: Space, reaction: bool, robin: bool) -> np.ndarray:
    """The (m,) row sums of these losses, if each takes about as much as a sample of the coefficient 1 conducts."""
    losses = reaction * space.volumes / space.length**2
    return losses + space.exposed_areas / space.length if robin else losses


def unit_matrix(space: Space, experiments: Experiments, coefficient: ArrayLike = 1.0) -> sparse.csr_array:
    """The matrix of a known coefficient that a fit starts from: Q1, or the network where Q1 has no logarithm."""
    needs_network = experiments.readings is not None or not space.has_equal_cells
    return (space.network if needs_network else space.stiffness)(coefficient)


@torch.no_grad()
def best_multiple(
    local: SparseStiffness, experiments: Experiments, matrices: Iterable[sparse.csr_array], reaction: bool
) -> UniformFit:
    """Of any of these matrices, for steady data."""

    def trial(matrix: sparse.csr_array) -> tuple[float, UniformFit]:
        misfit, inverse, unloaded, response = _best_scale(uniform_misfit(local, experiments, matrix, reaction), 1)
        return misfit, UniformFit(1 / inverse, matrix / inverse, unloaded + inverse * response, inverse * response)

    return min(map(trial, matrices), key=lambda fit: fit[0])[1]


def fit_steady(local: SparseStiffness, experiments: Experiments, losses: np.ndarray) -> UniformFit:
    """With the best multiple of these `unit_losses`."""
    unit, reaction = unit_matrix(local.pattern.space, experiments), bool(losses.any())
    # Without Dirichlet nodes even a faint loss shows, as it sets the level.
    faintest = -1 if len(local.pattern.boundary_nodes) else -4
    ratios = np.logspace(faintest, 4, 3 * (4 - faintest) + 1) if reaction else [0.0]
    matrices = (sparse.csr_array(unit + sparse.diags_array(ratio * losses)) for ratio in ratios)
    return best_multiple(local, experiments, matrices, reaction)


@torch.no_grad()
def fit_diffusion(local: SparseStiffness, experiments: Experiments, losses: np.ndarray, is_film: bool) -> UniformFit:
    """With the sign of iωt that the data have, and the best multiple of these `unit_losses`."""
    space, sizes = local.pattern.space, experiments.drive.rates.abs()
    unit, reaction = unit_matrix(space, experiments) + sparse.diags_array(3 * losses), bool(losses.any())
    slowest, fastest, trials = float(sizes[sizes > 0].min()), float(sizes.max()), []
    # From a lag of a hundredth of a radian to a wave that dies within a cell.
    lowest, highest = 0.3 / space.length**2 / fastest, 3 / space.smallest_cell**2 / slowest
    for ratio in np.geomspace(lowest, highest, math.ceil(1.5 * math.log10(highest / lowest))):
        problem = uniform_misfit(local, experiments, unit, reaction, Dynamics(capacity=ratio))
        for sign in (1,) if is_film else (1, -1):
            misfit, inverse, *_ = _best_scale(problem, sign)
            # Without a visible lag the two signs fit alike, and the usual one is kept.
            handicap = 1 + 20 * (sign < 0) / float(experiments.fitted.sum())
            trials.append((misfit * handicap, 1 / inverse, ratio / inverse, sign))
    _, conductivity, capacity, sign = min(trials)
    start = Dynamics(capacity=capacity)
    problem = settled(uniform_misfit(local, experiments.with_sign(sign), conductivity * unit, reaction, start))
    predictions, response = problem.solution().predictions, problem.load_response()
    if experiments.readings is not None:
        _require_usual_sign(experiments, experiments.values - predictions + response, response)
    conductivity *= math.exp(local.weights[0])
    capacity = float(problem.equation.learned[1].coefficients()[0]) / space.volumes[local.pattern.solved_nodes[0]]
    scale = 1.0 if experiments.drive.load.any() else 1 / conductivity
    band = 0.0 if is_film else float(sizes.min()) / (2 * math.pi), fastest / (2 * math.pi)
    dynamics = Dynamics(capacity=scale * capacity, sign=sign, band=band)
    return UniformFit(scale * conductivity, scale * local.to_scipy(), predictions, response, dynamics)


@torch.no_grad()
def scaled_to_port_loads(
    fit: UniformFit, local: SparseStiffness, experiments: Experiments, reaction: bool
) -> UniformFit:
    """With the size that the loads at the ports call for, if they tell it. Its predictions stay as they are."""
    sign = 1 if fit.dynamics is None else fit.dynamics.sign
    ports = PortMisfit(uniform_misfit(local, experiments.with_sign(sign), fit.matrix, reaction, fit.dynamics))
    response = ports.scale_response()[ports.loads.measured].numpy()
    remainder = (ports.loads.values - ports.predictions())[ports.loads.measured].numpy() + response
    explained = (remainder @ response) ** 2 / ((remainder @ remainder) * (response @ response) or math.inf)
    # Where all Dirichlet nodes are on one level, the loads follow from the sources and not from the size of S.
    if explained < _EXPLAINED or np.abs(response).max() < 1e-9 * np.abs(remainder).max():
        return fit
    factor = float(remainder @ response / (response @ response))
    if factor < 0:
        convention = "A load counts as positive where it flows into the sample, as at the hottest port."
        if local.grid.is_solid:
            convention = (
                "A turn of the sample by some degrees can do that; remove it in the correlation program. Otherwise: a "
                "load is the force of the grip on the sample, so it points the way that the grip pulls."
            )
        raise InputError(
            f"The loads at the ports have the opposite sign to those of a uniform sample. {convention} Negate "
            "port_loads, or check their order."
        )
    dynamics = fit.dynamics and replace(fit.dynamics, capacity=factor * fit.dynamics.capacity)
    return replace(fit, conductivity=factor * fit.conductivity, matrix=factor * fit.matrix, dynamics=dynamics)


def uniform_misfit(
    local: SparseStiffness,
    experiments: Experiments,
    matrix: sparse.sparray,
    reaction: bool,
    dynamics: Dynamics | None = None,
    options: TermOptions | None = None,
    single_precision: bool = False,
) -> Misfit:
    """In the few factors on this matrix and these dynamics."""
    centre = coefficients_of(local, matrix, True, reaction)
    form = UniformParametrization(centre, local.pattern.num_edges, basis=local.basis)
    local.reparametrize(form, form.zero_weights())
    options = options or TermOptions()
    equation = equation_about(local, dynamics, options)
    loads = bulk_loads(local.pattern) if options.bulk_motion else None
    preconditioning = partial(ByTiles, [None] * len(equation.learned), experiments.share.total)
    return Misfit(equation, experiments, preconditioning, single_precision=single_precision, bulk_loads=loads)


def settled(misfit: Misfit) -> Misfit:
    misfit.reweight(first_weights(misfit.experiments))
    # The damping holds still what the data leave open, such as the common scale of S and C without a load.
    damping = 1e-3 * misfit.loss() + 1e-9 * misfit.size_of_data()
    optimizer = GaussNewton(misfit.parameters, damping, adaptive=False, soft_limit=0.5, cg_steps=4, cg_tolerance=0.02)
    for _ in range(_MAX_STEPS):
        optimizer.step(lambda: misfit)
        assert optimizer.last_step is not None
        if optimizer.last_step.loss > (1 - _SETTLED) * optimizer.last_step.loss_before:
            break
    return misfit


def first_weights(experiments: Experiments) -> Tensor:
    """Weights for the fitted values, under which neither a gross outlier nor a value known to be poor counts much."""
    sizes = experiments.values.abs()
    if experiments.readings is not None:
        # Each series counts alike, however small it is.
        squares = experiments.readings.series_means(sizes.square())
        weights = 1 / (squares + 1e-2 * (float(squares.median()) or 1.0))
    else:
        limit = 3 * float(np.quantile(sizes[experiments.fitted].numpy(), _TRUSTED_SHARE)) or math.inf
        weights = (limit / sizes).clamp(max=1).square()
    return weights * experiments.fitted * _precisions(experiments)


def _precisions(experiments: Experiments) -> Tensor:
    if experiments.variances is None:
        return torch.ones_like(experiments.values)
    return (experiments.typical_variance / experiments.variances).clamp(max=1)


def _best_scale(problem: Misfit, sign: int) -> tuple[float, float, Tensor, Tensor]:
    """The misfit, the best 1/a, and the two parts of u = unloaded + response / a, for the model times a."""
    experiments, solution, drive = problem.experiments, problem.solution(), problem.experiments.drive
    # A difference of two predictions would lose a response that is tiny in these units.
    response = solution.of_drive(replace(drive, boundary=0 * drive.boundary, states=None), sign).predictions
    unloaded, mask = solution.of_drive(replace(drive, load=0 * drive.load), sign).predictions, experiments.fitted
    if experiments.readings is None:
        places = np.flatnonzero(mask.numpy())
        if len(places) > _MOST_VALUES:
            places = np.random.default_rng(0).choice(places, _MOST_VALUES)
        weights = _precisions(experiments) if drive.is_steady else first_weights(experiments)
        roots, values, at_rest, of_loads = (
            np.take(own.numpy(), places) for own in (weights.sqrt_(), experiments.values, unloaded, response)
        )
        misfit, inverse = _best_multiple(roots * (values - at_rest), roots * of_loads)
    else:
        remainder = experiments.values - unloaded
        if drive.is_steady:
            _require_usual_sign(experiments, remainder, response)
        ratios = _series_ratios(experiments, remainder, response)
        inverse = float(np.median(np.abs(ratios[ratios != 0]))) if ratios.any() else 1.0
        predicted, measured = ((each[mask]).numpy() for each in (unloaded + inverse * response, experiments.values))
        misfit = float(np.median(series_errors(predicted, measured, experiments.readings.series[mask[0].numpy()])))
    return misfit, float(inverse), unloaded, response


def _best_multiple(remainder: np.ndarray, response: np.ndarray) -> tuple[float, float]:
    """The misfit and the factor of the best multiple of `response`."""
    inverse = 0.0
    for _ in range(4):
        sizes = np.abs(remainder - inverse * response) + 1e-12
        weights = np.minimum(1, np.quantile(sizes, _TRUSTED_SHARE) / sizes)
        misfit, energy = np.mean((weights * sizes) ** 2), np.sum(weights * response**2)
        # A source lost in the noise can give a negative estimate; its standard error is then the better guess.
        inverse = max(np.sum(weights * remainder * response) / energy, np.sqrt(misfit / energy)) if energy else 1.0
    return float(misfit), inverse


def _series_ratios(experiments: Experiments, remainder: Tensor, response: Tensor) -> np.ndarray:
    """The best multiple of `response` for each fitted series that has any, so that each counts alike."""
    assert experiments.readings is not None
    series, mask = experiments.readings.series, experiments.fitted
    products, energies = (np.bincount(series, (each * response * mask)[0].numpy()) for each in (remainder, response))
    responds = energies > 1e-18 * energies.max()
    return products[responds] / energies[responds]


def _require_usual_sign(experiments: Experiments, remainder: Tensor, response: Tensor) -> None:
    ratios = _series_ratios(experiments, remainder, response)
    if len(ratios) >= 8 and np.mean(ratios < 0) > 0.8:
        raise InputError(
            "Most readings have the opposite sign to that of a uniform sample. A positive current flows in (at a), "
            "and a reading is the first sensor (m) minus the second (n). Swap one of the two, or negate the readings. "
            "If they are magnitudes, give their signs; if they count from a datum, give that as data.boundary."
        )
