"""Where the values of a file lie: from the file itself, from a setting, or from a model's grid."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from lodlearn.data.masks import corner_means
from lodlearn.errors import InputError, real_array
from lodlearn.io.assembly.settings import MASKS, Setting
from lodlearn.io.contents import metadata, places_along, steps_along
from lodlearn.io.formats.nifti import VOXEL_AXES, placement_in_words
from lodlearn.io.interpretation.arrangement import Arranged, Arrays, in_length_unit
from lodlearn.io.units import METRES
from lodlearn.mesh.domain import AXIS_NAMES, Domain
from lodlearn.mesh.grid import Grid, named_axes
from lodlearn.mesh.scan import Scan


def expected_shape(setting: Setting) -> tuple[int, ...] | None:
    """That of one experiment's values, if a mesh or a model fixes it."""
    model = setting.mesh or setting.model
    return None if model is None or setting.bin > 1 else model.cells if setting.kind == "cells" else model.shape


def in_chosen_unit(data: Arranged, unit: str | None, setting: Setting) -> Arranged:
    stated = data.length_unit * (setting.extent is None)
    if unit is not None and stated:
        return in_length_unit(data, unit)
    if unit is not None:
        reason = "states no unit for its lengths" if setting.extent is None else "gets its lengths from data.extent"
        warnings.warn(f"data.length_unit has no effect, as {setting.path} {reason}.", stacklevel=3)
    elif "density" in {*setting.fields, *data.arrays} and METRES.get(stated.casefold(), 1) != 1 and not setting.model:
        warnings.warn(
            f"The lengths of {setting.path} are in {stated}, so a density in kg/m³ gives no modulus in Pa. Set "
            f"data.length_unit=m to convert them, or data.length_unit={stated} if the density is per {stated}³.",
            stacklevel=3,
        )
    return data


def with_geometry(data: Arranged, setting: Setting) -> tuple[Arrays, str]:
    """The arrays with an extent or coordinates if the file or a setting has any, and where those come from."""
    arrays, model, is_voxel = dict(data.arrays), setting.model, setting.kind != "nodes"
    if (mesh := setting.mesh) is not None:
        if "u" in arrays and arrays["u"].shape[1:] != mesh.shape:
            raise InputError(
                f"{setting.path} has {arrays['u'].shape[1:]} values per experiment, but the mesh has {mesh.num_nodes} "
                "nodes. Give one value for each node, in their order, or a table with the coordinates of each value."
            )
        return arrays | mesh.geometry(), "from the mesh"
    assert model is None or isinstance(model, Grid)
    if data.u is not None and data.layout is not None:
        shape, expected, about = arrays["u"].shape[1:], expected_shape(setting), metadata(data.u)
        if expected is not None and shape != expected:
            hint = " Voxels between its nodes need `boundary`." * (setting.kind == "centres")
            raise InputError(
                f"{setting.path} has {shape} values per experiment, but the model's grid has {expected}. "
                f"A model only serves the grid it was trained on; read the file with the same data.bin.{hint}"
            )
        places = [places_along(data.u, axis) for axis in data.layout.spatial]
        spacing = steps_along(data.u, data.layout.spatial)
        is_open = setting.extent is None and not arrays.keys() & {"x", "extent"}
        if is_open and all(place is not None for place in places):
            arrays |= named_axes(_faces(place) if setting.kind == "cells" else np.asarray(place) for place in places)
        elif is_open and np.isfinite(spacing).all():
            if model is not None and about.is_tagged and not _has_cell_size(model, spacing * setting.bin):
                warnings.warn(
                    f"{setting.path} states cells of {spacing.tolist()}, which are not the model's; those are used.",
                    stacklevel=4,
                )
            else:
                arrays["extent"] = spacing * (np.array(shape) - (not is_voxel))
        elif is_open and (np.isfinite(spacing).any() or any(place is not None for place in places)):
            warnings.warn(f"{setting.path} gives its cell size along some axes only. Set data.extent.", stacklevel=4)
    elif setting.bin == 1 and model is None and "x" not in arrays:
        # Only a mask can tell the shape of the grid.
        cells = np.subtract(arrays["dirichlet"].shape, 1) if "dirichlet" in arrays else arrays["active"].shape
        stated = arrays.pop("extent", None)
        extent = stated if setting.extent is None else setting.extent
        return arrays | named_axes(Grid(list(cells), extent).axes), "from the masks and the extent"
    elif setting.bin > 1:
        raise InputError(f"bin averages the images in u, and {setting.path} has none. Leave it out.")
    if setting.extent is not None:
        kept = {key: array for key, array in arrays.items() if key not in AXIS_NAMES}
        return kept | {"extent": setting.extent}, "from the given extent"
    if arrays.keys() & {"x", "extent"}:
        return arrays, "from the file"
    return arrays, "from the model" if model else "as no extent is given and each side then has length 1"


def _has_cell_size(model: Grid, spacing: np.ndarray) -> bool:
    return model.spacing.shape == spacing.shape and np.allclose(model.spacing, spacing, rtol=1e-5, atol=0)


