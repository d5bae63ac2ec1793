"""From a user's file, and settings for what it lacks, to `Measurements`."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lodlearn.data.measurements import KEYS, Measurements
from lodlearn.data.placement import components_apart, on_grid
from lodlearn.errors import InputError, require_choice, require_flag, require_integer
from lodlearn.io.assembly.components import Read, in_unit_of_lengths, read_by_component, solid_arguments
from lodlearn.io.assembly.geometry import in_chosen_unit, require_grid_of, scan_of
from lodlearn.io.assembly.measurements import assembled
from lodlearn.io.assembly.meshing import mesh_from_setting, on_mesh
from lodlearn.io.assembly.ports import Ports
from lodlearn.io.assembly.settings import Field, Setting, series_from, stored_field
from lodlearn.io.clues import checked_axes, with_frame_clues, with_grid_clues
from lodlearn.io.complex_numbers import PARTS
from lodlearn.io.contents import Contents, Request, TextOptions, labelled, metadata
from lodlearn.io.correlation.series import read_series
from lodlearn.io.files.names import pick
from lodlearn.io.files.opening import read_contents
from lodlearn.io.interpretation.arrangement import Arranged, Arrays, arranged
from lodlearn.io.interpretation.axes import FRAME_ROLES, Clues
from lodlearn.io.interpretation.complex_parts import with_other_part, with_variables_joined
from lodlearn.io.interpretation.description import describe, describe_cells, warn_of_doubts
from lodlearn.io.interpretation.variables import with_keys
from lodlearn.io.paths import user_path
from lodlearn.io.surveys.reading import SurveySetting, read_surveys
from lodlearn.io.surveys.recognition import survey_files
from lodlearn.io.tables.columns import COLUMNS
from lodlearn.io.units import METRES
from lodlearn.mesh.domain import AXIS_NAMES, Domain, with_loss, with_masks
from lodlearn.mesh.grid import Grid
from lodlearn.mesh.unstructured import Mesh
from lodlearn.settings import warn_of_no_effect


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
    grid: Domain | None = None,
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
    axes: Sequence[str] | None = None,
    select: Mapping[str, int | str | None] | None = None,
    wrapped: bool = False,
    length_unit: str | None = None,
    ports: Ports | None = None,
    port_loads: Field | None = None,
    floating: bool = True,
    components: int | None = None,
    thickness: float | None = None,
    mesh: Mesh | str | Path | None = None,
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
        grid: a model's grid or mesh, which supplies what the file lacks and which the file has to match. Only
            the arguments `dirichlet` and `ports` may give it other Dirichlet nodes.
        surface: for a survey file, the z of a flat ground, or "sensors" for a ground through the uppermost ones.
        bin: average blocks of this many values along each axis. All other arguments describe the full image.
        u_std: the standard deviation of the file's values.
        imaginary, phase: the other part of complex values, whose real part or amplitude is in `path`.
        phase_unit: "radians", "degrees", or the value that stands for π.
        phase_offsets: the number of real frames that divide one period evenly.
        time: the times of a film's frames, the interval between them, or "file" for what the file says.
        time_axis: the axis that counts frames or phase offsets.
        axes: a name for each axis of the values, in the file's order: "x", "y", "z", "experiment", "time",
            "phase_offset", "component" or "frequency". The files of a folder are the first axis, and the first two
            names may share it. Each frequency is an experiment, and so is each component unless they are a solid's.
        select: for some of those names, the one index or the range "start:stop" to use, counted from 0.
        wrapped: whether the values are a scanner's wrapped phases, with π at `phase_unit`.
        length_unit: such as "m" or "mm". Lengths that the file gives a unit are converted to it.
        ports: a list with a formula or a file of a mask for each port, or labels. Their nodes become Dirichlet nodes,
            and the only ones unless the file, `dirichlet` or `grid` has others.
        port_loads: what each port feeds in, with a row for each experiment, or for each frame of each film in turn.
        floating: false if a sample without Dirichlet nodes loses to its surroundings, so that loads need not balance.
        components, thickness: of a solid, if the file does not say so. The components are the last axis of the values,
            unless `axes` names another. `f`, `flux`, `boundary` and `dirichlet` may then list a field for each.
        mesh: a `Mesh` or its file; or "points" to join a table's own points into one. Points that are no nodes become
            sensors. Masks, ports and formulas may name its groups.
    """
    require_choice("values", values, ("nodal", "voxel"))
    names = {key: str(name) for key, name in (variables or {}).items() if name is not None}
    for key in names:
        require_choice("A key of variables", key, dict.fromkeys((*KEYS, "boundary", *COLUMNS, *PARTS)))
    text, size = text_options(decimal, header, encoding), require_integer("bin", bin, 1)
    fields = {"f": f, "flux": flux, "boundary": boundary, "dirichlet": dirichlet, "active": active, "u_std": u_std}
    given = _set(fields | {"density": density, "ports": ports, "port_loads": port_loads})
    parts = _set({"imaginary": imaginary, "phase": phase})
    timing = _set({"frequency": frequency, "time": time, "phase_offsets": phase_offsets}) | parts
    if len(parts) > 1 or (time is not None and phase_offsets is not None):
        raise InputError(
            f"{' and '.join(parts if len(parts) > 1 else ('time', 'phase_offsets'))} exclude each other. Give one."
        )
    solid = _set({"components": components, "thickness": thickness})
    roles, chosen = checked_axes(axes, experiment_axis, time_axis, timing), _set(dict(select or {}))
    if length_unit is not None:
        require_choice("length_unit", str(length_unit).casefold(), METRES)
    if (surveys := survey_files(user_path(path), text)) is not None:
        flags = {"bin": size > 1, "select": bool(chosen), "wrapped": wrapped}
        for key in (
            *given,
            *timing,
            *solid,
            *_set({"extent": extent, "axes": axes, "mesh": mesh}),
            *filter(flags.get, flags),
        ):
            raise InputError(f"{path} is a survey, which brings its own grid and currents. Leave out {key}.")
        of_arrays = {"experiment_axis": experiment_axis, "time_axis": time_axis, "phase_unit": phase_unit}
        idle = _set(of_arrays | {"values": None if values == "nodal" else values})
        warn_of_no_effect([f"data.{key}" for key in idle], "on a survey")
        if surface is not None and grid is not None and grid.site is not None:
            warn_of_no_effect(["data.surface"], "where a model brings its own ground")
        result = read_surveys(*surveys, text, SurveySetting(names, surface, length_unit, grid))
        text.warn_of_unused("data", path)
        return result
    if surface is not None:
        raise InputError(f"surface places the ground of a survey file, and {path} is none. Leave it out.")

    if time is None and "time" in (roles or ()):
        time = "file"
    wanted = mesh_from_setting(mesh, text)
    has_mesh = wanted is not None or isinstance(grid, Mesh)
    request = Request(
        names,
        experiment_axis,
        has_axes=roles is not None,
        has_extent=extent is not None,
        has_setup=grid is not None or bool(given.keys() & {"boundary", "dirichlet", "active", "ports"}),
        has_frames=time is not None or "time" in names,
        wants_times=str(time) == "file" or (time is None and "time" in names),
        phase_unit=phase_unit,
        keeps_points=has_mesh,
    )
    is_solid, series = components is not None or (grid is not None and grid.is_solid), None
    if is_solid or not (names or roles or experiment_axis is not None):
        is_as_stored = size == 1 and extent is None and length_unit is None
        lines = grid.axes if isinstance(grid, Grid) and is_as_stored else None
        dim = wanted.dim if isinstance(wanted, Mesh) else components if grid is None else grid.dim
        series = read_series(user_path(path), text, is_solid, lines, has_mesh, dim)
    if series is not None and grid is None and not given.keys() & {"dirichlet", "ports"}:
        given["dirichlet"] = "rim"
        series.notes.append(
            "The rim of the measured area is taken as given. Name grips with data.ports to free the rest."
        )
    contents = series or read_contents(path, text, request)

    has_boundary = "boundary" in given | names or pick(contents, "boundary", "variables.boundary") is not None
    kind = "nodes" if values == "nodal" else "cells" if has_boundary else "centres"
    setting = Setting(
        path, given, extent, experiment_axis, kind, size, text, grid, require_flag("wrapped", wrapped), phase_unit
    )
    supplied = {*given, *timing, *["components"] * is_solid, *["extent"] * (extent is not None or kind == "cells")}
    supplied |= _set({"experiment_axis": experiment_axis, "axes": roles}).keys()
    supplied |= {
        {"phase_offset": "phase_offsets"}.get(role, role) for role in roles or () if role in (*FRAME_ROLES, "frequency")
    }
    contents, names = with_variables_joined(contents, names, phase_unit, frequency is not None)
    contents = with_keys(contents, names, path, supplied, grid is not None, has_mesh)
    for part, other in parts.items():
        beside = contents.get("u")
        contents = with_other_part(
            contents, part, stored_field(part, other, text, beside, roles is not None), phase_unit
        )
    is_converted = has_mesh and contents.is_scattered and bool(metadata(contents["sensor_positions"]).unit)
    contents, box = on_mesh(contents, wanted, setting, length_unit, is_solid)
    setting, length_unit = replace(setting, mesh=box), None if is_converted else length_unit
    if box is not None and chosen.keys() & set(AXIS_NAMES):
        raise InputError("data.select crops a grid, and these values lie on a mesh. Choose cells with data.active.")
    if frequency is not None:
        contents = contents.with_arrays({"frequency": labelled(series_from("frequency", frequency, text))})

    times = None if time is None or str(time) == "file" else series_from("time", time, text)

    def read(own: Contents, setting: Setting, chosen: dict[str, Any]) -> Read:
        clues = with_grid_clues(own, setting, Clues(roles, experiment_axis, time_axis))
        clues, frames = with_frame_clues(clues, own, times, time is not None, phase_offsets)
        data = in_chosen_unit(arranged(own, clues, chosen, frames, kind != "nodes"), length_unit, setting)
        if not chosen.get("component") or not solid:
            answered = ["data.extent"] * (extent is not None or grid is not None) + ["data.axes"] * (roles is not None)
            warn_of_doubts(own, data.doubts, path, answered)
        if setting.wrapped and data.u is None:
            raise InputError(f"wrapped describes the images in u, and {setting.path} has none. Leave it out.")
        return data, *assembled(data, setting, own.is_scattered)

    if solid := solid_arguments(contents, solid, setting):
        contents = in_unit_of_lengths(contents, setting, length_unit)
        data, arrays, origin, notes = read_by_component(read, contents, setting, chosen, solid, roles or ())
    else:
        data, arrays, origin, notes = read(contents, setting, chosen)
    if data.u is None:
        idle = _set({"experiment_axis": experiment_axis, "values": None if values == "nodal" else values})
        warn_of_no_effect([f"data.{key}" for key in idle], f"on {path}, which holds no fields")
    result = _measurements(arrays, data, setting, require_flag("floating", floating))
    unit = data.length_unit * (extent is None)
    result.notes = (
        # The axes of values that were put on a mesh's nodes are not the file's.
        *describe(contents, () if box is not None and contents.is_scattered else data.notes),
        *notes,
        *(box.notes if box else ()),
        describe_cells(result.grid, origin, unit),
    )
    text.warn_of_unused("data", path)
    return result


