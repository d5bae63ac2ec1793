"""Element correctors: a(C_T Λ, w) = a_T(Λ, w) for all w on the ℓ-patch of T with I_H w = 0.

Every patch is embedded in a window of the same size, where nodes outside the patch get identity rows.
That lets torch factorise and solve whole batches of patches at once, on all cores.
"""

import itertools
import math
from functools import reduce

import numpy as np
import torch
from scipy import sparse

from lodlearn.limits import require_memory
from lodlearn.mesh.assembly import assemble, mass_matrix, prolongation_matrix
from lodlearn.mesh.grid import Grid
from lodlearn.multiscale.banded import BandedSolver

_BATCH_BYTES = 6e7


def interpolation_along_axis(coarse_cells: int, fine_cells: int) -> np.ndarray:
    """The 1D quasi-interpolation, zero at both ends. In more dimensions I_H is its tensor product."""
    ratio = fine_cells // coarse_cells
    cell = Grid([ratio])
    moments = (prolongation_matrix(Grid([1]), cell).T @ mass_matrix(cell)).toarray()
    projection = np.linalg.solve(mass_matrix(Grid([1])).toarray(), moments)
    matrix = np.zeros((coarse_cells + 1, fine_cells + 1))
    for index in range(coarse_cells):
        matrix[index : index + 2, index * ratio : (index + 1) * ratio + 1] += projection / 2
    matrix[[0, -1]] = 0
    # Rounding noise would otherwise count as a constraint.
    matrix[np.abs(matrix) < 1e-13] = 0
    return matrix


def corrector_matrix(coarse: Grid, fine: Grid, elements: np.ndarray, ell: int) -> sparse.csr_array:
    """(fine nodes, m) sums of the element correctors of each inner hat, from the fine element matrices."""
    shape = (fine.num_nodes, coarse.num_nodes)
    has_empty_patches = ell == 0 and any(a == b for a, b in zip(fine.cells, coarse.cells, strict=True))
    if fine.cells == coarse.cells or has_empty_patches or not coarse.free.any():
        return sparse.csr_array(shape)
    patches = _Patches(coarse, fine, elements, ell)
    cells, step = np.argwhere(coarse.active), max(1, int(_BATCH_BYTES / patches.bytes_each))
    parts = [sparse.coo_array(shape)]
    for start in range(0, len(cells), step):
        values, rows, columns = patches.correctors(cells[start : start + step])
        kept = values != 0
        parts.append(sparse.csr_array((values[kept], (rows[kept], columns[kept])), shape=shape).tocoo())
    values, rows, columns = (np.concatenate([getattr(part, name) for part in parts]) for name in ("data", "row", "col"))
    return sparse.csr_array((values, (rows, columns)), shape=shape)


