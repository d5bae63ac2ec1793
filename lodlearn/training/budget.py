"""The memory that a fit will need, estimated before anything is allocated."""

import numpy as np

from lodlearn.data.measurements import Measurements
from lodlearn.data.readings import is_listed
from lodlearn.inference.jacobian import MAX_VALUES
from lodlearn.limits import machine_memory, require_memory
from lodlearn.mesh.pattern import bandwidth, entries_per_node
from lodlearn.training.recipe import AUTO, Recipe

# The search for ℓ tries no pattern with more entries; a given ℓ is only limited by memory.
_MAX_SEARCHED_ENTRIES = 1_500_000


def training_bytes(data: Measurements, ell: int, processes: int = 1) -> float:
    grid, free = data.grid, int(data.grid.free.sum())
    per_node = 1200 * entries_per_node(grid, ell) + 40 * bandwidth(grid, ell)
    if is_listed(data):
        readings = sum(int((~np.isnan(table)).sum()) for _, table in data.sensor_readings())
        jacobian = min(MAX_VALUES, readings * free * entries_per_node(grid, ell))
        drives = len(data.sensor_positions if data.sensor_positions is not None else ()) + 2 * len(data) * data.has_u
        return processes * (5e8 + free * per_node + 100.0 * grid.num_nodes * drives + 20 * jacobian)
    observations = max(grid.num_nodes, sum(table.shape[1] for _, table in data.sensor_readings()))
    return processes * (5e8 + free * per_node) + 250.0 * observations * len(data)


def affordable_ell(data: Measurements, recipe: Recipe, processes: int) -> int:
    """The largest ℓ that the search may try. Refuses a fit that cannot run at all."""
    ell, grid = 0 if recipe.ell == AUTO else int(recipe.ell), data.grid
    require_memory(
        training_bytes(data, ell, processes),
        f"Training with ℓ = {ell} on {grid.cells} cells and {len(data)} experiments",
        "Lower ℓ, coarsen the grid or use fewer experiments."
        if data.survey is None
        else "Lower ℓ or split the survey.",
    )
    while (
        not is_listed(data)
        and ell < min(recipe.max_ell, max(grid.cells) - 1)
        and grid.free.sum() * entries_per_node(grid, ell + 1) <= _MAX_SEARCHED_ENTRIES
        and training_bytes(data, ell + 1, processes) <= 0.8 * machine_memory()
    ):
        ell += 1
    return ell