def _faces(centres: Any) -> np.ndarray:
    between = corner_means(centres, 1)
    return np.concatenate([[2 * centres[0] - between[0]], between, [2 * centres[-1] - between[-1]]])


def at_centres(arrays: Arrays, model: Domain | None) -> tuple[Arrays, list[np.ndarray] | None]:
    """The arrays with the voxel centres as coordinates, and the coordinates of the faces."""
    shape = arrays["u"].shape[1:]
    if "x" in arrays:
        stated = Grid(**{key: arrays[key] for key in AXIS_NAMES if key in arrays})
        if stated.cells != shape:
            return arrays, [_faces(axis) for axis in stated.axes]
        faces = stated.axes
    elif "extent" in arrays or model is None:
        faces = Grid(shape, arrays.get("extent")).axes
    else:
        return arrays, None
    centres = named_axes(corner_means(axis, 1) for axis in faces)
    return {key: array for key, array in arrays.items() if key != "extent"} | centres, faces


def before_binning(model: Grid, shape: tuple[int, ...], setting: Setting) -> Arrays:
    """The coordinates of an image that binning takes to the model's grid."""
    has_cells = setting.kind == "cells"
    steps = [np.arange(count + has_cells) - (not has_cells) * (setting.bin - 1) / 2 for count in shape]
    axes = [
        axis[0] + width / setting.bin * step
        for axis, width, step in zip(model.axes, model.spacing, steps, strict=False)
    ]
    return named_axes(axes)


def completed_from(model: Domain, arrays: Arrays, has_origin: bool) -> Arrays:
    """A model's grid supplies what the file lacks, and the origin where a file gives side lengths only."""
    own = model.arguments()
    if "points" in arrays:
        return own | arrays
    if not has_origin and model.is_uniform and "sensor_positions" not in arrays:
        sides = np.ravel(
            real_array("extent", arrays.get("extent", [np.ptp(arrays[n]) for n in AXIS_NAMES if n in arrays]))
        )
        if sides.shape == model.extent.shape and np.allclose(sides, model.extent, rtol=1e-5, atol=0):
            arrays = {key: array for key, array in arrays.items() if key not in ("extent", *AXIS_NAMES)}
    if "extent" in arrays or "x" in arrays:
        own = {key: own[key] for key in (*MASKS, "floating") if key in own}
    if "u" not in arrays and "x" not in own | arrays:
        # Without u, only coordinates can tell the shape of the grid.
        sides = np.ravel(arrays.get("extent", model.extent))
        own = named_axes(Grid(model.cells, sides).axes) | own
        return {key: array for key, array in (own | arrays).items() if key != "extent"}
    return own | arrays


def require_grid_of(model: Domain, grid: Domain, unit: str, name: str) -> None:
    try:
        model.require_same(name, grid)
    except InputError as error:
        is_scaled = unit and grid.shape == model.shape and not np.allclose(grid.extent, model.extent)
        raise InputError(
            f"{error}" + f" Its lengths are in {unit}; data.length_unit converts them." * bool(is_scaled)
        ) from None
    if model.scan is None or grid.scan is None:
        return
    if (np.diag(np.linalg.solve(model.scan.affine, grid.scan.affine))[: grid.dim] < 0.5).any():
        own, trained = placement_in_words(grid.scan), placement_in_words(model.scan)
        warnings.warn(
            f"{name} lies {own} in the scanner, but the training data {trained}. "
            "They are matched voxel by voxel, so reorient it unless the sample was turned in the same way.",
            stacklevel=4,
        )


def box_of(arrays: Arrays, setting: Setting) -> Domain:
    """The grid of the arrays, without its masks."""
    if setting.mesh is not None:
        return setting.mesh
    if "x" in arrays or "u" not in arrays:
        return Grid(**{key: arrays[key] for key in ("extent", *AXIS_NAMES) if key in arrays})
    return Grid([count - (setting.kind != "cells") for count in arrays["u"].shape[1:]], arrays.get("extent"))


def scan_of(data: Arranged, setting: Setting) -> Scan | None:
    """Where the nodes of the grid lie in the scanner, if the file says where its voxels do."""
    if data.u is None or data.layout is None or (scan := metadata(data.u).scan) is None:
        return None
    layout, first = data.layout, np.zeros(3)
    numbers = {name: VOXEL_AXES.index(axis.source) for name, axis in layout.axes.items() if axis.source in VOXEL_AXES}
    if not numbers.keys() >= set(layout.spatial):
        return None
    for name in numbers.keys() & set(AXIS_NAMES):
        first[numbers[name]] = layout.start(name)
    used = [numbers[name] for name in layout.spatial]
    first[used] += -0.5 if setting.kind == "cells" else (setting.bin - 1) / 2
    steps = np.eye(3)[:, used + [number for number in range(3) if number not in used]]
    steps[:, : len(used)] *= setting.bin
    counters = [number for name, number in numbers.items() if name not in AXIS_NAMES]
    return replace(scan.resampled(first, steps), spatial_axes=len(used) if counters else 3)
