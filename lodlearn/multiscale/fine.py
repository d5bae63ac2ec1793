"""The fine-scale Q1 solver, which resolves the microstructure."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import splu

from lodlearn.data.frames import boundary_films, completed_frame
from lodlearn.data.loads import as_rows
from lodlearn.data.measurements import Measurements
from lodlearn.data.timing import checked_property
from lodlearn.errors import InputError, real_array, require_number
from lodlearn.limits import require_array_size, require_memory
from lodlearn.mesh.grid import Grid
from lodlearn.mesh.q1 import inertia_matrix, mass_matrix, prolongation_matrix, stiffness_matrix
from lodlearn.multiscale.media import refine

# Past this many unknowns in 3D, the fill-in of a direct solver costs more than multigrid.
DIRECT_LIMIT_3D = 40_000
_BATCH = 16
# Of the time steps; the error of the mesh is larger.
_STEP_TOLERANCE = 1e-4


class FineSolver:
    """Solves −div(A ∇u) + c u = f on a fine mesh, for boundary data and sources given on the coarse `grid`.

    Args:
        grid: the coarse grid.
        medium: A, with one number or one (d, d) tensor per cell of a mesh that refines `grid`.
        refinement: how often each cell of the medium is split along each axis.
        reaction: c ≥ 0; a number or one per cell of the medium.
        capacity: for diffusion at a frequency or in time; a number or one per cell of the medium.
        density, loss: for waves instead, ρ like a capacity, and η.
    """

    def __init__(
        self,
        grid: Grid,
        medium: ArrayLike,
        refinement: int = 1,
        reaction: ArrayLike = 0.0,
        *,
        capacity: ArrayLike | None = None,
        density: ArrayLike | None = None,
        loss: float = 0.0,
    ) -> None:
        self.grid = grid
        fine, coefficient = refine(medium, grid, refinement)
        self.fine_grid = fine
        self._free, self._fixed = np.flatnonzero(fine.free), np.flatnonzero(fine.prescribed)
        require_solver_memory(fine)
        mass, self._prolongation = mass_matrix(fine), prolongation_matrix(grid, fine)
        self._matrix = stiffness_matrix(fine, coefficient) + _reaction_matrix(fine, reaction, refinement, mass)
        self._extension = sparse.diags_array(fine.prescribed.ravel().astype(float)) @ self._prolongation
        self._source_load = mass @ self._prolongation
        self._is_wave, self._loss, self._inertia = density is not None, require_number("loss", loss, 0), None
        if capacity is not None and (self._is_wave or loss):
            raise InputError("Give either a capacity for diffusion, or a density and a loss for waves.")
        if (given := density if self._is_wave else capacity) is not None:
            name, cells = "density" if self._is_wave else "capacity", (slice(None, None, refinement),) * grid.dim
            values = checked_property(name, given, fine.active[cells])
            self._inertia = (inertia_matrix if self._is_wave else mass_matrix)(fine, _per_fine_cell(values, refinement))
        self._steady = None if self._inertia is not None else self._factorize(0.0)

    def simulate(
        self,
        u: ArrayLike,
        f: ArrayLike = 0.0,
        fine: bool = False,
        *,
        frequency: ArrayLike | None = None,
        time: ArrayLike | None = None,
    ) -> np.ndarray:
        """Solutions shaped like `u`: at the coarse nodes, or at all nodes of `fine_grid` with `fine`.

        The arguments are as in `Measurements`; only the Dirichlet values of `u`, and a film's first frame, are read.
        As in `Simulator.simulate`, a single experiment needs no axis of its own.
        """
        if np.shape(u) == (self.grid.shape if time is None else (np.size(time), *self.grid.shape)):
            frequencies = np.shape(0 if frequency is None else frequency)
            fields = np.repeat(np.asarray(u)[None], math.prod(frequencies), axis=0)
            source = np.asarray(f)[None] if time is not None and np.shape(f) == np.shape(u) else f
            solutions = self.simulate(fields, source, fine, frequency=frequency, time=time)
            return solutions if frequencies else solutions[0]
        if np.shape(u)[1 + (time is not None) :] != self.grid.shape:
            axes = "experiments" if time is None else "experiments, frames"
            raise InputError(f"u has shape {np.shape(u)}, but this grid needs ({axes}, *{self.grid.shape}).")
        data = Measurements(u, f, **self.grid.arguments(), frequency=frequency, time=time)
        if not data.is_steady and self._inertia is None:
            raise InputError("A frequency or a film needs a capacity or a density. Give one to the FineSolver.")
        strides = [1 if fine else a // b for a, b in zip(self.fine_grid.cells, self.grid.cells, strict=True)]
        kept = np.arange(self.fine_grid.num_nodes).reshape(self.fine_grid.shape)[
            tuple(slice(None, None, step) for step in strides)
        ]
        result = np.empty((*data.leading, *kept.shape), float if data.frequency is None or data.is_steady else complex)
        for experiments, fields in self._fields(data) if data.time is None else self._films(data):
            result[experiments] = np.where(self.fine_grid.in_sample.ravel(), fields, np.nan)[..., kept]
        return result

    def _fields(self, data: Measurements) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        boundary = np.where(self.grid.prescribed, data.u, 0.0).reshape(len(data), -1)
        source = np.broadcast_to(data.f, data.u.shape).reshape(len(data), -1)
        frequencies = np.zeros(len(data)) if data.frequency is None else data.frequency
        for frequency in np.unique(frequencies).tolist():
            rows, solve = self._steady if self._steady and not frequency else self._factorize(frequency)
            own, boundary_load = np.flatnonzero(frequencies == frequency), -rows @ self._extension
            for batch in np.split(own, range(_BATCH, len(own), _BATCH)):
                fields = self._extension @ boundary[batch].T
                load = boundary_load @ boundary[batch].T + (self._source_load @ source[batch].T)[self._free]
                fields = fields.astype(load.dtype)
                fields[self._free] = (
                    solve(load) if frequency or np.isrealobj(load) else solve(load.real) + 1j * solve(load.imag)
                )
                yield batch, fields.T

    def _films(self, data: Measurements) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        # Steady solves do without the seconds that torch takes to import.
        from lodlearn.linalg.evolution import Evolution

        assert data.time is not None and self._inertia is not None
        if self._is_wave:
            raise InputError("The fine solver makes waves at a frequency only. Give frequency in place of time.")
        grid, free, count = self.grid, self._free, len(data.time)
        require_array_size("The fine films", (3, *data.leading, self.fine_grid.num_nodes))
        initial = np.stack([self._prolongation @ completed_frame(data, film, 0) for film in range(len(data))])
        boundary = boundary_films(data, np.flatnonzero(grid.prescribed)).reshape(len(data) * count, -1)
        boundary = boundary @ self._prolongation[self._fixed][:, grid.prescribed.ravel()].T
        loads = (as_rows(grid, data.f) @ self._source_load.T).reshape(*(*data.f.shape[: -grid.dim], 1, 1)[:2], -1)
        evolution = Evolution(self._matrix, self._inertia, free, self._fixed, self.fine_grid.positions(free))
        yield (
            np.arange(len(data)),
            evolution.films(initial, boundary.reshape(*data.leading, -1), loads, data.time, _STEP_TOLERANCE),
        )

    def _factorize(self, frequency: float) -> tuple[sparse.csr_array, Callable[[np.ndarray], np.ndarray]]:
        """The free rows of the operator, and the solve with their square part."""
        free = self._free
        if not frequency:
            block = (rows := self._matrix[free])[:, free]
            return rows, _multigrid(block) if self.grid.dim == 3 and len(free) > DIRECT_LIMIT_3D else _direct(block)
        assert self._inertia is not None
        rate = 2j * math.pi * frequency
        rows = ((1 + 1j * self._loss) * self._matrix + rate ** (1 + self._is_wave) * self._inertia)[free]
        return rows, _dissected(rows[:, free], self.fine_grid.positions(free), frequency if self._is_wave else None)


def require_solver_memory(fine: Grid) -> None:
    require_memory(3000.0 * fine.free.sum(), f"Solving on {fine.cells} cells", "Coarsen or crop the medium.")


def _per_fine_cell(values: np.ndarray, refinement: int) -> np.ndarray:
    """From one value per cell of the medium. A single number stays as it is."""
    return np.kron(values, np.ones((refinement,) * values.ndim)) if values.ndim else values


def _reaction_matrix(fine: Grid, reaction: ArrayLike, refinement: int, mass: sparse.csr_array) -> sparse.csr_array:
    if not np.ndim(reaction):
        return require_number("reaction", reaction, 0) * mass
    values, cells = real_array("reaction", reaction), tuple(count // refinement for count in fine.cells)
    if values.shape != cells or not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"reaction must be a number of at least 0, or one for each of the medium's {cells} cells.")
    return mass_matrix(fine, _per_fine_cell(values, refinement))


def _direct(matrix: sparse.csr_array) -> Callable[[np.ndarray], np.ndarray]:
    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve


def _dissected(
    matrix: sparse.csr_array, positions: np.ndarray, wave: float | None
) -> Callable[[np.ndarray], np.ndarray]:
    """For complex matrices; `wave` is the frequency of one that may be at a resonance."""
    import torch

    from lodlearn.linalg.dissection import Dissection
    from lodlearn.nn.harmonic import off_resonance

    upper = sparse.triu(matrix, format="coo")
    factorize, entries = Dissection(upper.row, upper.col, positions).factorize, torch.from_numpy(upper.data)
    factor = factorize(entries) if wave is None else off_resonance(factorize, len(positions), wave, entries)
    return lambda load: factor.solve(torch.from_numpy(load)).numpy()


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
