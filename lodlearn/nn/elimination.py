"""The differentiable solve: from boundary data and loads to coarse fields."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from lodlearn.data.sensors import checked_pairs, difference_matrix
from lodlearn.errors import InputError
from lodlearn.linalg.factorization import Factor
from lodlearn.linalg.sparse import ConstantMatrix, SymmetricStructure
from lodlearn.mesh.q1 import flux_matrix, injection_matrix, interpolation_matrix, mass_matrix, mean_weights
from lodlearn.nn.stiffness import SparseStiffness


class DirichletElimination(nn.Module):
    """Solves S₀₀ u₀ = b₀ − S₀_D u_D for the free nodes, and returns whole fields.

    The load b is M f for a source, plus that of a boundary flux and of currents at points. In a floating sample
    the field has zero mean, and a uniform sink takes up whatever the load has in excess.

    Differentiable to any order in the entries of S, the boundary data and every load. The factorisation
    is kept until the entries change, so it serves the backward pass and later calls too.

    >>> from lodlearn import Grid
    >>> layer = DirichletElimination(SparseStiffness(Grid([2])))
    >>> layer(torch.tensor([0.0, 0.0, 1.0]), source=8.0).tolist()
    [0.0, 1.5, 1.0]
    """

    boundary_nodes: Tensor
    sample_nodes: Tensor
    grid_order: Tensor
    mean: Tensor

    def __init__(self, stiffness: SparseStiffness) -> None:
        super().__init__()
        self.stiffness = stiffness
        pattern, grid = stiffness.pattern, stiffness.grid
        # Balancing a floating sample needs the load on the node that holds it, too.
        self._loaded = pattern.nodes if grid.floating else pattern.free_nodes
        self.mass = ConstantMatrix(mass_matrix(grid)[self._loaded][:, pattern.nodes])
        grid_order = np.full(grid.num_nodes, len(pattern.nodes))
        grid_order[pattern.nodes] = np.arange(len(pattern.nodes))
        for name, values in (
            ("boundary_nodes", pattern.boundary_nodes),
            ("sample_nodes", pattern.nodes),
            ("grid_order", grid_order),
            ("mean", mean_weights(grid)[pattern.nodes] if grid.floating else np.zeros(0)),
        ):
            self.register_buffer(name, torch.tensor(values), persistent=False)
        self.to(stiffness.weights.device)
        self._faces: tuple[ConstantMatrix] | None = None
        self._factorized: tuple[Tensor, Factor] | None = None

    def forward(
        self,
        boundary: Tensor | None = None,
        source: Tensor | float | None = None,
        *,
        flux: Tensor | float | None = None,
        injections: Tensor | None = None,
        sensor_positions: ArrayLike | None = None,
    ) -> Tensor:
        """Fields of shape (…, N₁, …, N_d), in the module's dtype. Nodes outside the sample hold 0.

        Args:
            boundary: (…, N₁, …, N_d); only its values on the Dirichlet nodes are read. Zero by default.
            source, flux: a number or nodal values that broadcast against `boundary`.
            injections: (…, k) currents, fed in at the (k, d) `sensor_positions`.
        """
        entries, grid = self.stiffness(), self.stiffness.grid
        shape, as_tensor = grid.shape, partial(torch.as_tensor, dtype=entries.dtype, device=entries.device)
        boundary = entries.new_zeros(shape) if boundary is None else as_tensor(boundary)
        if boundary.shape[-len(shape) :] != shape:
            raise InputError(f"The boundary data have shape {tuple(boundary.shape)}, which must end in {shape}.")
        batch, terms = boundary.shape[: -len(shape)], []
        for name, given, ending, matrix in self._load_terms(source, flux, injections, sensor_positions):
            values = as_tensor(given)
            values = values.expand(ending) if values.ndim == 0 else values
            batch = _common_batch(name, values, ending, batch)
            terms.append((name, values, ending, matrix))

        load = entries.new_zeros(())
        for name, values, ending, matrix in terms:
            # What all experiments share is multiplied once.
            values = values if values.shape == ending else values.expand(*batch, *ending)
            is_nodal = ending is shape
            term = matrix(self._columns(name, values, self.sample_nodes) if is_nodal else values.reshape(-1, *ending).T)
            load = load + term if load.ndim else term
        if grid.floating:
            prescribed = load.new_zeros(1, batch.numel())
            load = (load - self.mean.to(load)[:, None] * load.sum(dim=0))[:-1]
        else:
            prescribed = self._columns("The boundary data", boundary.expand(*batch, *shape), self.boundary_nodes)
        load = load.expand(-1, batch.numel())
        fields = _Eliminate.apply(entries, load, prescribed, self.stiffness.structure, self._factor(entries))
        if grid.floating:
            fields = fields - self.mean.to(fields) @ fields
        if len(fields) < len(self.grid_order):
            fields = nn.functional.pad(fields, (0, 0, 0, 1))
        return fields.index_select(0, self.grid_order).T.reshape(*batch, *shape)

    def read(self, fields: Tensor, sensor_positions: ArrayLike, sensor_pairs: ArrayLike | None = None) -> Tensor:
        """The (…, k) values of `fields` at the sensors, or their (…, r) differences over the (r, 2) pairs."""
        grid = self.stiffness.grid
        matrix = interpolation_matrix(grid, sensor_positions)
        if sensor_pairs is not None:
            matrix = difference_matrix(checked_pairs(sensor_pairs, matrix.shape[0]), matrix.shape[0]) @ matrix
        values = ConstantMatrix(matrix).to(fields.device)(fields.reshape(-1, grid.num_nodes).T)
        return values.T.reshape(*fields.shape[: -grid.dim], -1)

    def _load_terms(
        self, source: Any, flux: Any, injections: Any, positions: ArrayLike | None
    ) -> Iterator[tuple[str, Any, tuple[int, ...], ConstantMatrix]]:
        """For each load that is given: its name, its values, the shape of one experiment's, and its matrix."""
        grid, device = self.stiffness.grid, self.grid_order.device
        yield "The source", 0.0 if source is None else source, grid.shape, self.mass
        if flux is not None:
            # Few callers need this matrix, and the tuple keeps it from changing the module's children.
            self._faces = self._faces or (
                ConstantMatrix(flux_matrix(grid)[self._loaded][:, self.stiffness.pattern.nodes]),
            )
            yield "The flux", flux, grid.shape, self._faces[0].to(device)
        if injections is not None:
            if positions is None or not torch.as_tensor(injections).isfinite().all():
                raise InputError("injections need sensor_positions, and a finite current at each, with 0 for none.")
            matrix = ConstantMatrix(injection_matrix(grid, positions)[self._loaded]).to(device)
            yield "The injections", injections, matrix.shape[1:], matrix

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


def _common_batch(name: str, values: Tensor, ending: tuple[int, ...], batch: torch.Size) -> torch.Size:
    with suppress(RuntimeError):
        if values.shape[-len(ending) :] == ending:
            return torch.broadcast_shapes(batch, values.shape[: -len(ending)])
    raise InputError(f"{name} has shape {tuple(values.shape)}; it must be a number, {ending} or {(*batch, *ending)}.")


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
