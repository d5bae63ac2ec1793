"""HDF5, netCDF and MATLAB files: attributes, coordinates, links, and variables that are no plain arrays."""

from pathlib import Path

import h5netcdf
import h5py
import nibabel
import numpy as np
import pytest
from scipy import sparse
from scipy.io import netcdf_file, savemat

from lodlearn import InputError, read_measurements

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

COUNTS = np.random.default_rng(0).integers(100, 900, (4, 5, 5))
U, SOURCE = COUNTS * 0.01 + 293, np.diag([0, 7.0, 0, 3, 0])[:, [0, 2, 1, 3, 4]]
GAPS = np.zeros(U.shape, bool)
GAPS[:, 1, 2] = True
PACKING = {"scale_factor": np.float32(0.01), "add_offset": 293.0}


def cells(*members):
    array = np.empty(len(members), object)
    for index, member in enumerate(members):
        array[index] = member
    return array


@pytest.mark.parametrize(
    ("mark", "attributes"),
    [
        (-32767, {"_FillValue": np.int16(-32767)}),
        (-2, {"missing_value": [-1, -2]}),
        (5000, {"valid_range": np.int16([0, 1000])}),
        (5000, {"valid_max": 310.0}),
        (-1, {"_Unsigned": "true", "_FillValue": np.int16(-1)}),
        (-9999, {"NoData": "-9999"}),
        (-30000, {}),
    ],
)
def test_packed_values_are_unpacked(mark, attributes):
    with h5py.File("a.h5", "w") as file:
        stored = file.create_dataset("T", data=np.where(GAPS, mark, COUNTS).astype("i2"), fillvalue=-30000)
        stored.attrs.update(PACKING | attributes | {"element_size_um": [9, 2, 3]})
    data = read_measurements("a.h5")
    np.testing.assert_allclose(data.u, np.where(GAPS, np.nan, U), rtol=1e-14)
    np.testing.assert_allclose(data.grid.extent, [8, 12])
    assert "T as u" in data.notes[1] and "293 + 0.01 × stored" in data.notes[3]


def test_attributes_without_a_convention_are_named():
    with h5py.File("a.h5", "w") as file:
        file["u"], file.attrs["extent"] = U, [2, 3]
        file["u"].attrs["gain"] = 0.5
    with pytest.warns(UserWarning, match="extent, gain are not applied"):
        read_measurements("a.h5")


def save_netcdf(path, is_classic, experiments=slice(None), east=0.0):
    axes = {
        "time": np.arange(4.0)[experiments],
        "y": np.float32([0.9, 0.8, 0.7, 0.6, 0.5]),
        "x": east + np.array([0, 1, 3, 4, 9.0]),
    }
    arrays = {
        "T": (
            ("time", "y", "x"),
            np.where(GAPS, -1, COUNTS)[experiments].astype("i2"),
            PACKING | {"missing_value": np.int16(-1)},
        )
    }
    arrays |= {"f": (("y", "x"), SOURCE, {})} if experiments == slice(None) else {}
    arrays |= {name: ((name,), axis, {"units": "s" if name == "time" else "m"}) for name, axis in axes.items()}
    with netcdf_file(path, "w") if is_classic else h5netcdf.File(path, "w") as file:
        for name, axis in axes.items():
            file.createDimension(name, len(axis)) if is_classic else file.dimensions.update({name: len(axis)})
        for name, (dimensions, values, attributes) in arrays.items():
            if is_classic:
                variable = file.createVariable(name, values.dtype, dimensions)
                variable[:] = values
                for key, value in attributes.items():
                    setattr(variable, key, value)
            else:
                file.create_variable(name, dimensions, data=values).attrs.update(attributes)


@pytest.mark.parametrize(("path", "is_classic"), [("a.nc", True), ("a.nc", False), ("a.h5", False)])
def test_netcdf_is_turned_to_its_coordinates(path, is_classic):
    save_netcdf(path, is_classic)
    data = read_measurements(path)
    np.testing.assert_allclose(data.u, np.where(GAPS, np.nan, U)[:, ::-1].transpose(0, 2, 1), rtol=1e-14)
    np.testing.assert_array_equal(data.f, SOURCE[::-1].T)
    np.testing.assert_allclose(data.grid.axes, [[0, 1, 3, 4, 9], [0.5, 0.6, 0.7, 0.8, 0.9]], rtol=1e-14)
    assert "time is experiment (4); y is y (5, reversed); x is x (5)." in data.notes[2]


