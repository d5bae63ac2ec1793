"""Voxel centres as nodes, binning, and masks taken from the data."""

import nibabel
import numpy as np
import pytest

import lodlearn
from lodlearn import InputError, read_measurements

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

U = np.random.default_rng(0).random((3, 14, 12))


def test_voxel_centres_are_the_nodes_in_the_coordinates_of_the_scan():
    nibabel.Nifti1Image(np.moveaxis(U, 0, 2), np.diag([2, 0.5, 1, 1])).to_filename("a.nii")
    data = read_measurements("a.nii", values="voxel", f="x", dirichlet="x == 0 | x == 28", active=U[0] > -1)
    np.testing.assert_array_equal(data.u, U)
    np.testing.assert_allclose([data.f[:, 0], data.grid.axes[0]], [1 + 2 * np.arange(14)] * 2)
    assert data.grid.dirichlet.sum() == data.grid.dirichlet[[0, -1]].sum() == 24 and data.grid.active.shape == (13, 11)
    np.save("b.npy", U)
    for path in ("a.nii", "b.npy"):
        assert (
            read_measurements(path, values="voxel", grid=data.grid, experiment_axis=None if "nii" in path else 0).grid
            is data.grid
        )


def test_a_scan_without_boundary_data_predicts_another():
    medium = lodlearn.random_medium("lognormal", (36, 36), 20)
    scans = lodlearn.generate(lodlearn.Grid((9, 9)), medium, experiments=33, f=10.0, noise=0.005, observe="cells")
    np.savez("train.npz", u=scans.cell_averages[:30], f=10.0)
    np.savez("test.npz", u=scans.cell_averages[30:], f=10.0)
    model = lodlearn.fit(read_measurements("train.npz", values="voxel"))
    error = model.evaluate(read_measurements("test.npz", values="voxel", grid=model.grid))["error"]
    assert error < 0.3 * model.metrics["constant_error"]


def test_bin_takes_the_mean_of_what_is_there():
    holed = U.copy()
    holed[0, 0, 1] = holed[1, 3:6, 3:6] = np.nan
    np.savez("a.npz", u=holed, extent=[13, 22])
    data = read_measurements("a.npz", bin=3, f="x + y", dirichlet="x == 0 | x == 13", flux="y > 0")
    blocks = np.ma.masked_invalid(holed[:, :12]).reshape(3, 4, 3, 4, 3)
    np.testing.assert_allclose(data.u, blocks.mean(axis=(2, 4)).filled(np.nan))
    np.testing.assert_allclose(data.grid.axes, [[1, 4, 7, 10], [2, 8, 14, 20]])
    np.testing.assert_allclose(data.f, data.grid.coordinates().sum(axis=0))
    assert data.grid.dirichlet.all(axis=1).tolist() == [True, False, False, True]
    assert data.flux[1, [0, -1]].tolist() == [0, 1] and "cropping 2 and 0" in data.notes[-2]
    np.savez("b.npz", u=holed)
    for path in ("a.npz", "b.npz"):
        np.testing.assert_allclose(read_measurements(path, bin=3, grid=data.grid, f="x + y").f, data.f)
    with pytest.raises(InputError, match=r"same data\.bin"):
        read_measurements("a.npz", grid=data.grid)
    with pytest.raises(InputError, match="at least 15 values"):
        read_measurements("a.npz", bin=5)


def test_bin_weights_by_the_deviations_and_passes_them_on():
    deviations = np.ones(U.shape[1:])
    deviations[0, 0] = 1e3
    np.savez("a.npz", u=U, u_std=deviations)
    data = read_measurements("a.npz", bin=2)
    np.testing.assert_allclose(data.u[:, 0, 0], U[:, :2, :2].reshape(3, 4)[:, 1:].mean(axis=1), rtol=1e-5)
    np.testing.assert_allclose(data.u_std[0, 0, :2], [3**-0.5, 0.5], rtol=1e-5)


def test_bin_of_voxels_with_boundary_data_keeps_the_box():
    np.savez("a.npz", u=U, extent=[7, 6])
    data = read_measurements("a.npz", values="voxel", boundary="x * y", f="2 + 0*x", bin=2)
    np.testing.assert_allclose(data.cell_averages, U.reshape(3, 7, 2, 6, 2).mean(axis=(2, 4)))
    np.testing.assert_allclose([data.u[0, -1], data.f[0]], [7 * np.arange(7), np.full(7, 2)])


@pytest.mark.parametrize(("outside", "size"), [(np.nan, 1), (0, 1), (0, 2)])
def test_the_sample_may_be_where_the_data_are(outside, size):
    fields = np.full((3, 18, 16), float(outside))
    fields[:, 2:-2, 2:-2] = U
    np.savez("a.npz", u=fields)
    grid = read_measurements("a.npz", active="measured", dirichlet="rim", bin=size).grid
    rows, columns = 14 // size, 12 // size
    assert (grid.active.sum(), grid.free.sum()) == ((rows - 1) * (columns - 1), (rows - 2) * (columns - 2))
