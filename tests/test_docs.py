"""Runs the manual: every `python` block, and the `lodlearn` lines of every `sh` block, in the page's order."""

import re
import shlex
from dataclasses import fields
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import pytest

import lodlearn
from scripts import reference

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    "page", [f"docs/{name}.md" for name in ("tutorial", "python", "extending", "solids", "meshes")]
)
def test_examples_run(page, cli):
    blocks, names = re.findall(r"```(python|sh)\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.S), {}
    assert len(blocks) > 3
    Path("examples").symlink_to(ROOT / "examples")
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


def names_in_code(page):
    """Whole names only, so that `max_ell` does not pass for `ell`."""
    spans = re.findall(r"`([^`\n]+)`", (ROOT / "docs" / page).read_text(encoding="utf-8"))
    return {match[0] for span in spans if (match := re.match(r"[\w.]+", span))}


def test_every_setting_and_public_name_is_documented():
    keys, names = names_in_code("configuration.md"), names_in_code("python.md")
    fields_of_recipe = [field.name for field in fields(lodlearn.Recipe)]
    assert [name for name in fields_of_recipe if not keys & {name, f"recipe.{name}", f"model.{name}"}] == []
    assert [name for name in lodlearn.__all__ if name not in names or not getattr(lodlearn, name)] == []


def test_the_api_reference_is_that_of_the_docstrings():
    assert reference.PAGE.read_text(encoding="utf-8") == reference.page(), "Run python -m scripts.reference."


def test_the_papers_method_from_the_public_parts_runs_and_its_functions_exist():
    text, names = (ROOT / "docs/paper-to-code.md").read_text(encoding="utf-8"), {}
    (script,) = re.findall(r"```python\n(.*?)```", text, re.S)
    exec(script, names)
    assert len(script.splitlines()) <= 45 and names["error"] < 0.3 * names["first_error"]
    places = re.findall(r"\[`([\w.]+)`\]\(\.\./(lodlearn/[\w/]+)\.py\)", text)
    assert len(places) > 10
    for name, module in places:
        assert attrgetter(name)(import_module(module.replace("/", ".")))
