"""Complex amplitudes and films, as instruments save them."""

from pathlib import Path

import h5netcdf
import h5py
import nibabel
import numpy as np
import pytest
import tifffile
from scipy.io import savemat
from support import changed

from lodlearn import InputError, Measurements, read_measurements
from lodlearn.io.writing import write_measurements

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RANDOM = np.random.default_rng(0)
X, Y = np.meshgrid(np.linspace(0, 1, 7), np.linspace(0, 1, 6), indexing="ij")
U, HERTZ = np.exp(1j * (np.multiply.outer([1, 2], X) + Y)) * (1 + X), [30.0, 45.0]
TIME = np.array([0, 0.5, 1.5, 2, 4])
FILMS = 293 + np.multiply.outer([1, 2], np.multiply.outer(TIME, X + Y**2))


def assert_amplitudes(data, u=U, frequency=HERTZ):
    np.testing.assert_allclose(data.u, u, atol=1e-6)
    assert data.frequency.tolist() == frequency and data.time is None


def assert_films(data, films=FILMS, time=TIME):
    np.testing.assert_allclose(data.u, films, rtol=1e-6)
    np.testing.assert_allclose(data.time, time)


def nifti(path, values, interval=1.0):
    image = nibabel.Nifti1Image(values, np.eye(4))
    image.header.set_zooms((1, 1, 1, interval, 1)[: values.ndim])
    image.header.set_xyzt_units("mm", "msec")
    image.to_filename(path)
    return path


@pytest.mark.parametrize("ending", [".npz", ".mat", ".h5"])
def test_complete_formats_give_back_all_that_was_written(ending):
    sensors = {"sensor_positions": [[0.5, 0.5], [0.2, 0.2], [0.1, 0.9]], "sensor_pairs": [[0, 1]]}
    waves = Measurements(U, 2j * U, frequency=HERTZ, density=1 + X[1:, 1:], injections=U[:, 0, :3], **sensors)
    films = Measurements(FILMS, FILMS[:, 1], time=TIME, flux=None, pair_values=FILMS[:, :, 0, :1], **sensors)
    changing = changed(films, f=FILMS, injections=FILMS[:, :, 1, :3], u_std=0.1, pair_values_std=0.2)
    only_sensors = Measurements(
        x=X[:, 0], y=Y[0], f=FILMS[:, 1], time=TIME, sensor_values=FILMS[:, :, 1, :3], **sensors
    )
    for data in (waves, films, changing, only_sensors, changed(films, u=FILMS[:1], f=1.0, pair_values=None)):
        read = read_measurements(write_measurements(Path(f"a{ending}"), data)).arrays()
        assert read.keys() == data.arrays().keys()
        for key, array in data.arrays().items():
            np.testing.assert_array_equal(read[key], array, key, strict=True)


@pytest.mark.parametrize(
    ("arrays", "settings"),
    [
        ({"u_real": U.real, "u_imag": U.imag}, {}),
        ({"Re": U.real, "Im": U.imag}, {}),
        ({"amplitude": abs(U), "phase": np.angle(U)}, {}),
        ({"T_abs": abs(U), "T_phase": np.angle(U, deg=True)}, {"phase_unit": "degrees"}),
        ({"A": abs(U), "P": np.angle(U) / np.pi * 4096}, {"phase_unit": 4096, "variables": {"u": "A", "phase": "P"}}),
        ({"u": U.real, "v": U.imag}, {"variables": {"imaginary": "v"}}),
    ],
)
def test_parts_as_variables(arrays, settings):
    np.savez("a.npz", **arrays, frequency=HERTZ)
    assert_amplitudes(read_measurements("a.npz", **settings))


def test_parts_as_files():
    amplitudes, phases = (np.moveaxis(part, 0, -1)[:, :, None] for part in (abs(U), np.angle(U)))
    assert_amplitudes(read_measurements(nifti("a.nii", amplitudes), phase=nifti("p.nii", phases), frequency=HERTZ))
    np.savetxt("re.csv", U[0].real, delimiter=",")
    np.savetxt("im.csv", U[0].imag, delimiter=",")
    assert_amplitudes(read_measurements("re.csv", imaginary="im.csv", frequency="30"), U[:1], [30])


