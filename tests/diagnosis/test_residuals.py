"""Faults that only a fit shows, and what becomes of a run that has findings."""

import json
import re
import warnings
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import torch
from support import (
    changed,
    dynamic_data,
    on_ground,
    pumping_tests,
    rows_of,
    small_data,
    small_survey,
    tank,
    unseen_error,
)

import lodlearn
from lodlearn.data.survey import Survey, geometric_factors
from lodlearn.training.preparing.setup import set_up

pytestmark = pytest.mark.filterwarnings("ignore:.*(set aside|sensor|source|level|part|frame|scale)")


def causes(result):
    return [finding["cause"] for finding in getattr(result, "metrics", result)["findings"]]


def with_loose(survey, kind, sensor=7):
    draws, size = np.random.default_rng(1).normal(size=len(survey.rows)), np.median(np.abs(survey.resistances))
    bad = {"junk": size * draws, "dead": 1e-3 * size * draws, "gain": 0.5 * survey.resistances, "absent": np.nan}[kind]
    return replace(survey, resistances=np.where((survey.rows == sensor).any(axis=1), bad, survey.resistances))


@pytest.mark.parametrize("kind", ["junk", "dead", "gain"])
def test_a_loose_electrode_is_named_and_the_model_is_that_without_it(kind):
    loose, absent = (
        lodlearn.fit(on_ground(with_loose(small_survey()[0], own)), posterior_samples=0) for own in (kind, "absent")
    )
    assert causes(loose) == ["bad sensor"] and re.match(r"Bad sensor: .* sensor 7 ", loose.metrics["verdict"][0])
    assert causes(absent) == [] and (loose.matrix != absent.matrix).nnz == 0
    with pytest.warns(UserWarning, match="sensor 7 lies beside"):
        loose.predict(on_ground(small_survey()[1]))


def test_a_loose_electrode_that_takes_part_in_half_of_the_readings():
    wenner = [first + step * np.array([0, 3, 1, 2]) for step in (1, 2, 3) for first in range(1, 13 - 3 * step)]
    dipoles = [(first, first + 1, first + gap, first + gap + 1) for gap in (2, 3, 4) for first in range(1, 12 - gap)]
    rows, sensors, random = np.vstack([wenner, dipoles]), np.outer(np.arange(12.0), [1, 0, 0]), np.random.default_rng(0)
    exact, is_own = 50 / geometric_factors(sensors, rows), (rows == 6).any(axis=1)
    values = np.where(is_own, 3 * random.normal(size=len(rows)), exact * (1 + 0.02 * random.normal(size=len(rows))))
    survey = Survey(sensors, rows, values, axes="xz")
    survey = rows_of(survey, is_own | (np.cumsum(~is_own) < is_own.sum()))
    model = lodlearn.fit(on_ground(survey, None), posterior_samples=0, holdout=0)
    assert "sensor 6 " in model.metrics["verdict"][0]


def test_a_loose_electrode_of_a_tank_and_a_dead_logger_in_a_well():
    data, random = tank(0.02)[0], np.random.default_rng(0)
    junk = 0 * data.pair_values + 0.1 * random.normal(size=data.pair_values.shape)
    model = lodlearn.fit(
        changed(data, pair_values=np.where((data.sensor_pairs == 4).any(axis=1), junk, data.pair_values))
    )
    assert [own["culprit"] for own in model.metrics["findings"]] == [{"kind": "reader", "numbers": [4]}]
    data = pumping_tests(noise=0.02, cells=6)[0]
    data.sensor_values[:, 1:, 3] = 0 * data.sensor_values[:, 1:, 3] + 2e-3 * random.normal(size=(5, 12))
    assert "sensor 3 " in lodlearn.fit(data, posterior_samples=0).metrics["verdict"][0]


# Under one source, a pixel with an offset is just what an insulating spot would give, so that case is left out.
@pytest.mark.parametrize(
    ("kind", "fault"),
    [*product(["sensors", "film"], ["ambient", "offset", "junk"]), ("nodes", "ambient"), ("nodes", "junk")],
)
def test_a_dead_thermocouple_or_pixel_is_named_and_set_aside(kind, fault):
    options = {"f": 200.0} | ({} if kind == "nodes" else {"observe": "sensors", "sensors": 40})
    data = dynamic_data("film", **options) if kind == "film" else small_data(**options)[0]
    sensor = None if kind == "nodes" else np.abs(data.sensor_values).reshape(-1, 40).mean(axis=0).argmax()
    values = data.u[:, 4, 3] if kind == "nodes" else data.sensor_values[..., sensor]
    draws, size = np.random.default_rng(0).normal(size=values.shape), values.mean()
    values[...] = {"ambient": 0.01 * size * draws, "offset": values + 3 * size, "junk": values + size * draws}[fault]
    model = lodlearn.fit(data, ell=0, posterior_samples=0)
    (finding,) = model.metrics["findings"]
    # A pixel can drag one neighbour along.
    assert finding["cause"] == "bad sensor" and finding["set_aside"] <= values.size * (1 + (kind == "nodes"))
    assert (4 * 7 + 3 if kind == "nodes" else sensor) in finding["culprit"]["numbers"]


