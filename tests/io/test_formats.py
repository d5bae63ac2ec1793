"""One data set, saved by each format's standard writer, on a grid that is not square."""

import sys
from pathlib import Path

import h5py
import imageio.v3 as imageio
import meshio
import nibabel
import numpy as np
import pytest
import tifffile
from scipy.io import savemat
from support import notched_grid, small_data

from lodlearn import Grid, InputError, Measurements, read_measurements
from lodlearn.io.contents import TextOptions
from lodlearn.io.media import read_medium
from lodlearn.io.writing import write_measurements

DATA = small_data(experiments=12)[0]
DATA.u[3, 2, 4] = np.nan
ARRAYS = {"u": DATA.u, "f": 20.0, "extent": DATA.grid.extent}
LACKING = {"f": 20.0, "extent": [1.0, 0.8]}


def save_hdf5(path, arrays, **options):
    with h5py.File(path, "w", **options) as file:
        file.update(arrays)


def save_folder(ending, write):
    Path("scan, é [1]").mkdir()
    Path("scan, é [1]/notes.txt").write_text("measured on Tuesday")
    for index, field in enumerate(DATA.u):
        write(f"scan, é [1]/run{index}.{ending}", field)


def save_table(path):
    columns = np.broadcast_arrays(np.arange(12)[:, None, None], *(DATA.grid.coordinates()[:, None] + 5), DATA.u, 20.0)
    rows = np.random.default_rng(0).permutation(np.stack(columns, -1).reshape(-1, 5))
    np.savetxt(path, rows[np.isfinite(rows[:, 3])], delimiter=",", header="experiment,x,y,u,f")


def save_nifti(path, fields):
    nibabel.Nifti1Image(fields, np.diag([1 / 8, 0.8 / 6, 1, 1])).to_filename(path)


@pytest.mark.parametrize(
    ("path", "save", "options"),
    [
        ("a.npz", lambda path: np.savez_compressed(path, **ARRAYS), {}),
        ("a.npy", lambda path: np.save(path, DATA.u), LACKING),
        ("a.mat", lambda path: savemat(path, ARRAYS), {}),
        ("struct.mat", lambda path: savemat(path, {"scan": ARRAYS}), {}),
        (
            "v73.mat",
            lambda path: save_hdf5(path, {k: np.atleast_2d(v).T for k, v in ARRAYS.items()}, userblock_size=512),
            {},
        ),
        ("a.h5", lambda path: save_hdf5(path, ARRAYS), {}),
        (
            "own.h5",
            lambda path: save_hdf5(path, {"g/T": np.moveaxis(DATA.u, 0, 2), "g/q": np.full((9, 7), 20)}),
            {"variables": {"u": "T", "f": "q"}, "experiment_axis": -1, "extent": [1, 0.8]},
        ),
        ("a.nii", lambda path: save_nifti(path, np.moveaxis(DATA.u, 0, 2)), {"f": 20}),
        ("slice.nii.gz", lambda path: save_nifti(path, np.moveaxis(DATA.u, 0, 2)[:, :, None]), {"f": "20 + 0*x"}),
        ("stack.tif", lambda path: tifffile.imwrite(path, DATA.u), LACKING),
        (
            "scan, é [1]",
            lambda _: save_folder("csv", lambda path, field: np.savetxt(path, field, delimiter=",")),
            LACKING,
        ),
        ("scan, é [1]/run*.csv", lambda _: save_folder("csv", np.savetxt), LACKING),
        ("scan, é [1]", lambda _: save_folder("tif", tifffile.imwrite), LACKING),
        ("table.csv", save_table, {}),
    ],
)
def test_every_format_gives_the_same_measurements(path, save, options):
    save(path)
    data = read_measurements(path, **options)
    np.testing.assert_array_equal(data.u, DATA.u)
    np.testing.assert_array_equal(data.f, 20)
    np.testing.assert_allclose(data.grid.extent, [1.0, 0.8], rtol=1e-6)


@pytest.mark.parametrize("ending", ["npz", "mat", "h5", "csv", "nii.gz"])
@pytest.mark.parametrize("cells", [(6,), (4, 3), (2, 3, 4)])
@pytest.mark.parametrize("count", [1, 3])
def test_written_fields_read_back(ending, cells, count):
    data = small_data(cells, count, f=0.0)[0]
    write_measurements(Path(f"out.{ending}"), data)
    again = read_measurements(f"out.{ending}")
    np.testing.assert_array_equal(again.u, data.u)
    np.testing.assert_allclose(again.grid.extent, data.grid.extent, rtol=1e-6)


@pytest.mark.parametrize("ending", ["npz", "mat", "h5"])
@pytest.mark.parametrize("observe", ["cells", "sensors"])
def test_masks_sources_and_other_observations_read_back(ending, observe):
    from lodlearn import generate

    data = generate(notched_grid(), np.ones((6, 5)), experiments=3, f=np.ones((3, 7, 6)), observe=observe)
    write_measurements(Path(f"out.{ending}"), data)
    np.testing.assert_equal(read_measurements(f"out.{ending}").arrays(), data.arrays())


