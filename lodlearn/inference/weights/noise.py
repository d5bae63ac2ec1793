"""The noise model: a standard deviation for every value, and a loss that gross outliers cannot dominate."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from threadpoolctl import ThreadpoolController
from torch import Tensor

# In standard deviations.
OUTLIER_THRESHOLD = 3.0
# In units of the field's size. Exact data have no noise to estimate, and the weights must stay finite.
SMALLEST_DEVIATION = 1e-5
_THREAD_POOLS = ThreadpoolController().select(internal_api="openblas")


@dataclass(frozen=True)
class Noise:
    """Variance absolute² + relative² · (u − zero)².

    Readings in time add of_series² times the mean square of their series. That takes up what the model misses in
    the first, tiny values, which would otherwise pass for a huge relative noise.
    """

    absolute: float = 1.0
    relative: float = 0.0
    zero: float = 0.0
    of_series: float = 0.0

    def variance(self, values: Tensor) -> Tensor:
        return (values - self.zero).square_().mul_(self.relative**2).add_(self.absolute**2)

    def times(self, factor: float) -> "Noise":
        return Noise(factor * self.absolute, factor * self.relative, self.zero, factor * self.of_series)

    def towards(self, other: "Noise", share: float) -> "Noise":
        """The model that lies `share` of the way to `other`."""
        return Noise(
            self.absolute ** (1 - share) * other.absolute**share,
            self.relative + share * (other.relative - self.relative),
            self.zero + share * (other.zero - self.zero),
            self.of_series + share * (other.of_series - self.of_series),
        )


def robust_loss(squares: Tensor) -> Tensor:
    """Half the squared standardised residuals, growing only logarithmically past the threshold."""
    limit = OUTLIER_THRESHOLD**2
    return 0.5 * (squares.clamp(max=limit) + limit * (squares / limit).clamp(min=1).log())


def estimate_noise(residuals: np.ndarray, sizes: np.ndarray, smallest_ratio: float, robust: bool) -> Noise:
    """The maximum-likelihood noise of values of these `sizes`, with absolute / relative at least `smallest_ratio`.

    The point at which relative noise vanishes is estimated too, so an offset in u changes nothing.
    """
    limit = OUTLIER_THRESHOLD**2 if robust else np.inf
    squares = residuals**2 + SMALLEST_DEVIATION**2

    def likelihood(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        log_level, log_ratio, zero = parameters
        ratio_squared, distance = np.exp(2 * log_ratio), sizes - zero
        shape = ratio_squared + distance**2
        variance = np.exp(2 * log_level) * shape / (1 + ratio_squared)
        standardised = squares / variance
        clipped = np.minimum(standardised, limit)
        loss = np.log(variance) + clipped * (1 + np.log(standardised / clipped))
        slope = 1 - clipped
        in_ratio = slope * (ratio_squared / shape - ratio_squared / (1 + ratio_squared))
        # A few values cannot place the zero, so it is tied loosely to the median boundary value.
        tie = 5 / len(sizes)
        gradient = [slope.mean(), in_ratio.mean(), tie * zero - (slope * distance / shape).mean()]
        return 0.5 * (loss.mean() + tie * zero**2), np.array(gradient)

    lowest = np.log(np.clip(smallest_ratio, 1e-2, 1e3))
    start = [0.5 * np.log(np.median(squares)), max(lowest, 0.0), 0.0]
    bounds = [(-30.0, 30.0), (lowest, np.log(1e4)), (-1e3, 1e3)]
    # SciPy's BLAS threads would keep spinning afterwards, and halve the speed of torch's.
    with _THREAD_POOLS.limit(limits=1, user_api="blas"):
        found = minimize(likelihood, start, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-12)
    level, ratio = np.exp(found.x[:2])
    relative = level / np.hypot(1, ratio)
    return Noise(float(relative * ratio), float(relative), float(found.x[2]))
