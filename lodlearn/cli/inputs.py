"""From settings to the measurements and media that they describe."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from lodlearn.data.measurements import Measurements
from lodlearn.errors import InputError
from lodlearn.io.media import read_medium
from lodlearn.io.reading import field_on, read_measurements, text_options
from lodlearn.mesh.grid import Grid
from lodlearn.multiscale.fine import require_solver_memory
from lodlearn.multiscale.media import random_medium
from lodlearn.multiscale.synthetic import generate

Settings = dict[str, Any]

GENERATE_KEYS = ("experiments", "noise", "noise_kind", "observe", "sensors", "reaction", "refinement")
# Cells of a random medium per coarse cell and axis, by dimension, unless medium.cells is given.
_CELLS_PER_COARSE_CELL = {1: 8, 2: 8, 3: 3}


def measurements_from(path: str, settings: Settings, grid: Grid | None = None, **changes: Any) -> Measurements:
    options = {key: value for key, value in settings["data"].items() if key != "path"}
    unknown = options.keys() - read_measurements.__kwdefaults__.keys()  # type: ignore[union-attr]
    if unknown:
        raise InputError(f"There is no key data.{unknown.pop()}.")
    options |= {key: value for key, value in changes.items() if value is not None}
    return read_measurements(str(path), grid=grid, **options)


def medium_from(settings: Settings, check: Callable[[Grid], None] = lambda cells: None) -> tuple[Grid, np.ndarray]:
    """The coarse grid and the coefficient on the medium's own cells, which `check` may refuse before a draw."""
    medium, extent, coarse = settings["medium"], None, Grid(settings["coarse_cells"])
    if medium["path"] is None:
        cells = medium["cells"] or [_CELLS_PER_COARSE_CELL[coarse.dim] * count for count in coarse.cells]
        check(Grid(cells))
        coefficient = random_medium(medium["kind"], cells, medium["contrast"], medium["seed"])
    else:
        text = text_options(medium["decimal"], medium["header"], medium["encoding"])
        coefficient, extent = read_medium(medium["path"], text, medium["variable"], medium["phases"], medium["cells"])
    if extent is not None and extent.size != coarse.dim:
        raise InputError(f"The medium has {extent.size} axes, but coarse_cells is {list(coarse.cells)}. Match them.")
    return Grid(coarse.cells, extent if settings["extent"] is None else settings["extent"]), coefficient


def synthetic_from(settings: Settings) -> Measurements:
    # Drawing a medium that is too large to solve on would take minutes.
    grid, medium = medium_from(settings, require_solver_memory)
    cache = Path(settings["cache"]).expanduser() if settings["cache"] else None
    options = {key: settings[key] for key in (*GENERATE_KEYS, "seed")}
    return generate(grid, medium, f=field_on(grid, "f", settings["f"]), cache=cache, **options)
