"""An approximate inverse of the normal equations for fields."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lodlearn.inference.solution import Solution
from lodlearn.linalg.cg import LinearMap
from lodlearn.linalg.dense import random_signs
from lodlearn.linalg.sparse import side_by_side
from lodlearn.nn.observation import Observation
from lodlearn.optim.block_jacobi import BlockJacobi
from lodlearn.optim.tiles import Tiles

_SKETCH_RANK = 64
# The most solves that the diagonal of a part without tiles may cost.
_PROBES = 16


class ByTiles:
    """Block Jacobi, for values all over the sample, with blocks of their own for each learned part.

    Args:
        tiles: those of each part. A part without any gets its diagonal.
        total: sums a tensor over the processes that share the experiments.
    """

    def __init__(self, tiles: Sequence[Tiles | None], total: LinearMap, solution: Solution, weights: Tensor) -> None:
        derivatives = solution.operator.derivatives
        self._sizes = [derivative.size for derivative in derivatives]
        self._parts: list[BlockJacobi | _Diagonal] = []
        sketched = _sketch(solution, weights, total) if any(tiles) else None
        for own, derivative, operand in zip(tiles, derivatives, solution.operands, strict=True):
            if own is None or sketched is None:
                first = sum(self._sizes[: len(self._parts)])
                self._parts.append(_Diagonal.probed(solution, weights, range(first, first + derivative.size), total))
                continue
            # The blocks have single precision, whose range the units of a capacity could leave.
            unit, (sketch, shares) = float(derivative.slopes.abs().max()), sketched
            fields, edge_form = side_by_side(operand).to(sketch) * unit, derivative.form.num_edges is not None
            if (form := derivative.form).basis is not None:
                around = form.basis.around_modes(shares)
                shares = torch.cat([around, shares[: form.num_reactions]])
                sketch, fields, edge_form = form.modes_of(sketch), form.modes_of(fields), False
            self._parts.append(BlockJacobi(own, edge_form, sketch, fields, shares, derivative.slopes / unit, total))

    def diagonal(self) -> Tensor:
        return torch.cat([part.diagonal() for part in self._parts])

    def __call__(self, shift: Tensor) -> LinearMap:
        inverses = [part(own) for part, own in zip(self._parts, shift.split(self._sizes), strict=True)]

        def apply(vectors: Tensor) -> Tensor:
            parts = vectors.split(self._sizes, dim=-1)
            return torch.cat([inverse(part) for inverse, part in zip(inverses, parts, strict=True)], dim=-1)

        return apply if len(inverses) > 1 else inverses[0]


@dataclass(frozen=True)
class _Diagonal:
    values: Tensor

    @classmethod
    def probed(cls, solution: Solution, weights: Tensor, parameters: range, total: LinearMap) -> "_Diagonal":
        """Exactly with one solve per parameter, or for many from the gradients of random residuals."""
        values = solution.operator.parameters.new_zeros(len(parameters))
        if len(parameters) > _PROBES:
            for signs in random_signs(_PROBES, weights):
                gradient = solution.operator.to_parameters(solution.gradient(signs.mul_(weights.sqrt())))
                values += gradient[parameters.start : parameters.stop].square() / _PROBES
            return cls(total(values))
        for place, parameter in enumerate(parameters):
            direction = torch.zeros_like(solution.operator.parameters)
            direction[parameter] = 1
            values[place] = solution.decrease(direction).square_().mul_(weights).sum()
        return cls(total(values))

    def diagonal(self) -> Tensor:
        return self.values

    def __call__(self, shift: Tensor) -> LinearMap:
        return (self.values + shift).reciprocal().nan_to_num(posinf=0).mul


def _sketch(solution: Solution, weights: Tensor, total: LinearMap) -> tuple[Tensor, Tensor]:
    """Z with Z Zᵀ ≈ K⁻¹ W K⁻¹ for the weights summed over experiments, and each experiment's share of them.

    One sketch serves all rates, each with a part of its columns. Real and imaginary parts count alike.
    """
    observation, factor, parts = solution.observation, solution.operator.factor, 1 + solution.fields.is_complex()
    assert isinstance(observation, Observation)
    summed, rank = total(weights.sum(dim=1, keepdim=True)), _SKETCH_RANK // parts
    used = total(weights.new_zeros(len(factor.factors)).index_add_(0, factor.groups, weights.sum(dim=0))).nonzero()[
        :, 0
    ]
    groups = used[torch.arange(rank) * len(used) // rank] if len(used) else used.new_zeros(rank)
    (signs,) = random_signs(1, summed.expand(-1, rank))
    loads = observation.to_free(signs * (summed / _SKETCH_RANK).sqrt())
    sketch = side_by_side(replace(factor, groups=groups).solve(loads))
    padded, shares = (
        torch.nn.functional.pad(own, (0, 0, 0, len(solution.fields) - len(own)))
        for own in (sketch, _shares(observation, weights, summed))
    )
    return padded, shares.repeat_interleave(parts, dim=1) if parts > 1 else shares


def _shares(observation: Observation, weights: Tensor, summed: Tensor) -> Tensor:
    near_node, summed_near_node = observation.near_nodes(weights), observation.near_nodes(summed)
    overall = weights.sum(dim=0) / summed.sum().clamp_min(torch.finfo(weights.dtype).tiny)
    return torch.where(summed_near_node > 0, near_node / summed_near_node, overall)
