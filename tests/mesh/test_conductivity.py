import numpy as np
import pytest
from support import graded_axes, notched_grid

import lodlearn
from lodlearn.mesh.assembly import stiffness_matrix
from lodlearn.mesh.conductivity import conductivity_tensors
from lodlearn.mesh.network import network_matrix


@pytest.mark.parametrize("grid", [lodlearn.Grid([5]), notched_grid(), lodlearn.Grid((4, 3, 5), (1, 2, 3))], ids=str)
def test_map_is_exact_for_the_matrix_of_a_constant_tensor(grid):
    tensor = np.array([[3.0, 0.5, 0.2], [0.5, 1.0, -0.3], [0.2, -0.3, 2.0]])[: grid.dim, : grid.dim]
    found = conductivity_tensors(grid, stiffness_matrix(grid, tensor[(None,) * grid.dim]))
    np.testing.assert_allclose(found[grid.active] - tensor, 0, atol=1e-7)
    assert np.isnan(found[~grid.active]).all()


@pytest.mark.parametrize("assemble", [stiffness_matrix, network_matrix])
def test_map_on_a_graded_grid_is_exact_for_a_constant(assemble):
    grid = lodlearn.Grid(**graded_axes((4, 5, 3)))
    found = conductivity_tensors(grid, assemble(grid, 7.0))
    np.testing.assert_allclose(found - 7 * np.eye(3), 0, atol=1e-9)


def learned_map(medium, cells=(10, 10)):
    return lodlearn.fit(lodlearn.generate(lodlearn.Grid(cells), medium, f=10.0, noise=0.005)).conductivity()


def test_learned_map_recovers_an_anisotropic_tensor():
    tensor = np.array([[4.0, 1.0], [1.0, 2.0]])
    found = learned_map(np.broadcast_to(tensor, (40, 40, 2, 2)))
    np.testing.assert_allclose(np.median(found[2:-2, 2:-2], axis=(0, 1)), tensor, atol=0.15)


def test_learned_map_recovers_the_means_of_a_laminate():
    found = np.median(learned_map(lodlearn.random_medium("laminate", (80, 80), 9))[2:-2, 2:-2], axis=(0, 1))
    np.testing.assert_allclose(found.diagonal(), [1.8, 5.0], rtol=0.06)


def test_learned_map_shows_channels():
    medium = np.ones((48, 48))
    medium[:, 13:15] = medium[33:35, :] = 50
    found = learned_map(medium, (12, 12))
    assert found[1:6, 3, 0, 0].min() > 3 * found[1:6, 6:11, 0, 0].max()
    assert found[8, 6:11, 1, 1].min() > 3 * found[1:6, 6:11, 1, 1].max()


@pytest.mark.parametrize(
    ("grid", "tolerance"),
    [
        (lodlearn.Grid((8, 8), active=np.indices((8, 8)).min(axis=0) < 5), 0.15),
        (lodlearn.Grid((7, 7), (3, 1)), 0.25),
        (lodlearn.Grid((4, 4, 4)), 0.1),
    ],
    ids=["L-shaped", "stretched", "3D"],
)
def test_a_uniform_sample_maps_to_its_constant_up_to_the_corners(grid, tolerance):
    data = lodlearn.generate(grid, np.full([3 * count for count in grid.cells], 2.0), f=20.0, noise=0.0, experiments=60)
    found = lodlearn.fit(data, ell=1).conductivity()
    np.testing.assert_allclose(found[grid.active] / 2 - np.eye(grid.dim), 0, atol=tolerance)