def test_complex_types_of_matlab_hdf5_and_nifti():
    records = np.rec.fromarrays([U.real, U.imag], names="real,imag")
    with h5py.File("new.mat", "w", userblock_size=512) as file:
        for name, values in (("u", records.T), ("frequency", np.array([HERTZ]).T)):
            file.create_dataset(name, data=values).attrs["MATLAB_class"] = np.bytes_("double")
    with h5py.File("a.h5", "w") as file:
        file["scan/wave"], file["scan/frequency"] = records, HERTZ
    savemat("old.mat", {"u": np.moveaxis(U, 0, -1), "frequency": HERTZ})
    for path, axis in (("new.mat", None), ("a.h5", None), ("old.mat", -1)):
        assert_amplitudes(read_measurements(path, experiment_axis=axis))
    assert_amplitudes(read_measurements(nifti("a.nii.gz", np.moveaxis(U, 0, -1).astype("c8")), frequency=HERTZ))


def test_phase_offsets_of_one_period():
    frames = 5 + (U[:, None] * np.exp(2j * np.pi * np.arange(4) / 4)[:, None, None]).real
    np.savez("a.npz", u=frames, frequency=HERTZ, f=X, u_std=0.3)
    data = read_measurements("a.npz", phase_offsets=4)
    assert_amplitudes(data)
    assert (data.f == X).all() and np.allclose(data.u_std, 0.3 * 2 / 4**0.5)
    tifffile.imwrite("pages.tif", np.concatenate(frames), photometric="minisblack")
    for path in ("pages.tif", nifti("a.nii", frames.transpose(2, 3, 1, 0)[:, :, None])):
        assert_amplitudes(read_measurements(path, phase_offsets=4, frequency=HERTZ))


def test_a_masked_scan_is_binned_with_its_density():
    mask = np.hypot(*(np.indices((16, 16)) - 7.5)) < 7
    np.savez("a.npz", u=mask * np.full((1, 16, 16), 1 + 2j), frequency=50, density=np.where(mask, 1000, 0.0))
    data = read_measurements("a.npz", active="measured", dirichlet="rim", bin=2)
    assert (data.u[:, data.grid.in_sample] == 1 + 2j).all() and 0 < data.grid.active.sum() < 49
    assert np.allclose(np.broadcast_to(data.density, data.grid.cells)[data.grid.active], 1000)


def test_films_as_tiff_stacks():
    Path("set").mkdir()
    for index, film in enumerate(FILMS):
        tifffile.imwrite(
            f"set/{index}.tif", film.astype("f4"), imagej=True, metadata={"axes": "TYX", "finterval": 0.25}
        )
    np.savetxt("times.txt", TIME)
    assert_films(read_measurements("set/1.tif", time="times.txt"), FILMS[1:])
    assert_films(read_measurements("set", time=TIME))
    tifffile.imwrite("both.tif", np.concatenate(FILMS))
    with pytest.warns(UserWarning, match="10 frames are taken as 2 films"):
        assert_films(read_measurements("both.tif", time=TIME))
    for time in (0.25, "file", "0:0.25:1"):
        assert_films(read_measurements("set", time=time), time=np.arange(5) / 4)
        assert_films(read_measurements("set/0.tif", time=time), FILMS[:1], np.arange(5) / 4)


def test_films_as_nifti():
    volumes = np.stack([FILMS[0]] * 5, axis=-1)
    path = nifti("a.nii", np.moveaxis(volumes, 0, -1), interval=500)
    assert_films(read_measurements(path, time="file"), volumes[None], np.arange(5) / 2)
    assert_films(read_measurements(path, time=TIME), volumes[None])
    assert read_measurements(path).u.shape == volumes.shape
    for films in (FILMS, FILMS[:1]):
        with pytest.warns(UserWarning, match="set data.time"):
            write_measurements(Path("b.nii"), Measurements(films, time=TIME))
        assert_films(read_measurements("b.nii", time=TIME), films)


@pytest.mark.parametrize("dimensions", [("time", "y", "x"), ("run", "time", "y", "x"), ("time", "run", "y", "x")])
def test_films_as_netcdf_bring_their_times(dimensions):
    films = FILMS if "run" in dimensions else FILMS[:1]
    values = films.transpose([("run", "time", "x", "y").index(name) for name in dict.fromkeys((*dimensions, "run"))])
    with h5netcdf.File("a.nc", "w") as file:
        file.dimensions.update({"run": 2, "time": 5, "x": 7, "y": 6})
        file.create_variable("T", dimensions, data=values if "run" in dimensions else values[..., 0])
        for name, axis, unit in (("time", TIME, "minutes since 2020-01-01"), ("x", X[:, 0], "m"), ("y", Y[0], "m")):
            file.create_variable(name, (name,), data=axis).attrs["units"] = unit
    assert_films(read_measurements("a.nc"), films, 60 * TIME)
    if "run" not in dimensions:
        assert read_measurements("a.nc", experiment_axis=0).time is None


