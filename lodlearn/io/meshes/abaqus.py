"""An Abaqus deck, rewritten to the part of that format which meshio reads correctly.

meshio knows few types of elements, keeps only the last block of nodes, and confuses sets that share a name.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from lodlearn.errors import InputError
from lodlearn.io.formats.text import read_lines

SEPARATOR = "#"
"""Each block's set gets a name of its own, with the block's number after this sign."""

_SOLIDS = {4: "C3D4", 6: "C3D6", 8: "C3D8", 10: "C3D10", 15: "C3D15", 20: "C3D20"}
_FLAT = {3: "CPS3", 4: "CPS4", 6: "CPE6", 8: "S8R", 9: "S9R5"}
_MOST_INCLUDES = 8


@dataclass
class _Block:
    keyword: str
    options: dict[str, str]
    lines: list[str] = field(default_factory=list)


def plain_deck(path: Path) -> str:
    blocks = list(_blocks(_lines(path, 0)))
    instances = [block for block in blocks if block.keyword == "INSTANCE"]
    if len(instances) > 1 or sum(block.keyword == "PART" for block in blocks) > 1 or any(b.lines for b in instances):
        raise InputError(
            "The deck has several parts, or moves its part in the assembly. Write it with the model's attribute "
            '"Do not use parts and assemblies in input files".'
        )
    nodes, cells, is_assembly = ["*NODE"], list[str](), False
    sets: dict[str, list[str]] = {}
    for number, block in enumerate(blocks):
        keyword, name = block.keyword, block.options.get(block.keyword, "")
        is_assembly = {"ASSEMBLY": True, "INSTANCE": False, "END INSTANCE": True}.get(keyword, is_assembly)
        is_assembly &= keyword != "END ASSEMBLY"
        # The assembly numbers its reference points on its own.
        if is_assembly and "INSTANCE" not in block.options:
            continue
        if keyword == "NODE":
            nodes += [line.rstrip(", ") for line in block.lines]
        elif keyword == "ELEMENT" and block.lines:
            own = f"{block.options.get('ELSET', '')}{SEPARATOR}{number}"
            cells += [f"*ELEMENT, TYPE={_known_type(block.options.get('TYPE', ''))}, ELSET={own}", *block.lines]
        elif keyword in ("NSET", "ELSET") and block.lines and not re.search(r"[^\d\s,]", "".join(block.lines)):
            # A set of the assembly hides the part's set of that name, and one of the same level adds to it.
            earlier = [] if is_assembly else sets.get(f"{keyword} {name}", [])
            header = f"*{keyword}, {keyword}={name}{SEPARATOR}{number}"
            for lines in [[line] for line in block.lines] if "GENERATE" in block.options else [block.lines]:
                earlier += [f"{header}.{len(earlier)}", *map(_generated if "GENERATE" in block.options else str, lines)]
            sets[f"{keyword} {name}"] = earlier
    return "\n".join([*nodes, *cells, *(line for own in sets.values() for line in own), ""])


def _generated(line: str) -> str:
    first, last, step = [*map(int, re.findall(r"\d+", line)), 1][:3]
    return ",".join(map(str, range(first, last + 1, step)))


def _known_type(name: str) -> str:
    """One with as many nodes. Types end in that number, and only beams name their order instead."""
    match = re.match(r"(B[23]|[A-Z]+[123]D|[A-Z]+)(\d+)", name.upper())
    family, count = (match[1], int(match[2])) if match else ("", 0)
    if family.startswith(("B", "T")) or family in ("R2D", "DC1D"):
        return f"T3D{count + family.startswith('B')}"
    if "AX" in family or count not in (known := _SOLIDS if family.endswith("C3D") else _FLAT):
        raise InputError(f"Elements of the type {name} are not supported. Export plane or solid continuum elements.")
    return known[count]


def _lines(path: Path, depth: int) -> Iterator[str]:
    for line in filter(None, map(str.strip, read_lines(path, None))):
        if line.upper().startswith("*INCLUDE"):
            included = path.parent / line.partition("=")[2].strip().strip('"')
            if depth >= _MOST_INCLUDES or not included.is_file():
                raise InputError(f"It includes {included}, which is missing or includes itself. Put that file there.")
            yield from _lines(included, depth + 1)
        elif not line.startswith("**"):
            yield line


def _blocks(lines: Iterator[str]) -> Iterator[_Block]:
    block = _Block("", {})
    for line in lines:
        if not line.startswith("*"):
            block.lines.append(line)
            continue
        yield block
        keyword, *options = (word.partition("=") for word in line[1:].split(","))
        block = _Block(keyword[0].strip().upper(), {key.strip().upper(): own.strip(' "') for key, _, own in options})
    yield block
