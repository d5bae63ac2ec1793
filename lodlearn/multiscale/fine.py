"""The fine-scale solver, which resolves the microstructure."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import splu

from lodlearn.data.frames import boundary_films, completed_frame
from lodlearn.data.loads import as_rows
from lodlearn.data.measurements import Measurements, measurements_on
from lodlearn.data.rates import rate_of_change, without_oscillation
from lodlearn.data.timing import checked_property
from lodlearn.errors import NO_ROBIN_FOR_WAVES, InputError, real_array, require_number
from lodlearn.limits import require_array_size, require_memory
from lodlearn.mesh.assembly import flux_matrix, inertia_matrix, mass_matrix, stiffness_matrix
from lodlearn.mesh.domain import Domain, port_sums, swept_values, values_at, with_loss, with_masks
from lodlearn.mesh.elasticity import USUAL_POISSON, elastic_matrix, rigid_motions, shear_and_bulk
from lodlearn.mesh.probing import Probes
from lodlearn.mesh.refinement import Refinement
from lodlearn.mesh.space import space_of
from lodlearn.multiscale.media import refine

# Past this many unknowns in 3D, the fill-in of a direct solver costs more than multigrid.
DIRECT_LIMIT_3D = 40_000
_BATCH = 16
# Of the time steps; the error of the mesh is larger.
_STEP_TOLERANCE = 1e-4


class FineSolver:
    """Solves −div(A ∇u) + c u = f on a fine mesh, for boundary data and sources given on the coarse `grid`.

    For a solid it solves linear elasticity, and the medium is Young's modulus.

    Args:
        grid: the coarse `Grid` or `Mesh`.
        medium: A, with one number or one (d, d) tensor per cell of a grid that refines `grid`. For a mesh, that is
            a picture of any resolution which covers the box around it, or else there is one value per cell.
        refinement: how often each cell of the medium is split along each axis. The cells of a mesh are split until
            a usual one is as fine as that, and each part takes the value at its centre.
        reaction: c ≥ 0; a number or one per cell of the medium.
        capacity: for diffusion at a frequency or in time; a number or one per cell of the medium.
        density, loss: for waves instead, ρ like a capacity, and η.
        robin, ambient: h ≥ 0 in a loss h (u − ambient) through the boundary that is not Dirichlet. The reaction
            pulls towards `ambient` too.
        poisson: of a solid: a number, which is 0.3 by default, or one per cell of the medium.
    """

    def __init__(
        self,
        grid: Domain,
        medium: ArrayLike,
        refinement: int = 1,
        reaction: ArrayLike = 0.0,
        *,
        capacity: ArrayLike | None = None,
        density: ArrayLike | None = None,
        loss: float = 0.0,
        robin: float = 0.0,
        ambient: float = 0.0,
        poisson: ArrayLike | None = None,
    ) -> None:
        of_scalars = np.any(reaction) or np.any(robin) or np.any(ambient) or capacity is not None
        if of_scalars if grid.is_solid else poisson is not None:
            raise InputError(
                "poisson belongs to a solid, whose grid has components; reaction, robin, ambient and capacity belong "
                "to a scalar field. Leave out what this grid has no use for."
            )
        self.grid = grid = with_loss(grid, bool(np.any(robin) or np.any(reaction)))
        self.nested, coefficient = refine(medium, grid, refinement)
        nested, fine, self._medium = self.nested, self.nested.fine, (medium, refinement, poisson)
        self.fine_grid, self._coefficient, self._ambient = fine, coefficient, require_number("ambient", ambient)
        # SuperLU takes a hundred times longer if neighbours have numbers that lie far apart.
        self._free, self._fixed = swept_values(fine, fine.free), np.flatnonzero(fine.prescribed)
        require_solver_memory(fine)
        mass, self._prolongation = mass_matrix(fine), nested.prolongation
        self._poisson = _checked_poisson(nested, poisson) if grid.is_solid else None
        self._matrix = self._stiffness() + _reaction_matrix(nested, reaction, mass)
        if require_number("robin", robin, 0):
            if density is not None:
                raise InputError(NO_ROBIN_FOR_WAVES)
            self._matrix = self._matrix + robin * flux_matrix(fine)
        self._extension = sparse.diags_array(fine.prescribed.ravel().astype(float)) @ self._prolongation
        self._source_load = mass @ self._prolongation
        self._is_wave, self._loss, self._inertia = density is not None, require_number("loss", loss, 0), None
        if capacity is not None and (self._is_wave or loss):
            raise InputError("Give either a capacity for diffusion, or a density and a loss for waves.")
        if (given := density if self._is_wave else capacity) is not None:
            values = checked_property("density" if self._is_wave else "capacity", given, nested.used)
            self._inertia = (inertia_matrix if self._is_wave else mass_matrix)(fine, nested.on_fine_cells(values))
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
        data, shown = self._experiments(u, f, frequency, time)
        shown_grid, nodes = self.fine_grid if fine else self.grid, self.nested.coarse_nodes
        kept = np.arange(shown_grid.size) if fine else values_at(self.grid, nodes)
        kept = kept.reshape(shown_grid.field_shape)
        result = np.empty((*data.leading, *kept.shape), float if data.frequency is None or data.is_steady else complex)
        for experiments, fields in self._solutions(data):
            result[experiments] = np.where(self.fine_grid.in_sample.ravel(), fields, np.nan)[..., kept]
        result += self._levels(data)
        return result[shown]

    def port_loads(
        self, u: ArrayLike, f: ArrayLike = 0.0, *, frequency: ArrayLike | None = None, time: ArrayLike | None = None
    ) -> np.ndarray:
        """What each port of the grid feeds into the sample in the experiments of `simulate`, along a last axis."""
        if self.grid.ports is None:
            raise InputError("This grid has no ports. Give them to the Grid.")
        (data, shown), sums = self._experiments(u, f, frequency, time), port_sums(self.grid) @ self._extension.T
        rows = [sums @ self._matrix, sums @ (0 * self._matrix if self._inertia is None else self._inertia)]
        parts = np.empty(
            (2, *data.leading, sums.shape[0]), float if data.frequency is None or data.is_steady else complex
        )
        for experiments, fields in self._solutions(data):
            columns = np.nan_to_num(fields).reshape(-1, fields.shape[-1]).T
            parts[:, experiments] = [(own @ columns).T.reshape(*fields.shape[:-1], -1) for own in rows]
        forces, rates = parts[0], rate_of_change(data, parts[1])
        if self._is_wave and not data.is_steady:
            forces, rates = (
                forces * (1 + 1j * self._loss * (np.asarray(data.frequency) > 0)[:, None]),
                rate_of_change(data, rates),
            )
        given = (sums @ self._source_load @ as_rows(self.grid, data.f).T).T
        leading = (*data.f.shape[: -len(self.grid.field_shape)], 1, 1)[: len(data.leading)]
        return (forces + rates - given.reshape(*leading, -1)).reshape(*data.leading, -1, *self.grid.value_shape)[shown]

    def effective_tensor(self) -> np.ndarray:
        """The truth for `Simulator.effective_tensor`."""
        space, (medium, refinement, poisson) = space_of(self.grid), self._medium
        rim, volume = space.body
        held = FineSolver(with_masks(self.grid, rim, None), medium, refinement, poisson=poisson)
        fields = np.nan_to_num(held.simulate(space.linear_fields(), fine=True)).reshape(-1, self.fine_grid.size)
        return fields @ (held._matrix @ fields.T) / volume

    def property_map(self, resolution: float | None = None) -> np.ndarray:
        """The truth for `Simulator.property_map`: the same probes, in the fine medium."""
        probes, fine = Probes(self.grid, resolution), self.fine_grid
        # A probe feeds in as much as it takes out, so any node may hold a sample that nothing else holds.
        free = self._free if len(self._fixed) else self._free[1:]
        gradients = [self.nested.sums @ matrix for matrix in space_of(fine).gradients()]

        def compliances(matrix: sparse.csr_array) -> np.ndarray:
            solve = self._steady_solve(matrix[free][:, free])
            placed = sparse.eye_array(fine.size, format="csr")[:, free]
            return probes.compliances(gradients, lambda loads: placed @ solve(loads[free]))

        unit, own = compliances(space_of(fine).unit_like(matrix := self._stiffness())), compliances(matrix)
        is_known = (unit > 0) & (own > 0)
        return np.exp(probes.on_cells(np.log(unit / own, where=is_known, out=unit)[:, None], is_known))[..., 0]

    def _stiffness(self) -> sparse.csr_array:
        if self._poisson is None:
            return stiffness_matrix(self.fine_grid, self._coefficient)
        return elastic_matrix(self.fine_grid, *shear_and_bulk(self.fine_grid, self._coefficient, self._poisson))

    def _experiments(
        self, u: ArrayLike, f: ArrayLike, frequency: ArrayLike | None, time: ArrayLike | None
    ) -> tuple[Measurements, int | slice]:
        """With the index that takes the axis of the experiments from the result, if `u` has none."""
        if np.shape(u) == (self.grid.field_shape if time is None else (np.size(time), *self.grid.field_shape)):
            frequencies = np.shape(0 if frequency is None else frequency)
            fields = np.repeat(np.asarray(u)[None], math.prod(frequencies), axis=0)
            source = np.asarray(f)[None] if time is not None and np.shape(f) == np.shape(u) else f
            return self._experiments(fields, source, frequency, time)[0], slice(None) if frequencies else 0
        if np.shape(u)[1 + (time is not None) :] != self.grid.field_shape:
            axes = "experiments" if time is None else "experiments, frames"
            raise InputError(f"u has shape {np.shape(u)}, but this grid needs ({axes}, *{self.grid.field_shape}).")
        data = Measurements(u, f, **self.grid.arguments(), frequency=frequency, time=time)
        if not data.is_steady and self._inertia is None:
            raise InputError("A frequency or a film needs a capacity or a density. Give one to the FineSolver.")
        return data, slice(None)

    def _levels(self, data: Measurements) -> np.ndarray:
        """What the fields count from, in a shape that broadcasts to them. Amplitudes have no level."""
        return self._ambient * without_oscillation(data).reshape(-1, *[1] * (data.u.ndim - 1))

    def _solutions(self, data: Measurements) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some experiments at a time, with their flat fine fields less the levels."""
        if self._ambient:
            data = measurements_on(self.grid, None, data.arrays() | {"u": data.u - self._levels(data)})
        return self._fields(data) if data.time is None else self._films(data)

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
        loads = (as_rows(grid, data.f) @ self._source_load.T).reshape(
            *(*data.f.shape[: -len(grid.shape)], 1, 1)[:2], -1
        )
        evolution = Evolution(self._matrix, self._inertia, free, self._fixed, self.fine_grid.positions(free))
        yield (
            np.arange(len(data)),
            evolution.films(initial, boundary.reshape(*data.leading, -1), loads, data.time, _STEP_TOLERANCE),
        )

    def _steady_solve(self, block: sparse.csr_array) -> Callable[[np.ndarray], np.ndarray]:
        if self.grid.dim < 3 or block.shape[0] <= DIRECT_LIMIT_3D:
            return _direct(block)
        return _multigrid(block, rigid_motions(self.fine_grid)[self._free] if self.grid.is_solid else None)

    def _factorize(self, frequency: float) -> tuple[sparse.csr_array, Callable[[np.ndarray], np.ndarray]]:
        """The free rows of the operator, and the solve with their square part."""
        free = self._free
        if not frequency:
            return (rows := self._matrix[free]), self._steady_solve(rows[:, free])
        assert self._inertia is not None
        rate = 2j * math.pi * frequency
        rows = ((1 + 1j * self._loss) * self._matrix + rate ** (1 + self._is_wave) * self._inertia)[free]
        return rows, _dissected(rows[:, free], self.fine_grid.positions(free), frequency if self._is_wave else None)


