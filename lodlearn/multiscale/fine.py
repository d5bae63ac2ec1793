"""The fine-scale Q1 solver, which resolves the microstructure."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import splu

from lodlearn.data.measurements import Measurements
from lodlearn.errors import InputError, require_number
from lodlearn.limits import require_memory
from lodlearn.mesh.grid import Grid
from lodlearn.mesh.q1 import mass_matrix, prolongation_matrix, stiffness_matrix
from lodlearn.multiscale.media import refine

# Past this many unknowns in 3D, the fill-in of a direct solver costs more than multigrid.
DIRECT_LIMIT_3D = 40_000
_BATCH = 16


class FineSolver:
    """Solves −div(A ∇u) + c u = f on a fine mesh, for boundary data and sources given on the coarse `grid`.

    Args:
        grid: the coarse grid.
        medium: A, with one number or one (d, d) tensor per cell of a mesh that refines `grid`.
        refinement: how often each cell of the medium is split along each axis.
        reaction: the constant c ≥ 0.
    """

    def __init__(self, grid: Grid, medium: ArrayLike, refinement: int = 1, reaction: float = 0.0) -> None:
        self.grid = grid
        self.fine_grid, coefficient = refine(medium, grid, refinement)
        self._free = np.flatnonzero(self.fine_grid.free)
        size = len(self._free)
        require_solver_memory(self.fine_grid)
        mass = mass_matrix(self.fine_grid)
        matrix = stiffness_matrix(self.fine_grid, coefficient) + require_number("reaction", reaction, 0) * mass
        prolongation = prolongation_matrix(grid, self.fine_grid)
        self._extension = sparse.diags_array(self.fine_grid.prescribed.ravel().astype(float)) @ prolongation
        self._boundary_load = -matrix[self._free] @ self._extension
        self._source_load = mass[self._free] @ prolongation
        block = matrix[self._free][:, self._free]
        self._solve = _multigrid(block) if grid.dim == 3 and size > DIRECT_LIMIT_3D else _direct(block)

    def simulate(self, u: ArrayLike, f: ArrayLike = 0.0, fine: bool = False) -> np.ndarray:
        """(q, N₁, …, N_d) solutions at the coarse nodes, or at all nodes of `fine_grid` with `fine`.

        `u` and `f` are as in `Measurements`; only the Dirichlet values of `u` are read.
        """
        if np.shape(u)[1:] != self.grid.shape:
            raise InputError(f"u has shape {np.shape(u)}, but this grid needs (experiments, *{self.grid.shape}).")
        data = Measurements(u, f, **self.grid.arguments())
        boundary = np.where(self.grid.prescribed, data.u, 0.0).reshape(len(data), -1)
        source = np.broadcast_to(data.f, data.u.shape).reshape(len(data), -1)
        strides = [1 if fine else a // b for a, b in zip(self.fine_grid.cells, self.grid.cells, strict=True)]
        results = []
        for start in range(0, len(data), _BATCH):
            batch = slice(start, start + _BATCH)
            fields = self._extension @ boundary[batch].T
            fields[self._free] = self._solve(
                self._boundary_load @ boundary[batch].T + self._source_load @ source[batch].T
            )
            fields[~self.fine_grid.in_sample.ravel()] = np.nan
            fields = fields.reshape(*self.fine_grid.shape, -1)[tuple(slice(None, None, step) for step in strides)]
            results.append(np.moveaxis(fields, -1, 0).copy())
        return np.concatenate(results)


def require_solver_memory(fine: Grid) -> None:
    require_memory(3000.0 * fine.free.sum(), f"Solving on {fine.cells} cells", "Coarsen or crop the medium.")


def _direct(matrix: sparse.csr_array) -> Callable[[np.ndarray], np.ndarray]:
    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve


def _multigrid(matrix: sparse.csr_array) -> Callable[[np.ndarray], np.ndarray]:
    import pyamg

    indices, starts = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    # Local weighting needs no random estimate of the spectral radius, so results repeat.
    hierarchy = pyamg.smoothed_aggregation_solver(
        sparse.csr_matrix((matrix.data, indices, starts)), smooth=("jacobi", {"weighting": "local"}), max_coarse=500
    )

    def solve_one(load: np.ndarray) -> np.ndarray:
        scale = np.abs(load).max() or 1.0
        solution, failed = hierarchy.solve(load / scale, tol=1e-10, maxiter=1000, accel="cg", return_info=True)
        if failed:
            raise InputError("Multigrid did not converge on this medium. Lower its contrast or coarsen it.")
        return scale * solution

    return lambda loads: np.stack([solve_one(load) for load in loads.T], axis=1)
