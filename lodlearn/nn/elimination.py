"""The differentiable solve: from boundary data and loads to coarse fields."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy import sparse
from torch import Tensor, nn

from lodlearn.data.sensors import checked_pairs, difference_matrix
from lodlearn.data.timing import checked_timing
from lodlearn.errors import InputError
from lodlearn.linalg.constants import WithConstants
from lodlearn.linalg.factorization import Factor
from lodlearn.linalg.sparse import ConstantMatrix
from lodlearn.mesh.assembly import flux_matrix, injection_matrix, interpolation_matrix, mass_matrix, mean_weights
from lodlearn.mesh.domain import node_in_words
from lodlearn.nn.autograd_rules import Eliminate, RequireFinite, Solver, constant_product
from lodlearn.nn.harmonic import HarmonicSolves, Material
from lodlearn.nn.stiffness import SparseStiffness


class DirichletElimination(WithConstants):
    """Solves S₀₀ u₀ = b₀ − S₀_D u_D for the free nodes, and returns whole fields.

    The load b is M f for a source, plus that of a boundary flux and of currents at points. In a floating sample
    the field has zero mean, and a uniform sink takes up whatever the load has in excess.

    For a solid, all fields and loads have a last axis of d components: the source is a body force, the flux a traction,
    and an injection a point force. Either of the first two may be one vector. If the solid can shift or turn, its field
    has no part along such a motion, and inertia takes up what the load has in excess.

    With a frequency, S + iωC or (1 + iη)S − ω²ρM takes the place of S, and all fields are complex amplitudes.

    Differentiable to any order in the entries of S, the capacity, the loss, the boundary data and every load, in both
    modes and under `torch.func`. Each frequency's factorisation is kept until the entries change, so it serves the
    backward pass and later calls too. Autocast leaves the layer's precision alone.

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
        self._loaded = pattern.solved_nodes
        self.mass = ConstantMatrix(mass_matrix(grid)[self._loaded][:, pattern.nodes])
        grid_order = np.full(grid.size, len(pattern.nodes))
        grid_order[pattern.nodes] = np.arange(len(pattern.nodes))
        for name, values in (
            ("boundary_nodes", pattern.boundary_nodes),
            ("sample_nodes", pattern.nodes),
            ("grid_order", grid_order),
            ("mean", mean_weights(grid)[pattern.nodes] if grid.floating else np.zeros(0)),
        ):
            self.register_constant(name, torch.tensor(values))
        self.to(stiffness.weights.device)
        self._factorized: tuple[Tensor, Factor] | None = None
        self._harmonic = HarmonicSolves(stiffness)

    def forward(
        self,
        boundary: Tensor | None = None,
        source: Tensor | float | None = None,
        *,
        flux: Tensor | float | None = None,
        load: Tensor | None = None,
        injections: Tensor | None = None,
        sensor_positions: ArrayLike | None = None,
        frequency: ArrayLike | None = None,
        capacity: Tensor | float | None = None,
        density: ArrayLike | None = None,
        loss: Tensor | float | None = None,
        entries: Tensor | None = None,
    ) -> Tensor:
        """Fields of shape (…, N₁, …, N_d), in the module's dtype. Nodes outside the sample hold 0.

        On a mesh, its n nodes take the place of N₁, …, N_d.

        Args:
            boundary: (…, N₁, …, N_d); only its values on the Dirichlet nodes are read. Zero by default.
            source, flux: a number or nodal values that broadcast against `boundary`.
            load: nodal values that are added to b as they are.
            injections: (…, k) currents, fed in at the (k, d) `sensor_positions`.
            frequency: in Hz, for amplitudes of e^{+iωt}; a number or one per experiment.
            capacity: for diffusion, per volume; a number or nodal values. C is diagonal.
            density, loss: for waves, ρ as a number or one per cell, and η.
            entries: (…, k) entries to solve with, in place of the module's own. Their leading axes broadcast against
                those of the experiments, so (b, 1, k) with (b, q, N₁, …) gives each of b matrices q experiments.
                They may be complex at a frequency. In a floating sample their rows have to sum to zero.
        """
        grid, hertz = self.stiffness.grid, checked_frequency(frequency, capacity, density, loss)
        entries = self._checked_entries(entries, may_be_complex=hertz is not None)
        like = entries.real
        dtype = like.dtype if hertz is None else like.dtype.to_complex()
        shape, as_tensor = grid.field_shape, partial(_as_tensor, dtype=dtype, device=like.device)
        boundary = as_tensor(like.new_zeros(shape) if boundary is None else boundary)
        if boundary.shape[-len(shape) :] != shape:
            raise InputError(f"The boundary data have shape {tuple(boundary.shape)}, which must end in {shape}.")
        batch, terms = boundary.shape[: -len(shape)], []
        for name, given, ending, matrix in self._load_terms(source, flux, load, injections, sensor_positions):
            values = as_tensor(given)
            values = values.expand(ending) if values.shape in ((), grid.value_shape) else values
            batch = _common_batch(name, tuple(values.shape), ending, batch)
            terms.append((name, values, ending, matrix))
        if hertz is not None:
            batch = _common_batch("frequency", hertz.shape, (), batch)
        batch = _common_batch("entries", tuple(entries.shape), (len(self.stiffness.pattern),), batch)

        total = like.new_zeros(())
        for name, values, ending, matrix in terms:
            # What all experiments share is multiplied once.
            values = values if values.shape == ending else values.expand(*batch, *ending)
            if ending is shape:
                values = self._columns(name, values, self.sample_nodes)
            else:
                values = values.reshape(-1, matrix.shape[1]).T
                RequireFinite.apply(values.detach(), _refuse_injections)
            term = constant_product(matrix, values)
            total = total + term if total.ndim else term
        load, prescribed = total.expand(-1, batch.numel()), None
        if not grid.floating:
            prescribed = self._columns("The boundary data", boundary.expand(*batch, *shape), self.boundary_nodes)
        material = None if hertz is None else self._harmonic.material(like, capacity, density, loss)
        fields = self._by_operator(entries, material, np.zeros(()) if hertz is None else hertz, batch, load, prescribed)
        if len(fields) < len(self.grid_order):
            fields = nn.functional.pad(fields, (0, 0, 0, 1))
        return fields.index_select(0, self.grid_order).T.reshape(*batch, *shape)

    def read(self, fields: Tensor, sensor_positions: ArrayLike, sensor_pairs: ArrayLike | None = None) -> Tensor:
        """The (…, k) values of `fields` at the sensors, or their (…, r) differences over the (r, 2) pairs."""
        grid = self.stiffness.grid
        matrix = interpolation_matrix(grid, sensor_positions)
        if sensor_pairs is not None:
            count = matrix.shape[0] // grid.per_node
            matrix = difference_matrix(checked_pairs(sensor_pairs, count), count, grid.per_node) @ matrix
        values = constant_product(ConstantMatrix(matrix).to(fields.device), fields.reshape(-1, grid.size).T)
        return values.T.reshape(*fields.shape[: -len(grid.field_shape)], -1, *grid.value_shape)

    def _checked_entries(self, given: Tensor | None, may_be_complex: bool) -> Tensor:
        like, count = self.stiffness.weights, len(self.stiffness.pattern)
        if like.dtype not in (torch.float32, torch.float64):
            raise InputError(f"The solves need more digits than {like.dtype} has. Call float() on the layer.")
        if self.grid_order.device != like.device:
            raise InputError(f"The layer is on {self.grid_order.device}, its weights on {like.device}. Move it there.")
        entries = self.stiffness() if given is None else torch.as_tensor(given, device=like.device)
        if entries.shape[-1:] != (count,) or not entries.numel():
            raise InputError(
                f"entries has shape {tuple(entries.shape)}, which must end in the {count} entries of this pattern. "
                "Make them with entries_of_cells or entries_of_edges of the layer's own SparseStiffness."
            )
        if entries.is_complex() and not may_be_complex:
            raise InputError("Complex entries need a frequency, with a capacity or a density.")
        return entries.to(like.dtype.to_complex() if entries.is_complex() else like.dtype)

    def _eliminate(self, entries: Tensor, load: Tensor, prescribed: Tensor | None) -> Tensor:
        solver = Solver(self.stiffness.structure, self.stiffness.factorize, self._factorized)
        fields = Eliminate.apply(entries, load[: self.stiffness.pattern.num_free], prescribed, solver)
        self._factorized = solver.known
        return fields

    def _steady(self, solve: Callable[..., Tensor], load: Tensor, prescribed: Tensor | None) -> Tensor:
        if prescribed is not None:
            return solve(load, prescribed)
        mean = self.mean.to(load)[:, None]
        fields = solve(load - mean * load.sum(dim=0), None)
        return fields - (mean * fields).sum(dim=0)

    def _by_operator(
        self,
        entries: Tensor,
        material: Material | None,
        hertz: np.ndarray,
        batch: torch.Size,
        load: Tensor,
        prescribed: Tensor | None,
    ) -> Tensor:
        """Solves the columns of each matrix and frequency together."""
        matrices, frequencies = entries.reshape(-1, entries.shape[-1]).unbind(), np.unique(hertz).tolist()

        def solved(group: int, columns: Tensor | slice) -> Tensor:
            own, frequency = matrices[group // len(frequencies)], frequencies[group % len(frequencies)]
            drive = load[:, columns], None if prescribed is None else prescribed[:, columns]
            if not (frequency or len(self.boundary_nodes) or self.stiffness.grid.is_solid):
                _require_loss(own.detach(), self.stiffness.pattern.num_edges)
            if material is None:
                return self._steady(partial(self._eliminate, own), *drive)
            solve = partial(self._harmonic.solve, own, material, frequency)
            return solve(*drive) if frequency else self._steady(solve, *drive)

        if len(matrices) == len(frequencies) == 1:
            return solved(0, slice(None))
        numbers = np.arange(len(matrices)).reshape(entries.shape[:-1])
        groups = np.broadcast_to(numbers * len(frequencies) + np.searchsorted(frequencies, hertz), batch).ravel()
        parts = [solved(group, torch.tensor(np.flatnonzero(groups == group))) for group in np.unique(groups).tolist()]
        return torch.cat(parts, dim=1)[:, torch.tensor(np.argsort(np.argsort(groups, kind="stable")))]

    def _load_terms(
        self, source: Any, flux: Any, load: Any, injections: Any, positions: ArrayLike | None
    ) -> Iterator[tuple[str, Any, tuple[int, ...], ConstantMatrix]]:
        """For each load that is given: its name, its values, the shape of one experiment's, and its matrix."""
        grid, device = self.stiffness.grid, self.grid_order.device
        yield "The source", 0.0 if source is None else source, grid.field_shape, self.mass
        if flux is not None:
            yield "The flux", flux, grid.field_shape, ConstantMatrix(self._faces).to(device)
        if load is not None:
            selection = sparse.eye_array(len(self._loaded), len(self.sample_nodes))
            yield "The load", load, grid.field_shape, ConstantMatrix(selection).to(device)
        if injections is not None:
            if positions is None:
                _refuse_injections()
            matrix = ConstantMatrix(injection_matrix(grid, positions)[self._loaded]).to(device)
            yield "The injections", injections, (matrix.shape[1] // grid.per_node, *grid.value_shape), matrix

    @cached_property
    def _faces(self) -> sparse.csr_array:
        return flux_matrix(self.stiffness.grid)[self._loaded][:, self.stiffness.pattern.nodes]

    def _columns(self, name: str, fields: Tensor, nodes: Tensor) -> Tensor:
        def refuse(experiment: int, node: int) -> NoReturn:
            position = node_in_words(self.stiffness.grid, int(nodes[node]))
            raise InputError(f"{name}: NaN or infinity at node {position} of experiment {experiment}. Give a value.")

        # `index_select` along rows and the transposition of a plain matrix would each run on one thread.
        rows = fields.reshape(-1, len(self.grid_order))
        values = rows.gather(1, nodes.expand(len(rows), -1))
        RequireFinite.apply(values.detach(), refuse)
        return values.T[None].contiguous()[0]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_factorized": None}


def checked_frequency(frequency: Any, *material: Any) -> np.ndarray | None:
    if frequency is None and any(value is not None for value in material):
        raise InputError("capacity, density and loss act at a frequency. Give one.")
    if getattr(frequency, "requires_grad", False):
        raise InputError("The layer is not differentiable in the frequency. Detach it.")
    if frequency is None:
        return None
    given = np.asarray(frequency.cpu() if isinstance(frequency, Tensor) else frequency)
    checked_timing(given.ravel(), None)
    return given.astype(float)


def _as_tensor(values: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    if not dtype.is_complex and (values.is_complex() if isinstance(values, Tensor) else np.iscomplexobj(values)):
        raise InputError("Complex boundary data and loads need a frequency, with a capacity or a density.")
    return torch.as_tensor(values, dtype=dtype, device=device).resolve_conj()


def _require_loss(entries: Tensor, num_edges: int) -> None:
    edges, diagonal = entries[:num_edges], entries[num_edges:]
    if (2 * edges.sum() + diagonal.sum()).abs() <= 10 * torch.finfo(entries.dtype).eps * diagonal.abs().sum():
        raise InputError(
            "The grid has no Dirichlet node and is not floating, but the matrix has no loss that could set the level "
            "of a steady field. Add one, or leave out floating=False."
        )


def _refuse_injections(*place: int) -> NoReturn:
    raise InputError("injections need sensor_positions, and a finite current at each, with 0 for none.")


def _common_batch(name: str, shape: tuple[int, ...], ending: tuple[int, ...], batch: torch.Size) -> torch.Size:
    with suppress(RuntimeError):
        if shape[len(shape) - len(ending) :] == ending:
            return torch.broadcast_shapes(batch, shape[: len(shape) - len(ending)])
    allowed = " or ".join(str(each) for each in (ending, (*batch, *ending)) if each)
    raise InputError(f"{name} has shape {shape}; it must be a number, {allowed}.")
