"""The misfit of the loads at the ports, which depend on the parameters directly as well as through the fields.

With ψ the field that is 1 at a port, 0 at all other Dirichlet nodes and free of load, a change δK of the operator
changes the port's load by ψᵀ δK u. So once ψ is known, the products with the Jacobian need no solve.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from lodlearn.inference.misfit import Misfit
from lodlearn.inference.port_loads import as_rows
from lodlearn.inference.solution import Solution
from lodlearn.linalg.dense import random_signs
from lodlearn.nn.linearization import Linearization
from lodlearn.nn.port_rows import PortRows
from lodlearn.optim.prior import Normal, Prior

# The diagonal of the curvature only preconditions, so a rough estimate does.
_PROBES = 8


class PortMisfit:
    """½ Σ weights · (predicted − measured load)², as a `Penalty` beside the `misfit` whose fields it shares."""

    def __init__(self, misfit: Misfit) -> None:
        assert misfit.experiments.ports is not None
        self.misfit, self.loads = misfit, misfit.experiments.ports
        self.rows = PortRows(misfit.stiffness.pattern, self.loads.values.device)
        self.weights = self.loads.measured.double()

    def predictions(self) -> Tensor:
        return self.sums(self.misfit.solution().fields) - self.loads.given

    def sums(self, fields: Tensor) -> Tensor:
        """The rows of K times these fields, summed over each port."""
        return as_rows(self.rows(self.misfit.equation, self.misfit.experiments.drive, fields, self.loads.states))

    def scale_response(self) -> Tensor:
        """The derivative of the predictions in the logarithm of a factor on the whole operator."""
        solution, drive = self.misfit.solution(), self.misfit.experiments.drive
        return self.sums(solution.of_drive(replace(drive, load=0 * drive.load)).fields)

    def jacobian(self) -> "PortJacobian":
        return PortJacobian(self, self.misfit.solution())

    @torch.no_grad()
    def value(self, parameters: Tensor) -> float:
        return 0.5 * self.misfit.experiments.sum(self.weights * self._residuals().square())

    @torch.no_grad()
    def gradient(self, parameters: Tensor) -> Tensor:
        return self.jacobian().transposed_product(self.weights * self._residuals())

    def curvature(self, parameters: Tensor, variances: Tensor | None = None) -> Prior:
        """Its root has the noise of these `variances` in it, which by default are the inverse weights."""
        jacobian, weights, columns = self.jacobian(), self.weights, self.misfit.experiments.share.columns
        roots = weights.sqrt() if variances is None else weights * variances.sqrt()
        # All processes draw the same for all columns.
        whole = weights.new_empty(len(weights), self.loads.total_columns)

        def root_product(normal: Normal) -> Tensor:
            return jacobian.transposed_product(roots * normal(whole.numel()).view_as(whole)[:, columns])

        probes = [jacobian.transposed_product(weights.sqrt() * own[:, columns]) for own in random_signs(_PROBES, whole)]
        return Prior(
            parameters,
            torch.stack(probes).square().mean(dim=0),
            lambda vector: jacobian.transposed_product(weights * jacobian.product(vector)),
            root_product,
        )

    def along_scaling(self) -> tuple[float, float]:
        """Its slope and its curvature in a relative change of the whole operator."""
        change, total = self.scale_response(), self.misfit.experiments.sum
        return total(self.weights * change * self._residuals()), total(self.weights * change.square())

    def _residuals(self) -> Tensor:
        return self.predictions() - self.loads.values


@dataclass(frozen=True)
class PortJacobian:
    """That of the predicted loads, for as long as the parameters stay as they are."""

    misfit: PortMisfit
    solution: Solution

    def product(self, direction: Tensor) -> Tensor:
        operator = self.solution.operator
        forces = operator.derivative(direction, self.solution.operands)
        loads = forces.new_empty(self._lifted[0].shape[1], forces.shape[1])
        for group, columns in operator.factor.columns():
            loads[:, columns] = self._lifted[group].T @ forces[:, columns]
        return as_rows(loads) + self._direct.product(direction).view_as(self.misfit.weights)

    def transposed_product(self, residuals: Tensor) -> Tensor:
        """Summed over the processes."""
        operator, fields = self.solution.operator, self.solution.fields
        factors = torch.complex(*residuals.chunk(2)).conj_physical() if fields.is_complex() else residuals
        adjoints = fields.new_empty(len(self._lifted[0]), fields.shape[1])
        for group, columns in operator.factor.columns():
            adjoints[:, columns] = self._lifted[group] @ factors[:, columns]
        through_fields = operator.to_parameters(operator.gradient(adjoints, self.solution.operands))
        direct = self._direct.transposed_product(residuals.flatten())
        return self.misfit.misfit.experiments.share.total(through_fields + direct)

    @cached_property
    def _lifted(self) -> list[Tensor]:
        """ψ of each port on the solved nodes, at each rate."""
        return self.solution.operator.lifted(self.misfit.rows.members.to(self.solution.fields))

    @cached_property
    def _direct(self) -> Linearization:
        """The part of ψᵀ δK u at the ports' own nodes."""
        with torch.enable_grad():
            return Linearization(self.misfit.sums(self.solution.fields).flatten(), self.misfit.misfit.parameters)
