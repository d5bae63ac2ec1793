"""Runs the manual: every `python` block, and the `lodlearn` lines of every `sh` block, in the page's order."""

import re
import shlex
from dataclasses import fields
from pathlib import Path

import pytest

import lodlearn

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", ["docs/tutorial.md", "docs/python.md"])
def test_examples_run(page, cli):
    blocks, names = re.findall(r"```(python|sh)\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.S), {}
    assert len(blocks) > 3
    for language, code in blocks:
        if language == "python":
            exec(code, names)
        else:
            for line in code.replace("\\\n", " ").splitlines():
                command, *words = shlex.split(line, comments=True)
                assert command == "lodlearn"
                cli(*words)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_setting_and_public_name_is_documented():
    configuration, python = (
        (ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("configuration.md", "python.md")
    )
    assert [field.name for field in fields(lodlearn.Recipe) if f"{field.name}`" not in configuration] == []
    assert [name for name in lodlearn.__all__ if f"`{name}" not in python or not getattr(lodlearn, name)] == []
