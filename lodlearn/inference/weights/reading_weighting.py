"""Weights for listed readings, which are few, precise, and of very different sizes."""

import torch
from torch import Tensor

from lodlearn.inference.experiments import Experiments
from lodlearn.inference.weights.noise import OUTLIER_THRESHOLD, Noise
from lodlearn.inference.weights.weighting import Assessment, Weighting, WeightOptions

# A step aims no lower than this share of the typical residual, or it would leave the reach of its linear model.
_AMBITION = 0.4
# The median of a squared standard normal value.
_MEDIAN_SQUARE = 0.455
_GUESSED_RELATIVE = 0.02


class ReadingWeighting(Weighting):
    def __init__(self, experiments: Experiments, options: WeightOptions, low_rates_first: bool = False) -> None:
        super().__init__(experiments, options, low_rates_first)
        assert experiments.readings is not None
        self._readings = experiments.readings
        self._levels = torch.from_numpy(experiments.readings.levels).to(experiments.values)
        series = torch.from_numpy(experiments.readings.series).to(experiments.values.device)
        self._follows = series[1:] == series[:-1]
        self._excess = torch.from_numpy(experiments.readings.excess_errors).to(experiments.values)

    def noise(self, predictions: Tensor, step: int) -> Noise:
        """A first guess, unless it is given. The evidence does better once the model is close."""
        if self.noise_is_given:
            return self.given_noise()
        typical = _GUESSED_RELATIVE * (float(self.experiments.values.abs().median()) or 1.0)
        if not self.options.weighted:
            return Noise(typical)
        return Noise(typical / 10, _GUESSED_RELATIVE, of_series=_GUESSED_RELATIVE * self._readings.has_frames)

    def variance(self, noise: Noise, predictions: Tensor) -> Tensor:
        if self.stated is not None:
            return super().variance(noise, predictions)
        # With the larger of the two sizes, neither a prediction nor a reading near zero gets a huge weight.
        zero = noise.zero * self._levels
        sizes = torch.maximum(
            *(self.experiments.sizes(each - zero).abs() for each in (predictions, self.experiments.values))
        )
        variance = sizes.square() * (noise.relative**2 + self._excess**2) + noise.absolute**2
        if noise.of_series:
            variance += noise.of_series**2 * self._readings.series_means(sizes.square())
        return variance

    def coherence(self, predictions: Tensor, weights: Tensor) -> float:
        """That of a series' consecutive frames."""
        if not self._readings.has_frames:
            return 0.0
        residuals = ((predictions - self.experiments.values) * weights.sqrt())[0]
        limit = OUTLIER_THRESHOLD * (float(residuals[weights[0] > 0].square().median()) / _MEDIAN_SQUARE) ** 0.5
        residuals = residuals.clamp_(-limit, limit)
        return float((residuals[1:] * residuals[:-1])[self._follows].sum()) / (float(residuals.square().sum()) or 1.0)

    def assess(self, predictions: Tensor, mask: Tensor, noise: Noise) -> Assessment:
        squares = (predictions - self.experiments.values).square() / self.variance(noise, predictions)
        level = max(1.0, float(squares[mask].median()) / _MEDIAN_SQUARE)
        # An outlier still pulls a little, so that a reading which the model can reach comes back.
        trust = (
            (level * OUTLIER_THRESHOLD**2 / squares).clamp(max=1) if self.options.robust else torch.ones_like(squares)
        )
        factor = max(1.0, _AMBITION * level**0.5)
        return Assessment(noise, noise.times(factor), trust)
