"""The differentiable solve: from boundary data and sources to coarse fields."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from lodlearn.errors import InputError
from lodlearn.linalg.factorization import Factor
from lodlearn.linalg.sparse import ConstantMatrix, SymmetricStructure
from lodlearn.mesh.q1 import mass_matrix
from lodlearn.nn.stiffness import SparseStiffness


class DirichletElimination(nn.Module):
    """Solves S₀₀ u₀ = (M f)₀ − S₀_D u_D for the free nodes, and returns whole fields.

    Differentiable to any order in the entries of S, the boundary data and the source. The factorisation
    is kept until the entries change, so it serves the backward pass and later calls too.

    >>> from lodlearn import Grid
    >>> layer = DirichletElimination(SparseStiffness(Grid([2])))
    >>> layer(torch.tensor([0.0, 0.0, 1.0]), source=8.0).tolist()
    [0.0, 1.5, 1.0]
    """

    boundary_nodes: Tensor
    sample_nodes: Tensor
    grid_order: Tensor

    def __init__(self, stiffness: SparseStiffness) -> None:
        super().__init__()
        self.stiffness = stiffness
        pattern, grid = stiffness.pattern, stiffness.grid
        self.mass = ConstantMatrix(mass_matrix(grid)[pattern.free_nodes][:, pattern.nodes])
        grid_order = np.full(grid.num_nodes, len(pattern.nodes))
        grid_order[pattern.nodes] = np.arange(len(pattern.nodes))
        for name, nodes in (
            ("boundary_nodes", pattern.boundary_nodes),
            ("sample_nodes", pattern.nodes),
            ("grid_order", grid_order),
        ):
            self.register_buffer(name, torch.tensor(nodes), persistent=False)
        self.to(stiffness.weights.device)
        self._factorized: tuple[Tensor, Factor] | None = None

    def forward(self, boundary: Tensor, source: Tensor | float | None = None) -> Tensor:
        """Fields of shape (…, N₁, …, N_d), in the module's dtype. Nodes outside the sample hold 0.

        Args:
            boundary: (…, N₁, …, N_d); only its values on the Dirichlet nodes are read.
            source: a number or nodal values that broadcast against `boundary`.
        """
        entries, shape = self.stiffness(), self.stiffness.grid.shape
        boundary = torch.as_tensor(boundary, dtype=entries.dtype, device=entries.device)
        if boundary.shape[-len(shape) :] != shape:
            raise InputError(f"The boundary data have shape {tuple(boundary.shape)}, which must end in {shape}.")
        source = torch.as_tensor(0.0 if source is None else source, dtype=entries.dtype, device=entries.device)
        if source.ndim == 0:
            source = source.expand(shape)
        try:
            batch = torch.broadcast_shapes(boundary.shape[: -len(shape)], source.shape[: -len(shape)])
        except RuntimeError:
            batch = None
        if batch is None or source.shape[-len(shape) :] != shape:
            raise InputError(
                f"The source has shape {tuple(source.shape)}; it must be a number, {shape} or {tuple(boundary.shape)}."
            )
        prescribed = self._columns("The boundary data", boundary.expand(*batch, *shape), self.boundary_nodes)
        # A source that all experiments share is multiplied once.
        source = source if source.ndim == len(shape) else source.expand(*batch, *shape)
        load = self.mass(self._columns("The source", source, self.sample_nodes)).expand(-1, prescribed.shape[1])
        fields = _Eliminate.apply(entries, load, prescribed, self.stiffness.structure, self._factor(entries))
        if len(fields) < len(self.grid_order):
            fields = nn.functional.pad(fields, (0, 0, 0, 1))
        return fields.index_select(0, self.grid_order).T.reshape(*batch, *shape)

    def _columns(self, name: str, fields: Tensor, nodes: Tensor) -> Tensor:
        values = fields.reshape(-1, len(self.grid_order)).index_select(1, nodes)
        # The sum is the quickest witness of a NaN or an infinity.
        if not values.detach().sum().isfinite() and not values.isfinite().all():
            experiment, node = (~values.isfinite()).nonzero()[0].tolist()
            position = tuple(self.stiffness.grid.positions(np.array(int(nodes[node]))).tolist())
            raise InputError(f"{name}: NaN or infinity at node {position} of experiment {experiment}. Give a value.")
        return values.T.contiguous()

    def _factor(self, entries: Tensor) -> Factor:
        if self._factorized is not None:
            known, factor = self._factorized
            if (known.dtype, known.device) == (entries.dtype, entries.device) and torch.equal(known, entries):
                return factor
        self._factorized = entries.detach().clone(), self.stiffness.factorize(entries)
        return self._factorized[1]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_factorized": None}


def eliminate(entries: Tensor, load: Tensor, boundary: Tensor, structure: SymmetricStructure, factor: Factor) -> Tensor:
    """(nodes, q) fields in solver order from (free, q) loads and (Dirichlet, q) boundary data, without autograd."""
    return torch.cat([factor.solve(structure.corner_product(entries, boundary).neg_().add_(load)), boundary])


# Each backward pass below is written in terms of these same functions, which makes it differentiable in turn.
class _Eliminate(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, entries: Tensor, load: Tensor, boundary: Tensor | None, structure: SymmetricStructure, factor: Factor
    ) -> Tensor:
        if boundary is None:
            fields = nn.functional.pad(factor.solve(load), (0, 0, 0, structure.size - len(load)))
        else:
            fields = eliminate(entries, load, boundary, structure, factor)
        ctx.structure, ctx.factor, ctx.num_free = structure, factor, len(load)
        ctx.save_for_backward(entries, fields)
        return fields

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (entries, fields), free = ctx.saved_tensors, ctx.num_free
        adjoint = _Eliminate.apply(entries, gradient[:free], None, ctx.structure, ctx.factor)
        in_entries = in_boundary = None
        if ctx.needs_input_grad[0]:
            in_entries = -_Sample.apply(adjoint, fields, ctx.structure)
        if ctx.needs_input_grad[2]:
            in_boundary = gradient[free:] - _Product.apply(entries, adjoint, ctx.structure)[free:]
        return in_entries, adjoint[:free], in_boundary, None, None


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, entries: Tensor, dense: Tensor, structure: SymmetricStructure) -> Tensor:
        ctx.structure = structure
        ctx.save_for_backward(entries, dense)
        return structure.product(entries, dense)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        entries, dense = ctx.saved_tensors
        return _Sample.apply(gradient, dense, ctx.structure), _Product.apply(entries, gradient, ctx.structure), None


class _Sample(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, left: Tensor, right: Tensor, structure: SymmetricStructure) -> Tensor:
        ctx.structure = structure
        ctx.save_for_backward(left, right)
        return structure.sample(left, right)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        left, right = ctx.saved_tensors
        return _Product.apply(gradient, right, ctx.structure), _Product.apply(gradient, left, ctx.structure), None
