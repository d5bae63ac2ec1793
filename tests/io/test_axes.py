"""What each axis is taken for: from the file, from the settings, or after a question."""

import itertools
import warnings
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import tifffile
import xarray as xr
from scipy.io import savemat

from lodlearn import InputError, Measurements, read_measurements
from lodlearn.io.writing import write_measurements

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PLACES = {"time": 0.5 * np.arange(8), "x": 0.1 * np.arange(11), "y": 0.1 * np.arange(9), "z": 0.1 * np.arange(7)}


def data_set(axes, seed=0):
    """Smooth in space and time, and unrelated from one of the 6 experiments to the next."""
    random = np.random.default_rng(seed)
    grids = np.meshgrid(*(PLACES[axis] / PLACES[axis][-1] for axis in axes[1:]), indexing="ij")

    def wave():
        return random.normal() * np.cos(sum(random.normal() * grid for grid in grids) + random.uniform(0, 6))

    values = [wave() + wave() + wave() for _ in range(6)]
    return xr.DataArray(values, {axis: PLACES[axis] for axis in axes[1:]}, axes, name="u")


def save_hdf5(path, array):
    with h5py.File(path, "w") as file:
        file["u"] = array.values


def save_folder(path, array):
    Path(path).mkdir(exist_ok=True)
    for file in Path(path).iterdir():
        file.unlink()
    for index, part in enumerate(array.values):
        np.save(f"{path}/{index}.npy", part)


def coordinates(array):
    return {axis: array[axis].values for axis in array.coords}


PLAIN = {
    "a.npy": lambda path, array: np.save(path, array.values),
    "a.npz": lambda path, array: np.savez(path, u=array.values),
    "a.mat": lambda path, array: savemat(path, {"T": array.values}),
    "a.h5": save_hdf5,
    "a.nii": lambda path, array: nibabel.Nifti1Image(array.values, np.eye(4)).to_filename(path),
    "a.tif": lambda path, array: tifffile.imwrite(path, array.values, photometric="minisblack"),
    "folder": save_folder,
}
LABELLED = {
    "classic.nc": lambda path, array: array.to_netcdf(path, engine="scipy"),
    "modern.nc": lambda path, array: array.to_netcdf(path, engine="h5netcdf"),
    "vectors.npz": lambda path, array: np.savez(path, u=array.values, **coordinates(array)),
    "vectors.mat": lambda path, array: savemat(path, {"u": array.values} | coordinates(array)),
    "table.csv": lambda path, array: array.to_dataframe().to_csv(path),
}
DATA_SETS = [("experiment", "x", "y"), ("experiment", "x", "y", "z"), ("experiment", "time", "x", "y")]


@pytest.mark.parametrize("axes", DATA_SETS, ids="-".join)
@pytest.mark.parametrize("path", PLAIN | LABELLED)
def test_any_order_of_axes_is_read_back_the_same_or_questioned(path, axes):
    for seed, order in enumerate(itertools.permutations(axes)):
        array = data_set(axes, seed)
        (PLAIN | LABELLED)[path](path, array.transpose(*order))
        timing = {"time": PLACES["time"]} if "time" in axes and path in PLAIN else {}
        if path != "table.csv":
            np.testing.assert_array_equal(read_measurements(path, axes=order, **timing).u, array, str(order))
        spatial = [axis for axis in order if axis in "xyz"]
        # Where nothing tells x from y, they are the grid's axes in the order in which they are stored.
        expected = array.transpose(..., *spatial) if path in PLAIN else array
        try:
            found = read_measurements(path, **timing).u
        except InputError as error:
            usual = (*axes[2:], *axes[1::-1]) if "time" in axes else (*axes[1:], axes[0])
            assert "data.axes" in str(error) and path in PLAIN, order
            assert order != (usual if path == "a.nii" else axes)
        else:
            np.testing.assert_allclose(found, expected, rtol=1e-12, err_msg=str(order))


def test_a_question_shows_both_readings_and_its_answers_work():
    array = data_set(DATA_SETS[0])
    np.savez("a.npz", u=array.transpose("x", "y", "experiment").values)
    first, second = r"11 experiments of 9 × 6 values", r"6 experiments of 11 × 9 values \(data.axes=\[x,y,experiment\]"
    with pytest.raises(InputError, match=f"{first}.*{second}"):
        read_measurements("a.npz")
    for answer in ({"axes": ["x", "y", "experiment"]}, {"experiment_axis": -1}):
        np.testing.assert_array_equal(read_measurements("a.npz", **answer).u, array)


def test_a_film_with_only_an_interval_names_both_readings():
    film = data_set(DATA_SETS[2])[0]
    savemat("a.mat", {"T": film.transpose("x", "y", "time").values})
    with pytest.warns(UserWarning, match=r"11 frames of 9 × 8 values.*8 frames of 11 × 9 values.*data\.time_axis"):
        read_measurements("a.mat", time=0.5)
    with pytest.raises(InputError, match="square cells only in the second"):
        read_measurements("a.mat", time=0.5, extent=[1, 0.8])
    for answer in ({"axes": ["x", "y", "time"]}, {"time_axis": 2}):
        np.testing.assert_array_equal(read_measurements("a.mat", time=0.5, **answer).u[0], film)


