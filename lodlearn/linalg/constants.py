"""Modules with fixed tensors, such as the indices of a sparse matrix."""

from collections.abc import Callable
from typing import Any, Self

from torch import Tensor, nn


class WithConstants(nn.Module):
    """Constants follow the module to its device and dtype, but are no buffers.

    Code that uses `torch.func` wraps and batches all buffers, and the sparse kernels need theirs as they are.
    """

    _constants: tuple[str, ...] = ()

    def register_constant(self, name: str, tensor: Tensor) -> None:
        self._constants = (*self._constants, name)
        setattr(self, name, tensor)

    def _apply(self, fn: Callable[[Tensor], Tensor], *arguments: Any, **options: Any) -> Self:
        for name in self._constants:
            setattr(self, name, fn(getattr(self, name)))
        return super()._apply(fn, *arguments, **options)
