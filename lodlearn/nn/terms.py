"""The terms of K(s) = Σ aₖ(s, θ) Mₖ(θ), the matrix that the amplitudes of e^{st} obey.

A steady field has S alone, diffusion has S + s C, and waves have (1 + iη)(ν / ν₀)^p S + s² ρM. A loss through the
boundary adds h B.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from scipy import sparse
from torch import Tensor

from lodlearn.linalg.dense import FactorizationError
from lodlearn.mesh.pattern import Pattern
from lodlearn.nn.parametrization import Learned, Parametrization
from lodlearn.nn.stiffness import SparseStiffness
from lodlearn.nn.term import Term, diagonal_entries
from lodlearn.nn.term_derivatives import Derivative, InCoefficient, InDiagonal, InMatrix

# The standard deviations of the loss η and of the power p.
_LOSS_WIDTH, _POWER_WIDTH = 0.3, 0.5


@dataclass(frozen=True)
class Summand:
    """A term at fixed weights and g rates.

    Attributes:
        entries: those of its matrix, on the pattern.
        coefficients: (g,) factors on that matrix; None for 1.
        sums: its row sums at the solved nodes, which set the level of a floating sample; None if they are 0 there.
        derivatives: one for each part of the term that is learned.
        stores: see `FittedTerm.stores`.
    """

    entries: Tensor
    coefficients: Tensor | None = None
    sums: Tensor | None = None
    derivatives: tuple[Derivative, ...] = ()
    stores: bool = False

    def at(self, group: int, values: Tensor) -> Tensor:
        return values if self.coefficients is None else self.coefficients[group] * values


def entries_at(summands: Sequence[Summand], group: int) -> Tensor:
    """Those of K at the rate with this number."""
    first, *others = (summand.at(group, summand.entries) for summand in summands)
    return sum(others, first)


def row_sums_at(summands: Sequence[Summand], group: int) -> Tensor | None:
    """Those of a floating sample's K at the rate with this number; None if no term has any."""
    parts = [summand.at(group, summand.sums) for summand in summands if summand.sums is not None]
    return sum(parts[1:], parts[0]) if parts else None


def modulus_factor(rates: Tensor, loss: Any, power: Any = 0.0, reference_frequency: float = 1.0) -> Tensor:
    """(1 + iη)(ν / ν₀)^p at the rates s = 2πiν. A steady field has the factor 1."""
    return (power * _log_frequencies(rates, reference_frequency)).exp() * (1 + 1j * loss * (rates != 0).to(rates))


def modulus_slopes(rates: Tensor, loss: Any, power: Any, reference_frequency: float) -> Tensor:
    """The (2, g) derivatives of `modulus_factor` in η and in p."""
    in_loss = 1j * (rates != 0) * modulus_factor(rates, 0.0, power, reference_frequency)
    in_power = _log_frequencies(rates, reference_frequency) * modulus_factor(rates, loss, power, reference_frequency)
    return torch.stack([in_loss, in_power])


def _log_frequencies(rates: Tensor, reference_frequency: float) -> Tensor:
    return torch.where(rates != 0, rates.abs() / (2 * math.pi * reference_frequency), 1).log()


class FittedTerm(Term, ABC):
    """A term with its derivatives. The built-in ones have them in closed form; `AutogradTerm` serves all others.

    Attributes:
        stores: whether the matrix is a capacity, which turns the `states` of a drive into a load.
    """

    stores = False

    @abstractmethod
    def learned(self) -> list[Learned]:
        """The parts of the term that have weights, in the order of `Summand.derivatives`."""

    @abstractmethod
    def summand(self, stiffness: SparseStiffness, rates: Tensor) -> Summand:
        """The term with the weights that it has now, on the pattern of `stiffness`."""

    def boundary_sums(self, stiffness: SparseStiffness, entries: Tensor) -> Tensor:
        """The row sums of its matrix at the Dirichlet nodes. Per volume, they are those of the nearest free node."""
        structure, count = stiffness.structure, stiffness.pattern.num_edges
        sums = entries.new_zeros(structure.size).index_add(0, structure.rows, entries)
        sums = sums.index_add(0, structure.columns[:count], entries[:count])
        nearest, ratios = (torch.from_numpy(each).to(entries.device) for each in stiffness.pattern.stand_ins)
        return ratios * sums[nearest]


class Modulus(Learned):
    """The loss η and the power p of waves. p is learned only if they are `dispersive`.

    Their prior is centred on 0, or on the given values if these are `known` from an earlier model. η may turn
    negative, which is how the other sign of iωt shows.
    """

    # A longer step in the loss can leave the basin of a wave's wavelength.
    has_units, longest_step = False, 0.5

    def __init__(self, loss: float, power: float, reference_frequency: float, dispersive: bool, known: bool) -> None:
        values, widths = torch.tensor([[loss, power], [_LOSS_WIDTH, _POWER_WIDTH]], dtype=torch.float64)
        scale = widths * widths.new_tensor([1, dispersive])
        form = Parametrization(values * known, scale, torch.zeros(2, dtype=torch.bool))
        super().__init__(form, (values - form.centre) / widths)
        self.reference_frequency = reference_frequency


