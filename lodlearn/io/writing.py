"""Writing fields and matrices, in the format that the file's ending names."""

import warnings
import zipfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.io import mmwrite

from lodlearn.data.measurements import Measurements
from lodlearn.data.placement import survey_of
from lodlearn.errors import InputError
from lodlearn.io.atomic import Writer, atomic_path, write_indexed, write_together
from lodlearn.io.formats.hdf5 import write_hdf5
from lodlearn.io.formats.matlab import write_matlab
from lodlearn.io.formats.nifti import write_cell_values, write_fields
from lodlearn.io.formats.numpy_files import write_npz
from lodlearn.io.formats.vtk import Arrays, write_pvd, write_series, write_vti, write_vtk
from lodlearn.io.meshes.writing import write_unstructured
from lodlearn.io.paths import NIFTI, SURVEY, ending
from lodlearn.io.surveys.unified import write_survey
from lodlearn.io.tables.points import write_long_table
from lodlearn.mesh.assembly import mass_matrix
from lodlearn.mesh.conductivity import mean_over_directions
from lodlearn.mesh.domain import Domain
from lodlearn.mesh.grid import Grid, named_axes, outer_boundary
from lodlearn.mesh.scan import Scan

_COMPLETE_WRITERS = {".npz": write_npz, ".mat": write_matlab, ".h5": write_hdf5, ".hdf5": write_hdf5}
_UNSTRUCTURED = (".vtu", ".xdmf", ".msh")
PARAVIEW_ENDINGS = (".vtk", ".vti", *_UNSTRUCTURED)
FIELD_ENDINGS = (*_COMPLETE_WRITERS, ".csv", *NIFTI, *PARAVIEW_ENDINGS, ".pvd", *SURVEY)
MATRIX_ENDINGS = (".mtx", ".npz", ".mat")
CONDUCTIVITY_ENDINGS = (".vtk", *_UNSTRUCTURED, *NIFTI)
MAP_ENDINGS = (*_COMPLETE_WRITERS, *CONDUCTIVITY_ENDINGS)


def write_measurements(
    path: Path,
    data: Measurements,
    keep_readings: bool = True,
    scan: Scan | None = None,
    on_cells: dict[str, np.ndarray] | None = None,
) -> Path:
    """Returns the file to open. Without `keep_readings`, a format that holds only `u` warns of losing the rest.

    A NIfTI file overlays `scan`, or else the scan that the grid was made from. A file for ParaView also holds the
    arrays `on_cells`, which have the experiments along their first axis.
    """
    kind, scan = ending(path), scan or data.grid.scan
    if kind not in (*_COMPLETE_WRITERS, *SURVEY):
        _check_partial_format(kind, data, keep_readings)
    if kind == ".pvd" or (kind in PARAVIEW_ENDINGS and data.time is not None):
        return _write_series(path, data)

    def write(target: Path) -> None:
        if kind in SURVEY:
            write_survey(target, survey_of(data))
        elif kind in PARAVIEW_ENDINGS:
            cells = {
                f"{name}_{index}": own[index] for name, own in (on_cells or {}).items() for index in range(len(data))
            }
            _write_for_viewer(target, data.grid, _named_fields(data, ...) | _setup(data, kind), cells)
        elif kind in NIFTI:
            write_fields(target, _voxels(data.grid), scan, data.u)
        elif kind == ".csv":
            write_long_table(target, data)
        else:
            _COMPLETE_WRITERS[kind](target, data.arrays())

    writers: dict[Path, Writer] = {path: write}
    if (beside := deviations_path(path)) is not None and data.u_std is not None:
        deviations = np.broadcast_to(data.u_std, data.u.shape)
        writers[beside] = lambda target: write_fields(target, _voxels(data.grid), scan, deviations)
    return write_together(writers)[0]


def deviations_path(path: Path) -> Path | None:
    """Where `u_std` goes if the format holds one array per file."""
    return _beside(path, "std") if ending(path) in NIFTI else None


