"""The measured loads at the ports, as the tensors that a fit works on."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor


@dataclass(frozen=True)
class PortLoads:
    """One column for each of the drive's, in the units of its loads. Complex loads are two rows, like other values.

    Attributes:
        values, measured: (rows, b) loads, zero where the mask `measured` is false.
        sizes: what relative noise refers to: their moduli, or a film's root mean square over time.
        given: the part of sources, fluxes and currents that falls on the nodes of each port.
        variances: the stated ones, or None.
        states: for films, the `Drive.states` of the Dirichlet nodes.
        total_columns: b for all processes together.
    """

    values: Tensor
    measured: Tensor
    sizes: Tensor
    given: Tensor
    variances: Tensor | None
    states: Tensor | None
    total_columns: int

    def in_units(self, field: float, stiffness: float) -> "PortLoads":
        unit = field * stiffness
        return replace(
            self,
            values=self.values / unit,
            sizes=self.sizes / unit,
            given=self.given / unit,
            variances=None if self.variances is None else self.variances / unit**2,
            states=None if self.states is None else self.states / field,
        )

    def part(self, columns: slice, device: torch.device) -> "PortLoads":
        tensors = {name: values for name, values in vars(self).items() if isinstance(values, Tensor)}
        return replace(self, **{name: own[:, columns].contiguous().to(device) for name, own in tensors.items()})  # type: ignore[arg-type]


def as_rows(loads: Tensor) -> Tensor:
    """The real parts of complex (p, b) loads above the imaginary ones. Real ones stay as they are."""
    return torch.cat([loads.real, loads.imag]) if loads.is_complex() else loads