class _Patches:
    def __init__(self, coarse: Grid, fine: Grid, elements: np.ndarray, ell: int) -> None:
        self._coarse, self._fine, self._elements, self._ell = coarse, fine, elements, ell
        self._ratio, self._span = np.array(fine.cells) // coarse.cells, np.minimum(2 * ell + 1, coarse.cells)
        window = Grid((self._span * self._ratio).tolist())
        size, constraints = int(window.free.sum()), math.prod(self._span + 1)
        self.bytes_each = 8.0 * size * (4 * size / max(window.cells) + 6 * constraints)
        require_memory(
            self.bytes_each + 60.0 * size * 2**coarse.dim * coarse.active.size,
            f"LOD with ℓ = {ell} on {fine.cells} fine cells",
            "Lower ℓ or coarsen the medium.",
        )
        longest_axis_first = np.argsort(np.negative(window.cells), kind="stable")
        self._places = np.argwhere(window.free.transpose(longest_axis_first))[:, np.argsort(longest_axis_first)]
        inner = np.ravel_multi_index(tuple(self._places.T), window.shape)
        self._slots = np.full(window.num_nodes, len(inner))
        self._slots[inner], self._window_shape = np.arange(len(inner)), window.shape
        self._pairs = sparse.triu(assemble(window, np.ones((1, 1)))[inner][:, inner], format="coo")
        self._solver = BandedSolver(self._pairs.row, self._pairs.col, len(inner))
        self._matrix = assemble(fine, elements)
        self._interpolations = list(map(interpolation_along_axis, coarse.cells, fine.cells))
        self._element = Grid(self._ratio.tolist())
        self._local_hats = prolongation_matrix(Grid([1] * coarse.dim), self._element).toarray()

    def correctors(self, cells: np.ndarray) -> tuple[np.ndarray, ...]:
        """Values, fine nodes and coarse nodes, each (batch, window nodes, 2^d), for (batch, d) coarse cells."""
        coarse, ratio = self._coarse, self._ratio
        corner = np.clip(cells - self._ell, 0, coarse.cells - self._span)
        places = (corner * ratio)[:, None] + self._places
        lower, upper = (cells - self._ell).clip(min=0) * ratio, np.minimum(cells + self._ell + 1, coarse.cells) * ratio
        inside = ((places > lower[:, None]) & (places < upper[:, None])).all(axis=2)
        nodes = np.ravel_multi_index(tuple(np.moveaxis(places, -1, 0)), self._fine.shape)

        rows, columns = self._pairs.row, self._pairs.col
        entries = self._matrix[nodes[:, rows].ravel(), nodes[:, columns].ravel()].reshape(len(cells), -1)
        entries = np.where(inside[:, rows] & inside[:, columns], entries, rows == columns)
        constraints = self._constraints(corner, places) * inside[..., None]
        loads = self._loads(cells, corner) * inside[..., None]
        solutions = _solve_constrained(self._solver, *map(torch.from_numpy, (entries, constraints, loads))).numpy()
        hats = coarse.cell_nodes[np.ravel_multi_index(tuple(cells.T), coarse.cells)][:, None]
        return tuple(np.broadcast_arrays(solutions * coarse.free.ravel()[hats], nodes[..., None], hats))

    def _constraints(self, corner: np.ndarray, places: np.ndarray) -> np.ndarray:
        """(batch, window nodes, coarse nodes of the window) entries of I_H."""
        factors = [
            matrix[corner[:, axis, None, None] + np.arange(self._span[axis] + 1), places[..., axis, None]]
            for axis, matrix in enumerate(self._interpolations)
        ]
        return reduce(lambda a, b: (a[..., None] * b[..., None, :]).reshape(*places.shape[:2], -1), factors)

    def _loads(self, cells: np.ndarray, corner: np.ndarray) -> np.ndarray:
        """(batch, window nodes, 2^d) values a_T(Λ, φ) for the hats Λ at the corners of each element T."""
        offsets, corners = np.argwhere(self._element.active), itertools.product((0, 1), repeat=cells.shape[1])
        fine_cells = np.ravel_multi_index(
            tuple(np.moveaxis((cells * self._ratio)[:, None] + offsets, -1, 0)), self._fine.cells
        )
        forces = self._elements[fine_cells] @ self._local_hats[self._element.cell_nodes]
        # One spare row takes what falls on the window's boundary.
        loads, batch = np.zeros((len(cells), len(self._places) + 1, forces.shape[-1])), np.arange(len(cells))[:, None]
        for index, shift in enumerate(corners):
            places = ((cells - corner) * self._ratio)[:, None] + offsets + shift
            slots = self._slots[np.ravel_multi_index(tuple(np.moveaxis(places, -1, 0)), self._window_shape)]
            loads[batch, slots] += forces[:, :, index]
        return loads[:, :-1]


def _solve_constrained(
    solver: BandedSolver, entries: torch.Tensor, constraints: torch.Tensor, loads: torch.Tensor
) -> torch.Tensor:
    """Solve A x + Cᵀ μ = loads, C x = 0 through the Schur complement, for batches of A and Cᵀ."""
    responses = solver.solve(entries, torch.cat([constraints, loads], dim=2))
    to_constraints, to_loads = responses.split([constraints.shape[2], loads.shape[2]], dim=2)
    schur = constraints.mT @ to_constraints
    diagonal = schur.diagonal(dim1=1, dim2=2)
    scale = torch.where(diagonal > 0, diagonal.rsqrt(), 0)[..., None]
    # Constraints vanish at the boundary, and depend on each other where the patch has few fine nodes.
    inverse = scale * torch.linalg.pinv(scale * schur * scale.mT, rtol=1e-13, hermitian=True) * scale.mT
    return to_loads - to_constraints @ (inverse @ (constraints.mT @ to_loads))