def test_netcdf_files_of_a_set_are_joined_if_their_coordinates_agree():
    save_netcdf("all.cdf", True)
    Path("set").mkdir()
    for name, experiments in (("1", slice(1)), ("2", slice(1, 4))):
        save_netcdf(f"set/{name}.nc", False, experiments)
    np.testing.assert_array_equal(read_measurements("set").u, read_measurements("all.cdf").u)
    save_netcdf("set/3.nc", False, slice(1), east=0.5)
    with pytest.raises(InputError, match="differ in their coordinates"):
        read_measurements("set")


def test_nifti_files_of_a_set_have_to_agree_on_the_voxel_size():
    for index, size in enumerate((2, 3)):
        nibabel.Nifti1Image(U[index], np.diag([size, 2, 1, 1])).to_filename(f"{index}.nii")
    with pytest.raises(InputError, match="differ in their cell size"):
        read_measurements("*.nii")
    with pytest.warns(UserWarning, match="differ in their cell size"):
        np.testing.assert_array_equal(read_measurements("*.nii", extent=[1, 1]).u, U[:2])


def test_links_are_followed_and_broken_ones_named():
    with h5py.File("source.h5", "w") as file:
        file["q"] = SOURCE
    with h5py.File("a.h5", "w") as file:
        file["raw/T"], file["raw/up"], file["latest"] = U, h5py.SoftLink("/"), h5py.SoftLink("/raw/T")
        file["f"] = h5py.ExternalLink("source.h5", "/q")
    data = read_measurements("a.h5")
    np.testing.assert_equal((data.u, data.f), (U, SOURCE))
    Path("source.h5").unlink()
    with pytest.warns(UserWarning, match=r"f \(a link that leads nowhere"):
        read_measurements("a.h5", variables={"u": "latest"})
    with h5py.File("b.h5", "w") as file:
        layout = h5py.VirtualLayout(U.shape, float)
        layout[:] = h5py.VirtualSource("gone.h5", "u", U.shape)
        file["K"], _ = U, file.create_virtual_dataset("u", layout)
    with pytest.raises(InputError, match=r"gone\.h5 is missing"):
        read_measurements("b.h5")


@pytest.mark.parametrize(
    "variables",
    [
        {"u": cells(*U), "f": sparse.csc_array(SOURCE)},
        {"u": cells(*map(sparse.csc_array, U)), "f": cells(SOURCE)},
        {"runs": np.array([(field, SOURCE) for field in U], [("u", object), ("f", object)])},
    ],
)
def test_sparse_cell_and_struct_variables_are_read(variables):
    savemat("a.mat", variables)
    data = read_measurements("a.mat")
    np.testing.assert_array_equal([data.u, np.broadcast_to(data.f, U.shape)], [U, [SOURCE] * 4])


def test_sparse_and_cell_variables_of_version_7_3():
    matrix = sparse.csc_array(SOURCE)
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        links = [file.create_dataset(f"#refs#/{index}", data=field.T).ref for index, field in enumerate(U)]
        file.create_dataset("u", data=np.array(links)[:, None], dtype=h5py.ref_dtype).attrs["MATLAB_class"] = "cell"
        file["f/data"], file["f/ir"], file["f/jc"] = matrix.data, matrix.indices, matrix.indptr
        file["f"].attrs.update(MATLAB_class="double", MATLAB_sparse=5)
        file["log"] = np.arange(6, dtype="u4")
        file["log"].attrs.update(MATLAB_class="table", MATLAB_object_decode=3)
    with pytest.warns(UserWarning, match=r"log \(a MATLAB object"):
        data = read_measurements("a.mat")
    np.testing.assert_equal((data.u, data.f), (U, SOURCE))


@pytest.mark.parametrize("name", ["u", "T"])
def test_another_array_never_stands_in_for_an_unreadable_one(name):
    savemat("a.mat", {name: cells(U[0], U[1, 1:]), "K": U})
    with pytest.raises(InputError, match="not arrays of one size"):
        read_measurements("a.mat")


def test_small_cells_and_sparse_matrices_do_not_compete_with_the_only_field():
    savemat("a.mat", {"T": U, "log": cells("lens", 35.0), "gains": cells(1, 2, 3, 4), "K": sparse.eye_array(25)})
    with pytest.warns(UserWarning, match="not used: gains, K, log"):
        np.testing.assert_array_equal(read_measurements("a.mat").u, U)
