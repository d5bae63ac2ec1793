"""Derivative products of a user's function, by autograd."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor


class Linearization:
    """The `value` of a real vector function at a point, and products with its Jacobian J there."""

    def __init__(self, function: Callable[[Tensor], Tensor], point: Tensor) -> None:
        with torch.enable_grad():
            self._point = point.detach().requires_grad_()
            self._result = function(self._point)
        self.value, self.is_constant = self._result.detach(), not self._result.requires_grad

    def product(self, direction: Tensor) -> Tensor:
        """J · direction. Jᵀv is linear in v, so its gradient in v is this product."""
        probe, pulled_back = self._probed
        return _gradient(pulled_back, probe, direction.to(self._point))

    def transposed_product(self, vector: Tensor) -> Tensor:
        return _gradient(self._result, self._point, vector.to(self.value))

    @cached_property
    def _probed(self) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            probe = torch.zeros_like(self.value, requires_grad=True)
            return probe, _gradient(self._result, self._point, probe)


def _gradient(output: Tensor, variable: Tensor, weights: Tensor) -> Tensor:
    if not output.requires_grad:
        return torch.zeros_like(variable.detach())
    options = {"retain_graph": True, "create_graph": weights.requires_grad, "materialize_grads": True}
    return torch.autograd.grad(output, variable, weights, **options)[0]


def are_residuals(result: Any) -> bool:
    """Whether this is a tensor or a tuple of them. A single number would be a summed loss."""
    if isinstance(result, tuple | list):
        return bool(result) and all(isinstance(part, Tensor) for part in result)
    return isinstance(result, Tensor) and result.ndim > 0


def real_vector(residuals: Tensor | Sequence[Tensor]) -> Tensor:
    """All real and imaginary parts, one after another."""
    parts = [residuals] if isinstance(residuals, Tensor) else residuals
    return torch.cat([(torch.stack([each.real, each.imag]) if each.is_complex() else each).flatten() for each in parts])