class Stiffness(FittedTerm):
    """S, or for waves S times their complex modulus."""

    def __init__(self, stiffness: SparseStiffness, modulus: Modulus | None = None) -> None:
        super().__init__()
        self.stiffness, self.modulus = stiffness, modulus

    def matrix(self, stiffness: SparseStiffness) -> Tensor:
        return self.stiffness()

    def coefficient(self, s: Tensor) -> Tensor:
        if self.modulus is None:
            return torch.ones_like(s)
        loss, power = self.modulus.coefficients()
        return modulus_factor(s, loss, power, self.modulus.reference_frequency)

    def learned(self) -> list[Learned]:
        return [self.stiffness] if self.modulus is None else [self.stiffness, self.modulus]

    def boundary_sums(self, stiffness: SparseStiffness, entries: Tensor) -> Tensor:
        # Without the edge form, the row sums of the free nodes are noise and no reaction.
        form = stiffness.parametrization
        if form.num_edges is None or len(form.centre) == form.num_edges:
            return entries.new_zeros(len(stiffness.pattern.boundary_nodes))
        return super().boundary_sums(stiffness, entries)

    def summand(self, stiffness: SparseStiffness, rates: Tensor) -> Summand:
        entries = self.matrix(stiffness)
        if self.modulus is None:
            return Summand(entries, derivatives=(InMatrix(stiffness, None),))
        (loss, power), factors = self.modulus.coefficients(), self.coefficient(rates)
        slopes = modulus_slopes(rates, loss, power, self.modulus.reference_frequency)
        derivatives = InMatrix(stiffness, factors), InCoefficient(self.modulus, stiffness, entries, slopes)
        return Summand(entries, factors, derivatives=derivatives)


class Capacity(Learned, FittedTerm):
    """s C. The coefficients of its weights are the diagonal of C at the solved nodes."""

    stores = True

    def __init__(self, parametrization: Parametrization) -> None:
        super().__init__(parametrization, parametrization.zero_weights())

    def matrix(self, stiffness: SparseStiffness) -> Tensor:
        return diagonal_entries(stiffness.pattern, self.coefficients())

    def coefficient(self, s: Tensor) -> Tensor:
        return s

    def learned(self) -> list[Learned]:
        return [self]

    def summand(self, stiffness: SparseStiffness, rates: Tensor) -> Summand:
        if not ((diagonal := self.coefficients()) > 0).all():
            raise FactorizationError("The capacity is not positive.")
        derivatives = (InDiagonal(self, rates),)
        return Summand(self.matrix(stiffness), self.coefficient(rates), diagonal, derivatives, self.stores)


class Inertia(FittedTerm):
    """s² ρM, for a known m × m matrix ρM."""

    def __init__(self, pattern: Pattern, mass: sparse.csr_array) -> None:
        super().__init__()
        self._entries = torch.from_numpy(pattern.entries_of(mass))
        self._sums, self._boundary_sums = (
            torch.from_numpy(mass.sum(axis=1)[nodes]) for nodes in (pattern.solved_nodes, pattern.boundary_nodes)
        )

    def matrix(self, stiffness: SparseStiffness) -> Tensor:
        return self._entries.to(stiffness.weights.device)

    def coefficient(self, s: Tensor) -> Tensor:
        return s.square()

    def learned(self) -> list[Learned]:
        return []

    def summand(self, stiffness: SparseStiffness, rates: Tensor) -> Summand:
        return Summand(self.matrix(stiffness), self.coefficient(rates), self._sums.to(rates.device))

    def boundary_sums(self, stiffness: SparseStiffness, entries: Tensor) -> Tensor:
        return self._boundary_sums.to(entries)


class BoundaryLoss(Learned, FittedTerm):
    """h B, for the diagonal matrix B of each node's area on the boundary that is not Dirichlet.

    Its one weight scales h from `first`, and `width` is the standard deviation of the logarithm of h.
    """

    def __init__(self, pattern: Pattern, first: float, width: float) -> None:
        centre, areas = torch.tensor([first], dtype=torch.float64), torch.from_numpy(pattern.space.exposed_areas)
        form = Parametrization(centre, torch.full_like(centre, width), centre > 0)
        super().__init__(form, form.zero_weights())
        self._entries = diagonal_entries(pattern, areas[pattern.free_nodes])
        self._boundary_areas = areas[pattern.boundary_nodes]

    def matrix(self, stiffness: SparseStiffness) -> Tensor:
        return self.coefficients() * self._entries.to(self.weights)

    def learned(self) -> list[Learned]:
        return [self]

    def summand(self, stiffness: SparseStiffness, rates: Tensor) -> Summand:
        derivative = InCoefficient(self, stiffness, self._entries.to(self.weights), torch.ones_like(rates)[None])
        return Summand(self.matrix(stiffness), derivatives=(derivative,))

    def boundary_sums(self, stiffness: SparseStiffness, entries: Tensor) -> Tensor:
        return self.coefficients() * self._boundary_areas.to(entries)


class Equation:
    """The terms of K(s). The first is that of S, whose pattern they all share.

    Attributes:
        learned: the parts that have weights, S first. Their weights, one after another, are the parameters θ.
    """

    def __init__(self, first: Stiffness, *others: FittedTerm) -> None:
        self.stiffness, self.terms = first.stiffness, (first, *others)
        self.learned = [part.to(self.stiffness.weights.device) for term in self.terms for part in term.learned()]

    def parameters(self) -> list[Tensor]:
        return [part.weights for part in self.learned]

    def split(self, vectors: Tensor) -> tuple[Tensor, ...]:
        """Values per parameter along the last axis, divided among the learned parts."""
        return vectors.split([len(part.weights) for part in self.learned], dim=-1)
