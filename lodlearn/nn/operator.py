"""The operator K(s, θ) that turns a drive into fields, with its derivatives in the parameters."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lodlearn.linalg.factorization import Factor, ProjectedFactor
from lodlearn.nn.autograd_rules import eliminate
from lodlearn.nn.drive import Drive
from lodlearn.nn.terms import Equation, entries_at, row_sums_at


class Operator:
    """An equation at the weights that it has now, factorised at each rate of a drive. Fields are (nodes, b).

    Args:
        definite: refuse a real K that is not positive definite.
        single_precision: see `quick` in `factorize`.

    Attributes:
        parameters, entries: θ, and the entries of S.
        derivatives: one for each of the equation's learned parts.
        factor: solves each column at its rate, on the solved nodes.
    """

    @torch.no_grad()
    def __init__(self, equation: Equation, drive: Drive, definite: bool = False, single_precision: bool = False):
        self._stiffness, self.states = equation.stiffness, drive.states
        self._summands = [term.summand(equation.stiffness, drive.rates) for term in equation.terms]
        self.parameters, self.entries = torch.cat(equation.parameters()), self._summands[0].entries
        self.derivatives = [derivative for summand in self._summands for derivative in summand.derivatives]
        factors = (self._factorize(group, definite, single_precision) for group in range(len(drive.rates)))
        self.factor = GroupedFactor(tuple(factors), drive.groups)

    def to(self, dtype: torch.dtype, columns: Tensor | slice) -> "Operator":
        """The operator of some columns, with solves in another precision."""
        other = copy(self)
        other.factor = replace(self.factor.to(dtype), groups=self.factor.groups[columns])
        other.states = None if self.states is None else self.states[:, columns].to(dtype)
        return other

    def fields(self, drive: Drive) -> Tensor:
        load, corner_product = drive.load.clone(), self._stiffness.structure.corner_product
        for summand in self._summands:
            if summand.stores and summand.sums is not None and drive.states is not None:
                load += summand.sums[:, None] * drive.states
        if self._stiffness.grid.floating:
            return self.factor.solve(load)
        for group, columns in self.factor.columns():
            load[:, columns] -= corner_product(entries_at(self._summands, group), drive.boundary[:, columns])
        return torch.cat([self.factor.solve(load), drive.boundary])

    def lifted(self, boundary: Tensor) -> list[Tensor]:
        """At each rate, the fields on the solved nodes for these boundary data and no load."""
        corner_product = self._stiffness.structure.corner_product
        return [
            factor.solve(-corner_product(entries_at(self._summands, group), boundary))
            for group, factor in enumerate(self.factor.factors)
        ]

    def operands(self, fields: Tensor) -> list[Tensor]:
        """What each derivative acts on, for the fields of the drive."""
        return [derivative.operand(fields, self.factor.groups, self.states) for derivative in self.derivatives]

    def derivative(self, direction: Tensor, operands: list[Tensor]) -> Tensor:
        """(∂K/∂θ · direction) fields, on the solved nodes."""
        parts = direction.split([derivative.size for derivative in self.derivatives])
        first, *others = (
            derivative.product((derivative.slopes * derivative.form.spread(part)).to(operand.real), operand)
            for derivative, part, operand in zip(self.derivatives, parts, operands, strict=True)
        )
        return sum(others, first)

    def gradient(self, adjoints: Tensor, operands: list[Tensor]) -> Tensor:
        """The gradient of ⟨adjoints, K fields⟩ in the coefficients of all parts, for (solved nodes, b) adjoints."""
        pairs = zip(self.derivatives, operands, strict=True)
        return torch.cat([derivative.gradient(adjoints, operand) for derivative, operand in pairs])

    def to_parameters(self, gradient: Tensor) -> Tensor:
        """From a gradient in the coefficients to that in θ."""
        pairs = zip(self.derivatives, gradient.split([len(each.slopes) for each in self.derivatives]), strict=True)
        return torch.cat([derivative.form.gather(derivative.slopes * part) for derivative, part in pairs])

    def _factorize(self, group: int, definite: bool, single_precision: bool) -> Factor:
        stiffness, entries = self._stiffness, entries_at(self._summands, group)
        held, pattern = stiffness.factorize(entries, definite, single_precision), stiffness.pattern
        if not stiffness.grid.floating:
            return held
        sums = row_sums_at(self._summands, group)
        if sums is None or not sums.any():
            null = (pattern.space.null_space, pattern.space.null_weights)
            basis, weights = (torch.tensor(each[pattern.nodes], device=entries.device) for each in null)
            return ProjectedFactor(_FloatingFactor(held), basis, weights)
        lifted = eliminate(entries, entries.new_zeros(1, 1), entries.new_ones(1, 1), stiffness.structure, held)
        return _FloatingFactor(held, lifted, lifted / (sums * lifted[:, 0]).sum())


@dataclass(frozen=True)
class GroupedFactor:
    """Solves each column with the factor of its group."""

    factors: tuple[Factor, ...]
    groups: Tensor

    def columns(self) -> list[tuple[int, Tensor | slice]]:
        """Each group that has any columns, with these."""
        if len(self.factors) == 1:
            return [(0, slice(None))]
        return [(group, (self.groups == group).nonzero()[:, 0]) for group in self.groups.unique().tolist()]

    def solve(self, right_sides: Tensor) -> Tensor:
        if len(self.factors) == 1:
            return self.factors[0].solve(right_sides)
        result = torch.empty_like(right_sides)
        for group, columns in self.columns():
            assert isinstance(columns, Tensor)
            result.index_copy_(1, columns, self.factors[group].solve(right_sides.index_select(1, columns)))
        return result

    def solve_each(self, sides: Sequence[Tensor]) -> Sequence[Tensor]:
        """Several right sides in one pass through the factors."""
        if len(sides) == 1:
            return [self.solve(sides[0])]
        wide = replace(self, groups=self.groups.repeat(len(sides)))
        return wide.solve(torch.cat(list(sides), dim=1)).tensor_split(len(sides), dim=1)

    def to(self, dtype: torch.dtype) -> "GroupedFactor":
        return replace(self, factors=tuple(factor.to(dtype) for factor in self.factors))


@dataclass(frozen=True)
class _FloatingFactor:
    """The inverse on all nodes of a floating sample, from a factor that holds the last one at 0.

    If K is regular, `lifted` is the field that is 1 at the held node, and `weights` give the multiple of it that a load
    calls for.
    """

    held: Factor
    lifted: Tensor | None = None
    weights: Tensor | None = None

    def solve(self, right_sides: Tensor) -> Tensor:
        fields = torch.nn.functional.pad(self.held.solve(right_sides[:-1]), (0, 0, 0, 1))
        if self.lifted is None or self.weights is None:
            return fields
        return fields.addmm_(self.lifted.to(fields), self.weights.to(fields).T @ right_sides)

    def to(self, dtype: torch.dtype) -> "_FloatingFactor":
        return replace(self, held=self.held.to(dtype))
