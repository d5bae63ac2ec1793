"""The learned matrix."""

from functools import cached_property, partial

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from lodlearn.errors import InputError, require_flag
from lodlearn.linalg.dissection import Dissection
from lodlearn.linalg.factorization import Factor, factorize
from lodlearn.linalg.sparse import SymmetricStructure
from lodlearn.mesh.assembly import elements_of
from lodlearn.mesh.completion import completed, is_complete
from lodlearn.mesh.domain import Domain
from lodlearn.mesh.edges import without_row_sums
from lodlearn.mesh.elasticity import USUAL_POISSON, mode_moduli, rigid_motions, shear_and_bulk
from lodlearn.mesh.pattern import Pattern, distances_between
from lodlearn.nn.free_motions import FreeMotions
from lodlearn.nn.mode_basis import ModeBasis
from lodlearn.nn.parametrization import Learned, Parametrization, entries_in_edge_form

# A conductance of 0 has no logarithm, so a positive matrix starts with this share of a usual one there.
_LEAST_SHARE = 1e-3


class SparseStiffness(Learned):
    """A symmetric matrix on the ℓ-pattern, whose one parameter `weights` holds its independent entries.

    It starts as the finite element matrix of the coefficient 1, in float64. Calling it returns its k entries: first
    those of the `edges`, then the diagonal at the free nodes. The rows of a floating sample sum to zero, so there the
    weights are the entries of the edges alone.

    For a solid, it is S = BᵀDB for the strain modes B of the cells, and starts with Young's modulus 1 and
    Poisson's ratio 0.3. The weights are then the entries of D, its diagonal first, so that a rigid motion carries no
    force whatever they are. Each component of a node counts as a node, with the components side by side.

    Args:
        ell: ℓ. The matrix couples nodes up to ℓ + 1 cells apart.
        positive: make the weights the logarithms of the edges' conductances. The matrix is then positive definite
            for any weights, and its rows sum to zero. It starts close to the coefficient 1, but for the negative
            conductances of obtuse cells. For a solid, they are the logarithms of a diagonal D.

    >>> from lodlearn import Grid
    >>> stiffness = SparseStiffness(Grid((4, 4)), ell=0)
    >>> stiffness.widen(1).to_scipy().shape
    (25, 25)
    """

    positive = False
    # What a given matrix has between Dirichlet nodes beyond the entries that `completed` gives it.
    _surplus: sparse.csr_array | None = None

    def __init__(self, grid: Domain, ell: int = 0, positive: bool = False) -> None:
        pattern, positive = Pattern(grid, ell), require_flag("positive", positive)
        basis = ModeBasis(pattern) if grid.is_solid else None
        if basis is not None:
            moduli = torch.from_numpy(mode_moduli(grid, *shear_and_bulk(grid, 1.0, USUAL_POISSON)))
            weights = moduli.log() if positive else nn.functional.pad(moduli, (0, basis.count - len(moduli)))
            centre = torch.full_like(weights, positive)
            super().__init__(Parametrization(centre, torch.ones_like(centre), centre.bool(), basis=basis), weights)
        elif positive:
            weights = _log_conductances(pattern, _positive_unit_matrix(pattern))
            ones = torch.ones_like(weights)
            super().__init__(Parametrization(ones, ones.clone(), ones.bool(), pattern.num_edges), weights)
        else:
            super().__init__(*_plain(pattern, torch.from_numpy(pattern.entries_of(pattern.space.stiffness()))))
        self.pattern, self.grid, self.ell, self.positive = pattern, grid, pattern.ell, positive
        self.structure = SymmetricStructure(pattern.rows, pattern.columns, len(pattern.nodes), pattern.num_free)
        self.basis, self.free_motions = basis, FreeMotions.of(pattern)
        self._dissection: Dissection | None = None

    @property
    def edges(self) -> Tensor:
        """The (e, 2) numbers, in C order, of the two nodes of each off-diagonal entry."""
        return torch.from_numpy(self.pattern.ends(slice(self.pattern.num_edges))).T.contiguous().to(self.weights.device)

    @cached_property
    def log_basis(self) -> ModeBasis | None:
        """The modes that have a logarithm each in a fit's log stage; None where the edges have."""
        return self.basis or (None if self.pattern.space.has_positive_edges else ModeBasis(self.pattern))

    def entries_of_cells(self, coefficient: Tensor, poisson: Tensor | float | None = None) -> Tensor:
        """The (…, k) entries of the finite element matrix for a (…, *cells) coefficient. Differentiable.

        For a solid, the coefficient is Young's modulus. `poisson` broadcasts against it, and is 0.3 by default.
        """
        values = self._batch_of("The coefficient", coefficient, self.grid.cells)
        if self.basis is not None:
            ratio = torch.as_tensor(USUAL_POISSON if poisson is None else poisson, dtype=values.dtype).to(values)
            cells = torch.from_numpy(np.flatnonzero(self.grid.active)).to(values.device)
            shear, bulk = (
                own.flatten(-len(self.grid.cells))[..., cells] for own in shear_and_bulk(self.grid, values, ratio)
            )
            return self.basis.entries(torch.stack([*[shear] * (self.basis.per_cell - 1), bulk], dim=-1).flatten(-2))
        if poisson is not None:
            raise InputError("poisson belongs to a solid. Give the grid its components, or leave it out.")
        values = values.flatten(-len(self.grid.cells))
        numbers, cells, parts = (torch.from_numpy(each).to(values.device) for each in self.pattern.cell_parts)
        entries = values.new_zeros(*values.shape[:-1], len(self.pattern))
        return entries.index_add(-1, numbers, values.index_select(-1, cells) * parts.to(values))

    def entries_of_edges(self, conductances: Tensor) -> Tensor:
        """The (…, k) entries of the matrix with these (…, e) conductances, whose rows sum to zero. Differentiable."""
        count = self.pattern.num_edges
        if self.grid.is_solid:
            raise InputError("A rotation would strain the edges of a solid. Use entries_of_cells, or the weights.")
        return entries_in_edge_form(self.structure, count, self._batch_of("The conductances", conductances, (count,)))

    @classmethod
    def from_scipy(cls, grid: Domain, matrix: sparse.sparray, ell: int | None = None) -> "SparseStiffness":
        """Take the entries of a symmetric m × m matrix; by default on the narrowest pattern that holds them.

        Entries between two Dirichlet nodes are no weights, but `to_scipy` gives them back. Any other entry outside the
        pattern is an error. The weights of a solid are its entries too, so changing them can make a rotation carry
        force.
        """
        matrix = checked_matrix(grid, matrix)
        entries, free = matrix.tocoo(), grid.unknown.ravel()
        relevant = (entries.data != 0) & (free[entries.row] | free[entries.col])
        relevant |= (entries.data != 0) & (entries.row != entries.col) & grid.is_solid
        pairs = entries.row[relevant], entries.col[relevant]
        stiffness = cls(grid, max(distances_between(grid, *pairs).max(initial=0) - 1, 0) if ell is None else ell)
        pattern = stiffness.pattern
        if (pattern.numbers_of(*pairs) < 0).any():
            distances = distances_between(grid, *pairs)
            reach = np.maximum(distances, elements_of(grid).fewest_steps(*pairs)).max()
            raise InputError(
                f"The matrix has entries outside the pattern of ℓ = {pattern.ell}: it couples nodes {reach} cells "
                f"apart. Use ell={reach - 1} or more, and couple no nodes across inactive cells."
            )
        stiffness.reparametrize(*_plain(pattern, torch.from_numpy(pattern.entries_of(matrix))))
        if is_complete(grid, matrix):
            held = sparse.diags_array(grid.prescribed.ravel().astype(float))
            stiffness._surplus = held @ (matrix - stiffness.to_scipy()) @ held
        return stiffness

    def to_scipy(self) -> sparse.csr_array:
        """The m × m matrix, nodes in C order. Its entries between Dirichlet nodes follow from the cells there."""
        matrix = self.pattern.matrix_of(self().detach().cpu().double().numpy())
        if self.grid.floating:
            return without_row_sums(matrix)
        matrix = completed(self.grid, matrix)
        return matrix if self._surplus is None else sparse.csr_array(matrix + self._surplus)

    def widen(self, ell: int) -> "SparseStiffness":
        """A new module with the same matrix on a pattern at least as wide. If `positive`, new edges start small."""
        if ell < self.ell:
            raise InputError(f"Cannot widen a pattern from ℓ = {self.ell} to ℓ = {ell}; choose at least {self.ell}.")
        if self.parametrization.basis is not None:
            wider = SparseStiffness(self.grid, ell, self.positive)
            wider.weights.data.zero_()[: len(self.weights)] = self.weights.detach()
        elif self.positive:
            wider = SparseStiffness(self.grid, ell, positive=True)
            wider.weights.data.copy_(_log_conductances(wider.pattern, self.to_scipy()))
        else:
            wider = SparseStiffness.from_scipy(self.grid, self.to_scipy(), ell)
        return wider.to(self.weights.device, self.weights.dtype)

    def forward(self) -> Tensor:
        return self.parametrization.to_entries(self.structure, self.coefficients())

    def factorize(self, entries: Tensor, definite: bool = False, quick: bool = False) -> Factor:
        if self._dissection is None or self._dissection.order.device != entries.device:
            positions = self.pattern.space.points_in_cells[self.pattern.free_nodes]
            self._dissection = Dissection(self.pattern.rows, self.pattern.columns, positions, entries.device)
        regular = partial(factorize, self.structure, self._dissection, definite=definite, quick=quick)
        if self.free_motions is None:
            return regular(entries.detach())
        return self.free_motions.factor(self.structure, entries.detach(), regular)

    def extra_repr(self) -> str:
        return f"{self.grid}, ell={self.ell}, weights={len(self.weights)}" + ", positive=True" * self.positive

    def _batch_of(self, name: str, given: Tensor, ending: tuple[int, ...]) -> Tensor:
        values = torch.as_tensor(given, dtype=self.weights.dtype, device=self.weights.device)
        if values.shape[-len(ending) :] != ending:
            raise InputError(f"{name}: the shape is {tuple(values.shape)}, but must end in {ending}.")
        return values


