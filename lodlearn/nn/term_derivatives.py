"""The derivatives of K(s) u in the weights of one learned part.

Adjoints and fields pair as the real part of Σ adjoint · field, without a conjugate. In this pairing K is its own
transpose, so one factorisation serves both directions.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from lodlearn.linalg.sparse import SymmetricStructure, rejoined, side_by_side
from lodlearn.nn.linearization import Linearization
from lodlearn.nn.parametrization import Learned
from lodlearn.nn.stiffness import SparseStiffness


class Derivative(ABC):
    """K u is linear in the part's coefficients, which `form` relates to its weights.

    An operand is what the coefficients act on. Its last axis is that of the b fields, and it is linear in these.

    Attributes:
        slopes: see `Parametrization.slopes`.
    """

    def __init__(self, part: Learned) -> None:
        self.form, self.size = part.parametrization, len(part.weights)
        self.slopes = self.form.slopes(part.weights)

    @abstractmethod
    def operand(self, fields: Tensor, groups: Tensor, states: Tensor | None) -> Tensor:
        """For (nodes, b) fields, with the `groups` and `states` of their drive."""

    @abstractmethod
    def product(self, change: Tensor, operand: Tensor) -> Tensor:
        """The (solved nodes, b) change of K u for this change of the coefficients."""

    @abstractmethod
    def gradient(self, adjoints: Tensor, operand: Tensor) -> Tensor:
        """The transpose of `product`: that of ⟨adjoints, K u⟩ in the coefficients."""

    @abstractmethod
    def by_column(self, adjoints: Tensor, operand: Tensor, chosen: Tensor) -> Tensor:
        """(chosen coefficients, b) values of `gradient` for each column alone."""


class InMatrix(Derivative):
    """In the coefficients of a matrix on the pattern, whose term has these (g,) `factors`, or 1."""

    def __init__(self, matrix: SparseStiffness, factors: Tensor | None) -> None:
        super().__init__(matrix)
        own = None if self.form.field is None else self.form.field.structure
        self._matrix, self._structure, self._factors = matrix, own or matrix.structure, factors

    def operand(self, fields: Tensor, groups: Tensor, states: Tensor | None) -> Tensor:
        return fields if self._factors is None else fields * self._factors[groups].to(fields)

    def product(self, change: Tensor, operand: Tensor) -> Tensor:
        return _solved_rows(self._matrix, self.form.to_entries(self._structure, change), operand, self._structure)

    def gradient(self, adjoints: Tensor, operand: Tensor) -> Tensor:
        return self.form.from_entries_gradient(
            self._structure, _sampled(self._matrix, adjoints, operand, self._structure)
        )

    def by_column(self, adjoints: Tensor, operand: Tensor, chosen: Tensor) -> Tensor:
        adjoints = torch.nn.functional.pad(adjoints, (0, 0, 0, len(operand) - len(adjoints)))
        if self.form.basis is not None:
            return (self.form.modes_of(adjoints) * self.form.modes_of(operand))[chosen].real
        first, second = self._structure.rows[chosen], self._structure.columns[chosen]
        is_edge = (first != second)[:, None].to(operand)
        if self.form.num_edges is None:
            return (adjoints[first] * operand[second]).addcmul_(adjoints[second] * is_edge, operand[first]).real
        left, right = (
            nodal.index_select(0, first).addcmul_(nodal.index_select(0, second), is_edge, value=-1)
            for nodal in (adjoints, operand)
        )
        return left.mul_(right).real


class InDiagonal(Derivative):
    """In the diagonal of a capacity, which stands in K times s and in the load times the states."""

    def __init__(self, part: Learned, rates: Tensor) -> None:
        super().__init__(part)
        self._rates = rates

    def operand(self, fields: Tensor, groups: Tensor, states: Tensor | None) -> Tensor:
        result = fields[: len(self.slopes)] * self._rates[groups].to(fields)
        return result if states is None else result.sub_(states)

    def product(self, change: Tensor, operand: Tensor) -> Tensor:
        return change[:, None] * operand

    def gradient(self, adjoints: Tensor, operand: Tensor) -> Tensor:
        return (side_by_side(adjoints.conj().resolve_conj()) * side_by_side(operand)).sum(dim=1)

    def by_column(self, adjoints: Tensor, operand: Tensor, chosen: Tensor) -> Tensor:
        return (adjoints[chosen] * operand[chosen]).real


class InCoefficient(Derivative):
    """In the n numbers that a term's factor depends on, given the (n, g) derivatives of that factor."""

    def __init__(self, part: Learned, matrix: SparseStiffness, entries: Tensor, factor_slopes: Tensor) -> None:
        super().__init__(part)
        self._matrix, self._entries, self._factor_slopes = matrix, entries, factor_slopes

    def operand(self, fields: Tensor, groups: Tensor, states: Tensor | None) -> Tensor:
        forces = _solved_rows(self._matrix, self._entries.to(fields.real), fields)
        return self._factor_slopes[:, None, groups].to(fields) * forces

    def product(self, change: Tensor, operand: Tensor) -> Tensor:
        return torch.tensordot(change.to(operand), operand, 1)

    def gradient(self, adjoints: Tensor, operand: Tensor) -> Tensor:
        return (operand.flatten(1) @ adjoints.flatten()).real

    def by_column(self, adjoints: Tensor, operand: Tensor, chosen: Tensor) -> Tensor:
        return (adjoints * operand[chosen]).real.sum(dim=1)


