"""Write docs/api.md from the docstrings of the public names. A test fails while that page is out of date."""

import dataclasses
import inspect
import re
from functools import cached_property
from pathlib import Path
from typing import Any

import lodlearn
from lodlearn.mesh.domain import Domain

PAGE = Path(__file__).resolve().parents[1] / "docs/api.md"
_HEAD = """# API reference

*What exactly does this class or function take, and what does it return?*

[Python](python.md) and [Extending](extending.md) show these names in use. `python -m scripts.reference` makes this page
from the docstrings.
"""


def page() -> str:
    sections = [_HEAD]
    for name in sorted(lodlearn.__all__, key=str.casefold):
        owner = getattr(lodlearn, name)
        sections += [f"## {name}\n", _entry(name, owner)]
        members, of_grid = _members(owner), _members(lodlearn.Grid) if owner is lodlearn.Mesh else {}
        if shared := [key for key, member in members.items() if member is of_grid.get(key)]:
            sections.append(f"It has these as a `Grid` does: {', '.join(f'`{key}`' for key in shared)}.\n")
        for key in members:
            if key not in shared:
                sections += [f"### {name}.{key}\n", _entry(key, getattr(owner, key))]
    return "\n".join(sections)


def _members(owner: Any) -> dict[str, Any]:
    """The public and described ones. A grid and a mesh have most of theirs from `Domain`."""
    if not inspect.isclass(owner):
        return {}
    inherited = vars(Domain) if issubclass(owner, Domain) else {}
    return {
        key: member
        for key, member in {**inherited, **vars(owner)}.items()
        if isinstance(member, property | cached_property | classmethod) or inspect.isfunction(member)
        if not key.startswith("_") and member.__doc__
    }


def _entry(name: str, member: Any) -> str:
    text = _markdown(inspect.cleandoc(member.__doc__))
    if not callable(member) or (inspect.isclass(member) and issubclass(member, Exception)):
        return text
    return f"```text\n{_call(name, member)}\n```\n\n{text}"


def _call(name: str, member: Any) -> str:
    """Without the annotations, which mostly name internal aliases."""
    if inspect.isclass(member) and not dataclasses.is_dataclass(member) and "__init__" not in vars(member):
        return f"{name}()"
    given = inspect.signature(member).parameters.values()
    parameters = [each.replace(annotation=each.empty) for each in given if each.name != "self"]
    call = f"{name}{inspect.Signature(parameters)}"
    return re.sub(r"(.{90,}?,) ", r"\1\n    ", call)


def _markdown(docstring: str) -> str:
    blocks = []
    for block in re.split(r"\n\n(?=\S)", docstring):
        heading, _, body = block.partition("\n")
        if heading in ("Args:", "Attributes:"):
            items = (" ".join(item.split()).partition(": ") for item in re.split(r"\n(?= {4}\S)", body))
            lines = [f"- {', '.join(f'`{own}`' for own in names.split(', '))}: {text}" for names, _, text in items]
            block = "\n".join(["Arguments:\n" if heading == "Args:" else "Attributes:\n", *lines])
        blocks.append(f"```pycon\n{block}\n```" if block.startswith(">>>") else block)
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
