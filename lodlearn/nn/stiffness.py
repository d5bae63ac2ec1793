"""The learned matrix."""

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from lodlearn.errors import InputError
from lodlearn.linalg.dissection import Dissection
from lodlearn.linalg.factorization import Factor, factorize
from lodlearn.linalg.sparse import SymmetricStructure
from lodlearn.mesh.grid import Grid
from lodlearn.mesh.pattern import Pattern
from lodlearn.nn.parametrization import Learned, Parametrization


class SparseStiffness(Learned):
    """A symmetric matrix on the ℓ-pattern, whose one parameter `weights` holds its independent entries.

    It starts as the Q1 matrix of the coefficient 1, in float64. Calling it returns the entries. The rows of a
    floating sample sum to zero, so there the weights are the off-diagonal entries.

    >>> stiffness = SparseStiffness(Grid((4, 4)), ell=0)
    >>> stiffness.widen(1).to_scipy().shape
    (25, 25)
    """

    def __init__(self, grid: Grid, ell: int = 0) -> None:
        pattern = Pattern(grid, ell)
        num_edges = pattern.num_edges if grid.floating else None
        weights = torch.from_numpy(pattern.entries_of(pattern.space.stiffness())[:num_edges])
        super().__init__(Parametrization.plain(weights, num_edges), weights)
        self.pattern, self.grid, self.ell = pattern, grid, pattern.ell
        self.structure = SymmetricStructure(pattern.rows, pattern.columns, len(pattern.nodes), pattern.num_free)
        self._dissection: Dissection | None = None

    @classmethod
    def from_scipy(cls, grid: Grid, matrix: sparse.sparray, ell: int | None = None) -> "SparseStiffness":
        """Take the entries of a symmetric m × m matrix; by default on the narrowest pattern that holds them.

        Entries between two Dirichlet nodes are dropped. Any other entry outside the pattern is an error.
        """
        matrix = checked_matrix(grid, matrix)
        entries, free = matrix.tocoo(), grid.unknown.ravel()
        relevant = (entries.data != 0) & (free[entries.row] | free[entries.col])
        reach = np.abs(grid.positions(entries.row[relevant]) - grid.positions(entries.col[relevant])).max(initial=1)
        # The path around an inactive region can be longer than the straight distance.
        for candidate in range(reach - 1, 2 * reach + 2) if ell is None else [ell]:
            stiffness = cls(grid, candidate)
            covered = stiffness.pattern.matrix_of(np.ones(len(stiffness.pattern)))
            if not relevant.any() or covered[entries.row[relevant], entries.col[relevant]].all():
                stiffness.weights.data.copy_(
                    torch.from_numpy(stiffness.pattern.entries_of(matrix)[: len(stiffness.weights)])
                )
                return stiffness
        raise InputError(
            f"The matrix has entries outside the pattern of ℓ = {candidate}: it couples nodes {reach} cells apart. "
            f"Use ell={reach - 1} or more, and couple no nodes across inactive cells."
        )

    def to_scipy(self) -> sparse.csr_array:
        """The m × m matrix, nodes in C order."""
        matrix = self.pattern.matrix_of(self().detach().cpu().double().numpy())
        if self.parametrization.num_edges is None:
            return matrix
        # The edge form also defines the diagonal of the Dirichlet nodes.
        return sparse.csr_array(matrix - sparse.diags_array(matrix.sum(axis=1) * ~self.grid.unknown.ravel()))

    def widen(self, ell: int) -> "SparseStiffness":
        """A new module with the same matrix on a pattern at least as wide."""
        if ell < self.ell:
            raise InputError(f"Cannot widen a pattern from ℓ = {self.ell} to ℓ = {ell}; choose at least {self.ell}.")
        return SparseStiffness.from_scipy(self.grid, self.to_scipy(), ell).to(self.weights.device, self.weights.dtype)

    def forward(self) -> Tensor:
        return self.parametrization.to_entries(self.structure, self.coefficients())

    def factorize(self, entries: Tensor, definite: bool = False, quick: bool = False) -> Factor:
        if self._dissection is None or self._dissection.order.device != entries.device:
            positions = self.pattern.space.points_in_cells[self.pattern.free_nodes]
            self._dissection = Dissection(self.pattern.rows, self.pattern.columns, positions, entries.device)
        return factorize(self.structure, self._dissection, entries.detach(), definite, quick)

    def extra_repr(self) -> str:
        return f"{self.grid}, ell={self.ell}, weights={len(self.weights)}"


def checked_matrix(grid: Grid, matrix: sparse.sparray) -> sparse.csr_array:
    """`matrix` in CSR form, if it is finite, symmetric and of the grid's size."""
    matrix = sparse.csr_array(matrix, dtype=np.float64)
    if matrix.shape != (grid.num_nodes,) * 2:
        raise InputError(f"The matrix has shape {matrix.shape}, but the grid has {grid.num_nodes} nodes {grid.shape}.")
    if not np.isfinite(matrix.data).all():
        raise InputError("The matrix has entries that are NaN or infinite.")
    if abs(matrix - matrix.T).max() > 1e-10 * abs(matrix).max():
        raise InputError("The matrix is not symmetric. Use (S + Sᵀ)/2, or for LOD the variant galerkin.")
    if grid.floating and np.abs(matrix.sum(axis=1)).max() > 1e-5 * abs(matrix).max():
        raise InputError(
            "The rows of a floating sample's matrix must sum to zero. Correct it, or mark Dirichlet nodes."
        )
    return matrix
