"""Faults that the data show by themselves, each in several kinds of data, and sound data that look like them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import changed, dynamic_data, on_ground, pumping_tests, small_data, small_survey, tank

import lodlearn
from lodlearn.io.surveys.unified import write_survey
from lodlearn.training.preparing.setup import set_up

KEYS = {"nodes": "u", "cells": "cell_averages", "sensors": "sensor_values"}


def examined(data, **settings):
    """The causes, the text of all findings, and the data that would be fitted."""
    setup = set_up(data, lodlearn.Recipe(**settings))
    return [finding.cause for finding in setup.findings], " ".join(map(str, setup.findings)), setup


def observed(kind, **options):
    return small_data(observe=kind, **options, **({"sensors": 40} if kind == "sensors" else {}))[0]


def lost(data, setup, key):
    return np.isnan(getattr(setup.data, key)) & ~np.isnan(getattr(data, key))


@pytest.mark.parametrize(
    ("kind", "place", "name"),
    [("nodes", (3, 2), "node (3, 2)"), ("cells", (5, 1), "cell (5, 1)"), ("sensors", (7,), "sensor 7 ")],
)
def test_a_stuck_sensor_is_named_and_set_aside(kind, place, name):
    values, expected = getattr(data := observed(kind), KEYS[kind]), np.zeros(getattr(data, KEYS[kind]).shape, bool)
    expected[:, *place] = True
    causes, text, setup = examined(data := changed(data, **{KEYS[kind]: np.where(expected, 0.25, values)}))
    assert causes == ["bad sensor"] and name in text and not setup.findings[0].undermines
    np.testing.assert_array_equal(lost(data, setup, KEYS[kind]), expected)


def test_without_robust_nothing_is_set_aside_and_the_finding_undermines():
    data = observed("nodes")
    data.u[:, 3, 2] = 0.25
    _, text, setup = examined(data, robust=False)
    assert setup.data is data and setup.findings[0].undermines and "set aside" not in text


@pytest.mark.parametrize("kind", ["cells", "sensors", "tank", "survey", "amplitudes", "pumping"])
def test_clipped_values_are_set_aside(kind):
    data, key = {
        "tank": lambda: (tank(0.02)[0], "pair_values"),
        "survey": lambda: (on_ground(small_survey()[0]), "pair_values"),
        "amplitudes": lambda: (dynamic_data("harmonic", frequency=[3], observe="cells"), "cell_averages"),
        "pumping": lambda: (pumping_tests(noise=0.05, cells=5)[0], "sensor_values"),
    }.get(kind, lambda: (observed(kind), KEYS[kind]))()
    values = getattr(data, key)
    limit = np.nanquantile(np.abs(values) if kind in ("tank", "amplitudes") else values, 0.9)
    is_clipped = (np.abs(values) if kind in ("tank", "amplitudes") else values) >= limit
    values[is_clipped] *= limit / np.abs(values[is_clipped])
    causes, text, setup = examined(data)
    assert causes == ["clipped values"] and f"{limit:.6g}" in text and not setup.findings[0].undermines
    np.testing.assert_array_equal(np.isnan(getattr(setup.data, key)), is_clipped | np.isnan(values))


def test_a_clipped_voltage_is_found_under_currents_that_differ():
    survey = small_survey()[0]
    currents = np.random.default_rng(0).uniform(0.5, 2, len(survey.rows))
    limit = np.quantile(voltages := survey.resistances * currents, 0.9)
    write_survey(Path("line.dat"), replace(survey, columns={"u": np.minimum(voltages, limit), "i": currents}))
    lines = Path("line.dat").read_text().splitlines()
    top = next(number for number, line in enumerate(lines) if "a b m n" in " ".join(line.split()))
    rows = np.column_stack([survey.rows, np.minimum(voltages, limit), currents])
    np.savetxt("line.dat", rows, "%.8g", header="\n".join([*lines[:top], "# a b m n u i"]), comments="")
    causes, _, setup = examined(lodlearn.read_measurements("line.dat"))
    assert causes == ["clipped values"] and setup.findings[0].set_aside == (voltages >= limit).sum()


def test_clipped_boundary_data_cost_their_experiments_or_undermine_the_model():
    data = observed("nodes", f=100.0)
    hot = data.u + 3 * (np.arange(16) < 2)[:, None, None]
    causes, text, setup = examined(changed(data, u=np.minimum(hot, 3.5)))
    assert causes == ["clipped values"] and "experiments 0 and 1" in text and not setup.findings[0].undermines
    assert np.isnan(setup.data.u[:2, data.grid.free]).all() and not np.isnan(setup.data.u[2:]).any()
    assert examined(changed(data, u=np.minimum(data.u, 0.7)))[2].findings[0].undermines


def test_a_clipped_place_leaves_its_whole_film_as_a_gap_would_be_bridged_at_the_limit():
    data = dynamic_data("film", f=600.0)
    limit = 0.9 * data.u.max()
    _, _, setup = examined(data := changed(data, u=np.minimum(data.u, limit)))
    np.testing.assert_array_equal(lost(data, setup, "u")[:, 1:].all(axis=1), (data.u == limit).any(axis=1))


@pytest.mark.parametrize("kind", ["nodes", "sensors", "film", "wave"])
def test_copies_of_an_experiment_are_set_aside(kind):
    data, key = observed(kind, experiments=4) if kind in KEYS else dynamic_data(kind), KEYS.get(kind, "u")
    order = np.array([0, 0, 1, 2, 1])
    copies = {name: own[order] for name, own in data.arrays().items() if name in ("u", key, "frequency")}
    causes, text, setup = examined(data := changed(data, **copies), equation="wave" if kind == "wave" else "diffusion")
    assert causes == ["repeated frames"] and "1 and 4 " in text
    assert lost(data, setup, key).reshape(5, -1).any(axis=1).tolist() == [False, True, False, False, True]


def test_a_frozen_camera_and_a_flash_cost_only_their_frames():
    data = dynamic_data("film")
    data.u[1, 8:11], data.u[2, 15] = data.u[1, 7], data.u[2, 15] + 5
    causes, text, setup = examined(data)
    assert causes == ["bad frame", "repeated frames"] and "15 of film 2" in text and "8 of film 1" in text
    assert np.argwhere(np.isnan(setup.data.u).all(axis=(2, 3))).tolist() == [[1, 8], [1, 9], [1, 10], [2, 15]]


@pytest.mark.parametrize(("kind", "noise"), [("nodes", 0), ("nodes", 0.01), ("cells", 0.01), ("sensors", 0)])
def test_experiments_in_which_nothing_was_driven_are_set_aside(kind, noise):
    data, random = observed(kind, experiments=6, f=0.0), np.random.default_rng(0)
    arrays = {key: 20 + own for key, own in data.arrays().items() if key in ("u", KEYS[kind])}
    for own in arrays.values():
        own[2:5] = 20 + 0 * own[2:5] + noise * random.normal(size=own[2:5].shape)
    causes, text, setup = examined(data := changed(data, **arrays))
    assert causes == ["nothing driven"] and "experiments 2, 3 and 4 " in text
    assert np.flatnonzero(lost(data, setup, KEYS[kind]).reshape(6, -1).any(axis=1)).tolist() == [2, 3, 4]


def test_magnitudes_without_signs_or_phases():
    survey = small_survey()[0]
    # Half of the readings with their current reversed.
    rows = np.where(np.arange(len(survey.rows))[:, None] % 2, survey.rows[:, [1, 0, 2, 3]], survey.rows)
    assert examined(on_ground(replace(survey, rows=rows, resistances=np.abs(survey.resistances))))[0] == [
        "missing signs"
    ]
    data = observed("sensors", f=0.0)
    assert examined(changed(data, sensor_values=np.abs(data.sensor_values)))[0] == ["missing signs"]
    waves = dynamic_data("wave")
    assert "data.phase" in examined(changed(waves, u=np.abs(waves.u)), equation="wave")[1]


def wells(rates, level):
    grid = lodlearn.Grid((8, 8))
    points = np.array([(x, y) for x in (0.25, 0.5, 0.75) for y in (0.25, 0.5, 0.75)])
    plan = {"x": grid.axes[0], "y": grid.axes[1], "sensor_positions": points, "injections": np.diag(rates)}
    truth = lodlearn.Simulator(
        grid, lodlearn.LOD(grid, lodlearn.random_medium("lognormal", (16, 16), 5), 1).stiffness()
    )
    heads = truth.predict(lodlearn.Measurements(**plan)).sensor_values
    return lodlearn.Measurements(**plan, sensor_values=np.where(np.eye(9), np.nan, heads + level))


def test_levels_above_a_datum():
    assert examined(wells(np.ones(9), 0))[0] == examined(wells(np.arange(9) - 4.5, 0))[0] == []
    for data in (wells(np.ones(9), 52), wells(np.arange(9) - 4.5, 0.3)):
        causes, text, _ = examined(data)
        assert causes == ["wrong level"] and "data.boundary" in text
    with pytest.raises(lodlearn.InputError, match=r"cannot be fitted\. Wrong level"):
        examined(wells(-np.ones(9), 52))
    tests = pumping_tests(noise=0.01, cells=5)[0]
    assert examined(changed(tests, sensor_values=tests.sensor_values + 0.1))[0] == ["wrong level"]
    for plate in (observed("nodes"), dynamic_data("film")):
        assert examined(changed(plate, u=plate.u + 273 * plate.grid.free))[0] == ["wrong level"]


def test_a_forgotten_ambient():
    data = observed("nodes", reaction=8.0)
    causes, text, _ = examined(warm := changed(data, u=data.u + 20), reaction=True)
    assert causes == ["wrong level"] and "model.ambient" in text
    assert examined(warm, reaction=True, ambient=20.0)[0] == examined(data, reaction=True)[0] == []


@pytest.mark.parametrize("kind", ["steady", "film", "harmonic"])
def test_heating_that_the_data_do_not_state(kind):
    data = observed("nodes", f=600.0) if kind == "steady" else dynamic_data(kind, f=600.0, noise=0.005)
    causes, text, setup = examined(changed(data, f=0.0))
    assert causes == ["missing source"] and "data.f" in text and setup.findings[0].undermines


def test_a_source_that_is_missing_from_one_experiment_costs_only_that():
    data = observed("nodes", f=600.0)
    _, text, setup = examined(changed(data, f=np.where(np.arange(16)[:, None, None] == 5, 0, 600 + 0 * data.u)))
    assert "experiment 5 " in text and setup.findings[0].set_aside == data.grid.free.sum()


def rounded(data, step):
    return changed(data, u=np.round(data.u / step) * step)


def short_quench():
    """A hot plate in a cold frame, filmed until only its rim has cooled."""
    time, grid = np.linspace(0, 1e-4, 8), lodlearn.Grid((40, 40))
    u = np.broadcast_to(100.0 * grid.free, (1, 8, *grid.shape))
    return lodlearn.Measurements(
        lodlearn.FineSolver(grid, np.ones((40, 40)), capacity=1.0).simulate(u, time=time), time=time
    )


def late_film():
    """Exact, and at rest until a source is switched on."""
    time = np.linspace(0, 0.2, 25)
    truth = lodlearn.FineSolver(lodlearn.Grid((8, 8)), np.full((16, 16), 30.0), capacity=1.0)
    f = np.broadcast_to(100.0 * (time > 0.05)[:, None, None], (1, 25, 9, 9))
    return lodlearn.Measurements(truth.simulate(0 * f, f, time=time), f, time=time)


@pytest.mark.parametrize(
    "make",
    [
        lambda: rounded(observed("nodes", experiments=None, f=0.0), 1 / 255),
        lambda: rounded(small_data((16, 16), 3, "channels", 1000, noise=0)[0], 0.02),
        lambda: rounded(dynamic_data("film", noise=0), 0.05),
        lambda: rounded(late_film(), 1e-4),
        late_film,
        short_quench,
        lambda: tank()[0],
        lambda: pumping_tests(cells=5)[0],
        lambda: observed("nodes", f=0.0, noise=0.5, noise_kind="additive"),
        lambda: small_data((24,), 40, f=0.0, noise=0.1)[0],
    ],
)
def test_sound_data_that_are_rounded_exact_or_noisy_give_no_finding(make):
    assert examined(make())[1] == ""
