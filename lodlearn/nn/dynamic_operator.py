"""The complex symmetric operator a S + b C at each rate of a drive, with its derivatives in the parameters.

The pairing of adjoints and fields is the real part of Σ adjoint · field, without a conjugate. In it K is its own
transpose, so one factorisation per rate serves both directions.
"""

from copy import copy
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lodlearn.linalg.dense import FactorizationError
from lodlearn.linalg.factorization import Factor
from lodlearn.linalg.sparse import side_by_side
from lodlearn.mesh.q1 import mean_weights
from lodlearn.nn.derivatives import eliminate
from lodlearn.nn.drive import Drive, DynamicDrive
from lodlearn.nn.dynamics import LearnedDynamics
from lodlearn.nn.stiffness import SparseStiffness

# Past this many unknowns, a factorisation costs more than the solves that refine one in single precision.
_QUICK_SIZE = 5000


@dataclass(frozen=True)
class _FloatingFactor:
    """The inverse on all nodes, from a factor that holds the last node at 0.

    A changing field adds the multiple of `lifted`, the field that is 1 there, which takes up the total load.
    A steady one has no `lifted`; it loses its load's excess, and its own mean.
    """

    held: Factor
    lifted: Tensor | None
    weights: Tensor

    def solve(self, right_sides: Tensor) -> Tensor:
        weights = self.weights.to(right_sides)
        if self.lifted is not None:
            return self._held(right_sides) + self.lifted.to(right_sides) * (weights.T @ right_sides)
        fields = self._held(right_sides - weights * right_sides.sum(dim=0))
        return fields - weights.T @ fields

    def to(self, dtype: torch.dtype) -> "_FloatingFactor":
        return replace(self, held=self.held.to(dtype))

    def _held(self, right_sides: Tensor) -> Tensor:
        return torch.nn.functional.pad(self.held.solve(right_sides[:-1]), (0, 0, 0, 1))


@dataclass(frozen=True)
class GroupedFactor:
    """Solves each column with the factor of its group."""

    factors: tuple[Factor, ...]
    groups: Tensor

    def solve(self, right_sides: Tensor) -> Tensor:
        result = torch.empty_like(right_sides)
        for group, factor in enumerate(self.factors):
            if len(columns := (self.groups == group).nonzero()[:, 0]):
                result.index_copy_(1, columns, factor.solve(right_sides.index_select(1, columns)))
        return result

    def to(self, dtype: torch.dtype) -> "GroupedFactor":
        return replace(self, factors=tuple(factor.to(dtype) for factor in self.factors))


