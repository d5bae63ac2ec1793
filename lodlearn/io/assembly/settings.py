"""The fields that settings give: numbers, arrays, formulas and files."""

import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from lodlearn.errors import InputError, number_array, real_array
from lodlearn.io.assembly.formula import evaluate_formula
from lodlearn.io.contents import Request, TextOptions, axis_names, labelled, metadata, steps_along
from lodlearn.io.files.names import main_array, pick
from lodlearn.io.files.opening import read_contents
from lodlearn.io.files.orientation import in_role_order, rising
from lodlearn.io.formats.nifti import VOXEL_AXES, placement_in_words, turned_like
from lodlearn.io.interpretation.arrangement import SHARED_FIELDS, Arranged, numbers_for
from lodlearn.io.interpretation.axes import Clues, find_axes
from lodlearn.io.interpretation.layout import Layout
from lodlearn.io.paths import ENDINGS, MESHES, ending
from lodlearn.io.units import in_seconds
from lodlearn.limits import require_array_size
from lodlearn.mesh.domain import Domain
from lodlearn.mesh.grid import Grid
from lodlearn.mesh.unstructured import Mesh

Field = ArrayLike | str | Path
"""A number, an array, a formula in x, y and z, or the path of a file with the array."""

MASKS = ("dirichlet", "active", "ports")
VECTORS = ("f", "flux", "boundary", "u_std", "dirichlet")
"""The settings that a solid may give for each component. The last two may also serve all."""

_ON_CELLS = ("active", "density", "capacity")
_FROM_DATA = {"active": "measured", "dirichlet": "rim"}


@dataclass(frozen=True)
class Setting:
    """The arguments of `read_measurements`. The values of `u` belong to "nodes", "cells", or voxel "centres".

    For one component of a solid, `may_roll` says that the Dirichlet nodes are its own, which ports do not add to.
    `mesh` is that of the values, without its masks; None for values on a grid.
    """

    path: str | Path
    fields: dict[str, Any]
    extent: ArrayLike | None
    experiment_axis: int | str | None
    kind: str
    bin: int
    text: TextOptions
    model: Domain | None
    wrapped: bool = False
    phase_unit: float | str | None = None
    may_roll: bool = False
    mesh: Mesh | None = None

    def takes_from_data(self, key: str) -> bool:
        return isinstance(given := self.fields.get(key), str) and given == _FROM_DATA.get(key)


def is_formula(given: Field | None) -> bool:
    if not isinstance(given, str):
        return False
    # A folder called x must not hide the formula x.
    return ending(Path(given)) not in ENDINGS + MESHES and not (len(given) > 1 and os.path.isdir(given))  # noqa: PTH112


def stored_field(
    key: str, given: Field, text: TextOptions, beside: xr.DataArray | None = None, has_axes: bool = False
) -> xr.DataArray:
    """The array of a field that is no formula. A volume is turned like the values that it is given `beside`.

    Args:
        has_axes: whether a setting names the axes, which then stay as they are stored.
    """
    if not isinstance(given, str | Path):
        return labelled(number_array(key, given))
    contents = read_contents(given, text, Request(has_axes=has_axes))
    if contents.is_scattered:
        raise InputError(f"The points of {given} lie on no grid. Give {key} at the nodes, or as a formula.")
    scan = None if beside is None else metadata(beside).scan
    array = contents[main_array(contents, None, key if pick(contents, key, key) else "u", "a file of its own")]
    array = turned_like(array, scan)
    about = metadata(array)
    for doubt in about.doubts:
        if "data.extent" not in doubt:
            warnings.warn(f"{given}: {doubt}", stacklevel=2)
    if scan and about.scan and not scan.lies_like(about.scan, tuple(array.sizes.get(axis, 1) for axis in VOXEL_AXES)):
        warnings.warn(
            f"{given} lies {placement_in_words(about.scan)} in the scanner, and the data {placement_in_words(scan)}, "
            "or their voxels differ in size. They are matched voxel by voxel; if that is wrong, resample it.",
            stacklevel=2,
        )
    return array.copy(data=numbers_for(key, array))