class StiffnessView(SparseStiffness):
    """Acts as a new `SparseStiffness` with these entries would, and passes gradients on to them.

    A fit has weights and units of its own, which a user's code should not have to know.
    """

    def __init__(self, stiffness: SparseStiffness, entries: Tensor) -> None:
        nn.Module.__init__(self)
        self.pattern, self.grid, self.ell = stiffness.pattern, stiffness.grid, stiffness.ell
        self.basis, self.free_motions = stiffness.basis, stiffness.free_motions
        self.structure, self.factorize = stiffness.structure, stiffness.factorize  # type: ignore[method-assign]
        self.parametrization, self.weights = _plain(self.pattern, entries)  # type: ignore[assignment]


def require_definite(stiffness: SparseStiffness, entries: Tensor, quick: bool = False) -> None:
    """Raise a `FactorizationError` unless the matrix is positive definite, but for a level that only a loss sets."""
    if not (len(stiffness.pattern.boundary_nodes) or stiffness.grid.is_solid):
        # If the rows sum to zero, tying one node to the ground takes away the constant and no other mode.
        entries = torch.cat([entries[:-1], 2 * entries[-1:]])
    stiffness.factorize(entries, True, quick)


def _plain(pattern: Pattern, entries: Tensor) -> tuple[Parametrization, Tensor]:
    num_edges = pattern.num_edges if pattern.grid.floating else None
    return Parametrization.plain(entries.detach()[:num_edges], num_edges), entries[:num_edges]


