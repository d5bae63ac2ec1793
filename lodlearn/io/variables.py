"""Which of a file's variables is which key of `Measurements`."""

import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from lodlearn.data.measurements import KEYS
from lodlearn.errors import InputError, real_array
from lodlearn.io.files import main_array, pick
from lodlearn.io.formats.contents import Contents
from lodlearn.mesh.grid import AXIS_NAMES


def known_arrays(
    contents: Contents, names: dict[str, str], path: str | Path, supplied: Collection[str], has_grid: bool
) -> dict[str, Any]:
    """The arrays by key, with a warning about the other variables.

    Args:
        names: the variables that the user has named.
        supplied: the keys that settings give.
        has_grid: whether a model supplies the grid, so that the file may do without `u` and `x`.
    """
    stored = contents.arrays
    if contents.spacing is not None:
        # Such formats have no variable names, or have applied them already.
        return dict(stored)
    found = {key: _find(stored, key, names, path) for key in (*KEYS, "boundary") if key != "u"}
    # Files often have an X or a flux for other purposes. Where these can mean nothing, they stay unused.
    has_axis = found["x"] is not None and stored[found["x"]].squeeze().ndim == 1 and len(stored) > 1
    if "x" not in names and ("extent" in supplied or found["extent"] or not has_axis):
        found |= dict.fromkeys(AXIS_NAMES)
    if (
        "flux" not in names
        and not has_grid
        and not any(found[key] or key in supplied for key in ("dirichlet", "active"))
    ):
        found["flux"] = None
    for key in ("y", "z"):
        # A single number only says which plane was measured.
        if (name := found[key]) is not None and stored[name].size == 1:
            found[key] = None

    others = {name: array for name, array in stored.items() if name not in found.values()}
    may_lack_u = found["pair_values"] or found["sensor_values"] or not any(array.size > 3 for array in others.values())
    if "u" in names or pick(others, "u", "variables.u") or not (may_lack_u and (found["x"] or has_grid)):
        found["u"] = main_array(others, names.get("u"), "u", "variables.u")
    unused = [name for name in stored if name not in found.values()]
    if unused:
        warnings.warn(f"{path}: these variables are not used: {', '.join(unused)}.", stacklevel=3)
    arrays = {key: real_array(key, stored[name]) for key, name in found.items() if name is not None}
    return {key: array.squeeze() if key in AXIS_NAMES else array for key, array in arrays.items()}


def _find(stored: dict[str, np.ndarray], key: str, names: dict[str, str], path: str | Path) -> str | None:
    if key in names:
        name = pick(stored, names[key], f"variables.{key}")
        if name is None:
            raise InputError(f"{path} has no variable {names[key]!r} for {key}; it holds {', '.join(stored)}.")
        return name
    if key in (name.rpartition("/")[2].casefold() for name in names.values()):
        return None
    # Several groups with an x each hold components of vectors, not an axis.
    if key in AXIS_NAMES and key not in stored and sum(name.casefold().endswith(f"/{key}") for name in stored) > 1:
        return None
    return pick(stored, key, f"variables.{key}")
