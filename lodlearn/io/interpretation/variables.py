"""Which of a file's variables is which key of `Measurements`."""

import warnings
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from lodlearn.data.measurements import KEYS, MESH_KEYS, SOLID_KEYS
from lodlearn.errors import InputError
from lodlearn.io.contents import Contents, axis_names, places_along
from lodlearn.io.files.names import distinct, left_out, main_array, pick, require_readable
from lodlearn.io.interpretation.timing import settle_timing
from lodlearn.io.listing import listing
from lodlearn.io.meshes.reading import CLOUD
from lodlearn.io.tables.columns import COLUMNS
from lodlearn.mesh.domain import AXIS_NAMES
from lodlearn.settings import warn_of_no_effect


def with_keys(
    contents: Contents,
    names: dict[str, str],
    path: str | Path,
    supplied: Collection[str],
    has_grid: bool,
    has_mesh: bool,
) -> Contents:
    """The contents with their arrays under keys, and a warning about the other variables.

    Args:
        names: the variables that the user has named.
        supplied: the keys that settings give.
        has_grid: whether a model supplies the grid, so that the file may do without `u` and `x`.
        has_mesh: whether a setting or a model supplies a mesh.
    """
    if "experiment" in names and not contents.is_table:
        warn_of_no_effect(["variables.experiment"], f"on {contents.kind}, as it names a column of a table")
    if contents.has_keys:
        for key in names.keys() - contents.variables.keys() - {*COLUMNS[:4], *(COLUMNS if contents.is_table else ())}:
            warnings.warn(f"variables.{key} has no effect on {contents.kind}.", stacklevel=3)
        return contents
    stored = contents.variables
    found = {key: _find(contents, key, names, path) for key in (*KEYS, "boundary") if key != "u"}
    # Files often have an X or a flux for other purposes. Where these can mean nothing, they stay unused.
    has_points = found["points"] is not None and len(stored[found["points"]].long_shape) == 2
    if not (has_points and (found["elements"] or has_mesh or contents.kind == CLOUD)):
        found |= {key: None for key in MESH_KEYS if key not in names}
    has_mesh = has_mesh or bool(found["points"] or contents.mesh)
    if has_mesh:
        found |= dict.fromkeys(("extent", *AXIS_NAMES))
    has_axis = found["x"] is not None and len(stored[found["x"]].long_shape) == 1 and len(stored) > 1
    if "x" not in names and ("extent" in supplied or found["extent"] or not has_axis):
        found |= dict.fromkeys(AXIS_NAMES)
    if (
        "flux" not in names
        and not has_grid
        and not any(found[key] or key in supplied for key in ("dirichlet", "active", "ports"))
    ):
        found["flux"] = None
    if not (found["components"] and stored[found["components"]].size == 1):
        found |= {
            key: None for key in (("components",) if "components" in supplied else SOLID_KEYS) if key not in names
        }
    for key in ("y", "z"):
        # A single number only says which plane was measured.
        if (name := found[key]) is not None and stored[name].size == 1:
            found[key] = None

    def unused() -> list[str]:
        used = {id(stored[name]) for name in found.values() if name is not None}
        return [name for name in stored if id(stored[name]) not in used and name not in contents.auxiliary]

    others = replace(contents, variables={name: stored[name] for name in unused()})
    has_field = any(array.size > 3 for array in others.variables.values())
    may_lack_u = found["pair_values"] or found["sensor_values"] or not has_field
    has_box = found["x"] or has_grid or has_mesh or found["dirichlet"] or found["active"]
    if "u" in names or pick(others, "u", "variables.u") or not (may_lack_u and has_box):
        found["u"] = main_array(others, names.get("u"), "u", "variables.u")
    require_readable(contents, "u" * ("u" not in found))
    u = contents[name] if (name := found.get("u")) else None
    if u is not None and any(places_along(u, axis) is not None for axis in axis_names(u)):
        found |= {key: None for key in AXIS_NAMES if key not in names}

    settle_timing(contents, found, names, path, supplied, has_grid)
    rest, notes = distinct(contents, unused()) + left_out(contents), []
    if rest:
        warnings.warn(f"{path}: these variables are not used: {listing(rest)}.", stacklevel=3)
    keys = {key: name for key in (*KEYS, "boundary") if (name := found.get(key)) is not None}
    if keys and list(stored) != ["u"]:
        notes.append(f"Variables used: {', '.join(n if n == key else f'{n} as {key}' for key, n in keys.items())}.")
    notes += [f"Not used: {listing(rest)}."] * bool(rest)
    variables = {key: stored[name] for key, name in keys.items()}
    return Contents(contents.kind, variables, has_keys=True, mesh=contents.mesh, notes=contents.notes + notes)


def _find(contents: Contents, key: str, names: dict[str, str], path: str | Path) -> str | None:
    stored = contents.variables
    if key in names:
        name = pick(contents, names[key], f"variables.{key}")
        if name is None:
            require_readable(contents, names[key])
            raise InputError(f"{path} has no variable {names[key]!r} for {key}; it holds {', '.join(stored)}.")
        return name
    if key in (name.rpartition("/")[2].casefold() for name in names.values()):
        return None
    # Several groups with an x each hold components of vectors, not an axis.
    if key in AXIS_NAMES and key not in stored and sum(name.casefold().endswith(f"/{key}") for name in stored) > 1:
        return None
    return pick(contents, key, f"variables.{key}")
