"""Lists of names: their order, and how a message shows them."""

import re


def natural_key(name: str) -> list[str | float]:
    """Sorts run2 before run10."""
    return [float(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", name.casefold()))]


def listing(names: list[str]) -> str:
    """The names, with the middle of a long list left out."""
    return ", ".join(names if len(names) <= 8 else [*names[:4], "…", *names[-2:]])
