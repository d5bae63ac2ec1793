import base64
import json
from dataclasses import replace
from html.parser import HTMLParser

import imageio.v3 as imageio
import numpy as np
import pytest
from support import on_ground, small_data, small_survey

import lodlearn
from lodlearn.inference.coverage import coverage
from lodlearn.mesh.q1 import stiffness_matrix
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
    assert [picture.std() > 10 for picture in page.pictures()] == [True] * 7


@pytest.mark.parametrize(
    "options", [{"cells": (9,)}, {"cells": (3, 3, 4)}, {"observe": "cells"}, {"observe": "sensors"}]
)
def test_report_draws_every_kind_of_data(options):
    data = small_data(**options)[0]
    page = Page(report_page(lodlearn.fit(data, recipe="paper", ell=0, max_steps=1), data, "run"))
    assert [picture.std() > 10 for picture in page.pictures()] == [True] * 4


def test_report_of_a_survey(surveyed):
    page = Page((surveyed[0] / "report.html").read_text(encoding="utf-8"))
    assert "one vertical plane" in page.text
    layout, fit, section, doubts, bands, *_ = (picture[..., :3].astype(int) for picture in page.pictures())
    assert all(picture.std() > 10 for picture in (layout, section, doubts, bands))
    assert (np.abs(fit - [214, 39, 40]).max(axis=2) < 30).sum() > 50


def test_coverage_is_high_at_the_sensors_and_falls_with_depth(surveyed):
    model = lodlearn.load(surveyed[0] / "model.ckpt")
    column = coverage(surveyed[1], model.matrix, 0.0)[model.grid.cells[0] // 2, 0]
    assert (np.diff(column[:-2]) > 0).all() and column[-1] > 1e6 * column[1]


@pytest.mark.parametrize("cells", [(12,), (3, 3, 3), "area", "well"], ids=str)
def test_report_draws_readings_in_every_geometry(cells):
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
    page = Page(report_page(lodlearn.fit(data, max_steps=1, tolerance=0, prior=False), data, "run"))
    assert [picture.std() > 10 for picture in page.pictures()] == [True] * 4
