"""The prior and the noise of listed readings, from their marginal likelihood (the "evidence").

Linearised about the current model, y = residual + J θ is Gaussian with the covariance J C Jᵀ + noise. That is a sum
of fixed matrices times squared widths, which a few Cholesky factorisations in data space optimise.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from lodlearn.inference.jacobian import Rows, affordable_rows, transposed_jacobian
from lodlearn.inference.misfit import Misfit
from lodlearn.inference.weights.noise import SMALLEST_DEVIATION, Noise
from lodlearn.inference.weights.weighting import Weighting
from lodlearn.nn.random_field import Covariance, RandomField
from lodlearn.optim.data_space import gram_matrix

# More readings than this hardly sharpen a handful of widths.
_MOST_READINGS = 1000
_LENGTH_FACTOR, _LENGTH_MOVES = 3.0, 2
# A factor of e in the likelihood decides nothing.
_NEWTON_STEPS, _NEGLIGIBLE_GAIN = 15, 1.0
# Each width has a log-normal prior with this deviation about its usual value, which matters for few readings only.
_HYPERPRIOR = 2.0
# Wider priors and lower noise than these fit no better, and make the steps very short.
_WIDTH_RANGES = {
    "smooth": (0.1, 1.5),
    "anisotropy": (0.05, 0.4),
    "edge": (0.03, 1.0),
    "sensor": (0.05, 1.0),
    "capacity": (0.1, 1.5),
}
_NOISE_RANGES = {"absolute": (SMALLEST_DEVIATION, 10.0), "relative": (1e-3, 1.0), "of_series": (1e-4, 1.0)}
_USUAL_CAPACITY = 0.5
# A reading is an outlier if the others predict it this many deviations away.
_OUTLIER, _OUTLIER_ROUNDS = 4.0, 4
# A reading whose variance is this multiple of the largest squared error counts for nothing.
_IGNORED = 1e6
# The error that a part of the prior may have in data space, in variances of the noise so far.
_TOLERANCE = 3e-3


@dataclass(frozen=True)
class Beliefs:
    """The prior and the noise of listed readings.

    Attributes:
        redundancy: how many frames of a series say as much as one independent reading. What a model misses
            changes slowly in time, and counting it anew in every frame would bend the model to it.
    """

    covariance: Covariance
    noise: Noise
    redundancy: float = 1.0


@dataclass(frozen=True)
class Evidence:
    """The likeliest beliefs, and how well each of the `readings` that they rest on is predicted by the others.

    Attributes:
        surprises: the squared errors of those predictions, in their variances.
        errors_without: the squared errors if the readings in a mask are left out, and the beliefs found anew.
    """

    beliefs: Beliefs
    readings: np.ndarray
    surprises: np.ndarray
    errors_without: Callable[[np.ndarray], np.ndarray]


def first_beliefs(weighting: Weighting, roughness: float | None, has_capacity: bool) -> Beliefs:
    """`roughness`, if given, fixes the width of the independent part of each edge."""
    experiments = weighting.experiments
    assert experiments.readings is not None
    covariance = Covariance(experiments.readings.span / 6, capacity=_USUAL_CAPACITY if has_capacity else None)
    return Beliefs(replace(covariance, edge=roughness or covariance.edge), weighting.noise(experiments.values, 0))


@torch.no_grad()
def evidence_of(
    misfit: Misfit, weighting: Weighting, mask: Tensor, trust: Tensor, current: Beliefs, keep_edge: bool
) -> Evidence:
    """That of the readings in `mask`. S is parametrised by a random field."""
    solution, experiments = misfit.solution(), misfit.experiments
    readings = np.flatnonzero(mask[0].cpu().numpy())
    redundancy = _redundancy(weighting, solution.predictions, mask, current.noise)
    most = min(_MOST_READINGS, round(len(readings) / redundancy))
    most = max(1, min(most, affordable_rows(2 * len(solution.operator.parameters))))
    readings = readings[np.sort(np.random.default_rng(0).permutation(len(readings))[:most])]
    scale = weighting.variance(current.noise, solution.predictions)[0, readings].rsqrt()
    residuals = (experiments.values - solution.predictions)[0, readings] * scale
    prior = _PriorInDataSpace(misfit, transposed_jacobian(solution, Rows.of(solution, readings, scale)))

    def variances(noise: Noise) -> Tensor:
        return weighting.variance(noise, solution.predictions)[0, readings] * scale**2

    is_given, stated, first = weighting.noise_is_given, variances(Noise(0.0)), weighting.noise(experiments.values, 0)
    # The parts of the noise that the first guess has.
    parts = [] if is_given else [name for name in _NOISE_RANGES if getattr(first, name)]
    noises = [variances(replace(Noise(0.0), **{name: 1.0})) - stated for name in parts]
    grams = prior.grams(current.covariance.length)
    fixed, names = prior.fixed + torch.diag(variances(current.noise) if is_given else stated), list(grams)
    model = _LinearModel(residuals + prior.explained, fixed, list(grams.values()), noises)
    model.extra = residuals.square() * (1 - trust[0, readings]) * (trust[0, readings] < 0.5)

    def logarithms(beliefs: Beliefs) -> np.ndarray:
        widths = [getattr(beliefs.covariance, name) for name in names]
        return np.log([*widths, *(getattr(beliefs.noise, name) for name in parts)])

    ranges = _WIDTH_RANGES | _NOISE_RANGES | ({"edge": (current.covariance.edge,) * 2} if keep_edge else {})
    bounds = np.log([ranges[name] for name in (*names, *parts)])
    usual = logarithms(first_beliefs(weighting, None, "capacity" in names))

    def optimise(start: np.ndarray) -> tuple[float, np.ndarray]:
        return model.optimise(start, usual, bounds)

    cost, found = optimise(logarithms(current))
    for _ in range(_OUTLIER_ROUNDS if weighting.options.robust else 0):
        if not model.mark_outliers(found):
            break
        cost, found = optimise(found)
    settled, point = replace(model), found

    def errors_without(left_out: np.ndarray) -> np.ndarray:
        if not left_out.any():
            return squares.cpu().numpy()
        own = replace(settled, extra=torch.from_numpy(left_out).to(squares) * _IGNORED * squares.max() + settled.extra)
        return own.leave_one_out(own.optimise(point, usual, bounds)[1])[0].cpu().numpy()

    squares, surprises = model.leave_one_out(found)
    length, found = _search_length(model, prior, optimise, current.covariance.length, cost, found)
    widths = np.exp(found).tolist()
    covariance = Covariance(length, **dict(zip(names, widths, strict=False)))
    noise = current.noise if is_given else Noise(**dict(zip(parts, widths[len(names) :], strict=True)))
    return Evidence(Beliefs(covariance, noise, redundancy), readings, surprises.cpu().numpy(), errors_without)


def _redundancy(weighting: Weighting, predictions: Tensor, mask: Tensor, noise: Noise) -> float:
    """That of an autoregressive process with the residuals' coherence, and at most the length of a series."""
    assert weighting.experiments.readings is not None
    coherence = max(weighting.coherence(predictions, mask / weighting.variance(noise, predictions)), 0.0)
    return min((1 + coherence) / (1 - coherence), weighting.experiments.readings.mean_series_length)