def _write_series(path: Path, data: Measurements) -> Path:
    """One file per frame in a folder beside the index that ParaView opens."""
    if data.time is None:
        raise InputError("A .pvd file lists the frames of a film, and these data have no time. Use .vtk.")
    if ending(path) in (".xdmf", ".msh"):
        raise InputError(f"A {ending(path)} file cannot hold a film here. Use .pvd.")
    kind = ending(path) if ending(path) != ".pvd" else ".vti" if isinstance(data.grid, Grid) else ".vtu"
    index = path if ending(path) == ".pvd" else path.with_name(f"{path.name}.series")
    folder, times = path.with_name(f"{path.stem}-frames"), data.time.tolist()

    def write_frame(frame: int, target: Path) -> None:
        _write_for_viewer(target, data.grid, _named_fields(data, np.s_[:, frame]))

    def write_index(target: Path, names: Sequence[str]) -> None:
        (write_pvd if index == path else write_series)(target, dict(zip(names, times, strict=True)))

    frames = {f"{frame:04}{kind}": partial(write_frame, frame) for frame in range(len(times))}
    write_indexed(index, write_index, folder, frames)
    return index


def _write_for_viewer(path: Path, grid: Domain, on_nodes: Arrays, on_cells: Arrays | None = None) -> None:
    if isinstance(grid, Grid) and ending(path) not in _UNSTRUCTURED:
        (write_vti if ending(path) == ".vti" else write_vtk)(path, grid, on_nodes, on_cells)
    else:
        write_unstructured(path, grid, on_nodes, on_cells)


def _setup(data: Measurements, kind: str) -> Arrays:
    """What a file needs beside the fields in order to be read as measurements again, which a structured one is not."""
    if isinstance(data.grid, Grid) and kind not in _UNSTRUCTURED:
        return {}
    shape, given = data.grid.field_shape, data.grid.arguments()
    arrays: Arrays = {key: given[key] for key in ("dirichlet", "ports") if key in given}
    for key, values in {"f": data.f if data.has_source() else None, "flux": data.flux}.items():
        if values is not None and not np.iscomplexobj(values):
            rows = np.broadcast_to(values, values.shape or shape).reshape(-1, *shape)
            arrays |= {f"{key}_{index}" if len(rows) > 1 else key: row for index, row in enumerate(rows)}
    return arrays


def _named_fields(data: Measurements, frame: Any) -> dict[str, np.ndarray]:
    u = data.u[frame]
    parts = (
        {"_real": u.real, "_imag": u.imag, "_amplitude": np.abs(u), "_phase": np.angle(u)}
        if np.iscomplexobj(u)
        else {"": u}
    )
    parts |= {} if data.u_std is None else {"_std": data.u_std[frame]}
    if data.grid.is_solid:
        # Warping by NaN would tear the cells beside the sample apart.
        parts = {name: np.where(data.grid.in_sample, part, 0) for name, part in parts.items()}
    return {f"u_{index}{name}": part[index] for index in range(len(u)) for name, part in parts.items()}


def write_conductivity(path: Path, grid: Domain, tensors: np.ndarray, others: dict[str, np.ndarray]) -> list[Path]:
    """The mean of the tensor's diagonal and `others`, per cell.

    A file for ParaView also holds the tensor's components. In NIfTI, each of the others is a file beside `path`.
    """
    kind, mean = ending(path), mean_over_directions(tensors)
    if kind not in NIFTI:
        parts = {f"A_{a + 1}{b + 1}": tensors[..., a, b] for a, b in zip(*np.triu_indices(grid.dim), strict=True)}
        with atomic_path(path) as temporary:
            _write_for_viewer(temporary, grid, {}, {"conductivity": mean} | parts | others)
        return [path]
    return _write_volumes(grid, {path: mean} | {_beside(path, name): values for name, values in others.items()})


def write_map(path: Path, grid: Domain, values: np.ndarray, deviations: np.ndarray, resolution: float) -> list[Path]:
    """A property per cell as `map`, and `map_std`. In NIfTI, that is a file beside `path`."""
    kind, maps = ending(path), {"map": values, "map_std": deviations}
    if kind in NIFTI:
        return _write_volumes(grid, {path: values, _beside(path, "std"): deviations})
    with atomic_path(path) as temporary:
        if kind in _COMPLETE_WRITERS:
            places = named_axes(grid.axes) if isinstance(grid, Grid) else grid.geometry()
            _COMPLETE_WRITERS[kind](temporary, maps | places | {"resolution": np.array(resolution)})
        else:
            _write_for_viewer(temporary, grid, {}, maps)
    return [path]


def _write_volumes(grid: Domain, maps: dict[Path, np.ndarray]) -> list[Path]:
    voxels = _voxels(grid)
    return write_together({target: partial(write_cell_values, grid=voxels, values=own) for target, own in maps.items()})


def _voxels(grid: Domain) -> Grid:
    if not (isinstance(grid, Grid) and grid.is_uniform):
        raise InputError(f"A NIfTI file cannot hold {_unequal(grid)}. Use .vtk.")
    return grid