def require_solver_memory(fine: Domain) -> None:
    require_memory(
        3000.0 * fine.per_node * fine.free.sum(), f"Solving on {fine.cells} cells", "Coarsen or crop the medium."
    )


def _checked_poisson(nested: Refinement, given: ArrayLike | None) -> np.ndarray:
    values = real_array("poisson", USUAL_POISSON if given is None else given)
    cells = nested.medium_cells
    if values.shape not in ((), cells) or not ((values > -1) & (values < 0.5)).all():
        raise InputError(
            f"poisson must lie between −1 and 0.5: a number, or one for each of the medium's {cells} cells."
        )
    return nested.on_fine_cells(values)


def _reaction_matrix(nested: Refinement, reaction: ArrayLike, mass: sparse.csr_array) -> sparse.csr_array:
    if not np.ndim(reaction):
        return require_number("reaction", reaction, 0) * mass
    values, cells = real_array("reaction", reaction), nested.medium_cells
    if values.shape != cells or not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"reaction must be a number of at least 0, or one for each of the medium's {cells} cells.")
    return mass_matrix(nested.fine, nested.on_fine_cells(values))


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


def _multigrid(matrix: sparse.csr_array, motions: np.ndarray | None) -> Callable[[np.ndarray], np.ndarray]:
    """The coarse levels keep these rigid `motions`, or else the constant."""
    import pyamg

    indices, starts = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    # Local weighting needs no random estimate of the spectral radius, so results repeat.
    hierarchy = pyamg.smoothed_aggregation_solver(
        sparse.csr_matrix((matrix.data, indices, starts)),
        motions,
        smooth=("jacobi", {"weighting": "local"}),
        max_coarse=500,
    )

    def solve_one(load: np.ndarray) -> np.ndarray:
        scale = np.abs(load).max() or 1.0
        solution, failed = hierarchy.solve(load / scale, tol=1e-10, maxiter=1000, accel="cg", return_info=True)
        if failed:
            raise InputError("Multigrid did not converge on this medium. Lower its contrast or coarsen it.")
        return scale * solution

    return lambda loads: np.stack([solve_one(load) for load in loads.T], axis=1)