class ByAutograd(Derivative):
    """In the coefficients of a part on which both the matrix and the factors of a term may depend.

    Args:
        entries: those of the term on the pattern of `matrix`, as a function of the coefficients.
        factors, factor_slopes: its (g,) factors, and their (coefficients, g) derivatives.
    """

    def __init__(
        self, part: Learned, matrix: SparseStiffness, entries: Linearization, factors: Tensor, factor_slopes: Tensor
    ) -> None:
        super().__init__(part)
        self._matrix, self._entries = matrix, entries
        self._in_factors = factor_slopes.abs().sum(dim=1).nonzero()[:, 0]
        self._factors = torch.cat([factors[None], factor_slopes[self._in_factors]])

    def operand(self, fields: Tensor, groups: Tensor, states: Tensor | None) -> Tensor:
        """The fields times the factors, followed by the fields times each derivative of the factors that is not 0."""
        return self._factors[:, None, groups].to(fields) * fields

    def product(self, change: Tensor, operand: Tensor) -> Tensor:
        result = _solved_rows(self._matrix, self._entries.product(change).to(change), operand[0])
        if len(self._in_factors):
            fields = torch.tensordot(change[self._in_factors].to(operand), operand[1:], 1)
            result = result + _solved_rows(self._matrix, self._entries.value.to(change), fields)
        return result

    def gradient(self, adjoints: Tensor, operand: Tensor) -> Tensor:
        sampled = torch.stack([_sampled(self._matrix, adjoints, fields) for fields in operand])
        of_matrix = self._entries.transposed_product(sampled[0]).to(sampled)
        return of_matrix.index_add(0, self._in_factors, sampled[1:] @ self._entries.value.to(sampled))

    def by_column(self, adjoints: Tensor, operand: Tensor, chosen: Tensor) -> Tensor:
        # Autograd gives one row or one column at a time, so the loop goes over the fewer of the two.
        if len(chosen) > adjoints.shape[1]:
            columns = zip(adjoints.split(1, dim=-1), operand.split(1, dim=-1), strict=True)
            return torch.stack([self.gradient(*column) for column in columns], dim=1)[chosen]
        changes = torch.nn.functional.one_hot(chosen, self.size).to(operand.real)
        return torch.stack([(adjoints * self.product(change, operand)).real.sum(dim=0) for change in changes])


def _sampled(
    matrix: SparseStiffness, adjoints: Tensor, fields: Tensor, structure: SymmetricStructure | None = None
) -> Tensor:
    """The transpose of `_solved_rows` in the entries."""
    if matrix.grid.floating:
        adjoints = adjoints[:-1] - adjoints[-1]
    return (structure or matrix.structure).sample(side_by_side(adjoints.conj().resolve_conj()), side_by_side(fields))


def _solved_rows(
    matrix: SparseStiffness, entries: Tensor, fields: Tensor, structure: SymmetricStructure | None = None
) -> Tensor:
    """Those of the matrix with these entries, on its own structure or a sparser one, times the fields."""
    result = rejoined(
        (structure or matrix.structure).product(entries, side_by_side(fields), matrix.pattern.num_free), fields
    )
    # The columns of a floating sample's matrix sum to zero, which gives the row of the node that holds it.
    return torch.cat([result, -result.sum(dim=0, keepdim=True)]) if matrix.grid.floating else result
