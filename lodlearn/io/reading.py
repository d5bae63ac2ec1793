"""From a user's file, and settings for what it lacks, to `Measurements`."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lodlearn.data.measurements import KEYS, Measurements
from lodlearn.errors import InputError, real_array, require_choice
from lodlearn.io.axes import experiments_first
from lodlearn.io.files import ENDINGS, ending, main_array, pick, read_contents
from lodlearn.io.formats.contents import Contents, TextOptions
from lodlearn.io.formats.long_table import COLUMNS
from lodlearn.io.formula import evaluate_formula
from lodlearn.mesh.grid import Grid

Field = ArrayLike | str | Path
"""A number, an array, a formula in x, y and z, or the path of a file with the array."""


def read_measurements(
    path: str | Path,
    *,
    variables: Mapping[str, str | None] | None = None,
    experiment_axis: int | str | None = None,
    values: str = "nodal",
    extent: ArrayLike | None = None,
    f: Field | None = None,
    boundary: Field | None = None,
    dirichlet: Field | None = None,
    active: Field | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    grid: Grid | None = None,
) -> Measurements:
    """Read a file, folder or glob in any format of docs/formats.md. An argument replaces what the file says.

    Args:
        variables: the file's names for the keys of `Measurements`, or for the columns of a long table.
        experiment_axis: the axis that counts the experiments, or "none" for a single experiment.
        values: "nodal", or "voxel" for cell averages, which need `boundary`.
        boundary: nodal fields whose values on the Dirichlet nodes are the boundary data.
        decimal, header, encoding: for text files: "point" or "comma"; whether a first row of numbers is a header.
        grid: a model's grid, which supplies what the file lacks and which the file has to match.
    """
    require_choice("values", values, ("nodal", "voxel"))
    names = {key: str(name) for key, name in (variables or {}).items() if name is not None}
    for key in names:
        require_choice("A key of variables", key, dict.fromkeys((*KEYS, "boundary", *COLUMNS)))
    text = text_options(decimal, header, encoding)
    contents = read_contents(path, text, names)
    arrays = _known_arrays(contents, names, path)

    is_voxel = values == "voxel"
    expected = None if grid is None else grid.cells if is_voxel else grid.shape
    arrays, spacing = experiments_first(arrays, contents, experiment_axis, expected, extent)
    cells = tuple(count - (not is_voxel) for count in arrays["u"].shape[1:])
    if grid is not None and cells != grid.cells:
        raise InputError(
            f"{path} has {arrays['u'].shape[1:]} values per experiment, but the model's grid has {expected}. "
            "A model only serves the grid it was trained on."
        )
    if extent is not None:
        arrays["extent"] = extent
    elif spacing is not None:
        arrays.setdefault("extent", spacing * cells)
    if grid is not None:
        arrays = grid.arguments() | arrays

    box = Grid(cells, arrays.get("extent"))
    for key, given in {"f": f, "boundary": boundary, "dirichlet": dirichlet, "active": active}.items():
        if given is not None:
            arrays[key] = field_on(box, key, given, text, experiment_axis)
    data = Measurements(**_with_boundary(arrays, box, is_voxel))
    if grid is not None:
        grid.require_same(str(path), data.grid)
    return data


def text_options(decimal: str | None, header: bool | None, encoding: str | None) -> TextOptions:
    marks = {"point": ".", "comma": ",", ".": ".", ",": ","}
    if decimal is not None:
        require_choice("decimal", decimal, marks)
    return TextOptions(marks.get(decimal or ""), header, encoding)


def field_on(
    grid: Grid, key: str, given: Field, text: TextOptions | None = None, experiment_axis: int | str | None = None
) -> np.ndarray:
    """The array for `key` from a number, an array, a formula or a file."""
    if not isinstance(given, str | Path):
        return real_array(key, given)
    coordinates, path = grid.coordinates(), Path(given)
    if key == "active":
        coordinates = sum(coordinates[:, *corner] for corner in grid.corner_slices()) / 2**grid.dim
    # A folder called x must not hide the formula x.
    is_folder = len(str(given)) in range(2, 255) and path.is_dir()
    if isinstance(given, str) and ending(path) not in ENDINGS and not is_folder:
        return evaluate_formula(given, coordinates)
    contents = read_contents(path, text or TextOptions())
    usual = key if pick(contents.arrays, key, key) else "u"
    array = real_array(key, contents.arrays[main_array(contents.arrays, None, usual, "a file of its own")])
    if key in ("dirichlet", "active"):
        # A mask saved as a picture holds 0 and 255.
        return np.where(array == 255, 1, array).squeeze()
    if array.squeeze().shape == grid.shape or array.size == 1:
        return array.squeeze()
    return experiments_first({"u": array}, contents, experiment_axis, grid.shape, None)[0]["u"]


def _known_arrays(contents: Contents, names: dict[str, str], path: str | Path) -> dict[str, Any]:
    stored = contents.arrays
    if contents.spacing is not None:
        # Such formats have no variable names, or have applied them already.
        return dict(stored)
    found = {key: pick(stored, names.get(key, key), f"variables.{key}") for key in (*KEYS, "boundary") if key != "u"}
    for key, name in found.items():
        if name is None and key in names:
            raise InputError(f"{path} has no variable {names[key]!r} for {key}; it holds {', '.join(stored)}.")
    others = {name: array for name, array in stored.items() if name not in found.values()}
    found["u"] = main_array(others, names.get("u"), "u", "variables.u")
    unused = [name for name in stored if name not in found.values()]
    if unused:
        warnings.warn(f"{path}: these variables are not used: {', '.join(unused)}.", stacklevel=3)
    return {key: real_array(key, stored[name]) for key, name in found.items() if name is not None}


def _with_boundary(arrays: dict[str, Any], box: Grid, is_voxel: bool) -> dict[str, Any]:
    """Move separate boundary data into `u`, and voxel values out of it."""
    boundary, shape = arrays.pop("boundary", None), (len(arrays["u"]), *box.shape)
    if is_voxel:
        if boundary is None:
            raise InputError(
                f"Voxel values hold no boundary data. Set `boundary` to fields of shape {shape}, "
                "or use values=nodal to treat the voxel centres as nodes."
            )
        arrays["cell_averages"], arrays["u"] = arrays["u"], np.full(shape, np.nan)
    if boundary is not None:
        if boundary.shape not in ((), box.shape, shape):
            raise InputError(f"The boundary data have shape {boundary.shape}, but need {box.shape} or {shape}.")
        grid = Grid(box.cells, box.extent, arrays.get("dirichlet"), arrays.get("active"))
        arrays["u"] = np.where(grid.dirichlet, boundary, arrays["u"])
    return arrays