@pytest.mark.parametrize("is_held_out", [False, True])
def test_a_picture_of_another_experiment_is_named(is_held_out):
    data, medium = small_data()
    wrong = int(np.flatnonzero(set_up(data, lodlearn.Recipe()).experiments.held_out == is_held_out)[0])
    data.u[wrong, data.grid.free] = small_data(experiments=1, seed=9, f=-20.0)[0].u[0, data.grid.free]
    model = lodlearn.fit(data, ell=0)
    assert model.metrics["findings"][0]["culprit"] == {"kind": "experiment", "numbers": [wrong]}
    assert causes(model) == ["bad frame"] and unseen_error(model, medium) < 0.04


def test_heating_that_stays_within_the_boundary_data_or_differs_in_power_and_an_offset():
    powers = np.random.default_rng(0).uniform(10, 60, (16, 1, 1)) + np.zeros((9, 7))
    for data, cause, words in [
        (changed(small_data(f=30.0)[0], f=0.0), "missing source", "Give the source as data.f"),
        (changed(small_data(f=powers)[0], f=35.0), "missing source", "the power that it really had"),
        (changed(own := small_data(f=0.0)[0], u=own.u + 0.1 * own.grid.free), "wrong level", "data.boundary"),
    ]:
        model = lodlearn.fit(data, ell=0)
        verdict = " ".join(model.metrics["verdict"])
        assert causes(model) == [cause] and words in verdict
        assert f"because of the {cause}" in model.predict(data, uncertainty="summary").notes[0]
        assert "Do not trust" in verdict and not re.search("can be trusted|finer grid|Missing:|no better", verdict)


def test_a_part_that_was_not_measured_or_that_no_field_reaches():
    data = small_data((12, 8))[0]
    hidden = data.grid.free & (data.grid.coordinates()[0] > 0.55)
    (line, *_) = lodlearn.fit(changed(data, u=np.where(hidden, np.nan, data.u)), ell=0).metrics["verdict"]
    assert re.match(r"Unprobed part: nothing was measured .* x from 0\.5\d* to 0\.917", line)
    grid, random = lodlearn.Grid((24, 4), (6, 1)), np.random.default_rng(0)
    boundary = random.uniform(-1, 1, (16, *grid.shape)) * (grid.coordinates()[0] < 1.5)
    u = lodlearn.FineSolver(grid, lodlearn.random_medium("lognormal", (48, 8), 5)).simulate(boundary)
    model = lodlearn.fit(u + 0.01 * grid.free * random.normal(size=u.shape), extent=(6, 1), ell=0)
    assert re.match(r"Unprobed part: no field varies .* to 5\.75", model.metrics["verdict"][0])


def test_findings_come_first_everywhere_and_are_warned_of_once(cli):
    data = small_data()[0]
    data.u[:, 3, 2] = 0.25
    np.savez("data.npz", **data.arrays())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = lodlearn.fit(data, output_dir="run", ell=0)
    metrics, page = json.loads(Path("run/metrics.json").read_text()), Path("run/report.html").read_text("utf-8")
    assert next(iter(metrics)) == "findings" and metrics["findings"][0]["key"] == "u"
    assert [str(each.message) for each in caught] == metrics["verdict"][:1] == model.metrics["verdict"][:1]
    assert page.index("Bad sensor") < page.index("<h2>Verdict") and "can be trusted" in page


def faulty(kind):
    if kind == "survey":
        return on_ground(with_loose(small_survey()[0], "junk"))
    data = small_data(f=200.0)[0]
    data.u[:, 4, 3] += np.random.default_rng(0).normal(size=16)
    return data


@pytest.mark.parametrize(("kind", "settings"), [("survey", {}), ("fields", {"ell": 0}), ("fields", {"robust": False})])
def test_a_run_that_found_a_culprit_resumes_to_the_same_model(kind, settings):
    whole = lodlearn.fit(faulty(kind), **settings)
    for _ in range(20):
        model = lodlearn.fit(faulty(kind), output_dir="run", resume=True, trainer={"max_steps": 7}, **settings)
        if model.metrics["converged"]:
            break
    assert causes(whole) == ["bad sensor"] and model.metrics["findings"] == whole.metrics["findings"]
    assert (model.matrix != whole.matrix).nnz == 0
    # The report of a finished run is drawn again from the data without the culprit.
    page = Path("run/report.html").read_bytes()
    Path("run/report.html").unlink()
    lodlearn.fit(faulty(kind), output_dir="run", resume=True, **settings)
    assert Path("run/report.html").read_bytes() == page


def test_a_run_of_a_version_that_set_nothing_aside_starts_again():
    data = small_data(experiments=4)[0]
    data = changed(data, u=data.u[[0, 1, 2, 3, 3]])
    lodlearn.fit(data, ell=0, output_dir="run", trainer={"max_steps": 3})
    stored = torch.load("run/model.ckpt", weights_only=True)
    del stored["lodlearn"]["training"]["findings"]
    torch.save(stored, "run/model.ckpt")
    with pytest.warns(UserWarning, match="starts again"):
        resumed = lodlearn.fit(data, ell=0, output_dir="run", resume=True)
    assert (resumed.matrix != lodlearn.fit(data, ell=0).matrix).nnz == 0
