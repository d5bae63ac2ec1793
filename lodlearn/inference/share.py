"""The part of the experiments that one process works on."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor


def _unchanged(tensor: Tensor) -> Tensor:
    return tensor


@dataclass(frozen=True)
class Share:
    """Process `index` of `count`, dealt every count-th experiment. `total` sums a tensor over them all, in place."""

    index: int = 0
    count: int = 1
    total: Callable[[Tensor], Tensor] = _unchanged

    @property
    def columns(self) -> slice:
        return slice(self.index, None, self.count)
