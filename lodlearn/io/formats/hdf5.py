"""HDF5 files, with their links and attributes."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lodlearn.io.contents import Contents, optional_module
from lodlearn.io.formats.cf_conventions import Variable, add_variables
from lodlearn.io.formats.matlab import add_stored_variable
from lodlearn.limits import require_array_size

_PURPOSE = "HDF5 and MATLAB v7.3 files"


def read_hdf5(path: Path, from_matlab: bool = False) -> Contents:
    h5py, contents = optional_module("h5py", _PURPOSE), Contents("a MATLAB file" if from_matlab else "an HDF5 file", {})
    variables: dict[str, Variable] = {}
    seen: dict[Any, Variable] = {}
    with h5py.File(path, "r") as file:
        for name, item, inherited in _members(h5py, file, "", [file.id], list(file.attrs), {}):
            if item is None:
                contents.unreadable[name] = "a link that leads nowhere"
                contents.unlikely.add(name)
            elif from_matlab or "MATLAB_class" in item.attrs:
                add_stored_variable(contents, name, item)
            elif not isinstance(item, h5py.Dataset) or item.shape is None or h5py.check_string_dtype(item.dtype):
                contents.ignored[name] = "no numbers"
            elif reason := _obstacle(item, path):
                contents.unreadable[name] = reason
                contents.unlikely |= {name} if item.dtype.kind == "O" else set()
            elif "netCDF dimension but not" not in str(item.attrs.get("NAME")):
                require_array_size(name, item.shape)
                variables[name] = seen[item.id] = seen.get(item.id) or _variable(item, inherited)
    return add_variables(contents, variables)


def _members(
    h5py: Any, group: Any, prefix: str, ancestors: list[Any], inherited: list[str], visits: dict[Any, int]
) -> Iterator[tuple[str, Any, list[str]]]:
    """Every name below `group` that is not a plain group itself, with the attribute names above it."""
    for name in group:
        try:
            item = group[name]
        except (KeyError, OSError, RuntimeError):
            item = None
        if name.startswith("#"):
            continue
        if not isinstance(item, h5py.Group) or "MATLAB_class" in item.attrs:
            yield prefix + name, item, inherited
        # Links can form circles, and can double the number of names on every level.
        elif item.id not in ancestors and visits.get(item.id, 0) < 8:
            visits[item.id] = visits.get(item.id, 0) + 1
            yield from _members(
                h5py, item, f"{prefix}{name}/", [*ancestors, item.id], [*inherited, *item.attrs], visits
            )


def _obstacle(dataset: Any, path: Path) -> str | None:
    if dataset.dtype.kind not in "biufcV":
        return "references, or rows of unequal length"
    # HDF5 would return the fill value for the parts whose file is gone.
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        if source.file_name != "." and not any((place / source.file_name).is_file() for place in (path.parent, Path())):
            return f"a virtual dataset whose source {source.file_name} is missing"
    return None


def _variable(dataset: Any, inherited: list[str]) -> Variable:
    dimensions = tuple(axis[0].name.lstrip("/") if len(axis) else axis.label for axis in dataset.dims)
    unwritten = float(dataset.fillvalue) if dataset.dtype.kind in "iuf" else 0.0
    return Variable(np.asarray(dataset[()]), dict(dataset.attrs), dimensions, inherited, unwritten)


def write_hdf5(path: Path, arrays: dict[str, Any]) -> None:
    with optional_module("h5py", _PURPOSE).File(path, "w") as file:
        file.update(arrays)
