"""What drives an experiment: boundary data and a load."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor


@dataclass(frozen=True)
class Drive:
    """(Dirichlet nodes, b) values and (free nodes, b) loads in solver order, one column per field to solve for."""

    boundary: Tensor
    load: Tensor

    def part(self, columns: slice, device: torch.device) -> "Drive":
        return Drive(*(values[:, columns].contiguous().to(device) for values in (self.boundary, self.load)))


@dataclass(frozen=True)
class DynamicDrive(Drive):
    """Complex amplitudes of e^{st}. In a floating sample, the load covers all nodes.

    Attributes:
        rates: the distinct values of s, such as iω. Every process has them all.
        groups: (b,) number of each column's rate.
        states: for the Laplace transform of films, u(0) − e^{−sT} u(T), which C turns into a further load.
    """

    rates: Tensor
    groups: Tensor
    states: Tensor | None = None

    def part(self, columns: slice, device: torch.device) -> "DynamicDrive":
        own = {name: values[..., columns].contiguous().to(device) for name, values in self._by_column().items()}
        return replace(self, rates=self.rates.to(device), **own)

    def conjugate(self) -> "DynamicDrive":
        """The same drive with the other sign of i."""
        return replace(self, **{name: values.conj_physical() for name, values in self._by_column().items()})

    def _by_column(self) -> dict[str, Tensor]:
        return {name: values for name, values in vars(self).items() if name != "rates" and values is not None}
