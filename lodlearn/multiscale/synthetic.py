"""Synthetic measurements: fine-scale solutions, observed coarsely and with noise."""

import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lodlearn.data.loads import checked_source
from lodlearn.data.measurements import Measurements, measurements_on
from lodlearn.data.timing import checked_timing, field_values
from lodlearn.digest import digest
from lodlearn.errors import InputError, number_array, real_array, require_choice, require_integer, require_number
from lodlearn.io.atomic import atomic_path
from lodlearn.limits import require_array_size
from lodlearn.mesh.assembly import cell_average_matrix, elements_of, exposed_areas, interpolation_matrix, kron
from lodlearn.mesh.domain import Domain, port_numbers, with_loss
from lodlearn.mesh.refinement import Refinement
from lodlearn.multiscale.drives import smooth_drives
from lodlearn.multiscale.fine import FineSolver
from lodlearn.multiscale.media import refine
from lodlearn.settings import warn_of_no_effect

# Part of the cache key: raise it whenever the same arguments would give other fields.
_CACHE_VERSION = 1
# The boundary of a solid moves by up to this share of its size, so that its strains are small.
_DISPLACEMENT = 1e-3
_BATCH, _USUAL_LOSS, _USUAL_SENSORS, _USUAL_LOAD_NOISE = 32, 0.1, 200, 0.01


def generate(
    grid: Domain,
    medium: ArrayLike,
    *,
    experiments: int | None = None,
    f: ArrayLike = 1.0,
    noise: float = 0.05,
    noise_kind: str = "multiplicative",
    observe: str = "nodes",
    sensors: int = _USUAL_SENSORS,
    reaction: ArrayLike = 0.0,
    refinement: int = 1,
    seed: int = 0,
    cache: str | Path | None = None,
    frequency: ArrayLike | None = None,
    time: ArrayLike | None = None,
    capacity: ArrayLike | None = None,
    density: ArrayLike | None = None,
    loss: float | None = None,
    robin: float = 0.0,
    ambient: float = 0.0,
    load_noise: float = _USUAL_LOAD_NOISE,
    poisson: ArrayLike | None = None,
) -> Measurements:
    """Measure `medium` on the coarse `grid` or mesh; see `FineSolver` for `medium`, `refinement` and `reaction`.

    Each port of the grid is a contact: its nodes have one value, and its load is measured.

    On the grid of a solid, the medium is Young's modulus beside `poisson`, and the ports are grips. The boundary data
    are in thousandths of the longest side, and an `f` that is one number pulls along the last axis.

    Args:
        experiments: the number of experiments with independent U(−1, 1) values on the Dirichlet nodes;
            by default, one experiment per boundary hat function, or without Dirichlet nodes per source.
        noise: half-width of uniform noise: a fraction of each value (multiplicative) or of the
            root mean square of all values (additive). Boundary data stay exact.
        observe: "nodes", "cells" for averages over the coarse cells, or "sensors" at `sensors` random points.
        cache: a folder that keeps the noise-free solutions.
        frequency, time: make oscillating experiments at each of these frequencies, or films that start from 0.
            Either has smooth random boundary data, and by default 6 experiments.
        capacity, density, loss: see `FineSolver`; a density makes waves. The capacity is 1 and the loss 0.1 by default.
        robin, ambient: see `FineSolver`. Boundary data, first frames and multiplicative noise count from `ambient`.
        load_noise: like `noise`, for the loads at the ports.
    """
    require_choice("noise_kind", noise_kind, ("multiplicative", "additive"))
    require_choice("observe", observe, ("nodes", "cells", "sensors"))
    require_number("noise", noise, 0)
    if observe != "sensors" and sensors != _USUAL_SENSORS:
        warn_of_no_effect(["sensors"], "without observe=sensors")
    if robin and not exposed_areas(grid).any():
        warn_of_no_effect(["robin"], "where the whole boundary is Dirichlet")
    grid = with_loss(grid, bool(np.any(robin) or np.any(reaction)))
    if experiments is None and not grid.dirichlet.any():
        # There are no hats, and only the sources can differ.
        experiments = len(sources) if (sources := number_array("f", f)).ndim > len(grid.shape) else 1
    random = np.random.default_rng(require_integer("seed", seed, 0))
    hertz, times = checked_timing(frequency, time)
    material = _material(hertz is not None or times is not None, capacity, density, loss)
    if material:
        boundary, timing = smooth_drives(grid, experiments, hertz, times, random)
    else:
        boundary, timing = _boundary_data(grid, experiments, random), {}
    boundary = _on_contacts(grid, boundary, are_hats=experiments is None and not material)
    if grid.is_solid:
        boundary, f = boundary * _DISPLACEMENT * grid.extent.max(), f if np.ndim(f) else np.eye(grid.dim)[-1] * f
    source = checked_source(grid, field_values("f", f, hertz), boundary.shape[: -len(grid.field_shape)])
    points = _sensor_positions(grid, require_integer("sensors", sensors, 1), random) if observe == "sensors" else None
    reaction = real_array("reaction", reaction) if np.ndim(reaction) else reaction
    problem = (grid, real_array("The medium", medium), refinement, reaction, boundary, source, observe, points)
    options = material | timing | _further(robin, poisson=poisson)
    exact = _observe_cached(cache, *problem, **options)

    def with_noise(values: np.ndarray, size: float, counted: np.ndarray | bool = True) -> np.ndarray:
        measured = np.isfinite(values) & counted
        amplitude = values if noise_kind == "multiplicative" else np.sqrt(np.mean(np.abs(values[measured]) ** 2))
        draws = random.uniform(-1, 1, values.shape)
        if np.iscomplexobj(values):
            oscillates = timing["frequency"].reshape(-1, *[1] * (values.ndim - 1)) > 0
            draws = np.where(oscillates, (draws + 1j * random.uniform(-1, 1, values.shape)) / np.sqrt(2), draws)
        return values + measured * size * amplitude * draws

    noisy, setup = with_noise(exact, noise, grid.free if observe == "nodes" else True), dict(timing)
    if grid.ports is not None:
        problem = (*problem[:-2], "ports", None)
        loads = _observe_cached(cache, *problem, **options)
        setup["port_loads"] = with_noise(loads, require_number("load_noise", load_noise, 0))
    elif load_noise != _USUAL_LOAD_NOISE:
        warn_of_no_effect(["load_noise"], "without ports")
    if require_number("ambient", ambient) and grid.is_solid:
        raise InputError("ambient belongs to a scalar field. A displacement has no level, so leave it out.")
    if ambient:
        levels = ambient * (timing.get("frequency", np.zeros(1)) == 0)
        noisy, boundary = (own + levels.reshape(-1, *[1] * (own.ndim - 1)) for own in (noisy, boundary))
    if "density" in material:
        setup["density"] = own = material["density"]
        if own.ndim:
            nested = refine(medium, grid, refinement)[0]
            setup["density"] = (_cell_means(nested) @ nested.on_fine_cells(own).ravel()).reshape(grid.cells)
    if observe == "nodes":
        return measurements_on(grid, None, setup | {"u": noisy, "f": source})
    observed = {"cell_averages": noisy} if observe == "cells" else {"sensor_positions": points, "sensor_values": noisy}
    return measurements_on(grid, None, setup | observed | {"u": _drive_only(grid, boundary), "f": source})


