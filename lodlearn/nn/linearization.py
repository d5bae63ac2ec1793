"""Derivative products of a user's function, by autograd."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor


class Linearization:
    """The `value` of a real vector that depends on these variables, and products with its Jacobian J in all of them."""

    def __init__(self, result: Tensor, variables: Sequence[Tensor]) -> None:
        self._result, self._variables = result, variables
        self.value, self.is_constant = result.detach(), not result.requires_grad

    @classmethod
    def of(cls, function: Callable[[Tensor], Tensor], point: Tensor) -> "Linearization":
        with torch.enable_grad():
            variable = point.detach().requires_grad_()
            return cls(function(variable), [variable])

    def product(self, direction: Tensor) -> Tensor:
        """J · direction. Jᵀv is linear in v, so its gradient in v is this product."""
        probe, pulled_back = self._probed
        return _gradient(pulled_back, [probe], direction.to(pulled_back))

    def transposed_product(self, vector: Tensor) -> Tensor:
        return _gradient(self._result, self._variables, vector.to(self.value))

    @cached_property
    def _probed(self) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            probe = torch.zeros_like(self.value, requires_grad=True)
            return probe, _gradient(self._result, self._variables, probe)


def _gradient(output: Tensor, variables: Sequence[Tensor], weights: Tensor) -> Tensor:
    if not output.requires_grad:
        return torch.zeros_like(real_vector(variables).detach())
    options = {"retain_graph": True, "create_graph": weights.requires_grad, "materialize_grads": True}
    return real_vector(torch.autograd.grad(output, variables, weights, **options))


def are_residuals(result: Any) -> bool:
    """Whether this is a tensor or a tuple of them. A single number would be a summed loss."""
    if isinstance(result, tuple | list):
        return bool(result) and all(isinstance(part, Tensor) for part in result)
    return isinstance(result, Tensor) and result.ndim > 0


def real_vector(residuals: Tensor | Sequence[Tensor]) -> Tensor:
    """All real and imaginary parts, one after another."""
    parts = [residuals] if isinstance(residuals, Tensor) else residuals
    return torch.cat([(torch.stack([each.real, each.imag]) if each.is_complex() else each).flatten() for each in parts])