class DynamicOperator:
    """Like `SteadyOperator`, for the weights of `stiffness` followed by those of `dynamics`. Fields are complex."""

    @torch.no_grad()
    def __init__(
        self, stiffness: SparseStiffness, dynamics: LearnedDynamics, drive: DynamicDrive, definite: bool = False
    ) -> None:
        self._structure, self._form, pattern = stiffness.structure, stiffness.parametrization, stiffness.pattern
        self._num_free, self._floating, self._split = pattern.num_free, stiffness.grid.floating, len(stiffness.weights)
        self.parameters, self.entries = torch.cat([stiffness.weights, dynamics.weights]), stiffness()
        self.slopes, self.pencil, self.states = (
            self._form.slopes(stiffness.weights),
            dynamics.pencil(drive.rates),
            drive.states,
        )
        if definite and not self._form.logarithmic.all():
            stiffness.factorize(self.entries, definite=True)
        if not (self.pencil.sums > 0).all():
            raise FactorizationError("The capacity is not positive.")
        factors = []
        for group, on_mass in enumerate(self.pencil.on_mass):
            entries = self._entries(group)
            factor = stiffness.factorize(entries, quick=pattern.num_free > _QUICK_SIZE)
            if self._floating and on_mass == 0:
                factor = _FloatingFactor(factor, None, torch.tensor(mean_weights(pattern.grid)[pattern.nodes, None]))
            elif self._floating:
                lifted = eliminate(entries, entries.new_zeros(1, 1), entries.new_ones(1, 1), self._structure, factor)
                factor = _FloatingFactor(factor, lifted, lifted / (on_mass * (self.pencil.sums * lifted[:, 0]).sum()))
            factors.append(factor)
        self.factor = GroupedFactor(tuple(factors), drive.groups)

    def to(self, dtype: torch.dtype, columns: Tensor | slice) -> "DynamicOperator":
        """The operator of some columns, with solves in another precision."""
        other = copy(self)
        other.factor = replace(self.factor.to(dtype), groups=self.factor.groups[columns])
        other.states = None if self.states is None else self.states[:, columns].to(dtype)
        return other

    def fields(self, drive: Drive) -> Tensor:
        assert isinstance(drive, DynamicDrive)
        load = drive.load.clone() if drive.states is None else drive.load + self.pencil.sums[:, None] * drive.states
        if self._floating:
            return self.factor.solve(load)
        for group in drive.groups.unique().tolist():
            own = drive.groups == group
            load[:, own] -= self._structure.corner_product(self._entries(group), drive.boundary[:, own])
        return torch.cat([self.factor.solve(load), drive.boundary])

    def on_stiffness(self, fields: Tensor) -> Tensor:
        """What S acts on in K · fields."""
        return fields * self.pencil.on_stiffness[self.factor.groups].to(fields)

    def on_capacity(self, fields: Tensor) -> Tensor:
        """What C acts on, its load included."""
        rates = fields[: len(self.pencil.sums)] * self.pencil.on_mass[self.factor.groups].to(fields)
        return rates if self.states is None else rates - self.states

    def derivative(self, direction: Tensor, fields: Tensor) -> Tensor:
        """(∂K/∂θ · direction) fields, on the nodes that are solved for."""
        pencil, own = self.pencil, direction[self._split :]
        coefficients = (self.slopes * self._form.spread(direction[: self._split])).to(fields.real)
        result = self._product(self._form.to_entries(self._structure, coefficients), self.on_stiffness(fields))
        if pencil.capacity_slopes is not None:
            return result.addcmul_((pencil.capacity_slopes * own).to(fields)[:, None], self.on_capacity(fields))
        assert pencil.stiffness_slopes is not None
        factors = (pencil.stiffness_slopes * own).sum(dim=1)[self.factor.groups]
        return result.addcmul_(self._product(self.entries, fields), factors.to(fields))

    def gradient(self, adjoints: Tensor, fields: Tensor) -> Tensor:
        """The gradient of ⟨adjoints, K fields⟩ in the coefficients of S, followed by that in the other weights."""
        pencil, on_free = self.pencil, adjoints[:-1] - adjoints[-1] if self._floating else adjoints
        sampled = self._structure.sample(side_by_side(on_free.conj_physical()), side_by_side(self.on_stiffness(fields)))
        if pencil.capacity_slopes is not None:
            own = pencil.capacity_slopes * (adjoints * self.on_capacity(fields)).real.sum(dim=1)
            own = own.sum_to_size(len(self.parameters) - self._split)
        else:
            assert pencil.stiffness_slopes is not None
            energies = (adjoints * self._product(self.entries, fields)).sum(dim=0)
            own = (energies[:, None] * pencil.stiffness_slopes[self.factor.groups]).real.sum(dim=0)
        return torch.cat([self._form.from_entries_gradient(self._structure, sampled), own])

    def to_parameters(self, gradient: Tensor) -> Tensor:
        count = len(self.slopes)
        return torch.cat([self._form.gather(self.slopes * gradient[:count]), gradient[count:]])

    def _entries(self, group: int) -> Tensor:
        return self.pencil.on_stiffness[group] * self.entries + self.pencil.on_mass[group] * self.pencil.entries

    def _product(self, entries: Tensor, fields: Tensor) -> Tensor:
        parts = self._structure.product(entries.to(fields.real), side_by_side(fields), self._num_free)
        result = torch.view_as_complex(parts.unflatten(1, (fields.shape[1], 2)))
        # The columns of a floating sample's matrix sum to zero.
        return torch.cat([result, -result.sum(dim=0, keepdim=True)]) if self._floating else result