def exact_fields(
    experiments: Measurements,
    medium: np.ndarray,
    refinement: int,
    reaction: float,
    cache: Path | None,
    robin: float = 0.0,
    ambient: float = 0.0,
    poisson: float | None = None,
    **material: Any,
) -> np.ndarray:
    """At the coarse nodes, for steady or oscillating experiments. `material` is as for `generate`."""
    grid, frequency = experiments.grid, experiments.frequency
    problem = (
        grid,
        real_array("The medium", medium),
        refinement,
        reaction,
        experiments.u,
        experiments.f,
        "nodes",
        None,
    )
    options = _material(frequency is not None, **material) | ({} if frequency is None else {"frequency": frequency})
    options |= _further(robin, ambient, poisson)
    return _observe_cached(cache, *problem, **options)


def _material(is_dynamic: bool, capacity: Any, density: Any, loss: float | None) -> dict[str, Any]:
    if not is_dynamic:
        if any(value is not None for value in (capacity, density, loss)):
            raise InputError("capacity, density and loss have no effect on steady fields. Give frequency or time.")
        return {}
    if density is None:
        return {"capacity": real_array("capacity", 1.0 if capacity is None else capacity), "loss": loss or 0.0}
    return {
        "capacity": capacity,
        "density": real_array("density", density),
        "loss": _USUAL_LOSS if loss is None else loss,
    }


