"""The weighted misfit between simulated and measured values, with its fast derivatives.

With K the free block of S and U the fields, a change P of the matrix changes the fields by −K⁻¹(P U),
and the transposed product samples −K⁻¹ R Uᵀ on the pattern. One factorisation serves all of them.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lodlearn.inference.experiments import Experiments
from lodlearn.linalg.banded import FactorizationError
from lodlearn.linalg.factorization import Factor
from lodlearn.nn.elimination import eliminate
from lodlearn.nn.stiffness import SparseStiffness
from lodlearn.optim.preconditioner import BlockJacobi, Tiles
from lodlearn.optim.problem import NormalEquations
from lodlearn.training.recipe import Recipe

_SKETCH_RANK = 128
# Up to this contrast and size, float32 products are twice as fast and give equally good search directions.
_SINGLE_PRECISION_RANGE = 1e8


@dataclass
class Solution:
    """The (nodes, q) fields and (observations, q) predictions for one value of the parameters."""

    parameters: Tensor
    entries: Tensor
    factor: Factor
    fields: Tensor
    predictions: Tensor


class Misfit:
    """½ Σ weights · (prediction − measurement)², as a `LeastSquares` problem in the weights of `stiffness`.

    With `recipe.definite`, matrices that are not positive definite on the free nodes have an infinite loss.
    """

    def __init__(self, stiffness: SparseStiffness, experiments: Experiments, tiles: Tiles, recipe: Recipe) -> None:
        self.stiffness, self.experiments, self._definite = stiffness, experiments, recipe.definite
        self._exact_products = recipe.cg_tolerance < 1e-4
        self._tiles = tiles
        self._solution: Solution | None = None
        self.reweight(experiments.measured.double())

    def reweight(self, weights: Tensor, batch: Tensor | None = None) -> None:
        """Set the (observations, q) weights, and a mask of the experiments that give the search direction."""
        self._weights, self._batch = weights, batch
        self._gradient: tuple[Solution, Tensor] | None = None

    @torch.no_grad()
    def solution(self) -> Solution:
        stiffness, experiments = self.stiffness, self.experiments
        if self._solution is None or not torch.equal(self._solution.parameters, stiffness.weights):
            self.forget_solution()
            entries = stiffness()
            factor = stiffness.factorize(entries, self._definite)
            fields = eliminate(entries, experiments.load, experiments.boundary, stiffness.structure, factor)
            predictions = experiments.observation(fields)
            self._solution = Solution(stiffness.weights.clone(), entries, factor, fields, predictions)
        return self._solution

    def loss(self) -> float:
        try:
            residuals = self.solution().predictions - self.experiments.values
        except FactorizationError:
            return math.inf
        return 0.5 * float(self.experiments.ranks.total(residuals.square_().mul_(self._weights).sum()))

    def source_response(self) -> Tensor:
        """The part of the predictions that is due to the source."""
        return self.experiments.observation.of_free(self.solution().factor.solve(self.experiments.load))

    def best_stretch(self) -> float:
        """The factor on S that fits best, in closed form since it only divides the response to the source."""
        response, total = self.source_response(), self.experiments.sum
        weighted = response * self._weights
        # The 1 is a weak prior that leaves the scale alone where there is no source.
        excess = total(weighted * (self.experiments.values - self.solution().predictions)) / (
            total(weighted * response) + 1
        )
        return 1 / (1 + min(max(excess, -0.2), 0.2))

    def forget_solution(self) -> None:
        self._solution = self._gradient = None

    def size_of_data(self) -> float:
        """The weighted sum of the squared measurements."""
        return self.experiments.sum(self.experiments.values.square().mul_(self._weights))

    def gradient(self) -> Tensor:
        solution = self.solution()
        if self._gradient is None or self._gradient[0] is not solution:
            self._gradient = solution, self._gradient_for(self._weights)
        return self._gradient[1]

    def normal_equations(self) -> NormalEquations:
        solution, stiffness, observation = self.solution(), self.stiffness, self.experiments.observation
        structure, parametrization, num_free = (
            stiffness.structure,
            stiffness.parametrization,
            len(self.experiments.load),
        )
        weights = self._weights if self._batch is None else self._weights * self._batch
        gradient = self.gradient() if self._batch is None else self._gradient_for(weights)

        dtype, used = self._product_precision(), weights.any(dim=0)
        factor, slopes = solution.factor.to(dtype), parametrization.slopes(solution.parameters)
        fields, weights = solution.fields.to(dtype)[:, used], weights.to(dtype)[:, used]

        def product(direction: Tensor) -> Tensor:
            entries = parametrization.to_entries(structure, (slopes * direction).to(dtype))
            change = observation.of_free(factor.solve(structure.product(entries, fields, num_free)))
            return slopes * self._pull_back(factor, fields, change.mul_(weights))

        edge_form, total = parametrization.num_edges is not None, self.experiments.ranks.total
        sketch, node_weights = self._sketch(factor, weights)
        blocks = BlockJacobi(self._tiles, edge_form, sketch, fields, node_weights, slopes, total)
        return NormalEquations(gradient, product, blocks)

    def _gradient_for(self, weights: Tensor) -> Tensor:
        solution = self.solution()
        residuals = (self.experiments.values - solution.predictions).mul_(weights)
        slopes = self.stiffness.parametrization.slopes(solution.parameters)
        return slopes * self._pull_back(solution.factor, solution.fields, residuals)

    def _pull_back(self, factor: Factor, fields: Tensor, residuals: Tensor) -> Tensor:
        """−Jᵀ · residuals in the coefficients, summed over the processes."""
        structure, experiments = self.stiffness.structure, self.experiments
        in_entries = structure.sample(factor.solve(experiments.observation.to_free(residuals)), fields)
        return experiments.ranks.total(self.stiffness.parametrization.from_entries_gradient(structure, in_entries))

    def _sketch(self, factor: Factor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Z with Z Zᵀ ≈ K⁻¹ W K⁻¹ for the weights summed over experiments, and each experiment's share of them."""
        observation, total = self.experiments.observation, self.experiments.ranks.total
        summed = total(weights.sum(dim=1, keepdim=True))
        signs = torch.randint(2, (len(weights), _SKETCH_RANK), generator=torch.Generator().manual_seed(0))
        sketch = factor.solve(observation.to_free((2 * signs.to(weights) - 1) * (summed / _SKETCH_RANK).sqrt()))
        near_node, summed_near_node = observation.to_free(weights), observation.to_free(summed)
        overall = weights.sum(dim=0) / summed.sum().clamp_min(torch.finfo(weights.dtype).tiny)
        shares = torch.where(summed_near_node > 0, near_node / summed_near_node, overall)
        padding = (0, 0, 0, len(self.experiments.boundary))
        return torch.nn.functional.pad(sketch, padding), shares

    def _product_precision(self) -> torch.dtype:
        diagonal, experiments = self.solution().entries[self.stiffness.pattern.num_edges :].abs(), self.experiments
        lowest, highest = float(diagonal.min()), float(diagonal.max())
        # Without rescaling, the user's units could leave the range of float32.
        magnitudes = highest / lowest if lowest else math.inf, highest, experiments.magnitude
        moderate = all(1 / _SINGLE_PRECISION_RANGE < size < _SINGLE_PRECISION_RANGE for size in magnitudes)
        return torch.float32 if moderate and not self._exact_products else diagonal.dtype
