"""netCDF files, classic and netCDF-4."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from lodlearn.errors import InputError
from lodlearn.io.contents import Contents, optional_module
from lodlearn.io.formats.cf_conventions import Variable, add_variables
from lodlearn.limits import require_array_size


def read_netcdf(path: Path) -> Contents:
    with path.open("rb") as stream:
        signature = stream.read(4)
    if signature == b"CDF\x05":
        raise InputError("It is in the format CDF-5. Convert it with nccopy -k netCDF-4.")
    contents, variables = Contents("a netCDF file", {}), {}
    for name, variable in _classic(path) if signature.startswith(b"CDF") else _modern(path):
        if variable.values.dtype.kind in "SUO":
            contents.ignored[name] = "text"
        else:
            variables[name] = variable
    return add_variables(contents, variables)


def _classic(path: Path) -> Iterator[tuple[str, Variable]]:
    require_array_size("The file", [path.stat().st_size // 4])
    with netcdf_file(path, mmap=False) as file:
        # SciPy offers the attributes in no other way.
        inherited = list(vars(file)["_attributes"])
        for name, stored in file.variables.items():
            yield name, Variable(np.array(stored.data), vars(stored)["_attributes"], stored.dimensions, inherited)


def _modern(path: Path) -> Iterator[tuple[str, Variable]]:
    def visit(group: Any, prefix: str, known: dict[str, str], inherited: list[str]) -> Iterator[tuple[str, Variable]]:
        known, inherited = known | {name: prefix + name for name in group.dimensions}, [*inherited, *group.attrs]
        for name, stored in group.variables.items():
            require_array_size(name, stored.shape)
            dimensions = tuple(known[dimension] for dimension in stored.dimensions)
            yield prefix + name, Variable(np.asarray(stored[...]), dict(stored.attrs), dimensions, inherited)
        for name, child in group.groups.items():
            yield from visit(child, f"{prefix}{name}/", known, inherited)

    optional_module("h5py", "netCDF-4 files")
    with optional_module("h5netcdf", "netCDF-4 files").File(path, "r", phony_dims="sort") as file:
        yield from visit(file, "", {}, [])
