"""A file's arrays, the settings and a model's grid, put together as the arguments of `Measurements`."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lodlearn.data.binning import binned
from lodlearn.data.masks import cells_within, corner_means, measured_places, rim_of
from lodlearn.data.measurements import Measurements
from lodlearn.errors import InputError, real_array
from lodlearn.io.axes import experiments_first
from lodlearn.io.fields import MASKS, Field, field_on, is_formula, stored_field
from lodlearn.io.formats.contents import Contents, Metadata, TextOptions
from lodlearn.io.points import SOURCE_AT_SENSORS, completed_source
from lodlearn.io.scattered import boundary_from_sensors, box_around, interpolated
from lodlearn.mesh.grid import AXIS_NAMES, Grid

Arrays = dict[str, Any]
_FROM_DATA = {"active": "measured", "dirichlet": "rim"}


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

    def takes_from_data(self, key: str) -> bool:
        return isinstance(given := self.fields.get(key), str) and given == _FROM_DATA.get(key)


def assembled(contents: Contents, setting: Setting) -> tuple[Arrays, str, list[str]]:
    """The arrays, where the size of the cells comes from, and what has been done to the values."""
    arrays, model, notes = dict(contents.arrays), setting.model, []
    arrays |= {key: np.nan_to_num(arrays[key]) for key in MASKS if contents.about(key).no_data}
    if contents.is_scattered:
        arrays, origin = _with_box_for_sensors(arrays, setting)
    else:
        arrays, origin = _with_geometry(arrays, contents.about("u"), setting)
    has_origin, faces = "x" in arrays, None
    if setting.kind == "centres" and "u" in arrays:
        arrays, faces = _at_centres(arrays, model)
        notes.append("Without boundary data, the voxel centres are the nodes, and the outer voxels the boundary.")
    if model is not None and setting.bin == 1:
        arrays = _completed_from(model, arrays, has_origin)
    elif model is not None and not arrays.keys() & {"x", "extent"}:
        arrays |= _before_binning(model, arrays["u"].shape[1:], setting)

    cells = (
        None if "x" in arrays else _cells_of(arrays["u"], setting) if "u" in arrays else getattr(model, "cells", None)
    )
    box = Grid(cells, **{key: arrays[key] for key in ("extent", *AXIS_NAMES) if key in arrays})
    arrays = _with_fields(arrays, box, faces, setting)
    if contents.is_scattered:
        notes += ["The boundary data are interpolated from the sensors."] * ("boundary" not in arrays)
        arrays = _with_fields_for_sensors(arrays, box)
    arrays = _with_boundary(arrays, box, setting.kind == "cells")
    if setting.bin > 1:
        arrays = binned(arrays, box, setting.bin)
        left = [count % setting.bin for count in (box.cells if "cell_averages" in arrays else box.shape)]
        cropped = f", after cropping {' and '.join(map(str, left))} at the far sides" * any(left)
        notes.append(f"Blocks of {' × '.join([str(setting.bin)] * box.dim)} values are averaged{cropped}.")
        if setting.takes_from_data("dirichlet") and "active" in arrays:
            arrays["dirichlet"] = rim_of(arrays["active"].astype(bool))
        arrays = arrays if model is None else _completed_from(model, arrays, has_origin)
    return arrays, origin, notes


def _cells_of(u: np.ndarray, setting: Setting) -> tuple[int, ...]:
    return tuple(count - (setting.kind != "cells") for count in u.shape[1:])


def _with_geometry(arrays: Arrays, about: Metadata, setting: Setting) -> tuple[Arrays, str]:
    """The arrays with the experiments in front, and with an extent or coordinates if the file or a setting has any."""
    model, is_voxel = setting.model, setting.kind != "nodes"
    if "u" in arrays:
        expected = None if model is None or setting.bin > 1 else model.cells if setting.kind == "cells" else model.shape
        arrays, axes = experiments_first(arrays, about, setting.experiment_axis, expected, setting.extent)
        shape = arrays["u"].shape[1:]
        if expected is not None and shape != expected:
            hint = " Voxels between its nodes need `boundary`." * (setting.kind == "centres")
            raise InputError(
                f"{setting.path} has {shape} values per experiment, but the model's grid has {expected}. "
                f"A model only serves the grid it was trained on; read the file with the same data.bin.{hint}"
            )
        places = [about.coordinates[axis] if about.coordinates else None for axis in axes]
        spacing = np.full(len(axes), np.nan) if about.spacing is None else about.spacing[axes]
        is_open = setting.extent is None and not arrays.keys() & {"x", "extent"}
        if is_open and all(place is not None for place in places):
            arrays |= zip(AXIS_NAMES, map(_faces, places) if setting.kind == "cells" else places, strict=False)
        elif is_open and np.isfinite(spacing).all():
            arrays["extent"] = spacing * (np.array(shape) - (not is_voxel))
        elif is_open and (np.isfinite(spacing).any() or any(place is not None for place in places)):
            warnings.warn(f"{setting.path} gives its cell size along some axes only. Set data.extent.", stacklevel=4)
    elif setting.bin > 1:
        raise InputError(f"bin averages the images in u, and {setting.path} has none. Leave it out.")
    if setting.extent is not None:
        kept = {key: array for key, array in arrays.items() if key not in AXIS_NAMES}
        return kept | {"extent": setting.extent}, "from the given extent"
    if arrays.keys() & {"x", "extent"}:
        return arrays, "from the file"
    return arrays, "from the model" if model else "as no extent is given and each side then has length 1"


def _faces(centres: Any) -> np.ndarray:
    between = corner_means(centres, 1)
    return np.concatenate([[2 * centres[0] - between[0]], between, [2 * centres[-1] - between[-1]]])


def _at_centres(arrays: Arrays, model: Grid | None) -> tuple[Arrays, list[np.ndarray] | None]:
    """The arrays with the voxel centres as coordinates, and the coordinates of the faces."""
    shape = arrays["u"].shape[1:]
    if "x" in arrays:
        stated = Grid(None, **{key: arrays[key] for key in AXIS_NAMES if key in arrays})
        if stated.cells != shape:
            return arrays, [_faces(axis) for axis in stated.axes]
        faces = stated.axes
    elif "extent" in arrays or model is None:
        faces = Grid(shape, arrays.get("extent")).axes
    else:
        return arrays, None
    centres = dict(zip(AXIS_NAMES, (corner_means(axis, 1) for axis in faces), strict=False))
    return {key: array for key, array in arrays.items() if key != "extent"} | centres, faces


def _before_binning(model: Grid, shape: tuple[int, ...], setting: Setting) -> Arrays:
    """The coordinates of an image that binning takes to the model's grid."""
    has_cells = setting.kind == "cells"
    steps = [np.arange(count + has_cells) - (not has_cells) * (setting.bin - 1) / 2 for count in shape]
    axes = [
        axis[0] + width / setting.bin * step
        for axis, width, step in zip(model.axes, model.spacing, steps, strict=False)
    ]
    return dict(zip(AXIS_NAMES, axes, strict=False))