def _unequal(grid: Domain) -> str:
    return "a graded grid" if isinstance(grid, Grid) else "a mesh"


def _beside(path: Path, name: str) -> Path:
    kind = ending(path)
    return path.with_name(f"{path.name[: -len(kind)]}.{name}{kind}")


def _check_partial_format(kind: str, data: Measurements, keep_readings: bool) -> None:
    grid, complete = data.grid, ", ".join(_COMPLETE_WRITERS)
    if grid.is_solid and kind not in PARAVIEW_ENDINGS:
        raise InputError(f"A {kind} file cannot hold displacements. Use {', '.join(PARAVIEW_ENDINGS)}, {complete}.")
    if kind == ".csv" and not data.is_steady:
        raise InputError(f"A .csv file cannot hold amplitudes or films. Use .nii, .vtk, {complete}.")
    if not grid.is_uniform and kind in (".vti", *NIFTI, *[".pvd"] * isinstance(grid, Grid)):
        raise InputError(f"A {kind} file cannot hold {_unequal(grid)}. Use .vtk, .vtu, .csv, {complete}.")
    if data.cell_averages is not None or data.sensor_positions is not None:
        if keep_readings:
            raise InputError(f"A {kind} file cannot hold cell averages or sensors. Use {complete}.")
        warnings.warn(f"A {kind} file holds the fields only. For the readings too, use {complete}.", stacklevel=3)
    if data.port_loads is not None:
        warnings.warn(f"A {kind} file cannot hold the loads at the ports. To keep them, use {complete}.", stacklevel=3)
    usual = outer_boundary(grid.shape) if isinstance(grid, Grid) else grid.rim()
    lost = {
        "f": kind != ".csv" and data.has_source(),
        "flux": data.flux is not None,
        "dirichlet": (grid.at_nodes(grid.dirichlet) != usual).any(),
        "mesh": not isinstance(grid, Grid),
        "floating": "floating" in grid.arguments(),
        "active": not grid.active.all(),
        **{key: not data.is_steady and getattr(data, key) is not None for key in ("frequency", "density", "time")},
    }
    if any(lost.values()) and kind in (".csv", *NIFTI):
        keys = ", ".join(f"data.{key}" for key, is_lost in lost.items() if is_lost)
        warnings.warn(f"A {kind} file holds only part of the setup. To read it back, set {keys}.", stacklevel=3)


def write_matrices(
    path: Path, grid: Domain, stiffness: sparse.sparray, capacity: sparse.sparray | None = None, offset: float = 0.0
) -> list[Path]:
    """Write S and its offset, the mass matrix, any C and the node order: in one MATLAB file, or side by side."""
    mass, nodes = mass_matrix(grid), np.repeat(grid.map_coordinates().reshape(grid.dim, -1).T, grid.per_node, axis=0)
    masks = {"dirichlet": grid.prescribed.ravel(), "free": grid.free.ravel()}
    masks |= {"component": np.arange(grid.size) % grid.dim} if grid.is_solid else {}
    if ending(path) == ".mat":
        with atomic_path(path) as temporary:
            matrices = {"S": stiffness, "M": mass} | ({} if capacity is None else {"C": capacity})
            write_matlab(temporary, matrices | {"nodes": nodes, "shape": grid.shape, "offset": offset} | masks)
        return [path]

    def write_matrix(matrix: sparse.sparray, target: Path) -> None:
        with target.open("w+b") as stream:
            if ending(path) == ".npz":
                sparse.save_npz(stream, sparse.csr_array(matrix))
                with zipfile.ZipFile(stream, "a") as archive, archive.open("offset.npy", "w") as member:
                    np.save(member, offset)
            else:
                comment = f" Nodes of a {grid.field_shape} {grid.kind} in C order\n offset = {offset!r}"
                mmwrite(stream, sparse.coo_array(matrix), comment=comment)

    def write_nodes(target: Path) -> None:
        table = np.column_stack([np.arange(grid.size), nodes, *masks.values()])
        np.savetxt(target, table, "%.17g", ",", header=",".join(["node", *"xyz"[: grid.dim], *masks]), comments="")

    targets = {path: stiffness, path.with_suffix(f".mass{path.suffix}"): mass}
    targets |= {} if capacity is None else {path.with_suffix(f".capacity{path.suffix}"): capacity}
    writers: dict[Path, Writer] = {target: partial(write_matrix, matrix) for target, matrix in targets.items()}
    return write_together(writers | {path.with_suffix(".nodes.csv"): write_nodes})