def _further(robin: float, ambient: float = 0.0, poisson: ArrayLike | None = None) -> dict[str, Any]:
    """Only what is set, so that the cache still knows the problems without it."""
    surroundings: dict[str, Any] = {name: own for name, own in {"robin": robin, "ambient": ambient}.items() if own}
    return surroundings | ({} if poisson is None else {"poisson": real_array("poisson", poisson)})


def _on_contacts(grid: Domain, boundary: np.ndarray, are_hats: bool) -> np.ndarray:
    """The boundary data with the value of each port's first node on all its nodes. A port then needs only one hat."""
    if grid.ports is None:
        return boundary
    numbers = port_numbers(grid)
    _, firsts, labels = np.unique(numbers, return_index=True, return_inverse=True)
    origins = np.where(numbers > 0, firsts[labels], np.arange(grid.size)).reshape(grid.field_shape)
    boundary = boundary.reshape(*boundary.shape[: -origins.ndim], -1)[..., origins]
    return boundary[boundary.reshape(len(boundary), -1).any(axis=1)] if are_hats else boundary


def _drive_only(grid: Domain, boundary: np.ndarray) -> np.ndarray:
    """The boundary data and, for films, the initial state."""
    u = np.where(grid.prescribed, boundary, np.nan)
    if u.ndim > len(grid.field_shape) + 1:
        u[:, 0] = boundary[:, 0]
    return u


def _cell_means(nested: Refinement) -> sparse.csr_array:
    """The matrix from values on the fine cells to their means over each coarse one."""
    return nested.sums * (nested.sums.shape[0] / nested.sums.shape[1])


def _boundary_data(grid: Domain, experiments: int | None, random: np.random.Generator) -> np.ndarray:
    size = int(grid.prescribed.sum())
    count = size if experiments is None else require_integer("experiments", experiments, 1)
    require_array_size("The set of experiments", (count, *grid.field_shape))
    boundary = np.zeros((count, *grid.field_shape))
    boundary[:, grid.prescribed] = np.eye(size) if experiments is None else random.uniform(-1, 1, (count, size))
    return boundary


def _sensor_positions(grid: Domain, count: int, random: np.random.Generator) -> np.ndarray:
    require_array_size("The set of sensors", (count, 2**grid.dim))
    return elements_of(grid).random_places(count, random)


def _observe(
    grid: Domain,
    medium: np.ndarray,
    refinement: int,
    reaction: ArrayLike,
    boundary: np.ndarray,
    source: np.ndarray,
    observe: str,
    points: np.ndarray | None,
    frequency: np.ndarray | None = None,
    time: np.ndarray | None = None,
    **material: Any,
) -> np.ndarray:
    solver = FineSolver(grid, medium, refinement, reaction, **material)
    if observe == "nodes":
        return solver.simulate(boundary, source, frequency=frequency, time=time)
    if observe == "ports":
        return solver.port_loads(boundary, source, frequency=frequency, time=time)
    fine, batches = solver.fine_grid, []
    if points is None:
        means = kron([_cell_means(solver.nested), sparse.eye_array(grid.per_node, format="csr")])
        operator, inside = means @ cell_average_matrix(fine), grid.per_component(grid.active)
    else:
        operator, inside = interpolation_matrix(fine, points), grid.per_component(np.ones(len(points), bool))
    for start in range(0, len(boundary), _BATCH):
        own = slice(start, start + _BATCH)
        hertz = None if frequency is None else frequency[own]
        fields = solver.simulate(
            boundary[own],
            source[own] if source.ndim > len(grid.field_shape) else source,
            True,
            frequency=hertz,
            time=time,
        )
        leading = fields.shape[: -len(grid.field_shape)]
        values = (operator @ fields.reshape(-1, fine.size).T).T.reshape(*leading, *inside.shape)
        batches.append(np.where(inside, values, np.nan))
    return np.concatenate(batches)


def _observe_cached(folder: str | Path | None, grid: Domain, *problem: Any, **options: Any) -> np.ndarray:
    if folder is None:
        return _observe(grid, *problem, **options)
    key = digest(_CACHE_VERSION, *grid.arguments().values(), *problem, *options, *options.values())
    path = Path(folder, f"{key[:32]}.npz")
    try:
        with np.load(path) as stored:
            return stored["values"]
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        values = _observe(grid, *problem, **options)
    try:
        with atomic_path(path) as temporary:
            np.savez(temporary, values=values)
    except InputError as error:
        warnings.warn(f"The solutions were not cached. {error}", stacklevel=2)
    return values