def _completed_from(model: Grid, arrays: Arrays, has_origin: bool) -> Arrays:
    """A model's grid supplies what the file lacks, and the origin where a file gives side lengths only."""
    own = model.arguments()
    if not has_origin and model.is_uniform and "sensor_positions" not in arrays:
        sides = np.ravel(
            real_array("extent", arrays.get("extent", [np.ptp(arrays[n]) for n in AXIS_NAMES if n in arrays]))
        )
        if sides.shape == model.extent.shape and np.allclose(sides, model.extent, rtol=1e-5, atol=0):
            arrays = {key: array for key, array in arrays.items() if key not in ("extent", *AXIS_NAMES)}
    if "extent" in arrays or "x" in arrays:
        own = {key: own[key] for key in MASKS}
    if "u" not in arrays and "x" not in own | arrays:
        # Without u, only coordinates can tell the shape of the grid.
        sides = np.ravel(arrays.get("extent", model.extent))
        own = dict(zip(AXIS_NAMES, Grid(model.cells, sides).axes, strict=False)) | own
        return {key: array for key, array in (own | arrays).items() if key != "extent"}
    return own | arrays


def _with_fields(arrays: Arrays, box: Grid, faces: list[np.ndarray] | None, setting: Setting) -> Arrays:
    """With the fields of the settings, and with all fields and masks in the shapes that `box` needs."""
    arrays = dict(arrays)
    for key, given in setting.fields.items():
        places = box
        if key == "dirichlet" and faces is not None:
            # The outer voxels stand for the faces of the scan.
            ends = [np.r_[own[0], axis[1:-1], own[-1]] for own, axis in zip(faces, box.axes, strict=True)]
            places = Grid(None, **dict(zip(AXIS_NAMES, ends, strict=False)))
        elif key == "u_std" and setting.kind == "cells":
            places = Grid(
                None, **{name: corner_means(axis, 1) for name, axis in zip(AXIS_NAMES, box.axes, strict=False)}
            )
        if not setting.takes_from_data(key):
            arrays[key] = field_on(places, key, given, setting.text, setting.experiment_axis)
    for key in ("f", "flux", "dirichlet") if setting.kind == "centres" else ():
        if np.shape(arrays.get(key, 0))[-box.dim :] == tuple(count + 1 for count in box.shape):
            means = corner_means(real_array(key, arrays[key]), box.dim)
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
        arrays["active"] = cells_within(arrays["active"] != 0)
    if setting.takes_from_data("dirichlet"):
        arrays["dirichlet"] = rim_of(
            np.broadcast_to(True, box.cells) if "active" not in arrays else arrays["active"] != 0
        )
    return arrays


