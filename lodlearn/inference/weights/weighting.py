"""The weight of each measured value in the next step: from its noise, the model's misfit, and outliers."""

import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from lodlearn.inference.experiments import Experiments
from lodlearn.inference.weights.noise import SMALLEST_DEVIATION, Noise
from lodlearn.inference.weights.port_weighting import PortAssessment

# Waves are fitted in this many rounds of rising frequency, each of this many steps.
_ROUNDS, _STEPS_PER_ROUND = 4, 3


@dataclass(frozen=True)
class WeightOptions:
    """The settings of these names in a recipe."""

    weighted: bool
    robust: bool
    prior: bool
    noise_relative: float | None
    noise_absolute: float | None

    @property
    def noise_is_given(self) -> bool:
        return self.noise_relative is not None or self.noise_absolute is not None


@dataclass(frozen=True)
class Assessment:
    """What the residuals say about the data.

    Attributes:
        noise: the estimated or given noise.
        spread: the noise together with the misfit that the model still has.
        trust: (observations, q) values from 1 for an ordinary value to 0 for a gross outlier.
        ports: the same for any loads at the ports.
    """

    noise: Noise
    spread: Noise
    trust: Tensor
    ports: PortAssessment | None = None


class Weighting(ABC):
    """What fields and listed readings have in common. `step` counts from the start of the fit.

    With `low_rates_first`, the frequencies are added from the lowest up. A long wave has few local minima, and
    leads the shorter ones.
    """

    # The share of the values below which a fit does not chase their noise.
    least_noise = 0.0

    def __init__(self, experiments: Experiments, options: WeightOptions, low_rates_first: bool = False) -> None:
        self.experiments, self.options = experiments, options
        rates = experiments.fitted_rates if low_rates_first else ()
        # The highest rate of each round but the last.
        self._limits = [float(own[-1]) for own in np.array_split(rates, max(1, min(len(rates), _ROUNDS)))[:-1]]
        self._steps_of_rounds = _STEPS_PER_ROUND * max(len(self._limits), 1) * low_rates_first
        # With stated variances, `Noise.relative` is a factor on the deviations. A setting replaces them.
        self.stated = experiments.variances if options.weighted and not options.noise_is_given else None
        self.noise_is_given = options.noise_is_given or self.stated is not None
        if experiments.variances is not None and self.stated is None:
            warnings.warn(
                "The standard deviations of the data are not used, as the recipe is unweighted or gives the noise.",
                stacklevel=2,
            )

    @abstractmethod
    def noise(self, predictions: Tensor, step: int) -> Noise:
        """The noise as it is given, or as it seems at this step."""

    @abstractmethod
    def assess(self, predictions: Tensor, mask: Tensor, noise: Noise) -> Assessment:
        """Judge the residuals; only those in `mask` inform the result."""

    def settled_for(self, step: int) -> int:
        """Steps since the weights stopped following a fixed course; negative before that."""
        return step - self._steps_of_rounds

    def admitted(self, mask: Tensor, step: int) -> Tensor:
        """The part of the values in `mask` that this step fits."""
        limits = self._limits[step // _STEPS_PER_ROUND :]
        return mask & (self.experiments.rates() <= limits[0]) if limits else mask

    @abstractmethod
    def coherence(self, predictions: Tensor, weights: Tensor) -> float:
        """The correlation of the residuals with those next to them."""

    def variance(self, noise: Noise, predictions: Tensor) -> Tensor:
        if self.stated is not None:
            return self.stated * noise.relative**2 + noise.absolute**2
        return noise.variance(self.experiments.sizes(predictions))

    def weights(self, predictions: Tensor, mask: Tensor, trust: Tensor, spread: Noise) -> Tensor:
        weights = trust * mask
        if self.options.weighted:
            return weights.div_(self.variance(spread, predictions))
        if self.options.prior:
            # A prior only has a meaning beside the size of the residuals.
            total = self.experiments.sum
            return weights.mul_(total(mask) / total(self.variance(spread, predictions) * mask))
        return weights

    def given_noise(self, smallest_ratio: float = 0.0) -> Noise:
        """The noise in the options or the data, with absolute / relative at least `smallest_ratio`."""
        if self.stated is not None:
            # No value counts as exact.
            return Noise(max(smallest_ratio, 0.1) * self.experiments.typical_variance**0.5, 1.0)
        units, relative = self.experiments.units, self.options.noise_relative or 0.0
        absolute = max(
            (self.options.noise_absolute or 0.0) / units.field, relative * smallest_ratio, SMALLEST_DEVIATION
        )
        return Noise(absolute, relative, -units.offset / units.field)
