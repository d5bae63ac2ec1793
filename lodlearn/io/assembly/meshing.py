"""The mesh that a file's values belong to, and those values at its nodes.

From here on the nodes count as the one axis x, so that experiments, frames and components are read as on a grid.
"""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.spatial import cKDTree

from lodlearn.data.measurements import MESH_KEYS
from lodlearn.errors import InputError, real_array
from lodlearn.io.assembly.scattered import interpolated
from lodlearn.io.assembly.settings import Setting
from lodlearn.io.contents import Contents, Request, TextOptions, axis_names, labelled, metadata, with_metadata
from lodlearn.io.files.opening import read_contents
from lodlearn.io.meshes.reading import read_mesh
from lodlearn.io.paths import MESHES, ending, naming, reading, user_path
from lodlearn.io.tables.gridding import AT_SENSORS
from lodlearn.io.units import length_factor
from lodlearn.mesh.assembly import elements_of
from lodlearn.mesh.cloud import triangulated
from lodlearn.mesh.domain import Domain
from lodlearn.mesh.unstructured import Mesh

POINTS = "points"
"""The setting that makes the measured points themselves the nodes."""

# In the lengths of a node's shortest edge: how far from it a point is still that node.
_ON_NODE = 0.01


def mesh_from_setting(given: Mesh | str | Path | None, text: TextOptions) -> Mesh | str | None:
    """A file is read, and all else stays as it is."""
    if isinstance(given, Mesh) and (
        given.is_solid or given.ports is not None or (given.dirichlet != given.rim()).any()
    ):
        warnings.warn(
            "Of `mesh`, only the cells and the groups count. To use its masks, give it as `grid`.", stacklevel=3
        )
    if given is None or isinstance(given, Mesh) or given == POINTS:
        return given
    if not isinstance(given, str | Path):
        raise InputError(f"mesh is {given!r}. Give the path of a mesh file, or `points` to join the measured points.")
    if ending(path := user_path(given)) in MESHES:
        return read_mesh(path)
    contents = read_contents(path, text, Request())
    with reading(path):
        if (mesh := _own_mesh(contents)) is None:
            raise InputError(f"It is no mesh. Give one of {', '.join(MESHES)}, or a file with points and elements.")
    return mesh


def on_mesh(
    contents: Contents, wanted: Mesh | str | None, setting: Setting, length_unit: str | None, is_solid: bool
) -> tuple[Contents, Mesh | None]:
    """The contents without their own mesh, and the one to use; None for data on a grid.

    The mesh is the `wanted` one, or else the file's, or else the model's.
    """
    model = setting.model
    with naming(setting.path):
        own = _own_mesh(contents)
        places = _places_of(contents) if own is None else own.points
        if wanted is None and own is None and not isinstance(model, Mesh):
            if places is not None and not contents.is_scattered:
                raise InputError("It has points but no cells. Set data.mesh=points to join them, or give a mesh file.")
            return contents, None
        _refuse_settings_of_images(setting)
        if places is not None and length_unit is not None and contents.is_scattered:
            contents, places = _in_unit(contents, places, length_unit)
        if isinstance(wanted, str) and places is None:
            raise InputError("data.mesh=points joins the points of a table, and this is none. Give a mesh file.")
        # A model keeps the cells that its points were joined into.
        chosen = model if isinstance(wanted, str) and isinstance(model, Mesh) else wanted or own or model
        mesh = _bare(chosen if isinstance(chosen, Mesh) else triangulated(np.asarray(places)))
        variables = {key: variable for key, variable in contents.variables.items() if key not in MESH_KEYS}
        contents = replace(contents, variables=variables)
        if contents.is_scattered or not (places is None or np.array_equal(places, mesh.points)):
            contents = _at_nodes(contents, np.asarray(places), mesh)
    if model is not None and (model.kind, model.shape) != (mesh.kind, mesh.shape):
        model.parts[0].require_same(str(setting.path), mesh)
    mesh.groups = {**({} if model is None else model.groups), **mesh.groups}
    return _with_components(contents, mesh, is_solid), mesh


def _own_mesh(contents: Contents) -> Mesh | None:
    if all(key in contents for key in MESH_KEYS):
        return Mesh(*(contents[key].values for key in MESH_KEYS))
    return contents.mesh


def _places_of(contents: Contents) -> np.ndarray | None:
    """The (k, d) points that the values belong to, if the file gives any."""
    key = "sensor_positions" if contents.is_scattered else "points"
    return real_array(key, contents[key].values) if key in contents else None


def _bare(mesh: Mesh) -> Mesh:
    """A copy for one scalar field, with the usual masks."""
    return mesh.changed(
        **dict.fromkeys(("dirichlet", "active", "ports", "components", "thickness")), plane_strain=False
    )


def _refuse_settings_of_images(setting: Setting) -> None:
    given = {"bin": setting.bin > 1, "values": setting.kind != "nodes", "extent": setting.extent is not None}
    for key in filter(given.get, given):
        raise InputError(f"data.{key} describes an image on a grid, but these values lie on a mesh. Leave it out.")
    if setting.wrapped:
        raise InputError("Phases are unwrapped on a grid only. Unwrap them first, and leave out data.wrapped.")


def _in_unit(contents: Contents, places: np.ndarray, unit: str) -> tuple[Contents, np.ndarray]:
    """A table's points, and displacements along with them."""
    if not (stated := metadata(contents["sensor_positions"]).unit):
        return contents, places
    factor, values = length_factor(stated, unit), contents["sensor_values"]
    arrays = {"sensor_positions": with_metadata(contents["sensor_positions"].copy(data=factor * places), unit=unit)}
    if "components" in contents:
        arrays["sensor_values"] = with_metadata(values.copy(data=factor * values.values), unit=unit)
    return contents.with_arrays(arrays), factor * places


