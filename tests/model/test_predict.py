"""Currents in and differences out, against closed forms."""

import numpy as np
import pytest
from support import graded_axes, on_ground, tank

from lodlearn import Grid, InputError, Measurements, Simulator
from lodlearn.data.placement import survey_of
from lodlearn.data.survey import Survey, geometric_factors
from lodlearn.mesh.assembly import stiffness_matrix
from lodlearn.mesh.network import network_matrix

LINE = np.outer(np.arange(13.0), [1, 0, 0])


def resistances(sensors, rows, refinement, conductivity=lambda z: 0 * z + 0.01):
    data = on_ground(Survey(sensors, np.array(rows), np.ones(len(rows))), refinement)
    depths = data.grid.axes[2]
    values = np.broadcast_to(conductivity((depths[1:] + depths[:-1]) / 2), data.grid.cells)
    return survey_of(Simulator(data.grid, network_matrix(data.grid, values)).predict(data, fields=False)).resistances


def test_potential_of_a_point_current_converges_at_second_order():
    """On an eighth of space, with the exact potential on the far faces and a quarter of the half-space's current."""
    errors = []
    for cells in (4, 8, 16):
        axis = np.linspace(0, 1, cells + 1)
        grid = Grid(x=axis, y=axis, z=axis, dirichlet=(np.indices((cells + 1,) * 3) == cells).any(axis=0))
        exact = 1 / (2 * np.pi * 3.0 * np.maximum(np.linalg.norm(grid.coordinates(), axis=0), 1e-9))
        data = Measurements(exact[None], **grid.arguments(), sensor_positions=[[0, 0, 0]], injections=[[0.25]])
        at = cells // 2, cells // 2, 0
        errors.append(abs(Simulator(grid, stiffness_matrix(grid, 3.0)).predict(data).u[0][at] / exact[at] - 1))
    assert (np.log2(errors[:-1]) - np.log2(errors[1:]) > 1.8).all() and errors[2] < 0.005


def test_a_surveys_own_grid_approaches_the_half_space():
    rows, exact = [[6, 0, 7, 8], [6, 0, 8, 0]], 100 / (2 * np.pi) * np.array([1 - 1 / 2, 1 / 2])
    coarse, middle, fine = (np.abs(resistances(LINE, rows, refinement) / exact - 1) for refinement in (1, 2, 3))
    assert coarse[0] > 4 * middle[0] > 8 * fine[0] and fine[0] < 0.003
    # Between two poles the far faces show, which refinement does not move.
    assert max(coarse[1], fine[1]) < 0.02


@pytest.mark.parametrize("remote", [[-25, 0, 0], [10, -40, 0], [9999, 9999, 0]], ids=str)
def test_a_remote_electrode_acts_from_where_it_is(remote):
    # The cells there are as large as the distance. Taken for infinity, the nearest would be 15 % off.
    sensors, rows = np.vstack([LINE, remote]), np.array([[1, 14, 4, 5], [1, 14, 11, 13], [13, 14, 1, 3]])
    np.testing.assert_allclose(resistances(sensors, rows, 2), 100 / geometric_factors(sensors, rows), rtol=0.07)