def test_falling_frequencies_of_a_netcdf_file_stay_with_their_fields():
    with h5netcdf.File("a.nc", "w") as file:
        file.dimensions.update({"frequency": 2, "x": 7, "y": 6})
        for name, values in (("real", U.real), ("imag", U.imag)):
            file.create_variable(name, ("frequency", "x", "y"), data=values[::-1])
        for name, axis in (("frequency", HERTZ[::-1]), ("x", X[:, 0]), ("y", Y[0])):
            file.create_variable(name, (name,), data=axis)
    assert_amplitudes(read_measurements("a.nc"), U[::-1], HERTZ[::-1])


def test_frames_last_with_formulas_in_t_and_binning():
    savemat("a.mat", {"film": FILMS.transpose(2, 3, 1, 0)})
    data = read_measurements("a.mat", time=TIME, f="t * x", boundary="t")
    np.testing.assert_allclose(data.f, np.broadcast_to(np.multiply.outer(TIME, X), FILMS.shape))
    assert_films(data, np.where(data.grid.dirichlet, TIME[:, None, None], FILMS))
    blocks = FILMS[:, :, :6].reshape(2, 5, 3, 2, 3, 2).mean(axis=(3, 5))
    assert_films(read_measurements("a.mat", time=TIME, bin=2), blocks)


def test_steady_files_keep_their_meaning_beside_variables_of_these_names():
    np.savez("a.npz", u=FILMS[0], time=TIME, density=np.arange(3))
    np.savez("b.npz", u=FILMS[0], frequency=50.0)
    for path, hint in (("a.npz", "data.time=file"), ("b.npz", "taken as steady")):
        with pytest.warns(UserWarning) as caught:
            assert read_measurements(path).arrays().keys() == Measurements(FILMS[0]).arrays().keys()
        assert hint in str(caught[0].message) and "not used" in str(caught[1].message)
    with pytest.warns(UserWarning, match="density"):
        np.savez("a.npz", u=FILMS[0], time=TIME, solid_density=np.arange(3))
        assert_films(read_measurements("a.npz", time="file"), FILMS[:1])


@pytest.mark.parametrize(
    ("arrays", "settings", "message"),
    [
        ({"u": U}, {}, "no frequency"),
        ({"re": U.real, "im": U.imag}, {}, "no frequency"),
        ({"u": U, "frequency": [-1, 1]}, {}, "negative"),
        ({"u": U}, {"frequency": "fast"}, "Give a list"),
        ({"u": FILMS, "time": TIME[::-1]}, {}, "must increase"),
        ({"u": FILMS, "time": TIME, "frequency": 1.0}, {}, "Both time and frequency"),
        ({"u": FILMS}, {"time": [0, 1, 2]}, "has 3 frames"),
        ({"u": FILMS, "time": TIME[:4], "extent": [1, 1]}, {}, "has 4 frames"),
        ({"u": FILMS}, {"time": "file"}, "states no times"),
        ({"u": FILMS}, {"phase_offsets": 5}, "need a frequency"),
        ({"u": FILMS}, {"time_axis": 1}, "counts frames"),
        ({"amp": abs(U), "phase": np.angle(U, deg=True), "frequency": 1.0}, {}, "Are they degrees"),
        ({"amp": -abs(U), "phase": np.angle(U), "frequency": 1.0}, {}, "partly negative"),
        ({"u": U.real}, {"imaginary": U.imag[0], "frequency": 1.0}, "Save them alike"),
        ({"u": U.real}, {"f": "t"}, "uses t"),
        ({"u": U, "frequency": 1.0}, {"f": "1j * x > 0"}, "compare complex"),
    ],
)
def test_bad_input(arrays, settings, message):
    np.savez("a.npz", **arrays)
    with pytest.raises(InputError, match=message):
        read_measurements("a.npz", **settings)