def _at_nodes(contents: Contents, places: np.ndarray, mesh: Mesh) -> Contents:
    """Values at points that are nodes go into `u`, and those at other points within the mesh are sensors."""
    if places.ndim != 2 or places.shape[1] != mesh.dim:
        raise InputError(f"Its points have the shape {places.shape}, but the mesh has {mesh.dim} coordinates.")
    nodes = _nodes_at(mesh, places)
    others = np.flatnonzero(nodes < 0)
    sensors = others[elements_of(mesh).locate(places[others])[0] >= 0]
    _report_outside(mesh, places, np.setdiff1d(others, sensors), len(sensors) + (nodes >= 0).sum())
    variables, arrays = dict(contents.variables), {}
    about = metadata(variables.pop("sensor_positions").array) if contents.is_scattered else None
    for key, at_sensors in AT_SENSORS.items():
        stored = variables.pop(at_sensors if contents.is_scattered else key, None)
        if stored is None or (axis := _axis_of_points(stored.array, len(places))) is None:
            variables |= {} if stored is None else {key: stored}
            continue
        arrays[key] = _on_nodes(stored.array, axis, places, nodes, mesh, fills_gaps=key == "f")
        if len(sensors) and key != "f":
            table = stored.array.isel({axis: sensors})
            is_single = set(table.dims) <= {axis, "component"}
            arrays[at_sensors] = table.expand_dims("experiment") if is_single else table
    if len(sensors):
        if "sensor_positions" in variables:
            raise InputError("It has sensors beside points that are no nodes of the mesh. List them all as sensors.")
        arrays["sensor_positions"] = labelled(places[sensors], about=about)
    count = int((nodes >= 0).sum())
    note = f"Of its {len(places)} points, {count} are nodes of the mesh and {len(sensors)} are sensors between them."
    notes = [own for own in contents.notes if not own.endswith("are sensors.")] + [note] * (count < len(places))
    return replace(contents, variables=variables, notes=notes, is_scattered=True).with_arrays(arrays)


def _nodes_at(mesh: Mesh, places: np.ndarray) -> np.ndarray:
    """The number of the node at each place, or −1. Of several places at one node, the first is taken."""
    if np.array_equal(places, mesh.points):
        return np.arange(len(places))
    shortest = np.full(mesh.num_nodes, np.inf)
    np.minimum.at(shortest, mesh.elements, mesh.simplices.edge_lengths.min(axis=1, keepdims=True))
    used = np.flatnonzero(mesh.in_sample)
    distances, nearest = cKDTree(mesh.points[used]).query(places)
    nodes = np.where(distances <= _ON_NODE * shortest[used[nearest]], used[nearest], -1)
    return np.where(np.isin(np.arange(len(nodes)), np.unique(nodes, return_index=True)[1]), nodes, -1)


def _report_outside(mesh: Domain, places: np.ndarray, outside: np.ndarray, inside: int) -> None:
    if not len(outside):
        return
    what = (
        f"{len(outside)} of its {len(places)} points lie outside the mesh, the first at {places[outside[0]].tolist()}"
    )
    if len(outside) > inside:
        nodes = mesh.coordinates()
        raise InputError(
            f"{what}. The mesh runs from {nodes.min(axis=1).tolist()} to {nodes.max(axis=1).tolist()}. Give both in "
            "the same coordinates; data.length_unit converts those of a table that states its unit."
        )
    warnings.warn(f"{what}. They are left out.", stacklevel=5)


def _axis_of_points(array: xr.DataArray, count: int) -> str | None:
    fitting = [axis for axis in axis_names(array) if array.sizes[axis] == count]
    return next((axis for axis in fitting if axis in ("sensor", "x")), fitting[-1] if fitting else None)


def _on_nodes(
    array: xr.DataArray, axis: str, places: np.ndarray, nodes: np.ndarray, mesh: Mesh, fills_gaps: bool
) -> xr.DataArray:
    values, about = np.moveaxis(array.values, array.dims.index(axis), -1), metadata(array)
    fields = np.full((*values.shape[:-1], mesh.num_nodes), np.nan, np.result_type(values, float))
    fields[..., nodes[nodes >= 0]] = values[..., nodes >= 0]
    if fills_gaps:
        rows = fields.reshape(-1, mesh.num_nodes)
        gaps = np.isnan(rows).any(axis=0)
        guesses = interpolated(places, values.reshape(len(rows), -1), mesh.points[gaps])
        rows[:, gaps] = np.where(np.isnan(rows[:, gaps]), guesses, rows[:, gaps])
    axes = ["x" if own == axis else own for own in axis_names(array)]
    about = replace(about, roles={**about.roles, "x": "x"} if about.roles else {})
    return labelled(np.moveaxis(fields, -1, axes.index("x")), axes, about)


def _with_components(contents: Contents, mesh: Mesh, is_solid: bool) -> Contents:
    """A mesh file's vectors are a solid's displacements. A stereo system adds the motion out of the plane."""
    if "u" not in contents or "components" in contents or not (count := contents["u"].sizes.get("component")):
        return contents
    if count != mesh.dim and not (is_solid and count == 3):
        return contents
    notes = ["Its vectors are the displacements of a solid."] * (not is_solid)
    notes += ["The motion out of the plane is not used."] * (count > mesh.dim)
    arrays = {
        key: own.array.isel(component=slice(mesh.dim), missing_dims="ignore") for key, own in contents.variables.items()
    }
    return replace(contents, notes=contents.notes + notes).with_arrays(
        arrays | {"components": labelled(np.array(mesh.dim))}
    )
