"""Approximate inverses of a misfit's normal equations."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from lodlearn.inference.experiments import Experiments
from lodlearn.linalg.cg import LinearMap
from lodlearn.nn.operator import SteadyOperator
from lodlearn.optim.preconditioner import BlockJacobi, Tiles

Preconditioning = Callable[[SteadyOperator, Tensor, Tensor], Callable[[Tensor], LinearMap]]
"""From an operator, its fields and the weights of the values to `NormalEquations.preconditioner`."""

_SKETCH_RANK = 128


@dataclass(frozen=True)
class ByTiles:
    """Block Jacobi, for values all over the sample."""

    experiments: Experiments
    tiles: Tiles
    edge_form: bool

    def __call__(self, operator: SteadyOperator, fields: Tensor, weights: Tensor) -> BlockJacobi:
        # Z Zᵀ ≈ K⁻¹ W K⁻¹ for the weights summed over experiments, with each experiment's share of them.
        observation, total = self.experiments.observation, self.experiments.share.total
        summed = total(weights.sum(dim=1, keepdim=True))
        signs = torch.randint(2, (len(weights), _SKETCH_RANK), generator=torch.Generator().manual_seed(0))
        loads = observation.to_free((2 * signs.to(weights) - 1) * (summed / _SKETCH_RANK).sqrt())
        sketch = torch.nn.functional.pad(operator.factor.solve(loads), (0, 0, 0, len(fields) - len(loads)))
        near_node, summed_near_node = observation.to_free(weights), observation.to_free(summed)
        overall = weights.sum(dim=0) / summed.sum().clamp_min(torch.finfo(weights.dtype).tiny)
        shares = torch.where(summed_near_node > 0, near_node / summed_near_node, overall)
        return BlockJacobi(self.tiles, self.edge_form, sketch, fields, shares, operator.slopes, total)