def test_a_single_film_may_keep_its_axis_of_experiments():
    film = data_set(DATA_SETS[2]).values[:1]
    np.savez("a.npz", u=film)
    with warnings.catch_warnings(action="ignore"):
        np.testing.assert_array_equal(read_measurements("a.npz", time=0.5, experiment_axis=0).u, film)


def test_an_extent_tells_the_usual_layouts_of_films_of_volumes_apart():
    films = data_set(("experiment", "time", "x", "y", "z")).values
    np.save("films.npy", films)
    np.testing.assert_array_equal(read_measurements("films.npy", time=0.5, extent=[1, 0.8, 0.6]).u, films)
    np.savez("joined.npz", u=np.concatenate(films))
    with pytest.warns(UserWarning, match="48 frames are taken as 6 films"):
        joined = read_measurements("joined.npz", time=PLACES["time"], extent=[1, 0.8, 0.6])
    np.testing.assert_array_equal(joined.u, films)


@pytest.mark.parametrize(
    ("axes", "order", "timing"),
    [
        (DATA_SETS[0], ("x", "y", "experiment"), {}),
        (DATA_SETS[2], ("experiment", "x", "y", "time"), {"time": 0.5}),
    ],
)
def test_an_extent_that_suits_another_reading_is_pointed_out(axes, order, timing):
    np.save("a.npy", data_set(axes)[:3].transpose(*order).values)
    with pytest.warns(UserWarning, match=rf"square cells only in the second.*data.axes=\[{','.join(order)}\]"):
        read_measurements("a.npy", extent=[1, 0.8], **timing)


def waves():
    """Complex amplitudes of (x, y, component, frequency), and them as 8 offsets of one slice, as scanners save them."""
    x, y, component, k = np.meshgrid(*map(np.arange, (14, 12, 3, 2)), indexing="ij")
    amplitudes = np.exp(0.4j * (1 + k) * (x * np.cos(component) + y * np.sin(component)))
    offsets = np.exp(2j * np.pi * np.arange(8) / 8)[:, None, None]
    savemat("a.mat", {"displacement": (amplitudes[:, :, None, None] * offsets).real})
    return amplitudes


def test_components_never_become_an_axis_of_the_sample(cli):
    amplitudes, axes = waves(), ["x", "y", "z", "phase_offset", "component", "frequency"]
    with pytest.raises(InputError, match=r"data.axes=\[x,y,phase_offset,component,experiment\]"):
        read_measurements("a.mat", phase_offsets=8, frequency=[30, 60], time_axis=3)
    data = read_measurements("a.mat", axes=axes, frequency=[30, 60])
    np.testing.assert_allclose(data.u, amplitudes.transpose(3, 2, 0, 1).reshape(6, 14, 12), atol=1e-12)
    assert data.frequency.tolist() == [30] * 3 + [60] * 3
    one = read_measurements("a.mat", axes=axes, select={"component": 1, "frequency": -1}, frequency=[30, 60])
    np.testing.assert_allclose(one.u, amplitudes[None, :, :, 1, 1], atol=1e-12)
    assert one.frequency.tolist() == [60]
    keys = f"data.axes=[{','.join(axes)}]", "data.select.component=1", "data.select.x=2:12", "data.frequency=[30,60]"
    printed = cli("inspect", "input=a.mat", *keys)
    assert "axis 0 is x (14, 10 from index 2)" in printed and "axis 4 is component (3, only index 1)" in printed


def test_three_values_at_each_node_are_doubted():
    np.save("a.npy", data_set(DATA_SETS[1])[..., :3])
    with pytest.warns(UserWarning, match=r"data.axes=\[experiment,x,y,component\]"):
        assert read_measurements("a.npy").grid.dim == 3
    assert read_measurements("a.npy", extent=[1, 1, 1]).grid.dim == 3


@pytest.mark.parametrize("box", [{"extent": [1, 0.8, 0.6]}, {axis: 3 + PLACES[axis] for axis in "xyz"}], ids=list)
def test_a_selection_crops_all_that_belongs_to_the_sample(box):
    u, random = data_set(DATA_SETS[1]).values, np.random.default_rng(0)
    f, density, deviation = random.normal(size=u.shape), 1 + random.random((10, 8, 6)), 1 + random.random(u.shape[1:])
    write_measurements(Path("a.npz"), Measurements(u, f, frequency=np.arange(1.0, 7), density=density, **box))
    np.save("std.npy", deviation)
    select = {"x": "2:9", "y": 3, "experiment": "1:"}
    data = read_measurements("a.npz", select=select, u_std="std.npy", dirichlet="rim")
    np.testing.assert_equal((data.u, data.f, data.density), (u[1:, 2:9, 3], f[1:, 2:9, 3], density[2:8, 3]))
    np.testing.assert_array_equal(data.u_std[..., 1:-1, 1:-1].reshape(-1, 5, 5)[0], deviation[3:8, 3, 1:-1])
    np.testing.assert_allclose([*data.grid.extent, data.grid.axes[0][0]], [0.6, 0.6, 3.2 if "x" in box else 0])
    assert data.frequency.tolist() == [2, 3, 4, 5, 6]


