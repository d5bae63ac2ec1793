"""From a user's file, and settings for what it lacks, to `Measurements`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lodlearn.data.measurements import KEYS, Measurements
from lodlearn.data.placement import on_grid
from lodlearn.data.timing import checked_timing
from lodlearn.errors import InputError, require_choice, require_flag, require_integer
from lodlearn.io.assembly.measurements import assembled
from lodlearn.io.assembly.settings import Field, Setting, series_from
from lodlearn.io.contents import Contents, Request, TextOptions
from lodlearn.io.files.names import pick
from lodlearn.io.files.opening import read_contents
from lodlearn.io.interpretation.axes import stated_dimension
from lodlearn.io.interpretation.complex_parts import PARTS, with_file_joined, with_variables_joined
from lodlearn.io.interpretation.description import describe, describe_cells, main_metadata, warn_of_doubts
from lodlearn.io.interpretation.films import Axes, folded, unfolded
from lodlearn.io.interpretation.variables import with_keys
from lodlearn.io.surveys.reading import is_survey_file, read_survey
from lodlearn.io.tables.columns import COLUMNS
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
    frequency: Field | None = None,
    density: Field | None = None,
    imaginary: Field | None = None,
    phase: Field | None = None,
    phase_unit: float | str | None = None,
    phase_offsets: int | None = None,
    time: Field | None = None,
    time_axis: int | None = None,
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
        imaginary, phase: the other part of complex values, whose real part or amplitude is in `path`.
        phase_unit: "radians", "degrees", or the value that stands for π.
        phase_offsets: the number of real frames that divide one period evenly.
        time: the times of a film's frames, the interval between them, or "file" for what the file says.
        time_axis: the axis that counts frames or phase offsets.
    """
    require_choice("values", values, ("nodal", "voxel"))
    names = {key: str(name) for key, name in (variables or {}).items() if name is not None}
    for key in names:
        require_choice("A key of variables", key, dict.fromkeys((*KEYS, "boundary", *COLUMNS, *PARTS)))
    text, size = text_options(decimal, header, encoding), require_integer("bin", bin, 1)
    fields = {"f": f, "flux": flux, "boundary": boundary, "dirichlet": dirichlet, "active": active, "u_std": u_std}
    given = _set(fields | {"density": density})
    parts = _set({"imaginary": imaginary, "phase": phase})
    timing = _set({"frequency": frequency, "time": time, "phase_offsets": phase_offsets}) | parts
    if len(parts) > 1 or (time is not None and phase_offsets is not None):
        raise InputError(
            f"{' and '.join(parts if len(parts) > 1 else ('time', 'phase_offsets'))} exclude each other. Give one."
        )
    if is_survey_file(Path(path).expanduser(), text):
        for key, value in (
            given | timing | {"extent": extent, "variables": names or None, "bin": size - 1 or None}
        ).items():
            if value is not None:
                raise InputError(f"{path} is a survey, which brings its own grid and currents. Leave out {key}.")
        return read_survey(Path(path).expanduser(), text, surface, grid)
    if surface is not None:
        raise InputError(f"surface places the ground of a survey file, and {path} is none. Leave it out.")

    has_setup = grid is not None or bool(given.keys() & {"boundary", "dirichlet", "active"})
    contents = read_contents(path, text, Request(names, experiment_axis, extent is not None, has_setup))
    has_boundary = "boundary" in given | names or pick(contents, "boundary", "variables.boundary") is not None
    kind = "nodes" if values == "nodal" else "cells" if has_boundary else "centres"
    supplied = {*given, *timing, *["extent"] * (extent is not None or kind == "cells")}
    supplied |= _set({"experiment_axis": experiment_axis}).keys()
    contents, names = with_variables_joined(contents, names, phase_unit, frequency is not None)
    contents = with_keys(contents, names, path, supplied, grid is not None)
    for part, other in parts.items():
        contents = with_file_joined(contents, part, other, phase_unit, text)
    if frequency is not None:
        contents.arrays["frequency"] = series_from("frequency", frequency, text)
    frames = None
    if time is not None or phase_offsets is not None or "time" in contents.arrays:
        _require_one_timing(contents, phase_offsets)
        times = None if time is None or str(time) == "file" else series_from("time", time, text)
        dim = grid.dim if grid else stated_dimension(contents.arrays | _set({"extent": extent}))
        contents, frames = folded(contents, times, phase_offsets, Axes(time_axis, experiment_axis, dim))
        experiment_axis = None
    elif time_axis is not None:
        raise InputError("time_axis counts frames. Give their times as time, or their number as phase_offsets.")
    warn_of_doubts(contents, path, extent is not None or grid is not None)

    arrays, origin, notes = assembled(
        contents, Setting(path, given, extent, experiment_axis, kind, size, text, grid, frames)
    )
    if frames is not None:
        arrays = unfolded(arrays, frames)
    data = Measurements(**arrays)
    if grid is not None:
        grid.require_same(str(path), data.grid)
        data = on_grid(data, grid)
    unit = main_metadata(contents).length_unit * (extent is None)
    data.notes = (*describe(contents), *notes, describe_cells(data.grid, origin, unit))
    return data


def _set(settings: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if value is not None}


def _require_one_timing(contents: Contents, phase_offsets: int | None) -> None:
    if phase_offsets is None:
        checked_timing(contents.arrays.get("frequency"), [0, 1])
    elif not np.all(contents.arrays.get("frequency", 0)):
        raise InputError("Phase offsets divide one period, so they need a frequency above 0. Set data.frequency.")


def text_options(decimal: str | None, header: bool | None, encoding: str | None) -> TextOptions:
    marks = {"point": ".", "comma": ",", ".": ".", ",": ","}
    if decimal is not None:
        require_choice("decimal", decimal, marks)
    return TextOptions(marks.get(decimal or ""), None if header is None else require_flag("header", header), encoding)
