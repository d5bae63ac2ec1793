"""Weights for fields: noise from held-out values, and outliers from their neighbours."""

import numpy as np
import torch
from scipy import sparse
from scipy.spatial import cKDTree
from scipy.special import chdtri
from torch import Tensor

from lodlearn.inference.experiments import Experiments
from lodlearn.inference.weights.noise import OUTLIER_THRESHOLD, Noise, estimate_noise
from lodlearn.inference.weights.weighting import Assessment, Weighting, WeightOptions
from lodlearn.linalg.sparse import ConstantMatrix

_QUIET_SHARE = 0.2
_ANNEALING_STEPS = 9
# The share by which a coarse model may miss the height of a peak. Far more would let true outliers pass there.
_PEAK_ERROR = 0.15


class FieldWeighting(Weighting):
    """For many noisy values, whose neighbours tell noise from misfit."""

    # Exact fields would never stop improving, so they are held to the standard of noisy ones.
    least_noise = 0.01

    def __init__(self, experiments: Experiments, options: WeightOptions, low_rates_first: bool = False) -> None:
        super().__init__(experiments, options, low_rates_first)
        # The rounds of waves take the place of these steps.
        self._steps_of_annealing = 0 if low_rates_first else _ANNEALING_STEPS * options.weighted
        self._neighbours = ConstantMatrix(_neighbour_matrix(experiments.positions)).to(experiments.values.device)

    def noise(self, predictions: Tensor, step: int) -> Noise:
        if self.noise_is_given:
            return self.given_noise(self._floor(step))
        experiments = self.experiments
        sample, sizes = experiments.probe(predictions), experiments.sizes(predictions)
        # A probe is a sum over all processes, and steady values are their own sizes.
        sampled_sizes = sample if sizes is predictions else experiments.probe(sizes)
        return estimate_noise(sample - experiments.probe_values, sampled_sizes, self._floor(step), self.options.robust)

    def settled_for(self, step: int) -> int:
        return super().settled_for(step) - self._steps_of_annealing

    def _floor(self, step: int) -> float:
        # Relative weights from the first step on trap a high-contrast fit, so it begins nearly unweighted.
        return 30 * 0.5 ** max(self.settled_for(step) + _ANNEALING_STEPS, 0) if self.options.weighted else 0.0

    def assess(self, predictions: Tensor, mask: Tensor, noise: Noise) -> Assessment:
        experiments, used = self.experiments, mask.to(predictions)
        squares, variance = (predictions - experiments.values).square_(), self.variance(noise, predictions)
        share = 1.0 if self.noise_is_given else self._share_of_noise(squares / variance, used)
        variance *= share
        surroundings = None
        if self.options.robust:
            surroundings = self._surroundings(squares + 0.01 * variance, used).add_(self._at_peaks(predictions))
        trust, misfit, count = torch.ones_like(squares), 0.0, experiments.sum(used)
        excess, total = (squares - variance).mul_(used), count
        if self.stated is not None:
            # The misfit would drown in the noise of the poor values.
            precisions = (experiments.typical_variance / self.stated).clamp_(max=1).square_()
            excess, total = excess.mul_(precisions), experiments.sum(precisions * used)
        for _ in range(2):
            if surroundings is not None:
                standardised = squares / torch.maximum(variance + misfit, surroundings)
                # The rarer outliers are, the more likely a large residual is a feature that is yet to be fitted.
                contamination = experiments.sum((standardised > 25) & mask) / count
                limit = np.clip(0.1 / max(contamination, 1e-9), OUTLIER_THRESHOLD**2, 900)
                trust = standardised.reciprocal_().mul_(limit).clamp_(max=1).square_()
            misfit = max(0.0, experiments.sum(excess * trust) / total)
        spread = Noise((share * noise.absolute**2 + misfit) ** 0.5, share**0.5 * noise.relative, noise.zero)
        return Assessment(noise, spread, trust)

    def coherence(self, predictions: Tensor, weights: Tensor) -> float:
        residuals = ((predictions - self.experiments.values) * weights.sqrt()).clamp_(
            -OUTLIER_THRESHOLD, OUTLIER_THRESHOLD
        )
        means = self._neighbours(residuals) / self._neighbours((weights > 0).to(residuals)).clamp_(min=1)
        return self.experiments.sum(residuals * means) / (self.experiments.sum(residuals.square()) or 1.0)

    def _share_of_noise(self, standardised: Tensor, used: Tensor) -> float:
        """The part of the estimated variance that is noise: what remains at the places that fit best."""
        sums, counts = self._sums_over_experiments(standardised.clamp_(max=OUTLIER_THRESHOLD**2), used)
        levels, typical_count = (sums / counts)[counts > 0].cpu().numpy(), float(counts[counts > 0].mean())
        expected = chdtri(typical_count, 1 - _QUIET_SHARE) / typical_count * levels.mean()
        return float(np.clip(np.quantile(levels, _QUIET_SHARE) / expected, 0.05, 1)) if expected else 1.0

    def _surroundings(self, squares: Tensor, used: Tensor) -> Tensor:
        """The typical squared residual next to each value, or at its place in the other experiments if larger.

        Misfit is coherent in one of these two ways and an outlier in neither.
        """
        logarithms, experiments = squares.log_(), self.experiments
        present = torch.where(experiments.held_out, experiments.measured, used)
        nearby = self._neighbours(logarithms * present) / self._neighbours(present)
        sums, counts = self._sums_over_experiments(logarithms, used)
        elsewhere = (sums - logarithms * used) / (counts - used)
        typical = torch.fmax(nearby, elsewhere).nan_to_num_(nan=-torch.inf, posinf=-torch.inf, neginf=-torch.inf)
        # The geometric mean of squared Gaussian noise is 0.28 times its variance.
        return typical.exp_().mul_(6)

    def _at_peaks(self, predictions: Tensor) -> Tensor:
        """The squared misfit to expect where a prediction stands out from its neighbours, as next to a boundary hat.

        Such misfit is isolated too, and once it passed for an outlier the fit would drift further from the value.
        """
        counts = self._neighbours(torch.ones_like(predictions[:, :1]))
        return self._neighbours(predictions).div_(counts).sub_(predictions).mul_(_PEAK_ERROR).square_().nan_to_num_()

    def _sums_over_experiments(self, values: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
        total = self.experiments.share.total
        return total((values * used).sum(dim=1, keepdim=True)), total(used.sum(dim=1, keepdim=True))


def _neighbour_matrix(positions: np.ndarray) -> sparse.csr_array:
    size, count = len(positions), min(2 * positions.shape[1] + 3, len(positions))
    # Rounding keeps ties between equally distant neighbours the same in any unit of length.
    nearest = cKDTree(positions.round(6)).query(positions.round(6), list(range(1, count + 1)))[1]
    rows, columns = np.repeat(np.arange(size), count), nearest.ravel()
    return sparse.csr_array(((rows != columns).astype(float), (rows, columns)), shape=(size, size))