def test_a_selection_counts_as_the_file_stores_and_keeps_times():
    array = data_set(DATA_SETS[2])
    array.isel(y=slice(None, None, -1)).transpose("time", "y", "x", "experiment").to_netcdf("a.nc", engine="scipy")
    data = read_measurements("a.nc", select={"y": "0:5", "time": "2:6"})
    np.testing.assert_equal(
        (data.u, data.time, data.grid.axes[1]), (array[:, 2:6, :, 4:].values, [1, 1.5, 2, 2.5], PLACES["y"][4:])
    )
    snapshot = read_measurements("a.nc", select={"time": -1})
    assert snapshot.time is None and (snapshot.u == array[:, -1].values).all()


def test_other_arrays_follow_the_named_axes():
    array = data_set(DATA_SETS[0])
    sides = np.zeros((11, 9), bool)
    sides[[0, -1]] = True
    readings, stored = np.arange(12.0).reshape(6, 2), array.values.T
    savemat(
        "a.mat",
        {"u": stored, "f": 2 * stored, "sensor_positions": [[0.5, 0.5], [0.2, 0.1]], "sensor_values": readings.T},
    )
    np.savetxt("sides.csv", sides.T)
    data = read_measurements("a.mat", axes=["y", "x", "experiment"], dirichlet="sides.csv")
    np.testing.assert_equal(
        (data.u, data.f, data.grid.dirichlet, data.sensor_values), (array.values, 2 * array.values, sides, readings)
    )


def test_dimensions_without_coordinates_keep_their_order_and_say_so():
    array = data_set(DATA_SETS[0]).drop_vars(["x", "y"]).transpose("experiment", "y", "x")
    array.to_netcdf("a.nc", engine="scipy")
    with pytest.warns(UserWarning, match="y, x become the grid's axes in this order"):
        assert read_measurements("a.nc").grid.shape == (9, 11)
    assert read_measurements("a.nc", axes=array.dims).grid.shape == (11, 9)


@pytest.mark.parametrize("path", ["a.nc", "a.csv", "a.tif", "a.h5"])
def test_lengths_are_converted_if_the_file_gives_their_unit(path):
    array = data_set(DATA_SETS[0])
    array.x.attrs["units"], array.y.attrs["units"] = "mm", "mm"
    array.to_netcdf("a.nc", engine="scipy")
    array.rename(x="x [mm]", y="y [mm]").to_dataframe().to_csv("a.csv")
    tifffile.imwrite("a.tif", array.values.astype("f4"), imagej=True, resolution=(10, 10), metadata={"unit": "mm"})
    with h5py.File("a.h5", "w") as file:
        file["u"], file["extent"] = array.values, [100, 80]
        file["extent"].attrs["units"] = "mm"
    sides = np.array([100, 80] if path == "a.h5" else [1, 0.8])
    np.testing.assert_allclose(read_measurements(path).grid.extent, sides)
    np.testing.assert_allclose(read_measurements(path, length_unit="m").grid.extent, sides / 1000)


def test_a_unit_of_length_that_cannot_be_applied_is_named():
    np.save("a.npy", data_set(DATA_SETS[0]))
    with pytest.warns(UserWarning, match="length_unit has no effect"):
        read_measurements("a.npy", length_unit="m")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"axes": ["x", "y"]}, "2 names, but u has axes of the lengths 6"),
        ({"axes": ["run", "x", "y"]}, "choose one of"),
        ({"axes": ["x", "x", "y"]}, "x twice"),
        ({"axes": ["experiment", "component", "frequency"]}, "No axis of u .* is left"),
        ({"axes": ["experiment", "x", "y"], "experiment_axis": 0}, "Give one of the two"),
        ({"axes": ["experiment", "x", "y"], "time": 1}, "axes has no time"),
        ({"axes": ["time", "x", "y"]}, "states no times"),
        ({"axes": ["time", "x", "y"], "time": [0, 1]}, "has 6 frames, but the settings give 2"),
        ({"axes": ["frequency", "x", "y"], "frequency": [1, 2]}, "6 entries, but 2 frequencies"),
        ({"axes": ["experiment", "phase_offset", "x", "y"], "phase_offsets": 4, "frequency": 1}, "divides it"),
        ({"axes": ["phase_offset", "x", "y"], "frequency": 1, "select": {"phase_offset": "0:3"}}, "make up a period"),
        ({"select": {"z": 0}}, "whose axes are experiment, x, y"),
        ({"select": {"x": 11}}, "indices 0 to 10"),
        ({"select": {"x": "3:12"}}, "indices 0 to 10"),
        ({"select": {"x": "5:2"}}, "indices 0 to 10"),
        ({"length_unit": "furlong"}, "choose one of"),
    ],
)
def test_bad_settings(settings, message):
    np.save("a.npy", data_set(DATA_SETS[0]))
    with warnings.catch_warnings(action="ignore"), pytest.raises(InputError, match=message):
        read_measurements("a.npy", **settings)
