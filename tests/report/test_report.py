import base64
import json
from dataclasses import replace
from html.parser import HTMLParser

import imageio.v3 as imageio
import numpy as np
import pytest
from drawn import paints, shows
from support import changed, on_ground, pumping_tests, small_data, small_survey

import lodlearn
from lodlearn.inference.coverage import readings_and_coverage
from lodlearn.mesh.assembly import stiffness_matrix
from lodlearn.report.page import report_page


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text, self.sources = set(), "", []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data

    def pictures(self):
        return [
            imageio.imread(base64.b64decode(source.removeprefix("data:image/png;base64,"))) for source in self.sources
        ]


def test_report_is_self_contained_and_keeps_names_as_text(trained):
    page = Page((trained[0] / "report.html").read_text(encoding="utf-8"))
    assert "<b>é & co" in page.text and not page.tags & {"b", "script", "link"}
    assert all(line in page.text for line in json.loads((trained[0] / "metrics.json").read_text())["verdict"])
    assert len(page.pictures()) == 8 and "Effort: thorough" in page.text


def mean_conductivity(model):
    return np.einsum("...aa", model.conductivity()) / model.grid.dim


def test_each_figure_shows_the_numbers_that_its_title_promises(trained, figures):
    model, data = lodlearn.load(trained[0] / "model.ckpt"), trained[1]
    # On so coarse a grid, the doubt of the scale would paint all deviations of the map in one colour.
    model.posterior = replace(model.posterior, scale_detail=0.0)
    report_page(model, data, "run")
    mapped, conductivity, doubts, fields, bands, calibration, convergence, _ = figures
    bars = model.metrics["error_bars"]
    values, deviations = model.property_map()
    assert paints(mapped, values) and paints(mapped, deviations / values)
    along_x = model.conductivity()[..., 0, 0]
    assert paints(conductivity, along_x) and not paints(conductivity, along_x[::-1])
    assert paints(doubts, model.conductivity_uncertainty() / mean_conductivity(model))
    assert paints(fields, data.u[8]) and paints(fields, (data.u - model.predict(data).u)[8])
    assert shows(bands, bars["profiles"]["source"]["field"]) and shows(calibration, 100 * np.array(bars["actual"]))
    assert shows(convergence, model.metrics["functional"])


@pytest.mark.parametrize(
    "options", [{"cells": (9,)}, {"cells": (5, 4, 4)}, {"observe": "cells"}, {"observe": "sensors"}]
)
def test_report_draws_every_kind_of_data(options, figures):
    data = small_data(**options)[0]
    # Two steps from the paper's own start can leave hardly a positive cell to draw.
    model = lodlearn.fit(data, recipe="paper", start="constant", ell=0, max_steps=2)
    assert len(Page(report_page(model, data, "run")).pictures()) == 5 and paints(figures[0], model.property_map()[0])
    assert paints(figures[1], model.conductivity()[..., 0, 0]) and shows(figures[3], model.metrics["functional"])
    assert paints(figures[2], model.predict(data).u[8])


def test_report_of_an_indefinite_model_says_why_it_has_no_map(trained):
    model = lodlearn.load(trained[0] / "model.ckpt")
    model.metrics["positive_definite"] = False
    assert "There is no map. This model's matrix is not positive" in Page(report_page(model, trained[1], "run")).text


def test_report_of_a_survey(surveyed, figures):
    model, data = lodlearn.load(surveyed[0] / "model.ckpt"), surveyed[1]
    assert "one vertical plane" in Page(report_page(model, data, "run")).text
    _, fit, section, doubts, *_ = figures
    assert shows(fit, np.abs(model.metrics["readings"]["held_out_predictions"]))
    assert shows(fit, np.abs(model.predict(data, fields=False).pair_values)) and shows(
        section, mean_conductivity(model)
    )
    assert shows(doubts, 100 * model.conductivity_uncertainty() / mean_conductivity(model))


def test_coverage_is_high_at_the_sensors_and_falls_with_depth(surveyed):
    model = lodlearn.load(surveyed[0] / "model.ckpt")
    column = readings_and_coverage(surveyed[1], model)[1][model.grid.cells[0] // 2, 0]
    assert (np.diff(column[:-2]) > 0).all() and column[-1] > 1e6 * column[0]


@pytest.mark.parametrize("cells", [(12,), (3, 3, 3), "area", "well"], ids=str)
def test_report_draws_readings_in_every_geometry(cells, figures):
    if isinstance(cells, str):
        survey = small_survey(layout="area" if cells == "area" else "line")[0]
        data = on_ground(survey if cells == "area" else replace(survey, sensors=-survey.sensors[:, ::-1]))
    else:
        grid = lodlearn.Grid(cells)
        positions, pairs = np.random.default_rng(0).uniform(0.2, 0.8, (4, grid.dim)), [[0, 1], [2, 3]]
        drives = lodlearn.Measurements(
            np.zeros((4, *grid.shape)), sensor_positions=positions, injections=np.eye(4), sensor_pairs=pairs
        )
        exact = lodlearn.Simulator(grid, stiffness_matrix(grid)).predict(drives)
        data = lodlearn.Measurements(**exact.arrays() | {"u": np.where(grid.free, np.nan, drives.u)})
    model = lodlearn.fit(data, max_steps=1, tolerance=0, prior=False)
    assert len(Page(report_page(model, data, "run")).pictures()) == 4 + (data.survey is None)
    predicted = model.predict(data, fields=False)
    assert shows(figures[-3], np.abs(np.append(predicted.pair_values, predicted.sensor_values)))
    assert shows(figures[-2], mean_conductivity(model))


@pytest.mark.parametrize("oscillates", [False, True])
def test_report_of_readings_in_time_and_at_frequencies(oscillates, figures):
    data, truth = pumping_tests(noise=0.01)
    if oscillates:
        plan = changed(data, time=None, sensor_values=None, frequency=[1, 2, 1, 2, 4])
        data = changed(plan, sensor_values=truth.predict(plan).sensor_values)
    model = lodlearn.fit(data, posterior_samples=4)
    page, values = Page(report_page(model, data, "run")), data.sensor_values
    assert "Predicted against measured readings" in page.text and "Stated against actual errors" in page.text
    assert shows(figures[3], mean_conductivity(model)) and shows(
        figures[6], np.abs(model.predict(data).sensor_values) if oscillates else values
    )
    assert shows(figures[5], model.dynamics.maps(model.grid, model.conductivity())["capacity"])
