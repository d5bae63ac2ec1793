"""What `GaussNewton` needs to know about a least-squares problem."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from lodlearn.linalg.cg import LinearMap
from lodlearn.linalg.dense import FactorizationError
from lodlearn.nn.linearization import real_vector
from lodlearn.optim.prior import Prior

Residuals = Tensor | Sequence[Tensor]


@dataclass(frozen=True)
class NormalEquations:
    """product(p) = −gradient, in the flattened parameters.

    `preconditioner` takes a vector that is added to the diagonal, and approximates the inverse of that sum,
    for one vector or for rows of them.
    `defect` takes the change that the parameters have made since, and gives Jᵀ times the part of the residuals'
    change that is not linear in it. A problem supplies it if its steps need a second-order correction.
    `diagonal` estimates that of the product, if that comes with the preconditioner.
    """

    gradient: Tensor
    product: LinearMap
    preconditioner: Callable[[Tensor], LinearMap]
    defect: LinearMap | None = None
    diagonal: Callable[[], Tensor | None] = lambda: None


class LeastSquares(Protocol):
    """Each method refers to the values that the parameters have when it is called."""

    def loss(self) -> float:
        """Half the sum of squares, or infinity where the parameters are not admissible."""

    def gradient(self) -> Tensor: ...

    def normal_equations(self) -> NormalEquations:
        """The equations for a search direction. They may rest on a part of the data only."""


def flatten(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([tensor.reshape(-1) for tensor in tensors])


class AutogradResiduals:
    """½‖r‖² for a real or complex function r of the parameters, with Jacobian products from double backward passes."""

    def __init__(self, function: Callable[[], Residuals], parameters: Sequence[Tensor], residuals: Residuals) -> None:
        self._function, self._parameters = function, parameters
        with torch.enable_grad():
            self._residuals = real_vector(residuals)

    def loss(self) -> float:
        try:
            with torch.enable_grad():
                return 0.5 * float(real_vector(self._function()).detach().square().sum())
        except FactorizationError:
            return math.inf

    def gradient(self) -> Tensor:
        return self._transpose_product(self._residuals.detach())

    def normal_equations(self) -> NormalEquations:
        with torch.enable_grad():
            probe = torch.zeros_like(self._residuals, requires_grad=True)
            pulled_back = self._transpose_product(probe)

        def product(direction: Tensor) -> Tensor:
            return self._transpose_product(torch.autograd.grad(pulled_back, probe, direction, retain_graph=True)[0])

        return NormalEquations(self.gradient(), product, lambda shift: torch.clone)

    def _transpose_product(self, vector: Tensor) -> Tensor:
        return flatten(
            torch.autograd.grad(
                self._residuals,
                self._parameters,
                vector,
                retain_graph=True,
                create_graph=vector.requires_grad,
                materialize_grads=True,
            )
        )


class Penalty(Protocol):
    """Half a sum of squares that depends on the parameters alone. A `Prior` is one."""

    def value(self, parameters: Tensor) -> float:
        """At these flattened parameters; infinity where they are not admissible."""

    def expansion(self, parameters: Tensor) -> tuple[Tensor, Prior]:
        """Its gradient there, and its curvature as a precision."""


class Penalized:
    """The sum of a problem and a penalty on its parameters.

    `units` are those of a `LogarithmicGaussNewton`, along whose steps the penalty has a further curvature. That holds
    back the parameters which the data would take to −∞.
    """

    def __init__(
        self, problem: LeastSquares, penalty: Penalty, parameters: Sequence[Tensor], units: Tensor | float = math.inf
    ) -> None:
        self._problem, self._penalty, self._parameters, self._units = problem, penalty, parameters, units

    def loss(self) -> float:
        return self._problem.loss() + self._penalty.value(flatten(self._parameters).detach())

    def gradient(self) -> Tensor:
        return self._problem.gradient() + self._expansion()[0]

    def normal_equations(self) -> NormalEquations:
        inner, (pull, own) = self._problem.normal_equations(), self._expansion()
        curvature = (-pull).clamp(min=0) / self._units
        return NormalEquations(
            inner.gradient + pull,
            lambda direction: (inner.product(direction) + own.product(direction)).addcmul_(curvature, direction),
            lambda shift: inner.preconditioner(shift + own.diagonal + curvature),
            inner.defect,
            lambda: None if (of_data := inner.diagonal()) is None else of_data + own.diagonal,
        )

    def _expansion(self) -> tuple[Tensor, Prior]:
        return self._penalty.expansion(flatten(self._parameters).detach())