class _PriorInDataSpace:
    """J C Jᵀ by its parts, from the `transposed_jacobian` of each learned part.

    Attributes:
        explained: J θ.
        fixed: the sum of the parts whose widths are not chosen.
    """

    def __init__(self, misfit: Misfit, jacobians: list[Tensor]) -> None:
        count = jacobians[0].shape[1]
        self.explained, self.fixed = (jacobians[0].new_zeros(shape).double() for shape in (count, (count, count)))
        self._independent: dict[str, Tensor] = {}
        self._correlated: dict[str, tuple[RandomField, Tensor]] = {}
        for part, jacobian in zip(misfit.equation.learned, jacobians, strict=True):
            field = part.parametrization.field
            self.explained += (part.weights if field is None else field(part.weights)).float() @ jacobian
            if field is None:
                self.fixed += gram_matrix(jacobian, _TOLERANCE)
                continue
            (first, nodal), *others = field.unit_parts(jacobian).items()
            self._correlated[first] = field, nodal
            for name, values in others:
                if name in _WIDTH_RANGES:
                    self._independent[name] = gram_matrix(values, _TOLERANCE)
                else:
                    self.fixed.add_(gram_matrix(values, _TOLERANCE), alpha=getattr(field.covariance, name) ** 2)

    def grams(self, length: float) -> dict[str, Tensor]:
        """The other parts by the name of their width, for widths of 1 and this correlation length."""
        smooth = {name: field.smoothed(nodal, length) for name, (field, nodal) in self._correlated.items()}
        return {name: gram_matrix(values, _TOLERANCE) for name, values in smooth.items()} | self._independent


