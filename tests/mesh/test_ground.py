import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lodlearn import InputError
from lodlearn.mesh.ground import find_site
from lodlearn.mesh.halfspace import halfspace_grid

STEPS = np.arange(12.0)
LINE = np.column_stack([STEPS, 0 * STEPS, 0 * STEPS])
AREA = np.column_stack([STEPS % 4, STEPS // 4, 0 * STEPS])
BOREHOLES = np.column_stack([4 * (STEPS // 6), 0 * STEPS, -1 - STEPS % 6])
# The sensors, the number of mirror planes, and whether they lie on the ground.
LAYOUTS = {
    "flat line": (LINE, 1, True),
    "hill": (LINE + np.outer(500 - 0.3 * STEPS + 0.2 * np.sin(STEPS), [0, 0, 1]), 1, True),
    "line with jitter": (LINE + np.outer(0.05 * np.cos(2 * STEPS), [0, 1, 0]), 1, True),
    "bent line": (LINE + np.outer(np.abs(STEPS - 6), [0, 1, 0]), 0, True),
    "sloping area": (AREA + np.outer(20 + AREA @ [0.2, -0.1, 0] + 0.1 * np.cos(STEPS), [0, 0, 1]), 0, True),
    "boreholes": (BOREHOLES, 1, False),
    "three boreholes": (np.vstack([BOREHOLES, BOREHOLES[:6] + np.array([1, 3, 0])]), 0, False),
    "vertical line": (-40 * np.array([0, 0, 1]) - LINE[:, ::-1], 2, False),
}


@given(st.sampled_from(list(LAYOUTS)), st.floats(0, 6.3), st.sampled_from([0.0, 5.7e6]), st.sampled_from([0.02, 1, 30]))
def test_the_grid_follows_the_sensors_wherever_they_lie_on_the_map(name, angle, offset, unit):
    sensors, mirrors, is_on_ground = LAYOUTS[name]
    turn = np.array([[np.cos(angle), np.sin(angle), 0], [-np.sin(angle), np.cos(angle), 0], [0, 0, 1]])
    moved = unit * sensors @ turn + [offset / 10, offset, 0]
    site = find_site(moved)
    places, grid = site.to_grid(moved), halfspace_grid(site)
    assert site.mirrors == mirrors and grid.num_nodes < 30_000
    np.testing.assert_allclose(site.to_map(places), moved, rtol=0, atol=1e-6)
    np.testing.assert_allclose(places[:, 2] / unit, 0 if is_on_ground else sensors[:, 2], atol=1e-5)
    assert grid.axes[2][-1] == 0 and grid.dirichlet[:, :, 0].all() and not grid.dirichlet[1:-1, 1:-1, -1].any()


def test_distances_along_an_even_slope_are_kept():
    sensors = np.outer(STEPS, [0.8, 0, -0.4]) + np.array([0, 0, 90])
    np.testing.assert_allclose(np.diff(find_site(sensors).to_grid(sensors)[:, 0]), np.hypot(0.8, 0.4))


def test_remote_electrodes_do_not_coarsen_the_cells_among_the_others():
    sensors = np.vstack([np.outer(np.arange(24.0), [1, 0, 0]), [5000, 0, 0]])
    assert np.diff(halfspace_grid(find_site(sensors)).axes[0]).min() == pytest.approx(0.5)


def test_remote_electrodes_add_only_a_few_wide_cells():
    near, far = (halfspace_grid(find_site(sensors)) for sensors in (LINE, np.vstack([LINE, [5000, 0, 0], [0, -90, 7]])))
    assert np.subtract(far.shape, near.shape).max() <= 4 and len(far.site.remote) == 2
    assert near.axes[2][0] > -5 * np.ptp(LINE) and far.axes[2][0] < -15 * np.ptp(LINE)


@pytest.mark.parametrize(
    ("sensors", "surface", "depth"),
    [
        (BOREHOLES + np.array([0, 0, 100]), 100, 1),
        (LINE - [0, 0, 3], 0, 3),
        (np.outer(STEPS, [1, 0, -1]), "sensors", 0),
    ],
)
def test_an_unclear_ground_is_asked_for(sensors, surface, depth):
    with pytest.raises(InputError, match=r"surface is unclear.*data\.surface"):
        find_site(sensors)
    assert -find_site(sensors, surface).to_grid(sensors)[:, 2].max() == pytest.approx(depth, abs=1e-9)


def test_a_survey_too_large_for_any_machine_is_refused_before_its_grid_is_built():
    with pytest.raises(InputError, match="Split the survey"):
        halfspace_grid(find_site(np.random.default_rng(0).uniform(-1, 0, (5000, 3)) ** 5, 0.0))


def test_a_sensor_above_the_given_ground_is_refused():
    with pytest.raises(InputError, match="Sensor 1 at z = -1 is above"):
        find_site(BOREHOLES, -3.0)
