"""The fields that settings give: numbers, arrays, formulas and files."""

import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lodlearn.data.masks import corner_means
from lodlearn.errors import InputError, number_array, real_array
from lodlearn.io.assembly.formula import evaluate_formula
from lodlearn.io.contents import Metadata, TextOptions
from lodlearn.io.files.names import main_array, pick
from lodlearn.io.files.opening import ENDINGS, ending, read_contents
from lodlearn.io.interpretation.axes import experiments_first
from lodlearn.limits import require_array_size
from lodlearn.mesh.grid import Grid

Field = ArrayLike | str | Path
"""A number, an array, a formula in x, y and z, or the path of a file with the array."""

Arrays = dict[str, Any]
MASKS = ("dirichlet", "active")
_ON_CELLS = ("active", "density", "capacity")
_FROM_DATA = {"active": "measured", "dirichlet": "rim"}


@dataclass(frozen=True)
class Frames:
    """While a file is read, the frames of its `films` count as experiments. Phase offsets have no `time`."""

    films: int
    count: int
    time: np.ndarray | None


@dataclass(frozen=True)
class Setting:
    """The arguments of `read_measurements`. The values of `u` belong to "nodes", "cells", or voxel "centres"."""

    path: str | Path
    fields: dict[str, Field]
    extent: ArrayLike | None
    experiment_axis: int | str | None
    kind: str
    bin: int
    text: TextOptions
    model: Grid | None
    frames: Frames | None = None

    def takes_from_data(self, key: str) -> bool:
        return isinstance(given := self.fields.get(key), str) and given == _FROM_DATA.get(key)


def is_formula(given: Field | None) -> bool:
    if not isinstance(given, str):
        return False
    # A folder called x must not hide the formula x.
    return ending(Path(given)) not in ENDINGS and not (len(given) > 1 and os.path.isdir(given))  # noqa: PTH112


def stored_field(key: str, given: Field, text: TextOptions) -> tuple[np.ndarray, Metadata]:
    """The array of a field that is no formula, as it is given."""
    if not isinstance(given, str | Path):
        return number_array(key, given), Metadata()
    contents = read_contents(given, text)
    if contents.is_scattered:
        raise InputError(f"The points of {given} lie on no grid. Give {key} at the nodes, or as a formula.")
    name = main_array(contents, None, key if pick(contents, key, key) else "u", "a file of its own")
    for doubt in contents.about(name).doubts:
        if "data.extent" not in doubt:
            warnings.warn(f"{given}: {doubt}", stacklevel=2)
    return number_array(key, contents.arrays[name]), contents.about(name)


def field_on(
    grid: Grid,
    key: str,
    given: Field,
    text: TextOptions | None = None,
    experiment_axis: int | str | None = None,
    time: np.ndarray | None = None,
) -> np.ndarray:
    """The array for `key`. A formula is evaluated at the nodes, or for a mask of cells or a material in the cells.

    What changes with `time` has two leading axes.
    """
    if is_formula(given):
        coordinates = grid.coordinates()
        if key in _ON_CELLS:
            return evaluate_formula(str(given), corner_means(coordinates, grid.dim))
        return evaluate_formula(str(given), coordinates, None if key in MASKS else time)
    array, about = stored_field(key, given, text or TextOptions())
    if not isinstance(given, str | Path):
        return array
    size = about.spacing[-2:] if about.corner and about.spacing is not None and grid.dim == 2 else grid.spacing
    if (grid.extent != 1).any() and not np.allclose(size, grid.spacing, rtol=1e-3):
        warnings.warn(f"{given} has cells of {size.tolist()}, but the grid has {grid.spacing.tolist()}.", stacklevel=2)
    if key in MASKS:
        # A mask saved as a picture holds 0 and 255, or no data outside.
        return np.nan_to_num(np.where(array == 255, 1, array)).squeeze()
    if array.squeeze().shape == grid.shape or array.size == 1 or key in _ON_CELLS:
        return array.squeeze()
    if time is not None and array.shape[1:] == (len(time), *grid.shape):
        return array
    fields = experiments_first({"u": array}, about, experiment_axis, grid.shape, None)[0]["u"]
    return fields[0] if len(fields) == 1 else fields


def series_from(key: str, given: Field, text: TextOptions | None = None) -> np.ndarray:
    """Times or frequencies: a number, a list, a file, or a range such as "0:10:600" for start, step and end."""
    if not is_formula(given):
        return real_array(key, stored_field(key, given, text or TextOptions())[0]).squeeze()
    try:
        numbers = [float(word) for word in str(given).split(":")]
    except ValueError:
        numbers = []
    if len(numbers) == 1:
        return np.array(numbers[0])
    if len(numbers) != 3 or not np.isfinite(numbers).all() or not (numbers[1] > 0 and numbers[2] > numbers[0]):
        raise InputError(
            f"{key} is {given!r}. Give a list such as [0,1,5], a file, or a rising start:step:end such as 0:10:600."
        )
    start, step, end = numbers
    require_array_size(key, [count := int(min((end - start) / step + 1e-6, 1e18)) + 1])
    return start + step * np.arange(count)
