from pathlib import Path

import numpy as np
import pytest
from support import dense_solution, notched_grid

import lodlearn
from lodlearn import FineSolver, Grid
from lodlearn.mesh.assembly import stiffness_matrix


def test_fine_solver_converges_quadratically_to_a_closed_form():
    grid, errors = Grid([4]), []
    exact = np.sinh(3 * grid.coordinates()[0]) / np.sinh(3)
    for refinement in (2, 4, 8):
        solver = FineSolver(grid, np.full(4, 2.0), refinement, reaction=18.0)
        errors.append(np.abs(solver.simulate(exact[None])[0] - exact).max())
    np.testing.assert_allclose(np.diff(np.log2(errors)), -2, atol=0.05)


def test_fine_solver_matches_dense_algebra_with_masks():
    grid, random = notched_grid(), np.random.default_rng(0)
    medium, (u, f) = random.uniform(1, 9, grid.cells), random.normal(size=(2, 3, *grid.shape))
    expected = dense_solution(grid, stiffness_matrix(grid, medium), u, f)
    np.testing.assert_allclose(np.nan_to_num(FineSolver(grid, medium).simulate(u, f)), expected, atol=1e-12)


def test_multigrid_agrees_with_the_direct_solver(monkeypatch):
    grid, medium = Grid((3, 3, 3)), lodlearn.random_medium("uniform", (12, 12, 12))
    direct = lodlearn.generate(grid, medium, experiments=2)
    monkeypatch.setattr("lodlearn.multiscale.fine.DIRECT_LIMIT_3D", 0)
    np.testing.assert_allclose(lodlearn.generate(grid, medium, experiments=2).u, direct.u, atol=1e-8)


def test_noise_is_bounded_seeded_and_spares_the_boundary():
    grid, medium = Grid((6, 6)), lodlearn.random_medium("channels", (24, 24))
    exact, noisy, again = (lodlearn.generate(grid, medium, noise=noise).u for noise in (0, 0.05, 0.05))
    assert 0.045 < np.abs(noisy[:, grid.free] / exact[:, grid.free] - 1).max() <= 0.05
    assert np.array_equal(noisy, again) and np.array_equal(noisy[:, grid.dirichlet], np.eye(24))


def test_cell_averages_and_sensors_observe_the_fine_solution():
    grid, options = Grid([4]), {"f": 2.0, "noise": 0, "refinement": 64}
    cells = lodlearn.generate(grid, np.ones(4), observe="cells", **options).cell_averages[1]
    x = np.linspace(0, 1, 5)
    np.testing.assert_allclose(cells, 4 * np.diff(x**2 - x**3 / 3), atol=1e-5)
    data = lodlearn.generate(grid, np.ones(4), observe="sensors", **options)
    x = data.sensor_positions[:, 0]
    np.testing.assert_allclose(data.sensor_values[1], 2 * x - x**2, atol=1e-5)


def test_cache_spares_the_solve_tells_media_apart_and_survives_damage(monkeypatch):
    grid, medium = Grid((3, 3)), lodlearn.random_medium("uniform", (6, 6))
    first = lodlearn.generate(grid, medium, cache="cache")
    next(Path("cache").iterdir()).write_bytes(b"damaged")
    assert np.array_equal(lodlearn.generate(grid, medium, cache="cache").u, first.u)
    assert not np.array_equal(lodlearn.generate(grid, medium.T, cache="cache").u, first.u)
    monkeypatch.setattr("lodlearn.multiscale.synthetic.FineSolver", None)
    assert np.array_equal(lodlearn.generate(grid, medium, cache="cache").u, first.u)


def test_operator_distance_has_its_closed_forms():
    grid = Grid([4])
    unit, double = (FineSolver(grid, np.full(4, value), 64) for value in (1.0, 2.0))
    # Only the responses to f differ, by x(1 − x)/4.
    assert lodlearn.operator_distance(unit, double) == pytest.approx(1 / (4 * np.sqrt(30)), rel=1e-4)
    # The two hats' responses differ by ± a tent of height 1/4, and the worst unit data are (1, −1)/√2.
    layered = lodlearn.Simulator(grid, stiffness_matrix(grid, [1, 1, 3, 3]))
    assert lodlearn.operator_distance(unit, layered, f=0) == pytest.approx(np.sqrt(2 / 3) / 4)


def test_a_single_experiment_needs_no_axis_and_a_reaction_may_vary():
    grid, medium = lodlearn.Grid((3, 2)), lodlearn.random_medium("uniform", (6, 4))
    solver, x = lodlearn.FineSolver(grid, medium, 2, reaction=4.0, capacity=1.0), grid.coordinates()[0]
    np.testing.assert_array_equal(solver.simulate(x, 2.0), solver.simulate([x], 2.0)[0])
    np.testing.assert_array_equal(solver.simulate(x, frequency=[1, 2]), solver.simulate([x, x], frequency=[1, 2]))
    film = np.stack([x, 2 * x])
    np.testing.assert_array_equal(
        solver.simulate(film, film, time=[0, 1]), solver.simulate([film], [film], time=[0, 1])[0]
    )
    np.testing.assert_allclose(
        lodlearn.FineSolver(grid, medium, 2, np.full((6, 4), 4.0)).simulate(x), solver.simulate(x)
    )
    # With a sink on the right half only, u is straight on the left one and a cosh on the right.
    u = lodlearn.FineSolver(lodlearn.Grid([2], dirichlet=[1, 0, 0]), [1, 1], 100, [0, 9]).simulate([1, 0, 0])
    assert u[2] == pytest.approx(1 / (np.cosh(1.5) + 1.5 * np.sinh(1.5)), rel=1e-4)
    with pytest.raises(lodlearn.InputError, match="one for each"):
        lodlearn.FineSolver(grid, medium, reaction=np.ones((3, 2)))