@pytest.mark.parametrize(
    "sensors",
    [LINE, LINE[:, ::-1] * [0, 0, -1], np.vstack([LINE[:5] + np.array([0, y, 0]) for y in range(5)])],
    ids=["line", "borehole", "area"],
)
def test_the_near_far_faces_of_a_survey_stand_for_infinity(sensors):
    """A plain u = 0 there would take a fifth or more off these readings between two poles."""
    rows = np.array([[1, 0, len(sensors), 0], [1, 0, len(sensors) // 2 + 1, 0]])
    np.testing.assert_allclose(resistances(sensors, rows, 2), 100 / geometric_factors(sensors, rows), rtol=0.05)


def test_a_later_electrode_beyond_the_grid_counts_as_infinitely_far():
    grid = on_ground(Survey(LINE, np.array([[1, 4, 2, 3]]), np.ones(1)), 2).grid
    plan = Survey(np.vstack([LINE, [-90, 0, 0]]), np.array([[1, 14, 4, 5], [1, 0, 4, 5]]), np.ones(2))
    with pytest.warns(UserWarning, match="sensor 14 lies far from all"):
        predicted = survey_of(Simulator(grid, network_matrix(grid)).predict(on_ground(plan), fields=False)).resistances
    assert grid.axes[0][0] > -90 and predicted[0] == pytest.approx(predicted[1])
    assert predicted[0] == pytest.approx(1 / geometric_factors(plan.sensors, plan.rows)[0], rel=0.04)


def test_buried_sensors_see_the_image_of_their_current():
    sensors = np.outer(np.arange(1.0, 9), [0, 0, -1])
    exact = 100 / (4 * np.pi) * ((1 / 2 + 1 / 4) - (1 / 4 + 1 / 6) - (1 / 4 + 1 / 10) + (1 / 2 + 1 / 12))
    assert resistances(sensors, [[1, 7, 3, 5]], 3) == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize("below", [0.002, 0.05])
def test_two_layers_match_their_image_series(below):
    nodes = on_ground(Survey(LINE, np.array([[1, 4, 2, 3]]), np.ones(1)), 3).grid.axes[2]
    depth, reflection, orders = -nodes[nodes < -1.5].max(), (0.01 - below) / (0.01 + below), np.arange(1, 400)

    def potential(distance):
        return (
            100 / (2 * np.pi) * (1 / distance + 2 * np.sum(reflection**orders / np.hypot(distance, 2 * orders * depth)))
        )

    rows = [[1, 1 + 3 * step, 1 + step, 1 + 2 * step] for step in (1, 2, 4)]
    # The layers change these readings by up to a half. The cells at the interface are nearly as thick as the layer.
    found = resistances(LINE, rows, 3, lambda z: np.where(z > -depth, 0.01, below))
    np.testing.assert_allclose(found, [2 * (potential(step) - potential(2 * step)) for step in (1, 2, 4)], rtol=0.04)


def test_rod_with_a_prescribed_flux():
    (x,), conductivity = graded_axes([9]).values(), np.arange(1.0, 10)
    resistance = np.append(0, np.cumsum(np.diff(x) / conductivity))
    held, free = (Grid(x=x, dirichlet=(x == x[0]) & is_held) for is_held in (True, False))
    matrix = stiffness_matrix(held, conductivity)
    predicted = Simulator(held, matrix).predict(Measurements(np.full((1, 10), 20.0), **held.arguments(), flux=3.0))
    np.testing.assert_allclose(predicted.u[0], 20 + 3 * resistance)
    through = Simulator(free, matrix).predict(Measurements(**free.arguments(), flux=np.linspace(-3, 3, 10)))
    np.testing.assert_allclose(through.u[0], 3 * (resistance - np.trapezoid(resistance, x) / np.ptp(x)))


def test_swapping_the_current_and_the_read_pair_changes_nothing():
    data, truth = tank()
    currents = np.eye(10)[data.sensor_pairs[:, 0]] - np.eye(10)[data.sensor_pairs[:, 1]]
    values = truth.predict(Measurements(**data.arrays() | {"injections": currents, "pair_values": None})).pair_values
    np.testing.assert_allclose(values, values.T, atol=1e-14)
    assert np.abs(values).min() > 1e-4


def test_all_drives_add_up_and_all_readings_are_filled_in():
    grid, random = Grid(**graded_axes((4, 3)), dirichlet=np.indices((5, 4))[0] == 0), np.random.default_rng(0)
    model, (u, f, flux) = Simulator(grid, stiffness_matrix(grid, 2.0)), random.normal(size=(3, 2, 5, 4))
    sensors = grid.arguments() | {"sensor_positions": grid.coordinates()[:, [2, 4], [1, 3]].T, "sensor_pairs": [[1, 0]]}
    drives = {"u": u, "f": f, "flux": flux, "injections": random.normal(size=(2, 2))}
    whole = model.predict(Measurements(**drives, **sensors, cell_averages=np.full((2, 4, 3), np.nan)))
    np.testing.assert_allclose(
        whole.u, sum(model.predict(Measurements(**{key: drives[key]}, **sensors)).u for key in drives)
    )
    np.testing.assert_allclose(whole.pair_values[:, 0], whole.u[:, 4, 3] - whole.u[:, 2, 1])
    np.testing.assert_allclose(whole.cell_averages[:, 0, 0], whole.u[:, :2, :2].mean(axis=(1, 2)))
    assert model.evaluate(whole)["error"] < 1e-12


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"injections": np.eye(45, 10)}, "experiment 0 sum to 1.*floating"),
        ({"f": 1.0}, "sum to zero"),
        ({"injections": np.full((45, 10), np.nan)}, "injections has NaN"),
        ({"injections": np.ones((45, 3))}, r"\(45, 3\).*\(45, 10\)"),
        ({"sensor_pairs": [[0, 10]]}, "sensor 10, which is out of range"),
        ({"sensor_pairs": [[0, 1], [4, 4]]}, "Row 1 .* twice"),
        ({"sensor_pairs": None}, "give both"),
        ({"sensor_positions": np.full((10, 2), 0.99)}, "Sensor 0 .* outside"),
        ({"x": None, "y": None}, "Give u, or"),
        ({"flux": 1.0, "dirichlet": None, "active": None}, "no effect"),
    ],
)
def test_bad_drives_and_readings_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        Measurements(**tank()[0].arrays() | changes)


def test_a_model_refuses_other_coordinates_and_an_unbalanced_source():
    data, truth = tank()
    with pytest.raises(InputError, match="other node coordinates"):
        truth.predict(Measurements(**data.arrays() | {"x": data.grid.axes[0] + 0.01}))
    with pytest.raises(InputError, match="sum to zero"):
        truth.simulate(np.zeros((13, 13)), 1.0)


def test_every_node_outside_the_sample_holds_nan():
    grid = Grid((4, 4), active=np.indices((4, 4)).min(axis=0) < 2)
    model, u = Simulator(grid, stiffness_matrix(grid)), np.ones((1, 5, 5))
    for fields in (model.simulate(u), model.predict(Measurements(u, active=grid.active)).u):
        np.testing.assert_allclose(fields[0], np.where(grid.in_sample, 1, np.nan))
