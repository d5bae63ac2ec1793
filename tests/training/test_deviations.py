"""Standard deviations that come with the data."""

import numpy as np
import pytest
from support import small_data, tank, unseen_error

import lodlearn
from lodlearn import InputError, Measurements


@pytest.mark.parametrize("poor", ["values", "experiments"])
def test_poor_values_that_are_marked_do_not_spoil_the_precise_ones(poor):
    (exact, medium), random = small_data(experiments=30, noise=0.0), np.random.default_rng(0)
    is_poor = random.random(exact.u.shape if poor == "values" else (30, 1, 1)) < 0.5
    deviations = np.broadcast_to(np.where(is_poor, 0.5, 0.005), exact.u.shape)
    arrays = exact.arrays() | {"u": exact.u + exact.grid.free * deviations * random.normal(size=exact.u.shape)}
    # A robust fit would find the poor experiments by itself, and set them aside.
    plain = lodlearn.fit(Measurements(**arrays), ell=1, robust=poor == "values")
    weighted = lodlearn.fit(Measurements(**arrays, u_std=deviations), ell=1)
    assert unseen_error(weighted, medium) < min(0.015, 0.5 * unseen_error(plain, medium))
    assert not weighted.metrics["findings"]
    assert weighted.metrics["noise"]["given"] and weighted.metrics["outliers"] < 5


def test_readings_take_deviations_too():
    (exact, _), random = tank(), np.random.default_rng(0)
    deviations = np.nanmedian(np.abs(exact.pair_values)) * np.where(
        random.random(exact.pair_values.shape) < 0.6, 0.5, 0.002
    )
    arrays = exact.arrays() | {"pair_values": exact.pair_values + deviations * random.normal(size=deviations.shape)}
    plain, weighted = (lodlearn.fit(Measurements(**arrays, pair_values_std=std)) for std in (None, deviations))
    assert weighted.evaluate(exact)["median"] < 0.3 * plain.evaluate(exact)["median"]
    assert weighted.predict(Measurements(**arrays, pair_values_std=deviations)).pair_values_std is None


def test_deviations_that_cannot_be_used_are_named():
    arrays = small_data((4, 3), 5)[0].arrays()
    for more, message in [
        ({"u_std": -1}, "at least 0"),
        ({"u_std": np.ones(7)}, "must be a number"),
        ({"u_std": 0}, "All standard deviations are 0"),
        ({"sensor_values_std": 1}, "which is not given"),
        ({"u_std": 1, "sensor_positions": [[0.5, 0.5]], "sensor_values": np.ones((5, 1))}, "Give sensor_values_std"),
    ]:
        with pytest.raises(InputError, match=message):
            lodlearn.fit(Measurements(**arrays, **more))
    with pytest.warns(UserWarning, match="deviations of the data are not used"):
        lodlearn.fit(Measurements(**arrays, u_std=0.1), recipe="paper", max_steps=1)
