"""The memory that a fit will need, estimated before anything is allocated."""

import numpy as np

from lodlearn.data.measurements import Measurements
from lodlearn.data.readings import is_listed
from lodlearn.inference.jacobian import MAX_VALUES
from lodlearn.limits import machine_memory, require_memory
from lodlearn.mesh.grid import Grid
from lodlearn.mesh.pattern import entries_per_node, factor_values
from lodlearn.training.recipe import AUTO, Recipe

# The search for ℓ tries no pattern with more entries; a given ℓ is only limited by memory.
_MAX_SEARCHED_ENTRIES = 1_500_000
_BYTES_PER_VALUE = 250.0
_RATES_OF_FILMS, _COSTLY_FACTORS, _COSTLY_PRODUCT = 4, 4e6, 1e6


def training_bytes(data: Measurements, ell: int, processes: int = 1) -> float:
    grid = data.grid
    if not is_listed(data):
        observations = max(grid.num_nodes, sum(table.shape[1] for _, table in data.sensor_readings()))
        return _field_bytes(data, grid, ell, processes, observations)
    readings = sum(int((~np.isnan(table)).sum()) for _, table in data.sensor_readings())
    jacobian = min(MAX_VALUES, readings * int(grid.free.sum()) * entries_per_node(grid, ell))
    drives = len(data.sensor_positions if data.sensor_positions is not None else ()) + 2 * len(data) * data.has_u
    return processes * (_matrix_bytes(grid, ell) + 100.0 * grid.num_nodes * drives + 20 * jacobian)


def product_size(data: Measurements, ell: int) -> float:
    """Entries times experiments."""
    return int(data.grid.free.sum()) * entries_per_node(data.grid, ell) * len(data)


def has_costly_products(data: Measurements, ell: int) -> bool:
    """Whether the products of a step take a good part of a second."""
    return product_size(data, ell) > _COSTLY_PRODUCT


def is_costly(data: Measurements) -> bool:
    """Whether the complex factorisations and solves of one step take several seconds."""
    return _rates(data) * factor_values(data.grid, 0) > _COSTLY_FACTORS


def _field_bytes(data: Measurements, grid: Grid, ell: int, processes: int, observations: int) -> float:
    columns = len(data) * (1 if data.is_steady else 2 if data.time is None else 2 * _RATES_OF_FILMS)
    factors = _rates(data) * 24 * factor_values(grid, ell)
    return processes * (_matrix_bytes(grid, ell) + factors) + _BYTES_PER_VALUE * observations * columns


def _rates(data: Measurements) -> int:
    return 0 if data.is_steady else _RATES_OF_FILMS if data.frequency is None else len(np.unique(data.frequency))


def _matrix_bytes(grid: Grid, ell: int) -> float:
    return 5e8 + 2000 * int(grid.free.sum()) * entries_per_node(grid, ell) + 30 * factor_values(grid, ell)


def _remedy(data: Measurements, ell: int, processes: int) -> str:
    if data.survey is not None:
        return "Lower ℓ or split the survey."
    has_cells = data.cell_averages is not None
    counts = data.grid.cells if has_cells else data.grid.shape
    for size in range(2, min(counts) // 3 + 1) if data.shows_fields() else ():
        if not (has_cells and any(count % size for count in counts)):
            grid = Grid([count // size - (not has_cells) for count in counts])
            if _field_bytes(data, grid, ell, processes, grid.num_nodes) <= 0.8 * machine_memory():
                return (
                    f"With data.bin={size} it would fit, on {grid.cells} cells; multiply any bin that is set already."
                )
    return "Lower ℓ, coarsen the grid or use fewer experiments."


def affordable_ell(data: Measurements, recipe: Recipe, processes: int) -> int:
    """The largest ℓ that the search may try. Refuses a fit that cannot run at all."""
    ell, grid = 0 if recipe.ell == AUTO else int(recipe.ell), data.grid
    if (needed := training_bytes(data, ell, processes)) > machine_memory():
        task = f"Training with ℓ = {ell} on {grid.cells} cells and {len(data)} experiments"
        require_memory(needed, task, _remedy(data, ell, processes))
    while (
        not is_listed(data)
        and ell < min(recipe.max_ell, max(grid.cells) - 1)
        and grid.free.sum() * entries_per_node(grid, ell + 1) <= _MAX_SEARCHED_ENTRIES
        and training_bytes(data, ell + 1, processes) <= 0.8 * machine_memory()
    ):
        ell += 1
    return ell
