"""Approximate inverses of a misfit's normal equations."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lodlearn.inference.jacobian import affordable_readings, transposed_jacobian
from lodlearn.inference.misfit import Solution
from lodlearn.linalg.cg import LinearMap
from lodlearn.linalg.sparse import side_by_side
from lodlearn.nn.correlated import CorrelatedField
from lodlearn.nn.dynamic_operator import DynamicOperator
from lodlearn.nn.observation import Observation
from lodlearn.optim.data_space import data_space_inverse
from lodlearn.optim.preconditioner import BlockJacobi, Tiles

_SKETCH_RANK = 64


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
        loads = _random_loads(observation, summed, _SKETCH_RANK)
        sketch = torch.nn.functional.pad(operator.factor.solve(loads), (0, 0, 0, len(fields) - len(loads)))
        shares = _shares(observation, weights, summed)
        return BlockJacobi(self.tiles, self.edge_form, sketch, fields, shares, operator.slopes, total)


def _random_loads(observation: Observation, summed: Tensor, count: int) -> Tensor:
    signs = torch.randint(2, (len(summed), count), generator=torch.Generator().manual_seed(0))
    return observation.to_free((2 * signs.to(summed) - 1) * (summed / _SKETCH_RANK).sqrt())


def _shares(observation: Observation, weights: Tensor, summed: Tensor) -> Tensor:
    near_node, summed_near_node = observation.near_nodes(weights), observation.near_nodes(summed)
    overall = weights.sum(dim=0) / summed.sum().clamp_min(torch.finfo(weights.dtype).tiny)
    return torch.where(summed_near_node > 0, near_node / summed_near_node, overall)


@dataclass(frozen=True)
class ByTilesWithDynamics:
    """The same for complex fields, with blocks of their own for a capacity, or for the loss and the power."""

    tiles: Tiles
    node_tiles: Tiles
    edge_form: bool
    total: LinearMap

    def __call__(self, solution: Solution, weights: Tensor) -> Callable[[Tensor], LinearMap]:
        operator, fields, observation, total = solution.operator, solution.fields, solution.observation, self.total
        assert isinstance(observation, Observation) and isinstance(operator, DynamicOperator)
        summed, factor = total(weights.sum(dim=1, keepdim=True)), operator.factor
        # One sketch serves all rates, each with a part of its columns. Its real and imaginary parts count alike.
        by_rate = total(weights.new_zeros(len(factor.factors)).index_add_(0, factor.groups, weights.sum(dim=0)))
        used, rank = by_rate.nonzero()[:, 0], _SKETCH_RANK // 2
        loads = _random_loads(observation, summed, rank)
        groups = used[torch.arange(rank) * len(used) // rank] if len(used) else used.new_zeros(rank)
        sketch = side_by_side(replace(factor, groups=groups).solve(loads))
        sketch = torch.nn.functional.pad(sketch, (0, 0, 0, len(fields) - len(sketch)))
        shares = _shares(observation, weights, summed).repeat_interleave(2, dim=1)
        on_stiffness = side_by_side(operator.on_stiffness(fields))
        blocks = BlockJacobi(self.tiles, self.edge_form, sketch, on_stiffness, shares, operator.slopes, total)

        count, slopes = len(operator.slopes), operator.pencil.capacity_slopes
        own: Callable[[Tensor], LinearMap]
        if slopes is None:
            own = diagonal_preconditioner(solution, weights, total, range(count, len(operator.parameters)))
        else:
            on_capacity = side_by_side(operator.on_capacity(fields) * slopes[:, None].to(fields))
            own = BlockJacobi(self.node_tiles, True, sketch, on_capacity, shares, torch.ones_like(slopes), total)

        def inverse(shift: Tensor) -> LinearMap:
            first, second = blocks(shift[:count]), own(shift[count:])
            return lambda vectors: torch.cat([first(vectors[..., :count]), second(vectors[..., count:])], dim=-1)

        return inverse


def diagonal_preconditioner(
    solution: Solution, weights: Tensor, total: LinearMap, parameters: range
) -> Callable[[Tensor], LinearMap]:
    """For a few parameters, at the cost of one solve each."""
    diagonal = solution.operator.parameters.new_zeros(len(parameters))
    for place, parameter in enumerate(parameters):
        direction = torch.zeros_like(solution.operator.parameters)
        direction[parameter] = 1
        diagonal[place] = solution.decrease(direction).square_().mul_(weights).sum()
    diagonal = total(diagonal)
    return lambda shift: (diagonal + shift).reciprocal().nan_to_num(posinf=0).mul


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
