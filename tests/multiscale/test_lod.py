import numpy as np
import pytest
from scipy.linalg import null_space

import lodlearn
from lodlearn import LOD, Grid, InputError
from lodlearn.mesh.assembly import stiffness_matrix


@pytest.mark.parametrize(
    ("cells", "ratio", "ell"),
    [((5,), (4,), 1), ((4, 3), (3, 4), 0), ((3, 5), (2, 3), 1), ((4, 4), (1, 3), 1), ((2, 4, 2), (2, 2, 3), 1)],
)
def test_correctors_match_dense_solves_in_the_kernel(cells, ratio, ell):
    grid, dim, shape = Grid(cells, [1.0, 2.0, 0.5][: len(cells)]), len(cells), np.multiply(cells, ratio)
    roots = np.random.default_rng(0).normal(size=(*shape, dim, dim))
    medium = roots @ roots.swapaxes(-1, -2) + 0.1 * np.eye(dim)
    lod = LOD(grid, medium, ell)
    fine, hats = lod.fine_grid, lod.hats.toarray() * grid.free.ravel()
    matrix, places, expected = stiffness_matrix(fine, medium).toarray(), np.argwhere(fine.in_sample), 0 * hats
    for cell in np.argwhere(grid.active):
        inside = fine.free.ravel() & ((places > (cell - ell) * ratio) & (places < (cell + ell + 1) * ratio)).all(axis=1)
        kernel = np.eye(len(places))[:, inside] @ null_space(lod.interpolation.toarray()[:, inside], 1e-10)
        on_cell = (np.moveaxis(np.indices(shape), 0, -1) // ratio == cell).all(axis=-1)
        load = stiffness_matrix(fine, medium * on_cell[..., None, None]) @ hats
        expected += kernel @ np.linalg.solve(kernel.T @ matrix @ kernel, kernel.T @ load)
    np.testing.assert_allclose(lod.correctors.toarray(), expected, atol=1e-9)
    basis = lod.hats.toarray() - expected
    np.testing.assert_allclose(lod.stiffness().toarray(), basis.T @ matrix @ basis, atol=1e-8)
    np.testing.assert_allclose(lod.stiffness("petrov_galerkin").toarray(), lod.hats.T @ matrix @ basis, atol=1e-8)
    np.testing.assert_allclose((lod.interpolation @ lod.hats).toarray(), np.diag(grid.free.ravel()), atol=1e-12)


def test_ideal_1d_matrix_inverts_the_closed_form_greens_function():
    medium = np.random.default_rng(0).uniform(1, 20, 48)
    lod, resistance = LOD(Grid([6]), medium, ell=6), np.concatenate([[0], np.cumsum(1 / (48 * medium))])
    green = np.minimum.outer(resistance, resistance) * (1 - np.maximum.outer(resistance, resistance) / resistance[-1])
    interpolation = lod.interpolation.toarray()[1:-1]
    product = lod.stiffness().toarray()[1:-1, 1:-1] @ (interpolation @ green @ interpolation.T)
    np.testing.assert_allclose(product, np.eye(5), atol=1e-10)


def test_localisation_error_of_the_correctors_decays_exponentially():
    grid, medium = Grid((10, 10)), lodlearn.random_medium("uniform", (40, 40))
    ideal, ells = LOD(grid, medium, 10).correctors, [1, 2, 3, 4]
    logarithms = np.log([np.linalg.norm((LOD(grid, medium, ell).correctors - ideal).data) for ell in ells])
    assert np.polyfit(ells, logarithms, 1)[0] < -1 and np.corrcoef(ells, logarithms)[0, 1] < -0.99


def test_lod_converges_at_least_linearly_where_fem_stalls():
    medium, sizes, lod_errors, fem_errors = lodlearn.random_medium("laminate", (64, 64), 20), [4, 8, 16], [], []
    for size in sizes:
        grid = Grid((size, size))
        zero, lod = np.zeros((1, *grid.shape)), LOD(grid, medium, 2)
        exact, fem = (
            lodlearn.FineSolver(grid, medium).simulate(zero, 1.0, fine=True).ravel(),
            stiffness_matrix(grid, 10.5),
        )
        for errors, matrix in ((lod_errors, lod.stiffness()), (fem_errors, fem)):
            coarse = lodlearn.Simulator(grid, matrix).simulate(zero, 1.0).ravel()
            errors.append(np.linalg.norm(lod.hats @ coarse - exact) / np.linalg.norm(exact))
    assert np.polyfit(np.log(sizes), np.log(lod_errors), 1)[0] < -0.9
    assert fem_errors[-1] > 0.8 * fem_errors[0] and fem_errors[-1] > 5 * lod_errors[-1]


def test_galerkin_matrix_serves_as_start_and_reference():
    grid, medium = Grid((6, 6)), lodlearn.random_medium("uniform", (24, 24))
    matrix, data = LOD(grid, medium, 1).stiffness(), lodlearn.generate(grid, medium)
    simulator = lodlearn.Simulator(grid, matrix)
    model = lodlearn.fit(data, recipe="paper", ell=2, start=matrix, reference=matrix, gamma=1e3, max_steps=2)
    assert simulator.ell == 2
    np.testing.assert_allclose(model.simulate(data.u, 1.0), simulator.simulate(data.u, 1.0), atol=1e-6)


@pytest.mark.parametrize(
    ("medium", "message"),
    [
        (np.ones((10, 8)), "does not refine"),
        (np.eye(8), r"positive definite.*\(0, 1\)"),
        (np.full((8, 8), np.nan), "positive definite"),
        (np.broadcast_to([[1, 2], [2, 1]], (8, 8, 2, 2)), "positive definite"),
        (np.ones(8), "needs 2 axes"),
    ],
)
def test_bad_media_are_refused(medium, message):
    with pytest.raises(InputError, match=message):
        LOD(Grid((4, 4)), medium)
