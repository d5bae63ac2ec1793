"""What drives an experiment: boundary data and a load."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Drive:
    """(Dirichlet nodes, b) values and (free nodes, b) loads in solver order, one column per field to solve for."""

    boundary: Tensor
    load: Tensor

    def part(self, columns: slice, device: torch.device) -> "Drive":
        return Drive(*(values[:, columns].contiguous().to(device) for values in (self.boundary, self.load)))
