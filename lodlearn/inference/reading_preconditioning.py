"""An approximate inverse of the normal equations for listed readings.

Most readings of a large survey say little that others do not. So the inverse is the exact one for a part of them, which
grows in rounds. Each reading is drawn by how much of its derivative the earlier ones leave unexplained. That is a
randomly pivoted Cholesky factorisation (Chen, Epperly, Tropp and Webber, 2025), with estimates for its diagonal.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lodlearn.inference.jacobian import Rows, affordable_rows, chunks_in_weights
from lodlearn.inference.solution import Solution
from lodlearn.linalg.cg import LinearMap
from lodlearn.linalg.dense import random_signs
from lodlearn.optim.data_space import DataSpaceInverse

# Random vectors for the size of each parameter's derivatives, and for what is unexplained of each reading's.
_PARAMETER_PROBES, _READING_PROBES = 6, 3
# The series of the first round, and the least and the largest factor by which a later one raises their number.
_FIRST_SERIES, _GROWTH = 128, (1.2, 2.0)


@dataclass(frozen=True)
class InDataSpace:
    """For readings of these `series`, each of which is drawn as a whole."""

    series: np.ndarray
    solution: Solution
    weights: Tensor

    def diagonal(self) -> None:
        return None

    def __call__(self, shift: Tensor) -> LinearMap:
        roots, random, exact = self.weights.sqrt(), np.random.default_rng(0), self.solution.original or self.solution
        has_weight = roots[0].cpu().numpy() > 0
        inverse = DataSpaceInverse(shift, self._parameter_sizes(roots), int(has_weight.sum()))
        left, most = random.permutation(np.unique(self.series[has_weight])), affordable_rows(inverse.width)
        taken, wanted = 0, _FIRST_SERIES
        while len(left):
            drawn, left, taken = left[: wanted - taken], left[wanted - taken :], wanted
            readings = np.flatnonzero(has_weight & np.isin(self.series, drawn))
            rows = Rows.of(exact, readings, roots[0, readings]).compressed(self.series[readings])
            inverse.add(chunks_in_weights(exact, rows[: most - len(inverse)]))
            if not len(left) or len(inverse) >= most:
                break
            scores = self._unexplained(inverse, roots)[left]
            # Once the rest adds no more than the shift for each row so far, further rows cost more than they save.
            if (excess := scores.sum() / len(inverse)) <= 1:
                break
            # The excess falls with about the fourth power of the rows.
            wanted = int(taken * np.clip((2 * excess) ** 0.25, *_GROWTH))
            # The order of a draw without replacement, in proportion to the scores.
            left = left[np.argsort(-scores / random.exponential(size=len(left)))]
        return inverse

    def _parameter_sizes(self, roots: Tensor) -> Tensor:
        """About the diagonal of JᵀWJ."""
        gradients = self.solution.gradients([signs.mul_(roots) for signs in random_signs(_PARAMETER_PROBES, roots)])
        return torch.stack([self.solution.operator.to_parameters(own) for own in gradients]).square_().mean(dim=0)

    def _unexplained(self, inverse: DataSpaceInverse, roots: Tensor) -> np.ndarray:
        """For each series, about the squared size of its derivatives in the directions that `inverse` leaves free."""
        directions = inverse(torch.stack(list(random_signs(_READING_PROBES, inverse.shift))) * inverse.shift.sqrt())
        changes = torch.cat(list(self.solution.decreases(directions.unbind()))).mul_(roots)
        return np.bincount(self.series, changes.square_().mean(dim=0).cpu().numpy())