@dataclass
class _LinearModel:
    """values ~ N(0, fixed + Σ width² · gram + diag(Σ width² · noise + extra)), in the logarithms of the widths."""

    values: Tensor
    fixed: Tensor
    grams: list[Tensor]
    noises: list[Tensor]
    extra: Tensor | float = 0.0

    def optimise(self, start: np.ndarray, usual: np.ndarray, bounds: np.ndarray) -> tuple[float, np.ndarray]:
        """The least negative log-posterior within the bounds, and its place, by Newton's method."""
        point = np.clip(start, *bounds.T)
        cost, slope, curvature = self._expansion(point, usual)
        for _ in range(_NEWTON_STEPS):
            free = np.where(slope > 0, point > bounds[:, 0], point < bounds[:, 1])
            step = np.zeros_like(point)
            step[free] = -np.linalg.solve(curvature[np.ix_(free, free)], slope[free])
            if -slope @ step < _NEGLIGIBLE_GAIN:
                break
            for length in (1.0, 0.3, 0.1):
                trial = np.clip(point + length * step.clip(-1.5, 1.5), *bounds.T)
                expansion = self._expansion(trial, usual)
                if expansion[0] < cost:
                    break
            else:
                break
            point, (cost, slope, curvature) = trial, expansion
        return cost, point

    def leave_one_out(self, logarithms: np.ndarray) -> tuple[Tensor, Tensor]:
        """The squared error of each value as the others predict it, and that in units of its variance."""
        _, inverse, solved = self._solve(logarithms)
        squares, variances = (solved / inverse.diagonal()).square(), 1 / inverse.diagonal() - self.extra
        return squares, squares / variances.clamp(min=1e-12)

    def mark_outliers(self, logarithms: np.ndarray) -> bool:
        """Give outliers, by their leave-one-out residuals, an extra variance. Returns whether that changed much."""
        squares, excess = self.leave_one_out(logarithms)
        # An outlier spoils the predictions of its neighbours, so the worst are marked first.
        was_outlier = torch.as_tensor(self.extra) > 0
        limit = max(_OUTLIER**2, 0.1 * float((excess * ~was_outlier).max()))
        is_outlier = excess > torch.where(was_outlier, _OUTLIER**2, limit)
        if not (is_outlier != was_outlier).any():
            return False
        self.extra = squares * is_outlier
        return True

    def _expansion(self, logarithms: np.ndarray, usual: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The cost, its gradient, and the "average information", which stands in for its Hessian."""
        factor, inverse, solved = self._solve(logarithms)
        traces = [inverse.flatten() @ gram.flatten() for gram in self.grams]
        traces += [inverse.diagonal() @ noise for noise in self.noises]
        images = torch.stack([*(gram @ solved for gram in self.grams), *(noise * solved for noise in self.noises)])
        variances, offsets = np.exp(2 * logarithms), (logarithms - usual) / _HYPERPRIOR
        cost = float(factor.diagonal().log().sum() + solved @ self.values / 2) + offsets @ offsets / 2
        slope = variances * (torch.stack(traces) - images @ solved).cpu().numpy() + offsets / _HYPERPRIOR
        information = 2 * np.outer(variances, variances) * (images @ inverse @ images.T).cpu().numpy()
        return cost, slope, information + np.eye(len(usual)) / _HYPERPRIOR**2

    def _solve(self, logarithms: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        variances, matrix = np.exp(2 * logarithms), self.fixed.clone()
        for variance, gram in zip(variances, self.grams, strict=False):
            matrix.add_(gram, alpha=variance)
        for variance, noise in zip(variances[len(self.grams) :], self.noises, strict=True):
            matrix.diagonal().add_(noise, alpha=variance)
        # Repeated readings make the matrix singular but for the noise, which rounding must not outweigh.
        matrix.diagonal().mul_(1 + 1e-11).add_(self.extra)
        factor = torch.linalg.cholesky(matrix)
        inverse = torch.cholesky_inverse(factor).contiguous()
        return factor, inverse, inverse @ self.values


def _search_length(
    model: _LinearModel,
    prior: _PriorInDataSpace,
    optimise: Callable[[np.ndarray], tuple[float, np.ndarray]],
    length: float,
    cost: float,
    found: np.ndarray,
) -> tuple[float, np.ndarray]:
    first = length
    for factor in (1 / _LENGTH_FACTOR, _LENGTH_FACTOR):
        for _ in range(_LENGTH_MOVES):
            model.grams = list(prior.grams(length * factor).values())
            trial_cost, trial = optimise(found)
            if trial_cost > cost - _NEGLIGIBLE_GAIN:
                break
            length, cost, found = length * factor, trial_cost, trial
        if length != first:
            break
    return length, found
