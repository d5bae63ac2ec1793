"""From a user's file, and settings for what it lacks, to `Measurements`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from lodlearn.data.measurements import KEYS, Measurements
from lodlearn.data.placement import on_grid
from lodlearn.errors import InputError, require_choice, require_flag, require_integer
from lodlearn.io.assembly import assembled
from lodlearn.io.description import describe, describe_cells, main_metadata, warn_of_doubts
from lodlearn.io.fields import Field, Setting
from lodlearn.io.files import read_contents
from lodlearn.io.formats.columns import COLUMNS
from lodlearn.io.formats.contents import Request, TextOptions
from lodlearn.io.names import pick
from lodlearn.io.surveys import is_survey_file, read_survey
from lodlearn.io.variables import with_keys
from lodlearn.mesh.grid import Grid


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
    bin: int = 1,
    u_std: Field | None = None,
) -> Measurements:
    """Read a file, folder or glob in any format of docs/formats.md. An argument replaces what the file says.

    The `notes` of the result say how the file was understood.

    Args:
        variables: the file's names for the keys of `Measurements`, or for the columns of a table.
        experiment_axis: the axis that counts the experiments, or "none" for a single experiment.
        values: "nodal", or "voxel" for cell averages. Without `boundary`, the voxel centres become the nodes.
        boundary: nodal fields whose values on the Dirichlet nodes are the boundary data.
        dirichlet, active: masks; or "rim" for the sample's own boundary, and "measured" for where there are data.
        decimal, header, encoding: for text files: "point" or "comma"; whether a first row of numbers is a header.
        grid: a model's grid, which supplies what the file lacks and which the file has to match.
        surface: for a survey file, the z of a flat ground, or "sensors" for a ground through the uppermost ones.
        bin: average blocks of this many values along each axis. All other arguments describe the full image.
        u_std: the standard deviation of the file's values.
    """
    require_choice("values", values, ("nodal", "voxel"))
    names = {key: str(name) for key, name in (variables or {}).items() if name is not None}
    for key in names:
        require_choice("A key of variables", key, dict.fromkeys((*KEYS, "boundary", *COLUMNS)))
    text, size = text_options(decimal, header, encoding), require_integer("bin", bin, 1)
    fields = {"f": f, "flux": flux, "boundary": boundary, "dirichlet": dirichlet, "active": active, "u_std": u_std}
    given: dict[str, Any] = {key: value for key, value in fields.items() if value is not None}
    if is_survey_file(Path(path).expanduser(), text):
        for key, value in (given | {"extent": extent, "variables": names or None, "bin": size - 1 or None}).items():
            if value is not None:
                raise InputError(f"{path} is a survey, which brings its own grid and currents. Leave out {key}.")
        return read_survey(Path(path).expanduser(), text, surface, grid)
    if surface is not None:
        raise InputError(f"surface places the ground of a survey file, and {path} is none. Leave it out.")

    has_setup = grid is not None or bool(given.keys() & {"boundary", "dirichlet", "active"})
    contents = read_contents(path, text, Request(names, experiment_axis, extent is not None, has_setup))
    has_boundary = "boundary" in given | names or pick(contents, "boundary", "variables.boundary") is not None
    kind = "nodes" if values == "nodal" else "cells" if has_boundary else "centres"
    supplied = {*given, *["extent"] * (extent is not None or kind == "cells")}
    contents = with_keys(contents, names, path, supplied, grid is not None)
    warn_of_doubts(contents, path, extent is not None or grid is not None)

    arrays, origin, notes = assembled(contents, Setting(path, given, extent, experiment_axis, kind, size, text, grid))
    data = Measurements(**arrays)
    if grid is not None:
        grid.require_same(str(path), data.grid)
        data = on_grid(data, grid)
    unit = main_metadata(contents).length_unit * (extent is None)
    data.notes = (*describe(contents), *notes, describe_cells(data.grid, origin, unit))
    return data


def text_options(decimal: str | None, header: bool | None, encoding: str | None) -> TextOptions:
    marks = {"point": ".", "comma": ",", ".": ".", ",": ","}
    if decimal is not None:
        require_choice("decimal", decimal, marks)
    return TextOptions(marks.get(decimal or ""), None if header is None else require_flag("header", header), encoding)
