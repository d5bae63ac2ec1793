"""Sharing experiments among the processes of a distributed run."""

from dataclasses import dataclass

import torch.distributed
from torch import Tensor


@dataclass(frozen=True)
class Ranks:
    """This process among `count` of them. Experiments are dealt out in turn."""

    index: int = 0
    count: int = 1

    @property
    def share(self) -> slice:
        return slice(self.index, None, self.count)

    def total(self, tensor: Tensor) -> Tensor:
        """The sum of `tensor` over all processes, computed in place."""
        if self.count > 1:
            torch.distributed.all_reduce(tensor)
        return tensor
