"""From a user's file, and settings for what it lacks, to `Measurements`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lodlearn.data.measurements import KEYS, Measurements
from lodlearn.data.placement import on_grid
from lodlearn.errors import InputError, real_array, require_choice
from lodlearn.io.axes import experiments_first
from lodlearn.io.files import ENDINGS, ending, main_array, pick, read_contents
from lodlearn.io.formats.contents import TextOptions
from lodlearn.io.formats.long_table import COLUMNS
from lodlearn.io.formula import evaluate_formula
from lodlearn.io.surveys import is_survey_file, read_survey
from lodlearn.io.variables import known_arrays
from lodlearn.mesh.grid import AXIS_NAMES, Grid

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
    flux: Field | None = None,
    surface: float | str | None = None,
) -> Measurements:
    """Read a file, folder or glob in any format of docs/formats.md. An argument replaces what the file says.

    Args:
        variables: the file's names for the keys of `Measurements`, or for the columns of a long table.
        experiment_axis: the axis that counts the experiments, or "none" for a single experiment.
        values: "nodal", or "voxel" for cell averages, which need `boundary`.
        boundary: nodal fields whose values on the Dirichlet nodes are the boundary data.
        decimal, header, encoding: for text files: "point" or "comma"; whether a first row of numbers is a header.
        grid: a model's grid, which supplies what the file lacks and which the file has to match.
        surface: for a survey file, the z of a flat ground, or "sensors" for a ground through the uppermost ones.
    """
    require_choice("values", values, ("nodal", "voxel"))
    names = {key: str(name) for key, name in (variables or {}).items() if name is not None}
    for key in names:
        require_choice("A key of variables", key, dict.fromkeys((*KEYS, "boundary", *COLUMNS)))
    text = text_options(decimal, header, encoding)
    given = {"f": f, "flux": flux, "boundary": boundary, "dirichlet": dirichlet, "active": active}
    if is_survey_file(Path(path).expanduser(), text):
        for key, value in (given | {"extent": extent, "variables": names or None}).items():
            if value is not None:
                raise InputError(f"{path} is a survey, which brings its own grid and currents. Leave out {key}.")
        return read_survey(Path(path).expanduser(), text, surface, grid)
    if surface is not None:
        raise InputError(f"surface places the ground of a survey file, and {path} is none. Leave it out.")

    contents, is_voxel = read_contents(path, text, names), values == "voxel"
    supplied = {key for key, value in (given | {"extent": extent}).items() if value is not None}
    arrays = known_arrays(contents, names, path, supplied | ({"extent"} if is_voxel else set()), grid is not None)
    cells = None if grid is None or "x" in arrays else grid.cells
    if "u" in arrays:
        expected = None if grid is None else grid.cells if is_voxel else grid.shape
        arrays, spacing = experiments_first(arrays, contents, experiment_axis, expected, extent)
        cells = tuple(count - (not is_voxel) for count in arrays["u"].shape[1:])
        if grid is not None and cells != grid.cells:
            raise InputError(
                f"{path} has {arrays['u'].shape[1:]} values per experiment, but the model's grid has {expected}. "
                "A model only serves the grid it was trained on."
            )
        if spacing is not None and "x" not in arrays:
            arrays.setdefault("extent", spacing * cells)
    if extent is not None:
        arrays = {key: array for key, array in arrays.items() if key not in AXIS_NAMES} | {"extent": extent}
    if grid is not None:
        arrays = _completed_from(grid, arrays)

    box = Grid(cells, **{key: arrays[key] for key in ("extent", *AXIS_NAMES) if key in arrays})
    for key, value in given.items():
        if value is not None:
            arrays[key] = field_on(box, key, value, text, experiment_axis)
    data = Measurements(**_with_boundary(arrays, box, is_voxel))
    if grid is not None:
        grid.require_same(str(path), data.grid)
    return data if grid is None else on_grid(data, grid)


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


def _completed_from(grid: Grid, arrays: dict[str, Any]) -> dict[str, Any]:
    """A model's grid supplies what the file lacks, and the origin where a file gives side lengths only."""
    own = grid.arguments()
    if "extent" in arrays and grid.has_axes and grid.is_uniform and "sensor_positions" not in arrays:
        sides = np.ravel(real_array("extent", arrays["extent"]))
        if sides.shape == grid.extent.shape and np.allclose(sides, grid.extent, rtol=1e-5, atol=0):
            arrays = {key: array for key, array in arrays.items() if key != "extent"}
    if "extent" in arrays or "x" in arrays:
        own = {key: own[key] for key in ("dirichlet", "active")}
    if "u" not in arrays and "x" not in own | arrays:
        # Without u, only coordinates can tell the shape of the grid.
        sides = np.ravel(arrays.get("extent", grid.extent))
        own = dict(zip(AXIS_NAMES, Grid(grid.cells, sides).axes, strict=False)) | own
        return {key: array for key, array in (own | arrays).items() if key != "extent"}
    return own | arrays


def _with_boundary(arrays: dict[str, Any], box: Grid, is_voxel: bool) -> dict[str, Any]:
    """Move separate boundary data into `u`, and voxel values out of it."""
    boundary = arrays.pop("boundary", None)
    if "u" not in arrays:
        if boundary is None:
            return arrays
        count = len(boundary) if boundary.ndim > box.dim else len(Measurements(**arrays))
        arrays["u"], is_voxel = np.full((count, *box.shape), np.nan), False
    shape = (len(arrays["u"]), *box.shape)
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
        grid = Grid(box.cells, None, arrays.get("dirichlet"), arrays.get("active"))
        arrays["u"] = np.where(grid.dirichlet, boundary, arrays["u"])
    return arrays
