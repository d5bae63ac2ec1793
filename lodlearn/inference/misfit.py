"""The weighted misfit between simulated and measured values, with its normal equations."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Protocol

import torch
from torch import Tensor

from lodlearn.inference.bulk import BulkMotion
from lodlearn.inference.experiments import Experiments
from lodlearn.inference.solution import Solution
from lodlearn.linalg.cg import LinearMap
from lodlearn.linalg.dense import FactorizationError, single_precision_of
from lodlearn.linalg.dissection import WIDEST_SOLVE
from lodlearn.nn.operator import Operator
from lodlearn.nn.stiffness import require_definite
from lodlearn.nn.terms import Equation
from lodlearn.optim.least_squares import NormalEquations, flatten

# Up to this contrast and size, float32 products are twice as fast and give equally good search directions.
_SINGLE_PRECISION_RANGE = 1e8
# Sparse products in float32 are off by about 1e-9 times `_cancellation`. From 1e-3 on, CG breaks down.
_LARGEST_CANCELLATION = 2e5
# A smaller change of the scale is not worth a costly factorisation.
_LEAST_STRETCH = 5e-4
# The share of a listed reading's size that float32 may lose, where it is a small difference of large potentials.
_LARGEST_LOSS = 1e-5


class Preconditioner(Protocol):
    def __call__(self, shift: Tensor) -> LinearMap:
        """See `NormalEquations.preconditioner`."""

    def diagonal(self) -> Tensor | None:
        """That of JᵀWJ, if it comes at no cost."""


Preconditioning = Callable[[Solution, Tensor], Preconditioner]
"""From a solution and the weights of the values."""


class Misfit:
    """½ Σ weights · (prediction − measurement)², as a `LeastSquares` problem in the equation's parameters.

    Args:
        definite: give matrices S that are not positive definite on the free nodes an infinite loss.
        margin: do so too unless S exceeds this multiple of its parametrisation's centre.
        exact_products: keep the products of the normal equations in float64.
        single_precision: factorise in float32, and refine the solves.
        bulk_loads: loads whose multiples are unknown in each experiment.
    """

    def __init__(
        self,
        equation: Equation,
        experiments: Experiments,
        preconditioning: Preconditioning,
        *,
        definite: bool = False,
        margin: float = 0.0,
        exact_products: bool = False,
        single_precision: bool = False,
        bulk_loads: Tensor | None = None,
    ) -> None:
        self.equation, self.stiffness, self.parameters = equation, equation.stiffness, equation.parameters()
        self.experiments, self._preconditioning, self._bulk_loads = experiments, preconditioning, bulk_loads
        self._definite, self._margin = definite, margin
        self._exact_products = exact_products
        self._single_precision = single_precision and not exact_products and experiments.readings is None
        self._solution: Solution | None = None
        self._with_margin: Tensor | None = None
        self.reweight(experiments.measured.double())

    def reweight(self, weights: Tensor, batch: Tensor | None = None) -> None:
        """Set one weight per value, and a mask of the columns of values that give the search direction."""
        self._weights, self._batch = weights, batch
        self._weighted: Solution | None = None
        self._gradient: tuple[Solution, Tensor] | None = None

    @torch.no_grad()
    def solution(self) -> Solution:
        """It does not depend on the weights, which are judged from it."""
        if self._solution is None or not torch.equal(self._solution.operator.parameters, flatten(self.parameters)):
            self.forget_solution()
            self._solution = self._solve()
        return self._solution

    def loss(self) -> float:
        try:
            self._require_margin()
            residuals = self._weighted_solution().predictions - self.experiments.values
        except FactorizationError:
            return math.inf
        return 0.5 * float(self.experiments.share.total(residuals.square_().mul_(self._weights).sum()))

    def load_response(self) -> Tensor:
        """The part of the predictions that is due to the loads."""
        return self.solution().response.observe([self.experiments.drive.load])[0]

    def best_stretch(self, slope: float = 0.0, curvature: float = 0.0) -> float:
        """The factor on S that fits best, in closed form since it only divides the response to the loads.

        `slope` and `curvature` are those of a penalty in a relative change of S.
        """
        response, total = self.load_response(), self.experiments.sum
        weighted = response * self._weights
        # The 1 is a weak prior that leaves the scale alone where there is no source.
        pull = total(weighted * (self.experiments.values - self.solution().predictions)) + slope
        excess = pull / (total(weighted * response) + 1 + curvature)
        return 1.0 if self._single_precision and abs(excess) < _LEAST_STRETCH else 1 / (1 + min(max(excess, -0.2), 0.2))

    def forget_solution(self) -> None:
        self._solution = self._weighted = self._gradient = None

    def size_of_data(self) -> float:
        """The weighted sum of the squared measurements."""
        return self.experiments.sum(self.experiments.values.square().mul_(self._weights))

    def gradient(self) -> Tensor:
        solution = self.solution()
        if self._gradient is None or self._gradient[0] is not solution:
            self._gradient = solution, self._gradient_for(self._weights)
        return self._gradient[1]

    def decrease(self, direction: Tensor) -> Tensor:
        """−J · direction, less what bulk motion takes up."""
        return self._unexplained(self._weighted_solution().decrease(direction))

    def gradient_of(self, residuals: Tensor) -> Tensor:
        """The gradient if the measurements exceeded the predictions by these residuals."""
        return self._pull_back(self._weighted_solution(), [self._unexplained(residuals) * self._weights])[0]

    def normal_equations(self, exact: bool = False) -> NormalEquations:
        """`exact` is `exact_products` for this once. Their product also takes rows of directions."""
        weights = self._weights if self._batch is None else self._weights * self._batch
        gradient = self.gradient() if self._batch is None else self._gradient_for(weights)

        dtype, used = (
            self._product_precision(exact or self._exact_products),
            self.experiments.observation.needed_columns(weights),
        )
        solution, weights = self._weighted_solution().to(dtype, used), weights.to(dtype)[:, used]
        if dtype == torch.float32 and self._cancellation() > _LARGEST_CANCELLATION:
            solution = replace(solution, precise_fields=self._weighted_solution().fields[:, used])
        projection = None if solution.bulk is None else solution.bulk.projection(weights)
        at_once = max(1, WIDEST_SOLVE // max(solution.fields.shape[1], 1))

        def decreases(directions: Sequence[Tensor]) -> Sequence[Tensor]:
            changes = solution.decreases(directions)
            return changes if projection is None else [projection(own) for own in changes]

        def product(directions: Tensor) -> Tensor:
            images = torch.empty_like(directions)
            for rows, out in zip(
                *(own.view(-1, own.shape[-1]).split(at_once) for own in (directions, images)), strict=True
            ):
                torch.stack(self._pull_back(solution, [own.mul_(weights) for own in decreases(rows.unbind())]), out=out)
            return images

        def defect(change: Tensor) -> Tensor:
            nonlinear = (
                self.solution().predictions - (solution.original or solution).predictions + decreases([change])[0]
            )
            return -self._pull_back(solution, [nonlinear.to(weights).mul_(weights)])[0]

        preconditioner, is_listed = self._preconditioning(solution, weights), self.experiments.readings is not None
        return NormalEquations(
            gradient, product, preconditioner, defect if is_listed else None, preconditioner.diagonal
        )

    @torch.no_grad()
    def _require_margin(self) -> None:
        """Where K is S itself and there is no margin, its own factorisation shows whether S is definite."""
        form, weights = self.stiffness.parametrization, self.stiffness.weights
        is_needed = self._margin or (self._definite and len(self.equation.terms) > 1)
        # A stretch leaves the margin as it is, so the weights alone decide.
        if not is_needed or (self._with_margin is not None and torch.equal(self._with_margin, weights)):
            return
        excess = form.coefficients(weights) - self._margin * form.centre
        if form.num_edges is None or (excess < 0).any():
            self.forget_solution()
            require_definite(self.stiffness, form.to_entries(self.stiffness.structure, excess), self._single_precision)
        self._with_margin = weights.detach().clone()

    def _solve(self) -> Solution:
        experiments, drive, observation = self.experiments, self.experiments.drive, self.experiments.observation
        operator, loads = Operator(self.equation, drive, self._definite, self._single_precision), self._bulk_loads
        bulk = None if loads is None else BulkMotion.of(operator.factor, drive.rates, loads, observation)
        if bulk is None and (free := self.stiffness.free_motions) is not None:
            bulk = BulkMotion.of_free_solid(torch.from_numpy(free.basis), drive, observation)
        solution = Solution(operator, operator.fields(drive), observation, bulk)
        return solution.shaken(experiments.values, experiments.measured)

    def _weighted_solution(self) -> Solution:
        solution = self.solution()
        if self._weighted is None:
            self._weighted = solution.shaken(self.experiments.values, self._weights)
        return self._weighted

    def _unexplained(self, residuals: Tensor) -> Tensor:
        bulk = self.solution().bulk
        return residuals if bulk is None else bulk.projection(self._weights)(residuals)

    def _gradient_for(self, weights: Tensor) -> Tensor:
        solution = self._weighted_solution()
        return self._pull_back(solution, [(self.experiments.values - solution.predictions).mul_(weights)])[0]

    def _pull_back(self, solution: Solution, residuals: Sequence[Tensor]) -> list[Tensor]:
        """−Jᵀ times each of these residuals, summed over the processes."""
        total = self.experiments.share.total
        return [solution.operator.to_parameters(total(own)) for own in solution.gradients(residuals)]

    def _cancellation(self) -> float:
        """Where S is large, the fields and their adjoints hardly differ from node to node."""
        diagonal = self.solution().operator.entries[self.stiffness.pattern.num_edges :].abs()
        return (
            float(diagonal.max() / diagonal.median()) * float(self.stiffness.pattern.space.points_in_cells.max()) ** 2
        )

    def _product_precision(self, exact: bool) -> torch.dtype:
        diagonal = self.solution().operator.entries[self.stiffness.pattern.num_edges :].abs()
        lowest, highest = float(diagonal.min()), float(diagonal.max())
        # Without rescaling, the user's units could leave the range of float32.
        magnitudes = highest / lowest if lowest else math.inf, highest, self.experiments.magnitude
        moderate = all(1 / _SINGLE_PRECISION_RANGE < size < _SINGLE_PRECISION_RANGE for size in magnitudes)
        return torch.float32 if moderate and not exact and self._survives_rounding() else diagonal.dtype

    def _survives_rounding(self) -> bool:
        if self.experiments.readings is None:
            return True
        solution = self._weighted_solution()
        rounded = solution.fields.to(single_precision_of(solution.fields.dtype))
        squares = (solution.observation(rounded) - solution.predictions).square_()
        return self.experiments.relative_error(squares, self._weights) < _LARGEST_LOSS