def _positive_unit_matrix(pattern: Pattern) -> sparse.csr_array:
    """That of Q1, unless stretched cells give it negative conductances."""
    matrix = pattern.space.stiffness()
    return matrix if sparse.triu(matrix, 1).max() <= 1e-12 * matrix.max() else pattern.space.network()


def _log_conductances(pattern: Pattern, matrix: sparse.csr_array) -> Tensor:
    conductances, distances = -pattern.entries_of(matrix)[: pattern.num_edges], pattern.distance[: pattern.num_edges]
    # Long edges are many, and each stores more energy, so they start smaller.
    floor = _LEAST_SHARE * conductances[distances == 1].mean() / distances**4
    return torch.from_numpy(np.log(np.where(conductances > 1e-9 * floor, conductances, floor)))


def checked_matrix(grid: Domain, matrix: sparse.sparray) -> sparse.csr_array:
    """`matrix` in CSR form, if it is finite, symmetric and of the grid's size."""
    matrix = sparse.csr_array(matrix, dtype=np.float64)
    if matrix.shape != (grid.size,) * 2:
        each = f", each with {grid.components} components" * grid.is_solid
        raise InputError(
            f"The matrix has shape {matrix.shape}, but the {grid.kind} has {grid.num_nodes} nodes {grid.shape}{each}."
        )
    if not np.isfinite(matrix.data).all():
        raise InputError("The matrix has entries that are NaN or infinite.")
    if abs(matrix - matrix.T).max() > 1e-10 * abs(matrix).max():
        raise InputError("The matrix is not symmetric. Use (S + Sᵀ)/2, or for LOD the variant galerkin.")
    if grid.is_solid and np.abs(matrix @ rigid_motions(grid)).max() > 1e-5 * abs(matrix).max():
        raise InputError(
            "A rigid motion carries force in this matrix. Give that of the whole solid before any node is held, with "
            "the components of each node side by side."
        )
    if grid.floating and np.abs(matrix.sum(axis=1)).max() > 1e-5 * abs(matrix).max():
        raise InputError(
            "The rows of a floating sample's matrix must sum to zero. Correct it, or mark Dirichlet nodes."
        )
    return matrix
