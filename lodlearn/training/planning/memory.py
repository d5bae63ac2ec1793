"""The memory that a fit will need, estimated before anything is allocated."""

import numpy as np

from lodlearn.data.measurements import Measurements
from lodlearn.errors import index_in_words
from lodlearn.inference.jacobian import MAX_VALUES, MOST_ROWS
from lodlearn.inference.layouts.real_shifts import shifts_for
from lodlearn.limits import machine_memory, require_memory
from lodlearn.mesh.domain import Domain
from lodlearn.mesh.grid import Grid
from lodlearn.mesh.pattern import factor_values, num_entries, num_weights
from lodlearn.training.recipe import AUTO, Recipe

_BYTES_PER_VALUE, _BYTES_PER_SAMPLED_ENTRY, _USUAL_SAMPLES = 250.0, 48.0, 24
# At worst in double precision, and half of them twice while a round of the preconditioner adds them.
_BYTES_PER_DERIVATIVE = 12
# The usual number of complex columns that stand for a film of fields.
_RATES_OF_FILMS = 4


def real_columns(data: Measurements) -> int:
    """About how many real fields stand for the experiments."""
    return len(data) * (1 if data.is_steady else 2 if data.time is None else 2 * _RATES_OF_FILMS)


def listed_rows(data: Measurements) -> int:
    """About how many rows the Jacobian of listed readings has."""
    present = [~np.isnan(table) for _, table in data.sensor_readings()]
    if data.time is None:
        return min(MOST_ROWS, sum(int(own.sum()) for own in present) * real_columns(data) // len(data))
    return min(MOST_ROWS, sum(int(own.sum(axis=1).clip(max=_factors(data, True)).sum()) for own in present))


def training_bytes(data: Measurements, ell: int, listed: bool, processes: int = 1) -> float:
    grid = data.grid
    if not listed:
        observations = max(grid.size, sum(table.shape[1] for _, table in data.sensor_readings()))
        return _field_bytes(data, grid, ell, processes, observations)
    jacobian = min(MAX_VALUES, listed_rows(data) * num_entries(grid, ell))
    drives = len(data.sensor_positions if data.sensor_positions is not None else ()) + 2 * len(data) * data.has_u
    fields = 100.0 * grid.num_nodes * drives * max(1, _factors(data, listed))
    return processes * (
        _matrix_bytes(grid, ell) + _factor_bytes(data, grid, ell, listed) + fields + _BYTES_PER_DERIVATIVE * jacobian
    )


def _field_bytes(data: Measurements, grid: Domain, ell: int, processes: int, observations: int) -> float:
    shared = _matrix_bytes(grid, ell) + _factor_bytes(data, grid, ell, False)
    return processes * shared + _BYTES_PER_VALUE * observations * real_columns(data)


def _factors(data: Measurements, listed: bool) -> int:
    """The factorisations beside that of S."""
    if data.time is not None:
        return len(shifts_for(data.time)) if listed else _RATES_OF_FILMS
    return 0 if data.frequency is None or data.is_steady else len(np.unique(data.frequency))


def _factor_bytes(data: Measurements, grid: Domain, ell: int, listed: bool) -> float:
    return _factors(data, listed) * 24 * factor_values(grid, ell)


def _matrix_bytes(grid: Domain, ell: int) -> float:
    return 5e8 + 2000 * num_weights(grid, ell) + 30 * factor_values(grid, ell)


def _remedy(data: Measurements, ell: int, processes: int) -> str:
    if data.survey is not None:
        return "Lower ℓ or split the survey."
    has_cells = data.cell_averages is not None
    counts = data.grid.cells if has_cells else data.grid.shape
    for size in range(2, min(counts) // 3 + 1) if data.shows_fields() and len(counts) == data.grid.dim else ():
        if not (has_cells and any(count % size for count in counts)):
            grid = Grid([count // size - (not has_cells) for count in counts], components=data.grid.components)
            if _field_bytes(data, grid, ell, processes, grid.size) <= 0.8 * machine_memory():
                return (
                    f"With data.bin={size} it would fit, on {grid.cells} cells; multiply any bin that is set already."
                )
    return f"Lower ℓ, coarsen the {data.grid.kind} or use fewer experiments."


def posterior_bytes(data: Measurements, recipe: Recipe, ell: int, processes: int = 1) -> float:
    """What the samples take beyond the usual number, which `training_bytes` includes. All are solved for together."""
    if not recipe.prior or recipe.posterior_samples == AUTO:
        return 0.0
    count = int(recipe.posterior_samples)
    return processes * _BYTES_PER_SAMPLED_ENTRY * max(count - _USUAL_SAMPLES, 0) * (num_weights(data.grid, ell) + count)


def affordable_ell(data: Measurements, recipe: Recipe, listed: bool, processes: int) -> int:
    """The largest ℓ that the recipe and the memory allow. Refuses a fit that cannot run at all."""
    ell, grid = 0 if recipe.ell == AUTO else int(recipe.ell), data.grid
    if (needed := training_bytes(data, ell, listed, processes)) > machine_memory():
        task = f"Training with ℓ = {ell} on {index_in_words(grid.cells)} cells and {len(data)} experiments"
        require_memory(needed, task, _remedy(data, ell, processes))

    def with_posterior(ell: int) -> float:
        return training_bytes(data, ell, listed, processes) + posterior_bytes(data, recipe, ell, processes)

    task = f"A posterior of {recipe.posterior_samples} samples with ℓ = {ell} on {index_in_words(grid.cells)} cells"
    require_memory(with_posterior(ell), task, "Lower recipe.posterior_samples.")
    widest = 0 if listed else min(recipe.max_ell, max(grid.cells) - 1)
    while ell < widest and with_posterior(ell + 1) <= 0.8 * machine_memory():
        ell += 1
    return ell
