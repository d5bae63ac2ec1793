"""What drives the experiments: boundary data and loads, at a few rates."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor


@dataclass(frozen=True)
class Drive:
    """Amplitudes of e^{st} in solver order, one column for each of the b fields to solve for.

    Attributes:
        boundary, load: (Dirichlet nodes, b) values and (solved nodes, b) loads. They are complex if the rates are.
        rates: the distinct values of s: 0 for a steady field, iω for an oscillation. Every process has them all.
        groups: (b,) number of each column's rate.
        states: for films, the (solved nodes, b) fields that the capacity turns into a further load.
    """

    boundary: Tensor
    load: Tensor
    rates: Tensor
    groups: Tensor
    states: Tensor | None = None

    @property
    def is_steady(self) -> bool:
        return not self.rates.any()

    def part(self, columns: slice, device: torch.device) -> "Drive":
        own = {name: values[..., columns].contiguous().to(device) for name, values in self._by_column().items()}
        return replace(self, rates=self.rates.to(device), **own)

    def conjugate(self) -> "Drive":
        """The same drive with the other sign of i."""
        return replace(self, **{name: values.conj_physical() for name, values in self._by_column().items()})

    def _by_column(self) -> dict[str, Tensor]:
        return {name: values for name, values in vars(self).items() if name != "rates" and values is not None}