def test_vtk_file_puts_each_value_at_its_point():
    write_measurements(Path("out.vtk"), DATA)
    mesh = meshio.read("out.vtk")
    nodes = np.round(mesh.points[:, :2] / DATA.grid.spacing).astype(int)
    np.testing.assert_array_equal(mesh.point_data["u_3"].ravel(), DATA.u[3][tuple(nodes.T)])


@pytest.mark.parametrize("cells", [(4,), (4, 3), (2, 3, 4)])
def test_vtks_own_reader_finds_each_value_of_a_vti_file_at_its_point(cells):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLImageDataReader

    axes = {
        name: start + 0.3 * start * np.arange(count + 1)
        for name, start, count in zip("xyz", (1, 2, 3), cells, strict=False)
    }
    nodes = Grid(**axes).coordinates()
    u = np.stack([nodes[0], np.tensordot([1, 10, 100][: len(cells)], nodes, 1)])
    u[0, *[1] * len(cells)] = np.nan
    write_measurements(Path("out.vti"), Measurements(u, **axes))
    reader = vtkXMLImageDataReader(file_name="out.vti")
    reader.Update()
    image = reader.GetOutput()
    points = np.array([image.GetPoint(index) for index in range(image.GetNumberOfPoints())])
    np.testing.assert_allclose(vtk_to_numpy(image.GetPointData().GetArray("u_1")), points @ [1, 10, 100])
    assert len(points) == u[0].size and np.isnan(vtk_to_numpy(image.GetPointData().GetArray("u_0"))).sum() == 1


def test_voxels_take_their_boundary_data_from_another_file():
    data = small_data(observe="cells")[0]
    save_nifti("voxels.nii", np.moveaxis(data.cell_averages, 0, 2))
    np.save("boundary.npy", data.u)
    again = read_measurements("voxels.nii", values="voxel", boundary="boundary.npy")
    np.testing.assert_equal((again.u, again.cell_averages), (data.u, data.cell_averages))
    np.testing.assert_allclose(again.grid.extent, [1.0, 0.8], rtol=1e-6)


@pytest.mark.parametrize("experiments", [None, 12])
def test_experiments_on_another_axis_are_not_misread(experiments):
    savemat("last.mat", {"u": np.moveaxis(small_data((16, 12), experiments)[0].u, 0, 2)})
    with pytest.raises(InputError, match=r"data\.experiment_axis"):
        read_measurements("last.mat")


def test_unreadable_files_are_refused_with_their_cause(monkeypatch):
    np.savez("pickled.npz", u=np.array([{}], object))
    np.savez("unnamed.npz", a=DATA.u, b=DATA.u)
    Path("broken.mat").write_bytes(b"not MATLAB")
    with Path("huge.npy").open("wb") as stream:
        np.lib.format.write_array_header_1_0(stream, {"descr": "<f8", "fortran_order": False, "shape": (10**4,) * 3})
    with h5py.File("huge.h5", "w") as file:
        file.create_dataset("u", (10**4,) * 3, "f8", chunks=True)
    Path("a.nii").touch()
    monkeypatch.setitem(sys.modules, "nibabel", None)
    for path, message in {
        "pickled.npz": "never loaded",
        "unnamed.npz": "variables.u",
        "broken.mat": "Cannot read",
        "huge.npy": "past the limit",
        "huge.h5": "past the limit",
        "a.nii": "pip install nibabel",
        "absent.npz": "does not exist",
    }.items():
        with pytest.raises(InputError, match=message):
            read_measurements(path)


def test_media_from_images_grids_and_eclipse_files():
    medium, text = np.array([[1.0, 1.0, 50.0, 1.0, 1.0], [50.0, 1.0, 1.0, 1.0, 50.0]]), TextOptions()
    pixels = np.uint8(255 * (medium > 1))
    imageio.imwrite("grey.png", pixels)
    imageio.imwrite("colour.png", np.stack([pixels, 0 * pixels, 255 - pixels], -1))
    tifffile.imwrite("grey.tif", pixels)
    np.savetxt("grid.csv", medium, delimiter=",")
    savemat("k.mat", {"perm": medium})
    Path("p.inc").write_text("-- a/b\nPERMX\n 1 50 2*1. -- note\n 5.0D1 4*1 50 /\nPERMY\n 10*3 /\n")
    for path, options in {
        "grey.png": {"phases": {0: 1, 255: 50}},
        "colour.png": {"phases": [1, 50]},
        "grey.tif": {"phases": [1, 50]},
        "grid.csv": {},
        "k.mat": {},
        "p.inc": {"cells": [2, 1, 5]},
    }.items():
        np.testing.assert_array_equal(read_medium(path, text, **options)[0], medium)
    for path, message in {"grey.png": "0, 255.*medium.phases", "p.inc": "10 values.*medium.cells"}.items():
        with pytest.raises(InputError, match=message):
            read_medium(path, text)


def test_a_set_that_is_too_large_is_refused_at_its_first_file(monkeypatch):
    monkeypatch.setattr("lodlearn.limits.MAX_ARRAY_VALUES", 100)
    np.save("0.npy", DATA.u[0])
    Path("1.npy").write_text("never read")
    with pytest.raises(InputError, match="past the limit"):
        read_measurements("*.npy")
