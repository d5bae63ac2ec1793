"""What is learned beside S from fields that change in time: a capacity, or a loss and a power of the frequency."""

import math
from dataclasses import dataclass

import torch
from scipy import sparse
from torch import Tensor, nn

from lodlearn.mesh.pattern import Pattern

# The standard deviations of a log capacity, of η and of p.
CAPACITY_WIDTH, _LOSS_WIDTH, _POWER_WIDTH = 3.0, 0.3, 0.5


@dataclass(frozen=True)
class Pencil:
    """The operator a S + b C at each of g rates, and its derivatives in the n weights beside those of S.

    Attributes:
        on_stiffness, on_mass: (g,) factors a and b.
        entries, sums: those of C on the pattern, and its row sums at the nodes that are solved for.
        stiffness_slopes: (g, n) derivatives of a, if the weights act there.
        capacity_slopes: otherwise the derivative of each diagonal entry of C in its weight, or in the only one.
    """

    on_stiffness: Tensor
    on_mass: Tensor
    entries: Tensor
    sums: Tensor
    stiffness_slopes: Tensor | None = None
    capacity_slopes: Tensor | None = None


class LearnedCapacity(nn.Module):
    """The diagonal matrix C = stretch · centre · exp(3θ), with one weight per node or one for all."""

    def __init__(self, pattern: Pattern, centre: Tensor, weights: Tensor, stretch: float = 1.0) -> None:
        super().__init__()
        self._pattern, self._centre, self.weights, self.stretch = pattern, centre, nn.Parameter(weights), stretch

    def diagonal(self) -> Tensor:
        return self.stretch * self._centre * (CAPACITY_WIDTH * self.weights.detach()).exp()

    def pencil(self, rates: Tensor) -> Pencil:
        diagonal = self.diagonal()
        entries = torch.cat([diagonal.new_zeros(self._pattern.num_edges), diagonal[: self._pattern.num_free]])
        return Pencil(torch.ones_like(rates), rates, entries, diagonal, capacity_slopes=CAPACITY_WIDTH * diagonal)


class LearnedWaves(nn.Module):
    """The loss η and the power p in (1 + iη)(ν / ν₀)^p S + s² `mass`; p stays 0 unless it is `dispersive`.

    η may turn negative, which is how the other sign of iωt shows.
    """

    def __init__(
        self, pattern: Pattern, mass: sparse.csr_array, reference_frequency: float, weights: Tensor, dispersive: bool
    ) -> None:
        super().__init__()
        self.reference_frequency, self.weights = reference_frequency, nn.Parameter(weights)
        self._entries = torch.from_numpy(pattern.entries_of(mass)).to(weights)
        self._sums = torch.from_numpy(mass.sum(axis=1)[pattern.solved_nodes]).to(weights)
        self.widths = weights.new_tensor([_LOSS_WIDTH, _POWER_WIDTH * dispersive])

    @staticmethod
    def weights_for(loss: float, power: float) -> Tensor:
        return torch.tensor([loss / _LOSS_WIDTH, power / _POWER_WIDTH], dtype=torch.float64)

    def loss_and_power(self) -> list[float]:
        return (self.widths * self.weights.detach()).tolist()

    def pencil(self, rates: Tensor) -> Pencil:
        (loss, power), oscillates = self.loss_and_power(), (rates != 0).to(self.widths)
        logarithms = torch.where(rates != 0, rates.abs() / (2 * math.pi * self.reference_frequency), 1).log()
        stiffening = (power * logarithms).exp()
        factors = stiffening * (1 + 1j * loss * oscillates)
        slopes = torch.stack([1j * stiffening * oscillates, factors * logarithms], dim=1) * self.widths
        return Pencil(factors, rates.square(), self._entries, self._sums, stiffness_slopes=slopes)


LearnedDynamics = LearnedCapacity | LearnedWaves
