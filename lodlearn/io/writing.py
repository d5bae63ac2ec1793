"""Writing fields and matrices, in the format that the file's ending names."""

import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.io import mmwrite

from lodlearn.data.measurements import Measurements
from lodlearn.data.placement import survey_of
from lodlearn.errors import InputError
from lodlearn.io.atomic import atomic_path
from lodlearn.io.files import SURVEY, ending
from lodlearn.io.formats.hdf5 import write_hdf5
from lodlearn.io.formats.long_table import write_long_table
from lodlearn.io.formats.matlab import write_matlab
from lodlearn.io.formats.nifti import write_nifti
from lodlearn.io.formats.numpy_files import write_npz
from lodlearn.io.formats.vtk import write_vti, write_vtk
from lodlearn.io.surveys import write_survey
from lodlearn.mesh.grid import Grid, outer_boundary
from lodlearn.mesh.q1 import mass_matrix

_COMPLETE_WRITERS = {".npz": write_npz, ".mat": write_matlab, ".h5": write_hdf5, ".hdf5": write_hdf5}
_ARRAY_WRITERS = _COMPLETE_WRITERS | {".csv": write_long_table, ".nii": write_nifti, ".nii.gz": write_nifti}
_PARAVIEW_WRITERS: dict[str, Callable[..., None]] = {".vtk": write_vtk, ".vti": write_vti}
FIELD_ENDINGS = (*_ARRAY_WRITERS, *_PARAVIEW_WRITERS, *SURVEY)
MATRIX_ENDINGS = (".mtx", ".npz", ".mat")


def write_measurements(path: Path, data: Measurements, keep_readings: bool = True) -> None:
    """Without `keep_readings`, a format that holds only `u` leaves the rest out, with a warning."""
    kind = ending(path)
    if kind not in (*_COMPLETE_WRITERS, *SURVEY):
        _check_partial_format(kind, data, keep_readings)
    with atomic_path(path) as temporary:
        if kind in SURVEY:
            write_survey(temporary, survey_of(data))
        elif kind in _PARAVIEW_WRITERS:
            _PARAVIEW_WRITERS[kind](temporary, data.grid, {f"u_{index}": field for index, field in enumerate(data.u)})
        else:
            _ARRAY_WRITERS[kind](temporary, data.arrays())


def write_conductivity(path: Path, grid: Grid, tensors: np.ndarray) -> None:
    """The mean of the tensor's diagonal and its components, per cell, for ParaView."""
    arrays = {"conductivity": np.trace(tensors, axis1=-2, axis2=-1) / grid.dim}
    arrays |= {f"A_{a + 1}{b + 1}": tensors[..., a, b] for a, b in zip(*np.triu_indices(grid.dim), strict=True)}
    with atomic_path(path) as temporary:
        write_vtk(temporary, grid, {}, arrays)


def _check_partial_format(kind: str, data: Measurements, keep_readings: bool) -> None:
    grid, complete = data.grid, ", ".join(_COMPLETE_WRITERS)
    if not grid.is_uniform and kind not in (".csv", ".vtk"):
        raise InputError(f"A {kind} file cannot hold a graded grid. Use .vtk, .csv, {complete}.")
    if data.cell_averages is not None or data.sensor_positions is not None:
        if keep_readings:
            raise InputError(f"A {kind} file cannot hold cell averages or sensors. Use {complete}.")
        warnings.warn(f"A {kind} file holds the fields only. For the readings too, use {complete}.", stacklevel=3)
    lost = {
        "f": kind != ".csv" and data.has_source(),
        "flux": data.flux is not None,
        "dirichlet": (grid.dirichlet != outer_boundary(grid.shape)).any(),
        "active": not grid.active.all(),
    }
    if any(lost.values()) and kind not in _PARAVIEW_WRITERS:
        keys = ", ".join(f"data.{key}" for key, is_lost in lost.items() if is_lost)
        warnings.warn(f"A {kind} file holds only part of the setup. To read it back, set {keys}.", stacklevel=3)


def write_matrices(path: Path, grid: Grid, stiffness: sparse.sparray) -> list[Path]:
    """Write S with the mass matrix and the node order: in one MATLAB file, or as three files side by side."""
    mass, nodes = mass_matrix(grid), grid.map_coordinates().reshape(grid.dim, -1).T
    masks = {"dirichlet": grid.prescribed.ravel(), "free": grid.free.ravel()}
    if ending(path) == ".mat":
        with atomic_path(path) as temporary:
            write_matlab(temporary, {"S": stiffness, "M": mass, "nodes": nodes, "shape": grid.shape} | masks)
        return [path]
    mass_path, nodes_path = path.with_suffix(f".mass{path.suffix}"), path.with_suffix(".nodes.csv")
    for target, matrix in ((mass_path, mass), (path, stiffness)):
        with atomic_path(target) as temporary, temporary.open("wb") as stream:
            if ending(path) == ".npz":
                sparse.save_npz(stream, sparse.csr_array(matrix))
            else:
                mmwrite(stream, sparse.coo_array(matrix), comment=f" Nodes of a {grid.shape} grid in C order")
    with atomic_path(nodes_path) as temporary:
        table = np.column_stack([np.arange(grid.num_nodes), nodes, *masks.values()])
        np.savetxt(temporary, table, "%.17g", ",", header=",".join(["node", *"xyz"[: grid.dim], *masks]), comments="")
    return [path, mass_path, nodes_path]
