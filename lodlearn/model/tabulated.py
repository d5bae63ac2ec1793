"""A user's term as numbers, so that a model simulates without the user's code."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from lodlearn.errors import InputError

# A cubic spline through so many points per decade follows a relaxation or a power law to about eight digits.
_POINTS_PER_DECADE, _DECADES_BEYOND = 100, 2


def table_frequencies(trained: np.ndarray) -> np.ndarray:
    lowest, highest = np.log10([trained[trained > 0].min(), trained.max()]) + _DECADES_BEYOND * np.array([-1, 1])
    return np.logspace(lowest, highest, round(_POINTS_PER_DECADE * (highest - lowest)) + 1)


@dataclass(frozen=True, eq=False)
class TabulatedTerm:
    """A symmetric matrix, times a factor that is 0 for a steady field and is listed for amplitudes of e^{+iωt}.

    In a `Posterior`, `values` or `factors` have a leading axis of samples.

    Attributes:
        ends, values: the (2, n) nodes and the (n,) values of its entries, each pair of nodes once.
        frequencies, factors: (F,) in Hz, and the complex factor at each.
    """

    ends: np.ndarray
    values: np.ndarray
    frequencies: np.ndarray
    factors: np.ndarray

    def sample(self, index: int) -> "TabulatedTerm":
        values, factors = (each[index] if each.ndim > 1 else each for each in (self.values, self.factors))
        return replace(self, values=values, factors=factors)

    def matrix(self, size: int) -> sparse.csr_array:
        half = sparse.csr_array((self.values, tuple(self.ends)), shape=(size, size))
        return sparse.csr_array(half + half.T - sparse.diags_array(half.diagonal()))

    def factor(self, frequency: float) -> complex:
        # Few models have such terms, and the others need not wait for this import.
        from scipy.interpolate import CubicSpline

        if frequency == 0:
            return 0j
        lowest, highest = self.frequencies[[0, -1]]
        if not lowest <= frequency <= highest:
            raise InputError(
                f"This model has a term of its user's own, which it knows from {lowest:.3g} to {highest:.3g} Hz, but "
                f"not at {frequency:.3g} Hz. Train it with data nearer to that frequency."
            )
        return complex(CubicSpline(np.log(self.frequencies), self.factors)(np.log(frequency)))
