"""A file of Gmsh, VTK, XDMF or Abaqus as a mesh with named groups, and the arrays on its nodes and cells."""

import contextlib
import io
import re
from collections import defaultdict
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import xarray as xr

from lodlearn.errors import InputError
from lodlearn.io.contents import Contents, Metadata, Request, labelled
from lodlearn.io.listing import listing
from lodlearn.io.meshes.abaqus import SEPARATOR, plain_deck
from lodlearn.io.paths import MESHES, ending, reading, user_path
from lodlearn.mesh.mending import SAME_PLACE
from lodlearn.mesh.splitting import NO_SURFACES
from lodlearn.mesh.unstructured import Mesh

CLOUD = "a cloud of points"
# Such as u_3, or u_3_std for its deviation.
_NUMBERED = re.compile(r"(.*?[^\d_ -])[_ -]?(\d+)(_std|_real|_imag|_amplitude|_phase)?")
_ENTITIES = ("point", "curve", "surface", "volume")
Arrays = dict[str, np.ndarray]


def read_mesh(path: str | Path, **arguments: Any) -> Mesh:
    """The `Mesh` in a file of Gmsh, VTK, XDMF or Abaqus. Its named sets of nodes or of cells become its `groups`.

    Args:
        arguments: further ones of `Mesh`, such as `components`. `dirichlet` may be the name of a group, and `ports` a
            list of such names. Their nodes are then held, and no others.
    """
    path = user_path(path)
    with reading(path):
        if ending(path) not in MESHES:
            raise InputError(f"The ending {ending(path)!r} is not that of a mesh. Use one of {', '.join(MESHES)}.")
        if (mesh := _mesh_of(_stored(path)[0])) is None:
            raise InputError(
                "It has no triangles, tetrahedra or other cells with an inside. Gmsh saves only the cells of physical "
                "groups, so give the whole sample one. To join bare points, set data.mesh=points."
            )

    def mask_of(given: Any) -> Any:
        if isinstance(given, str) and given not in mesh.groups:
            raise InputError(f"{path} has no group {given!r}. Choose from: {listing(list(mesh.groups)) or 'none'}.")
        return mesh.groups[given] if isinstance(given, str) else given

    dirichlet, ports = mask_of(arguments.pop("dirichlet", None)), arguments.pop("ports", None)
    if isinstance(ports, list | tuple) and any(isinstance(own, str) for own in ports):
        ports = np.array([mask_of(own) for own in ports])
        dirichlet = ports.any(axis=0) | (False if dirichlet is None else np.asarray(dirichlet, bool))
    return mesh.changed(dirichlet=dirichlet, ports=ports, **arguments)


def read_mesh_contents(path: Path, request: Request) -> Contents:
    """Arrays whose names differ only in a number are the experiments of one variable, as are the steps of a series."""
    stored, steps = _stored(path)
    mesh, notes = _mesh_of(stored), list[str]()
    points = np.asarray(stored.points, float)
    is_flat = np.ptp(points, axis=0) <= SAME_PLACE * np.ptp(points, axis=0).max()
    leading = ["time" if request.wants_times else "experiment"] * bool(steps)
    arrays = {} if mesh is not None else {"points": labelled(points[:, ~is_flat])}
    for name, (members, values) in _families(steps or [(0.0, _arrays_of(stored))], request).items():
        axes = ["experiment"] * (len(members) > 1 and "experiment" not in leading) + leading
        values = values.reshape(*[-1, len(values[0])][: len(axes)], *values.shape[2:]) if axes else values[0, 0]
        if values.ndim > len(axes) + 1 and values.shape[-1] == len(is_flat):
            # A flat sample's vectors are stored with three components.
            values = values if np.nan_to_num(values[..., is_flat]).any() else values[..., ~is_flat]
        arrays[name] = _labelled(values, axes)
        notes += [f"The arrays {listing(members)} are the experiments of {name}."] * (len(members) > 1)
    if len(steps) > 1 and request.wants_times:
        arrays["time"] = labelled(np.array([time for time, _ in steps]))
    elif len(steps) > 1:
        notes.append(f"Its {len(steps)} time steps are steady experiments. For a film, set data.time=file.")
    return Contents.of("a mesh" if mesh else CLOUD, arrays, mesh=mesh, notes=notes)


def _stored(path: Path) -> tuple[Any, list[tuple[float, Arrays]]]:
    """meshio's mesh, and the steps of a time series. `meshio.read` would end the process on a damaged file."""
    import meshio

    kind = ending(path)
    # Its readers print what they skip.
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        if kind == ".inp":
            return meshio.abaqus.read(io.StringIO(plain_deck(path))), []
        if kind == ".xdmf" and ElementTree.parse(path).find(".//Grid[@CollectionType='Temporal']") is not None:
            with meshio.xdmf.TimeSeriesReader(path) as series:
                stored = meshio.Mesh(*series.read_points_cells())
                return stored, [series.read_data(step)[:2] for step in range(series.num_steps)]
        module = {".msh": meshio.gmsh, ".vtu": meshio.vtu, ".vtk": meshio.vtk, ".xdmf": meshio.xdmf}[kind]
        try:
            return module.read(path), []
        except meshio.ReadError as error:
            raise ValueError(str(error) or "it is empty, cut off or of another format") from error
        except ValueError as error:
            if "gmsh:physical" not in str(error):
                raise
            raise InputError(
                "Only some of its cells belong to a physical group. Save it with Mesh.SaveAll=0."
            ) from None


