"""A file's arrays, the settings and a model's grid, put together as the arguments of `Measurements`."""

import warnings

import numpy as np

from lodlearn.data.binning import binned
from lodlearn.data.masks import corner_means, measured_places
from lodlearn.data.measurements import Measurements
from lodlearn.errors import InputError, number_array
from lodlearn.io.assembly.frames import unfolded, warn_unless_one_period
from lodlearn.io.assembly.geometry import at_centres, before_binning, box_of, completed_from, with_geometry
from lodlearn.io.assembly.ports import loads_from, ports_on
from lodlearn.io.assembly.scattered import with_box_for_sensors, with_fields_for_sensors, with_gaps_on_mesh_closed
from lodlearn.io.assembly.settings import Setting, field_on
from lodlearn.io.assembly.unwrapping import looks_wrapped, unwrapped
from lodlearn.io.complex_numbers import half_turn
from lodlearn.io.contents import metadata
from lodlearn.io.interpretation.arrangement import Arranged, Arrays
from lodlearn.mesh.domain import Domain, with_masks
from lodlearn.mesh.grid import Grid, named_axes, nodes_of, rim_of


def assembled(data: Arranged, setting: Setting, is_scattered: bool) -> tuple[Arrays, str, list[str]]:
    """The arrays, where the size of the cells comes from, and what has been done to the values."""
    model, notes = setting.model, []
    needs_box = is_scattered and setting.mesh is None
    arrays, origin = with_box_for_sensors(data.arrays, setting) if needs_box else with_geometry(data, setting)
    has_origin, faces = "x" in arrays, None
    if setting.kind == "centres" and "u" in arrays:
        arrays, faces = at_centres(arrays, model)
        notes.append("Without boundary data, the voxel centres are the nodes, and the outer voxels the boundary.")
    if model is not None and "dirichlet" in setting.fields:
        # The model's ports need not be among these nodes.
        model = with_masks(model, model.dirichlet, None)
    if model is not None and setting.bin == 1:
        arrays = completed_from(model, arrays, has_origin)
    elif isinstance(model, Grid) and not arrays.keys() & {"x", "extent"}:
        arrays |= before_binning(model, arrays["u"].shape[1:], setting)

    box = box_of(arrays, setting)
    arrays = _with_fields(arrays, box, faces, setting, data)
    if data.u is not None and (setting.wrapped or (data.frames and data.frames.time is None)):
        arrays["u"] = _checked_phases(arrays, box, setting, data)
        notes += ["The phases are unwrapped."] * setting.wrapped
    if is_scattered and isinstance(box, Grid):
        notes += ["The boundary data are interpolated from the sensors."] * ("boundary" not in arrays)
        arrays = with_fields_for_sensors(arrays, box)
    elif is_scattered:
        arrays, notes = with_gaps_on_mesh_closed(arrays, box)
    arrays = _with_boundary(arrays, box, setting.kind == "cells")
    if setting.bin > 1 and isinstance(box, Grid):
        arrays = binned(arrays, box, setting.bin)
        left = [count % setting.bin for count in (box.cells if "cell_averages" in arrays else box.shape)]
        cropped = f", after cropping {' and '.join(map(str, left))} at the far sides" * any(left)
        notes.append(f"Blocks of {' × '.join([str(setting.bin)] * box.dim)} values are averaged{cropped}.")
        if setting.takes_from_data("dirichlet") and "active" in arrays:
            arrays["dirichlet"] = rim_of(arrays["active"].astype(bool))
        arrays = arrays if model is None else completed_from(model, arrays, has_origin)
    return arrays if data.frames is None else unfolded(arrays, data.frames), origin, notes


def _checked_phases(arrays: Arrays, box: Domain, setting: Setting, data: Arranged) -> np.ndarray:
    """The values of a scan or of phase offsets, unwrapped if they are said to be wrapped."""
    u, active = arrays["u"], np.asarray(arrays.get("active", True)) != 0
    if active.shape not in ((), box.cells):
        return u
    active = np.broadcast_to(active, box.cells)
    inside = active if setting.kind == "cells" else nodes_of(active)
    if setting.wrapped:
        stated = "" if data.u is None else metadata(data.u).unit
        u = unwrapped(u, inside, half_turn(u, str(setting.path), setting.phase_unit, stated), data.frames)
    if not np.iscomplexobj(u) and looks_wrapped(u, inside):
        remedy = (
            "Is data.phase_unit too large?"
            if setting.wrapped
            else "If these are a scanner's wrapped phases, set data.wrapped=true and data.phase_unit."
        )
        warnings.warn(f"{setting.path}: neighbours often jump across the whole range of values. {remedy}", stacklevel=4)
    elif data.frames and data.frames.time is None:
        warn_unless_one_period(u, data.frames.count, inside)
    return u


