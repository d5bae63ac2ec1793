"""The sparse operations of the layer, with their rules for autograd and for `torch.func`.

Each rule is written in terms of these same functions, which makes it differentiable in turn.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from lodlearn.linalg.factorization import Factor
from lodlearn.linalg.sparse import ConstantMatrix, SymmetricStructure, csr_product, csr_tensor


@dataclass
class Solver:
    """Factorises S, and keeps the factor until the entries change."""

    structure: SymmetricStructure
    factorize: Callable[[Tensor], Factor]
    known: tuple[Tensor, Factor] | None = None

    def factor(self, entries: Tensor) -> Factor:
        if self.known is not None:
            earlier, factor = self.known
            if (earlier.dtype, earlier.device) == (entries.dtype, entries.device) and torch.equal(earlier, entries):
                return factor
        self.known = entries.detach().clone(), self.factorize(entries)
        return self.known[1]


def full_precision(like: Tensor) -> torch.autocast:
    """Solves need more digits than autocast would leave them."""
    return torch.autocast(like.device.type, enabled=False)


def eliminate(entries: Tensor, load: Tensor, boundary: Tensor, structure: SymmetricStructure, factor: Factor) -> Tensor:
    """(nodes, q) fields in solver order from (free, q) loads and (Dirichlet, q) boundary data, without autograd."""
    return torch.cat([factor.solve(structure.corner_product(entries, boundary).neg_().add_(load)), boundary])


def constant_product(matrix: ConstantMatrix, dense: Tensor) -> Tensor:
    return _Constant.apply(dense, matrix.row_starts, matrix.columns, matrix.values, matrix.shape, False)


def _conjugate(tensor: Tensor) -> Tensor:
    """Autograd wants the conjugate of a holomorphic derivative. The sparse kernels would overlook a lazy `conj`."""
    return tensor.conj().resolve_conj()


class _Function(torch.autograd.Function):
    """Under `vmap`, the arguments at the places `columnwise` take the batch as further columns. Others need a loop."""

    columnwise: ClassVar[tuple[int, ...]] = ()

    @classmethod
    def vmap(cls, info: Any, axes: tuple[Any, ...], *arguments: Any) -> tuple[Tensor, int | None]:
        batched = {place: axis for place, axis in enumerate(axes) if isinstance(axis, int)}
        count, given = info.batch_size, list(arguments)
        if not batched.keys() <= set(cls.columnwise):
            slices = [
                [each.select(batched[place], index) if place in batched else each for place, each in enumerate(given)]
                for index in range(count)
            ]
            return torch.stack([cls.apply(*one) for one in slices]), 0
        for place in cls.columnwise:
            if (each := given[place]) is not None:
                each = each.movedim(batched[place], 1) if place in batched else each[:, None].expand(-1, count, -1)
                given[place] = each.flatten(1)
        return cls.apply(*given).unflatten(1, (count, -1)), 1


class Eliminate(_Function):
    """The fields for entries, loads and boundary data; None stands for zero boundary data."""

    columnwise = (1, 2)

    @staticmethod
    def forward(entries: Tensor, load: Tensor, boundary: Tensor | None, solver: Solver) -> Tensor:
        with full_precision(entries):
            factor = solver.factor(entries)
            if boundary is None:
                return nn.functional.pad(factor.solve(load), (0, 0, 0, solver.structure.size - len(load)))
            return eliminate(entries, load, boundary, solver.structure, factor)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        # The copy keeps this factor, whatever the layer factorises next.
        ctx.solver, ctx.num_free = copy(inputs[3]), len(inputs[1])
        ctx.save_for_backward(inputs[0], output)
        ctx.save_for_forward(inputs[0], output)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (entries, fields), free, structure = ctx.saved_tensors, ctx.num_free, ctx.solver.structure
        gradient = _conjugate(gradient)
        adjoint = Eliminate.apply(entries, gradient[:free], None, ctx.solver)
        in_entries = in_boundary = None
        if ctx.needs_input_grad[0]:
            in_entries = -_conjugate(_Sample.apply(adjoint, fields, structure))
        if ctx.needs_input_grad[2]:
            in_boundary = _conjugate(gradient[free:] - _Product.apply(entries, adjoint, structure)[free:])
        return in_entries, _conjugate(adjoint[:free]), in_boundary, None

    @staticmethod
    def jvp(ctx: Any, in_entries: Tensor, in_load: Tensor, in_boundary: Tensor | None, _: None) -> Tensor:
        entries, fields = ctx.saved_tensors
        load = in_load - _Product.apply(in_entries, fields, ctx.solver.structure)[: ctx.num_free]
        return Eliminate.apply(entries, load, in_boundary, ctx.solver)


class _Bilinear(_Function):
    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.structure = inputs[2]
        ctx.save_for_backward(*inputs[:2])
        ctx.save_for_forward(*inputs[:2])

    @classmethod
    def jvp(cls, ctx: Any, in_first: Tensor, in_second: Tensor, _: None) -> Tensor:
        first, second = ctx.saved_tensors
        return cls.apply(in_first, second, ctx.structure) + cls.apply(first, in_second, ctx.structure)


class _Product(_Bilinear):
    columnwise = (1,)

    @staticmethod
    def forward(entries: Tensor, dense: Tensor, structure: SymmetricStructure) -> Tensor:
        return structure.product(entries, dense)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        entries, dense = map(_conjugate, ctx.saved_tensors)
        return _Sample.apply(gradient, dense, ctx.structure), _Product.apply(entries, gradient, ctx.structure), None


class _Sample(_Bilinear):
    @staticmethod
    def forward(left: Tensor, right: Tensor, structure: SymmetricStructure) -> Tensor:
        return structure.sample(left, right)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        left, right = map(_conjugate, ctx.saved_tensors)
        return _Product.apply(gradient, right, ctx.structure), _Product.apply(gradient, left, ctx.structure), None


class _Constant(_Function):
    """The parts of the matrix are arguments, because `torch.func` has to unwrap them."""

    columnwise = (0,)

    @staticmethod
    def forward(
        dense: Tensor, starts: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int], transposed: bool
    ) -> Tensor:
        matrix = csr_tensor(starts, columns, values.to(dense.dtype), shape)
        with full_precision(dense):
            return matrix.t() @ dense if transposed else csr_product(matrix, dense)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.matrix, ctx.transposed = inputs[1:5], inputs[5]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return _Constant.apply(gradient, *ctx.matrix, not ctx.transposed), *[None] * 5

    @staticmethod
    def jvp(ctx: Any, in_dense: Tensor, *_: Any) -> Tensor:
        return _Constant.apply(in_dense, *ctx.matrix, ctx.transposed)


class RequireFinite(torch.autograd.Function):
    """Calls `refuse` with the row and the column of a NaN or an infinity. `vmap` allows no plain `if` on values."""

    @staticmethod
    def forward(values: Tensor, refuse: Callable[[int, int], None]) -> Tensor:
        # The sum is the quickest witness.
        if not values.sum().isfinite() and not values.isfinite().all():
            refuse(*(~values.isfinite()).nonzero()[0].tolist())
        return values.new_empty(0)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], values: Tensor, refuse: Any) -> tuple[Tensor, None]:
        return RequireFinite.apply(values.movedim(axes[0], 0).flatten(0, 1), refuse), None
