import numpy as np
import pytest
from rigs import Reference, between_faces, contacts, medium_for, relative

import lodlearn
from lodlearn import FineSolver, Grid
from lodlearn.mesh.assembly import node_volumes

GRID = between_faces()
MEDIUM = medium_for(GRID, "channels")
REFERENCE = Reference(MEDIUM, GRID.extent)
BOUNDARY = np.array([0, 2.0, -1.0])[GRID.ports]


@pytest.mark.parametrize(
    ("options", "frequency", "terms"),
    [
        ({}, None, {}),
        ({"robin": 4.0, "reaction": 9.0}, None, {"robin": 4.0, "mass": 9.0}),
        ({"capacity": 2.0}, 3.0, {"mass": 12j * np.pi}),
    ],
)
def test_port_loads_are_those_of_scikit_fem(options, frequency, terms):
    loads = FineSolver(GRID, MEDIUM, **options).port_loads(BOUNDARY, 5.0, frequency=frequency)
    np.testing.assert_allclose(loads, REFERENCE.loads([2.0, -1.0], 5.0, **terms), rtol=1e-9)


def test_losses_pull_towards_the_ambient():
    warm, cold = FineSolver(GRID, MEDIUM, robin=4.0, ambient=20.0), FineSolver(GRID, MEDIUM, robin=4.0)
    np.testing.assert_allclose(warm.simulate(BOUNDARY + 20, 5.0), cold.simulate(BOUNDARY, 5.0) + 20)
    np.testing.assert_allclose(warm.port_loads(BOUNDARY + 20, 5.0), cold.port_loads(BOUNDARY, 5.0))


def test_a_wave_in_a_rod_has_the_closed_form():
    rod, modulus = Grid([4], ports=[1, 0, 0, 0, 2]), 3 * (1 + 0.2j)
    loads = FineSolver(rod, np.full(400, 3.0), density=2.0, loss=0.2).port_loads(np.eye(5)[0], frequency=1.0)
    k = 2 * np.pi * np.sqrt(2 / modulus)
    np.testing.assert_allclose(loads, modulus * k * np.array([1 / np.tan(k), -1 / np.sin(k)]), rtol=1e-4)


def test_a_film_stores_what_its_ports_and_its_source_feed_in():
    time = np.linspace(0, 0.1, 101)
    u, solver = np.sin(30 * time)[:, None, None] ** 2 * BOUNDARY, FineSolver(GRID, MEDIUM, capacity=2.0)
    fed = np.trapezoid(solver.port_loads(u, 5.0, time=time).sum(axis=1) + 5 * 0.8, time)
    last = solver.simulate(u, 5.0, fine=True, time=time)[-1]
    assert fed == pytest.approx(2 * node_volumes(solver.fine_grid) @ last.ravel(), rel=0.01)


def test_the_effective_tensor_is_that_of_scikit_fem_whatever_else_the_solver_has():
    solver = FineSolver(GRID, MEDIUM, reaction=3.0, robin=2.0)
    np.testing.assert_allclose(solver.effective_tensor(), REFERENCE.effective_tensor(), rtol=1e-9)


def test_the_map_of_a_uniform_medium_is_its_coefficient():
    np.testing.assert_allclose(FineSolver(GRID, np.full(GRID.cells, 7.0), 2).property_map(), 7.0)


def test_generate_holds_each_contact_at_one_value_and_measures_its_load():
    grid = contacts()
    medium, surroundings = medium_for(grid), {"robin": 2.0, "ambient": 20.0}
    data = lodlearn.generate(grid, medium, experiments=30, noise=0, load_noise=0.1, cache="cache", **surroundings)
    assert all(not np.ptp(data.u[:, grid.ports == port], axis=1).any() for port in range(1, 5))
    solver = FineSolver(grid, medium, **surroundings)
    np.testing.assert_allclose(data.u, solver.simulate(data.u, 1.0))
    assert relative(data.port_loads, solver.port_loads(data.u, 1.0)) == pytest.approx(0.1 / 3**0.5, rel=0.3)
    assert lodlearn.generate(grid, medium).port_loads.shape == (4, 4)