def component_of(key: str, given: Any, index: int, count: int, axes: int, text: TextOptions) -> Any:
    """One component of a solid's setting: from a list with a field for each, or from an array that has them last.

    The nodes lie along so many `axes`.
    """
    if isinstance(given, list | tuple) and not any(isinstance(own, list | tuple) for own in given):
        if len(given) != count:
            raise InputError(f"{key} has {len(given)} components, but the solid has {count}. Give one for each axis.")
        return given[index]
    is_shared = key in ("u_std", "dirichlet")
    if not is_formula(given):
        values = stored_field(key, given, text, has_axes=True).values
        if values.shape[-1:] == (count,) and (values.ndim > axes or values.ndim == 1):
            return values[..., index]
        is_shared |= not values.any()
    if is_shared or (isinstance(given, str) and given.strip() == "0"):
        return given
    example = f"[0.001*x{',0' * (count - 1)}]"
    raise InputError(
        f"{key} is one field, but on a solid it has a direction. Give a list with a number, formula or file for each "
        f"component, such as {example}, or an array whose last axis has the length {count}."
    )


def field_on(
    grid: Domain,
    key: str,
    given: Field,
    text: TextOptions | None = None,
    experiment_axis: int | str | None = None,
    time: np.ndarray | None = None,
    data: Arranged | None = None,
) -> np.ndarray:
    """The array for `key`. A formula is evaluated at the nodes, or for a mask of cells or a material in the cells.

    The name of a mesh's group stands for 1 in it and 0 elsewhere, in a formula too.

    What changes with `time` has two leading axes. Where settings name or select the axes of the `data`, an array
    that is stored like them is treated like them.
    """
    if grid.is_solid:
        if key not in VECTORS:
            return field_on(grid.parts[0], key, given, text)
        parts = (
            component_of(key, given, index, grid.dim, len(grid.shape), text or TextOptions())
            for index in range(grid.dim)
        )
        fields = [field_on(grid.parts[0], key, own, text) for own in parts]
        return np.stack(np.broadcast_arrays(*fields, np.zeros(grid.shape))[:-1], axis=-1)
    if isinstance(given, list | tuple) and any(isinstance(own, str) for own in given):
        raise InputError(
            f"{key} is a list with a field for each component, but this is no solid. Give one number, formula or file; "
            "or, for displacements, set their components."
        )
    if isinstance(given, str) and given in grid.groups and key not in _ON_CELLS:
        return 1.0 * grid.groups[given]
    if is_formula(given):
        coordinates, groups = grid.coordinates(), dict(grid.groups)
        if key in _ON_CELLS:
            coordinates = grid.corner_means(coordinates)
            groups = {name: grid.corner_means(mask) == 1 for name, mask in groups.items()}
        # The coordinates of a mesh have no levels that would show how close its nodes are.
        step = None if isinstance(grid, Grid) else grid.smallest_cell
        return evaluate_formula(str(given), coordinates, None if key in (*MASKS, *_ON_CELLS) else time, groups, step)
    layout, u = (None, None) if data is None else (data.layout, data.u)
    stored = stored_field(key, given, text or TextOptions(), u, layout is not None and layout.is_named)
    if key in MASKS and isinstance(given, str | Path):
        # A mask saved as a picture holds 0 and 255, or no data outside.
        stored = stored.copy(data=np.nan_to_num(np.where(stored == 255, 1, stored)))
    if layout is not None and (layout.is_named or layout.chosen) and stored.size > 1:
        named = layout.named(stored, key in SHARED_FIELDS)
        if named is not None:
            return layout.folded(named, keeps_first_axis=False)
    if not isinstance(given, str | Path):
        return stored.values
    stored = rising(in_role_order(stored))
    size = steps_along(stored, axis_names(stored)[-2:])
    if (
        metadata(stored).corner
        and isinstance(grid, Grid)
        and grid.dim == 2
        and (grid.extent != 1).any()
        and not np.allclose(size, grid.spacing, rtol=1e-3)
    ):
        warnings.warn(f"{given} has cells of {size.tolist()}, but the grid has {grid.spacing.tolist()}.", stacklevel=2)
    if key in (*MASKS, *_ON_CELLS) or stored.squeeze().shape == grid.shape or stored.size == 1:
        return stored.values.squeeze()
    if time is not None and stored.shape[1:] == (len(time), *grid.shape):
        return stored.values
    axes = find_axes(stored, Clues(experiment_axis=experiment_axis, shapes=(grid.shape,)))[0]
    own = Layout.of(stored, axes, None)
    return own.folded(cast(xr.DataArray, own.named(stored)), keeps_first_axis=False)


def series_from(key: str, given: Field, text: TextOptions | None = None) -> np.ndarray:
    """Times or frequencies: a number, a list, a file, or a range such as "0:10:600" for start, step and end."""
    if not is_formula(given):
        stored = stored_field(key, given, text or TextOptions())
        values = real_array(key, stored.values).squeeze()
        return in_seconds(values, metadata(stored).unit) if key == "time" else values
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
