"""Approximate inverses of a misfit's normal equations."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from lodlearn.inference.jacobian import affordable_readings, transposed_jacobian
from lodlearn.inference.misfit import Solution
from lodlearn.linalg.cg import LinearMap
from lodlearn.nn.correlated import CorrelatedField
from lodlearn.nn.observation import Observation
from lodlearn.optim.data_space import data_space_inverse
from lodlearn.optim.preconditioner import BlockJacobi, Tiles

_SKETCH_RANK = 128


@dataclass(frozen=True)
class ByTiles:
    """Block Jacobi, for values all over the sample."""

    tiles: Tiles
    edge_form: bool
    total: LinearMap

    def __call__(self, solution: Solution, weights: Tensor) -> BlockJacobi:
        # Z Zᵀ ≈ K⁻¹ W K⁻¹ for the weights summed over experiments, with each experiment's share of them.
        operator, fields, observation, total = solution.operator, solution.fields, solution.observation, self.total
        assert isinstance(observation, Observation)
        summed = total(weights.sum(dim=1, keepdim=True))
        signs = torch.randint(2, (len(weights), _SKETCH_RANK), generator=torch.Generator().manual_seed(0))
        loads = observation.to_free((2 * signs.to(weights) - 1) * (summed / _SKETCH_RANK).sqrt())
        sketch = torch.nn.functional.pad(operator.factor.solve(loads), (0, 0, 0, len(fields) - len(loads)))
        near_node, summed_near_node = observation.near_nodes(weights), observation.near_nodes(summed)
        overall = weights.sum(dim=0) / summed.sum().clamp_min(torch.finfo(weights.dtype).tiny)
        shares = torch.where(summed_near_node > 0, near_node / summed_near_node, overall)
        return BlockJacobi(self.tiles, self.edge_form, sketch, fields, shares, operator.slopes, total)


@dataclass(frozen=True)
class InDataSpace:
    """For listed readings: the exact inverse, or for very many that of a random part of them."""

    field: CorrelatedField | None

    def __call__(self, solution: Solution, weights: Tensor) -> Callable[[Tensor], LinearMap]:
        readings = affordable_readings(weights, len(solution.operator.parameters))

        def inverse(shift: Tensor) -> LinearMap:
            return data_space_inverse(
                transposed_jacobian(solution, readings, weights[0, readings].sqrt(), self.field), shift
            )

        return inverse