def _measurements(arrays: Arrays, data: Arranged, setting: Setting, floating: bool) -> Measurements:
    result, model = Measurements(**arrays | ({} if floating else {"floating": False})), setting.model
    if model is not None and result.grid.is_solid and not (model.is_solid or result.is_steady):
        result = components_apart(result)
    has_phases = setting.wrapped or (not data.frames and any(map(np.iscomplexobj, arrays.values())))
    if setting.phase_unit is not None and not has_phases:
        warnings.warn(
            "data.phase_unit has no effect here. For a scanner's wrapped phases, set data.wrapped=true.", stacklevel=3
        )
    if "boundary" in setting.fields and not result.grid.dirichlet.any():
        warn_of_no_effect(["data.boundary"], "without Dirichlet nodes")
    if setting.mesh is not None:
        # With its groups, and the cells as they were given.
        result.grid = setting.mesh.changed(**result.grid.arguments())
    result.grid.scan = scan = scan_of(data, setting)
    if model is not None:
        is_asked_for = setting.fields.keys() & {"dirichlet", "ports"} and model.field_shape == result.grid.field_shape
        if is_asked_for and not np.array_equal(model.dirichlet, result.grid.dirichlet):
            model = with_masks(model, result.grid.dirichlet, None)
        model = model if floating else with_loss(model, True)
        require_grid_of(model, result.grid, data.length_unit, str(setting.path))
        result = on_grid(result, model)
    result.scan = scan
    return result


def _set(settings: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if value is not None}


def text_options(decimal: str | None, header: bool | None, encoding: str | None) -> TextOptions:
    marks = {"point": ".", "comma": ",", ".": ".", ",": ","}
    if decimal is not None:
        require_choice("decimal", decimal, marks)
    return TextOptions(marks.get(decimal or ""), None if header is None else require_flag("header", header), encoding)
