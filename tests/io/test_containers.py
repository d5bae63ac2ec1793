"""HDF5, netCDF and MATLAB files: attributes, coordinates, links, and variables that are no plain arrays."""

import struct
from pathlib import Path

import h5netcdf
import h5py
import nibabel
import numpy as np
import pytest
import xarray as xr
from scipy import sparse
from scipy.io import netcdf_file, savemat

from lodlearn import InputError, Measurements, read_measurements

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


def test_only_the_variables_that_are_used_are_read():
    with h5py.File("a.h5", "w") as file:
        file["u"] = U
        file.create_dataset("huge", (10**4,) * 3, "f8", chunks=True)
        packed = file.create_dataset("log", (50,), "f8", compression=32001, allow_unknown_filter=True)
        packed.id.write_direct_chunk((0,), b"only Blosc can tell")
        file["odd"] = U
        file["odd"].attrs["scale_factor"] = "twice"
    np.savez("a.npz", u=U, notes=np.array([{}], object), title="run 7")
    for path in ("a.h5", "a.npz"):
        with pytest.warns(UserWarning, match="not used"):
            np.testing.assert_array_equal(read_measurements(path).u, U)
    for name, message in {
        "log": "filter 32001.*hdf5plugin",
        "huge": "past the limit",
        "odd": "not single numbers",
    }.items():
        with pytest.raises(InputError, match=message):
            read_measurements("a.h5", variables={"u": name})


@pytest.mark.parametrize("case", ["stopped", "unmapped", "renamed"])
def test_fields_that_were_never_written_are_left_out(case):
    layout = h5py.VirtualLayout(U.shape, float)
    with h5py.File("source.h5", "w") as file:
        for index in range(3 if case == "unmapped" else 4):
            file[f"{'old' if index == 3 else 'frame'}{index}"] = U[index]
            layout[index] = h5py.VirtualSource("source.h5", f"frame{index}", U.shape[1:])
    with h5py.File("a.h5", "w") as file:
        if case == "stopped":
            file.create_dataset("u", U.shape, float, chunks=(1, 5, 5))[:3] = U[:3]
        else:
            file.create_virtual_dataset("u", layout)
        file.create_dataset("f", U.shape, float, chunks=(1, 5, 5))[1] = SOURCE
    with pytest.warns(UserWarning, match="Nothing was written for experiment 3"):
        data = read_measurements("a.h5")
    np.testing.assert_equal((data.u, data.f), (U[:3], np.multiply.outer([0, 1, 0], SOURCE)))


def test_a_chunk_that_was_never_written_is_missing():
    with h5py.File("a.h5", "w") as file:
        stored = file.create_dataset("u", U.shape, float, chunks=(4, 1, 1))
        for place in np.argwhere(~GAPS[0]):
            stored[:, *place] = U[:, *place]
    with pytest.warns(UserWarning, match="never written"):
        np.testing.assert_array_equal(read_measurements("a.h5").u, np.where(GAPS, np.nan, U))


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
@pytest.mark.parametrize(
    ("kind", "fill", "attributes"),
    [("i2", -32767, PACKING), ("i4", -2147483647, {}), ("f4", 9.969209968386869e36, {"missing_value": -999.0})],
)
def test_the_default_fill_of_netcdf_is_missing(engine, kind, fill, attributes):
    stored = xr.Variable(("run", "x", "y"), np.where(GAPS, fill, COUNTS).astype(kind), attributes, {"_FillValue": None})
    xr.Dataset({"u": stored}).to_netcdf("a.nc", engine=engine)
    np.testing.assert_allclose(read_measurements("a.nc").u, np.where(GAPS, np.nan, U if kind == "i2" else COUNTS))


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_coordinates_are_known_by_their_attributes(engine):
    x, y, hours = np.linspace(0, 8, 5), np.linspace(0, 2, 5), np.arange(6.0)
    film = np.multiply.outer(1 + hours, x + 0 * y[:, None])
    places = {
        "east": ("nx", x, {"axis": "X"}),
        "y": ("ny", y),
        "valid": ("valid", hours, {"units": "hours since 2024-01-01"}),
    }
    xr.Dataset({"u": (("valid", "ny", "nx"), film)}, places).to_netcdf("a.nc", engine=engine)
    data = read_measurements("a.nc")
    np.testing.assert_equal((data.u[0], data.time, data.grid.axes), (film.swapaxes(1, 2), 3600 * hours, [x, y]))
    np.save("film.npy", film)
    xr.Dataset({"time": ("frame", hours, {"units": "hours since 2024-01-01"})}).to_netcdf("times.nc", engine=engine)
    np.testing.assert_array_equal(read_measurements("film.npy", time="times.nc").time, 3600 * hours)


