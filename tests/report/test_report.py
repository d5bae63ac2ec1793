import base64
import json
from html.parser import HTMLParser

import imageio.v3 as imageio
import pytest
from support import small_data

import lodlearn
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
    assert len(page.pictures()) == 4


@pytest.mark.parametrize(
    "options", [{"cells": (9,)}, {"cells": (3, 3, 4)}, {"observe": "cells"}, {"observe": "sensors"}]
)
def test_report_draws_every_kind_of_data(options):
    data = small_data(**options)[0]
    page = Page(report_page(lodlearn.fit(data, recipe="paper", ell=0, max_steps=1), data, "run"))
    assert [picture.std() > 10 for picture in page.pictures()] == [True] * 4