def _with_fields(
    arrays: Arrays, box: Domain, faces: list[np.ndarray] | None, setting: Setting, data: Arranged
) -> Arrays:
    """With the fields of the settings, and with all fields and masks in the shapes that `box` needs."""
    arrays = dict(arrays)
    for key, given in setting.fields.items():
        places = box
        if key in ("dirichlet", "ports") and faces is not None and isinstance(box, Grid):
            # The outer voxels stand for the faces of the scan.
            ends = [np.r_[own[0], axis[1:-1], own[-1]] for own, axis in zip(faces, box.axes, strict=True)]
            places = Grid(**named_axes(ends))
        elif key == "u_std" and setting.kind == "cells" and isinstance(box, Grid):
            places = Grid(**named_axes(corner_means(axis, 1) for axis in box.axes))
        if key == "ports":
            arrays[key] = ports_on(places, given, setting.text, data)
        elif key != "port_loads" and not setting.takes_from_data(key):
            frames = data.frames
            arrays[key] = values = field_on(
                places, key, given, setting.text, setting.experiment_axis, frames.time if frames else None, data
            )
            leading = values.shape[: -len(box.shape)]
            if frames is not None and leading in ((1, frames.count), (frames.films, frames.count)):
                arrays[key] = np.concatenate(np.broadcast_to(values, (frames.films, *values.shape[1:])))
    arrays |= {key: box.per_cell(np.asarray(arrays[key])) for key in ("density", "active") if key in arrays}
    if np.shape(arrays.get("density", 0)) == box.shape:
        arrays["density"] = box.corner_means(arrays["density"])
    if "density" in arrays and np.ptp(arrays["density"]) == 0:
        arrays["density"] = np.ravel(arrays["density"])[0]
    for key in ("f", "flux", "dirichlet") if setting.kind == "centres" else ():
        if np.shape(arrays.get(key, 0))[-box.dim :] == tuple(count + 1 for count in box.shape):
            means = corner_means(number_array(key, arrays[key]), box.dim)
            arrays[key] = means > 0 if key == "dirichlet" else means
    if "active" in arrays and np.shape(arrays["active"]) == tuple(count for count in box.cells if count > 1):
        arrays["active"] = np.reshape(arrays["active"], box.cells)
    if setting.takes_from_data("active"):
        if "u" not in arrays:
            raise InputError(f"active=measured needs the images in u, and {setting.path} has none. Give a mask.")
        arrays["active"] = measured_places(arrays["u"])
    if np.shape(arrays.get("active", 0)) == box.shape and np.isin(arrays["active"], (0, 1)).all():
        if setting.bin > 1:
            arrays["u"] = np.where(arrays["active"], arrays["u"], np.nan)
        arrays["active"] = box.corner_means(arrays["active"] != 0) == 1
    if setting.takes_from_data("dirichlet"):
        arrays["dirichlet"] = box.changed(dirichlet=np.ones(box.shape), active=arrays.get("active")).rim()
    return _with_ports(arrays, box, setting, data)


def _with_ports(arrays: Arrays, box: Domain, setting: Setting, data: Arranged) -> Arrays:
    """The ports of a setting become Dirichlet nodes, and the only ones unless there is a mask of those."""
    if "ports" in setting.fields and not setting.may_roll:
        held = np.asarray(arrays.get("dirichlet", 0))
        arrays["dirichlet"] = np.where(arrays["ports"] > 0, 1, held) if held.shape in ((), box.shape) else held
    if "port_loads" in setting.fields:
        count = int(np.max(arrays.get("ports", 0)))
        arrays["port_loads"] = loads_from(setting.fields["port_loads"], setting.text, count, data)
    return arrays


def _with_boundary(arrays: Arrays, box: Domain, has_cells: bool) -> Arrays:
    """Move separate boundary data into `u`, and voxel values out of it."""
    boundary = arrays.pop("boundary", None)
    if boundary is None:
        return arrays
    if "u" not in arrays:
        count = len(boundary) if boundary.ndim > len(box.shape) else len(Measurements(**arrays))
        arrays["u"], has_cells = np.full((count, *box.shape), np.nan), False
    shape = (len(arrays["u"]), *box.shape)
    if has_cells:
        arrays["cell_averages"], arrays["u"] = arrays["u"], np.full(shape, np.nan)
        arrays |= {"cell_averages_std": arrays.pop("u_std")} if "u_std" in arrays else {}
    if boundary.shape not in ((), box.shape, shape):
        raise InputError(f"The boundary data have shape {boundary.shape}, but need {box.shape} or {shape}.")
    grid = box.changed(dirichlet=arrays.get("dirichlet"), active=arrays.get("active"))
    return arrays | {"u": np.where(grid.dirichlet, boundary, arrays["u"])}
