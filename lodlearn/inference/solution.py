"""The fields of all experiments at one value of the parameters, with the products of their Jacobian J.

A change P of the operator K changes the fields U by −K⁻¹(P U), and the transposed product samples −K⁻¹ R Uᵀ
on the pattern. One factorisation per rate serves all of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from lodlearn.inference.bulk import BulkMotion
from lodlearn.nn.drive import Drive
from lodlearn.nn.observation import ListedObservation, Observation, Response
from lodlearn.nn.operator import Operator


@dataclass(frozen=True)
class Solution:
    """The (nodes, b) fields, and what is observed of them.

    With `precise_fields`, the sparse products have their precision, and only the solves that of `fields`.
    Listed readings in single precision round the sensors' fields of the `original`, as their solves would lose more.
    """

    operator: Operator
    fields: Tensor
    observation: Observation | ListedObservation
    bulk: BulkMotion | None = None
    precise_fields: Tensor | None = None
    original: "Solution | None" = None

    @cached_property
    def predictions(self) -> Tensor:
        return self.observation(self.fields)

    @cached_property
    def response(self) -> Response:
        if self.original is None:
            return self.observation.response(self.operator.factor)
        assert isinstance(self.observation, ListedObservation)
        sensor_fields = tuple(own.to(self.fields.dtype) for own in self.original.response.sensor_fields)
        return self.observation.response_through(sensor_fields, self.operator.factor.groups)

    @cached_property
    def operands(self) -> list[Tensor]:
        return self.operator.operands(self.fields if self.precise_fields is None else self.precise_fields)

    def decrease(self, direction: Tensor) -> Tensor:
        """−J · direction."""
        return self.decreases([direction])[0]

    def gradient(self, residuals: Tensor) -> Tensor:
        """−Jᵀ · residuals, in the coefficients."""
        return self.gradients([residuals])[0]

    def decreases(self, directions: Sequence[Tensor]) -> Sequence[Tensor]:
        """This method and the next share the solves among several arguments."""
        loads = [self.operator.derivative(own, self.operands).to(self.fields.dtype) for own in directions]
        return self.response.observe(loads)

    def gradients(self, residuals: Sequence[Tensor]) -> list[Tensor]:
        adjoints = self.response.adjoint(residuals)
        return [self.operator.gradient(own.to(self.operands[0].dtype), self.operands) for own in adjoints]

    def to(self, dtype: torch.dtype, columns: Tensor | slice) -> "Solution":
        """Some of the fields, in the precision of the products."""
        dtype = dtype.to_complex() if self.fields.is_complex() else dtype
        if dtype == self.fields.dtype and isinstance(columns, slice):
            return self
        bulk = None if self.bulk is None else self.bulk.part(columns)
        fields = self.fields.to(dtype)[:, columns]
        if isinstance(self.observation, ListedObservation):
            return Solution(self.operator, fields, self.observation, bulk, original=self)
        return Solution(self.operator.to(dtype, columns), fields, self.observation, bulk)

    def of_drive(self, drive: Drive, sign: int = 1) -> "Solution":
        """For the predictions under another drive at the same rates; with the sign −1, as if K were conjugated."""
        if sign > 0:
            return replace(self, fields=self.operator.fields(drive))
        bulk = self.bulk and self.bulk.conjugate(self.observation)
        return replace(self, fields=self.operator.fields(drive.conjugate()).conj_physical(), bulk=bulk)

    def shaken(self, values: Tensor, weights: Tensor) -> "Solution":
        """With the bulk motion, if there is any, that fits these values best."""
        if self.bulk is None:
            return self
        motion = self.bulk.fitted_fields(values - self.predictions, weights)
        return replace(
            self, fields=self.fields + torch.nn.functional.pad(motion, (0, 0, 0, len(self.fields) - len(motion)))
        )
