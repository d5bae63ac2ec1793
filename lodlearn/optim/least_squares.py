"""What `GaussNewton` needs to know about a least-squares problem."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from lodlearn.linalg.cg import LinearMap
from lodlearn.linalg.dense import FactorizationError
from lodlearn.nn.linearization import Linearization, real_vector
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
        self._function = function
        with torch.enable_grad():
            self._linear = Linearization(real_vector(residuals), parameters)

    def loss(self) -> float:
        try:
            with torch.enable_grad():
                return 0.5 * float(real_vector(self._function()).detach().square().sum())
        except FactorizationError:
            return math.inf

    def gradient(self) -> Tensor:
        return self._linear.transposed_product(self._linear.value)

    def normal_equations(self) -> NormalEquations:
        def product(direction: Tensor) -> Tensor:
            return self._linear.transposed_product(self._linear.product(direction))

        return NormalEquations(self.gradient(), product, lambda shift: torch.clone)


class Penalty(Protocol):
    """Half a sum of squares, such as a `Prior`, that is added to a problem wherever its loss is finite."""

    def value(self, parameters: Tensor) -> float:
        """At these flattened parameters; infinity where they are not admissible."""

    def gradient(self, parameters: Tensor) -> Tensor: ...

    def curvature(self, parameters: Tensor) -> Prior:
        """As the precision of a prior."""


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
        loss = self._problem.loss()
        return loss + self._penalty.value(self._point()) if math.isfinite(loss) else loss

    def gradient(self) -> Tensor:
        return self._problem.gradient() + self._penalty.gradient(self._point())

    def normal_equations(self) -> NormalEquations:
        inner, point = self._problem.normal_equations(), self._point()
        pull, own = self._penalty.gradient(point), self._penalty.curvature(point)
        curvature = (-pull).clamp(min=0) / self._units
        return NormalEquations(
            inner.gradient + pull,
            lambda direction: (inner.product(direction) + own.product(direction)).addcmul_(curvature, direction),
            lambda shift: inner.preconditioner(shift + own.diagonal + curvature),
            inner.defect,
            lambda: None if (of_data := inner.diagonal()) is None else of_data + own.diagonal,
        )

    def _point(self) -> Tensor:
        return flatten(self._parameters).detach()