def test_a_film_goes_on_from_one_netcdf_file_to_the_next():
    for day in (1, 2):
        places = {"time": ("time", [0, 12], {"units": f"hours since 2024-01-0{day}"}), "x": range(5), "y": range(5)}
        xr.Dataset({"T": (("time", "x", "y"), U[2 * day - 2 : 2 * day])}, places).to_netcdf(f"{day}.nc", engine="scipy")
    data = read_measurements("*.nc", time="file")
    np.testing.assert_equal((data.u[0], data.time), (U, 43200 * np.arange(4)))


@pytest.mark.parametrize("is_compressed", [False, True])
def test_a_matlab_object_does_not_hide_the_other_variables(is_compressed):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def matrix(kind, *parts):
        return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))

    handle = matrix(13, element(5, struct.pack("<2i", 1, 1)), element(1, b""), element(6, struct.pack("<I", 1)))
    large = np.random.default_rng(0).random((200, 200))
    savemat("a.mat", {"u": U, "large": large}, do_compression=is_compressed)
    with Path("a.mat").open("ab") as stream:
        stream.write(matrix(17, element(1, b"notes"), element(1, b"MCOS"), element(1, b"table"), handle))
    with pytest.warns(UserWarning, match=r"large, notes \(a MATLAB object"):
        np.testing.assert_array_equal(read_measurements("a.mat").u, U)


def test_a_complex_sparse_variable_of_version_7_3():
    matrix = sparse.csc_array(SOURCE)
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        file["u"], file["K/ir"], file["K/jc"] = U.T, matrix.indices, matrix.indptr
        file["K/data"] = np.rec.fromarrays([matrix.data, 2 * matrix.data], names="real,imag")
        file["K"].attrs.update(MATLAB_class="double", MATLAB_sparse=5)
    with pytest.warns(UserWarning, match="not used: K"):
        np.testing.assert_array_equal(read_measurements("a.mat").u, U)
    np.testing.assert_array_equal(read_measurements("a.mat", variables={"f": "K"}, frequency=1).f, (1 + 2j) * SOURCE)


@pytest.mark.parametrize("mask", [{"active": np.ones((8, 4), bool)}, {"dirichlet": np.zeros((9, 5), bool)}], ids=list)
def test_a_mask_gives_the_grid_of_a_file_without_fields(mask):
    sensors = {"sensor_positions": [[0, 0.05], [0.1, 0], [0.2, 0.05], [0.1, 0.1]], "injections": [[1.0, -1, 0, 0]]}
    np.savez("tank.npz", extent=[0.2, 0.1], sensor_pairs=[[2, 3]], pair_values=[[-0.2]], **sensors, **mask)
    grid = read_measurements("tank.npz").grid
    assert grid.shape == (9, 5) and grid.extent.tolist() == [0.2, 0.1]


def test_masks_survive_in_a_list_of_arrays():
    masked = np.ma.masked_array(np.where(GAPS, -9999, U), GAPS)
    np.testing.assert_array_equal(Measurements(list(masked)).u, np.where(GAPS, np.nan, U))
    np.testing.assert_array_equal(
        Measurements([[*masked[:3], U[3]]], time=range(4)).u[0, :3], masked[:3].filled(np.nan)
    )