def _mesh_of(stored: Any) -> Mesh | None:
    """Of the cells of the highest dimension. The others only form groups."""
    dim, tables = max((block.dim for block in stored.cells), default=0), defaultdict(list)
    if dim < 2:
        return None
    for block in stored.cells:
        if block.dim == dim:
            if "polyg" in block.type or "polyh" in block.type:
                raise InputError(f"It has cells of the kind {block.type}. Export triangles or tetrahedra.")
            tables[block.type].append(block.data)
    blocks, points = [np.vstack(own) for own in tables.values()], np.asarray(stored.points, float)
    sides = np.ptp(points[np.concatenate([block.ravel() for block in blocks])], axis=0)
    if dim == 2 and len(sides) == 3 and sides.min() > SAME_PLACE * sides.max():
        raise InputError(NO_SURFACES)
    return Mesh(points, blocks, groups=_groups_of(stored))


def _groups_of(stored: Any) -> Arrays:
    groups: Arrays = defaultdict(lambda: np.zeros(len(stored.points), bool))
    names = {(int(own[1]), int(own[0])): name for name, own in stored.field_data.items() if np.shape(own) == (2,)}
    for name, nodes in stored.point_sets.items():
        groups[name.partition(SEPARATOR)[0]][nodes] = True
    of_nodes = set(groups)
    for name, chosen in stored.cell_sets.items():
        # Abaqus gives a set's nodes and the cells that touch them the same name.
        if (name := name.partition(SEPARATOR)[0]) and not name.startswith("gmsh:") and name not in of_nodes:
            for block, cells in zip(stored.cells, chosen, strict=False):
                groups[name][block.data[np.asarray([] if cells is None else cells, int)]] = True
    for block, tags in zip(stored.cells, stored.cell_data.get("gmsh:physical", ()), strict=False):
        for tag in np.unique(tags[tags > 0]).astype(int).tolist():
            groups[names.get((block.dim, tag), f"{_ENTITIES[block.dim]}_{tag}")][block.data[tags.ravel() == tag]] = True
    for name, values in stored.point_data.items():
        if values.dtype.kind in "biu" and values.size == len(values) and np.isin(values, (0, 1)).all():
            groups[name] = values.ravel() > 0
    return dict(groups)


def _arrays_of(stored: Any) -> Arrays:
    """Those on the nodes, and those on the cells if all cells of the highest dimension are of one kind."""
    dim = max((block.dim for block in stored.cells), default=0)
    kinds = {block.type for block in stored.cells if block.dim == dim}
    arrays = {
        name: np.concatenate([own for own, block in zip(parts, stored.cells, strict=True) if block.dim == dim])
        for name, parts in stored.cell_data.items()
        if len(kinds) == 1 and re.match("density|active|cell_averages", name)
    }
    return {name: own for name, own in (arrays | stored.point_data).items() if not name.startswith(("gmsh:", "vtk"))}


def _families(steps: list[tuple[float, Arrays]], request: Request) -> dict[str, tuple[list[str], np.ndarray]]:
    """By the name that they share: the names of arrays, and their (arrays, steps, …) values."""
    first, members = steps[0][1], defaultdict(list)
    for name in first:
        match = None if name in request.names.values() else _NUMBERED.fullmatch(name)
        family, number = (name, 0) if match is None or match[1] in first else (match[1] + (match[3] or ""), match[2])
        # These only repeat the real and the imaginary part.
        if re.sub("_(amplitude|phase)$", "_real", name) not in first.keys() - {name}:
            members[family].append((int(number), name))
    families = {}
    for family, own in members.items():
        names = [name for _, name in sorted(own)]
        if len({arrays[name].shape for name in names for _, arrays in steps}) > 1:
            raise InputError(f"The arrays {listing(names)} differ in their shape. Name one with variables.u.")
        families[family] = names, np.array([[arrays[name] for _, arrays in steps] for name in names])
    return families


def _labelled(values: np.ndarray, leading: list[str]) -> xr.DataArray:
    """The nodes count as the axis x."""
    values = values.reshape(*values.shape[: len(leading) + 1], -1)
    values, axes = (
        (values[..., 0], [*leading, "x"]) if values.shape[-1] == 1 else (values, [*leading, "x", "component"])
    )
    return labelled(values, axes, Metadata({axis: axis for axis in axes}, series="experiment"))