def _with_box_for_sensors(arrays: Arrays, setting: Setting) -> tuple[Arrays, str]:
    if setting.bin > 1 or setting.kind != "nodes":
        raise InputError(
            f"The points of {setting.path} lie on no grid, so they are no image. Leave out bin and values."
        )
    positions, model = arrays["sensor_positions"], setting.model
    if model is not None:
        return arrays | dict(zip(AXIS_NAMES, model.axes, strict=False)), "from the model"
    dim, origin = (
        positions.shape[1],
        "for the given extent" if setting.extent is not None else "for the box around the sensors",
    )
    for key in ("dirichlet", "boundary", "f"):
        given = setting.fields.get(key, 0.0)
        shape = () if is_formula(given) else stored_field(key, given, setting.text)[0].squeeze().shape
        if len(shape) >= dim:
            return arrays | box_around(positions, setting.extent, shape[-dim:]), f"{origin}, with the nodes of {key}"
    return arrays | box_around(positions, setting.extent, None), f"chosen {origin}"


def _with_fields_for_sensors(arrays: Arrays, box: Grid) -> Arrays:
    arrays, positions = dict(arrays), arrays["sensor_positions"]
    source = arrays.pop(SOURCE_AT_SENSORS, None)
    if source is not None and "f" not in arrays:
        arrays["f"] = completed_source(source)
        if arrays["f"].ndim:
            nodal = interpolated(positions, source, box.coordinates().reshape(box.dim, -1).T)
            arrays["f"] = nodal.reshape(-1, *box.shape)
    if "u_std" in arrays:
        arrays["sensor_values_std"] = arrays.pop("u_std")
    if "boundary" not in arrays:
        grid = Grid(
            None,
            dirichlet=arrays.get("dirichlet"),
            active=arrays.get("active"),
            **dict(zip(AXIS_NAMES, box.axes, strict=False)),
        )
        arrays["u"] = boundary_from_sensors(grid, positions, arrays["sensor_values"])
    return arrays


def _with_boundary(arrays: Arrays, box: Grid, has_cells: bool) -> Arrays:
    """Move separate boundary data into `u`, and voxel values out of it."""
    boundary = arrays.pop("boundary", None)
    if boundary is None:
        return arrays
    if "u" not in arrays:
        count = len(boundary) if boundary.ndim > box.dim else len(Measurements(**arrays))
        arrays["u"], has_cells = np.full((count, *box.shape), np.nan), False
    shape = (len(arrays["u"]), *box.shape)
    if has_cells:
        arrays["cell_averages"], arrays["u"] = arrays["u"], np.full(shape, np.nan)
        arrays |= {"cell_averages_std": arrays.pop("u_std")} if "u_std" in arrays else {}
    if boundary.shape not in ((), box.shape, shape):
        raise InputError(f"The boundary data have shape {boundary.shape}, but need {box.shape} or {shape}.")
    grid = Grid(box.cells, None, arrays.get("dirichlet"), arrays.get("active"))
    return arrays | {"u": np.where(grid.dirichlet, boundary, arrays["u"])}
