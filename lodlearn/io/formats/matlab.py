"""MATLAB variables. The fields of a struct are named like those of an HDF5 group.

The members of a cell array or a struct array are stacked as experiments. Version 7.3 is HDF5 with reversed axes.
"""

import io
import math
import re
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.io import loadmat, savemat, whosmat
from scipy.io.matlab import MatlabFunction, MatlabOpaque, matfile_version

from lodlearn.errors import InputError
from lodlearn.io.contents import Contents, Metadata, Variable, labelled
from lodlearn.io.formats.packing import with_parts_joined

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_DEPTH = 20
# The bytes of a file's header, and more than enough for the name and shape at the start of a compressed variable.
_HEADER, _VARIABLE_START = 128, 2**16
_NUMERIC = re.compile(r"double|single|logical|u?int\d+")


class _Object:
    """A table, a string array or another instance of a class, which only MATLAB can decode."""


@dataclass(frozen=True)
class _Numbers:
    """An array or a sparse matrix, which has not been read yet."""

    shape: tuple[int, ...]
    read: Callable[[], Any]
    is_sparse: bool = False


def is_hdf5(path: Path) -> bool:
    with path.open("rb") as stream:
        start = stream.read(520)
    # The version in the text header is not reliable.
    return _HDF5_SIGNATURE in (start[:8], start[512:])


def read_matlab(path: Path) -> Contents:
    """A file of version 4 to 7."""
    contents = Contents("a MATLAB file")
    for opened in _single_variables(path):
        try:
            listed = whosmat(opened(_VARIABLE_START))
        except TypeError:
            # SciPy cannot list an object. Before version 1.18 it loads one under "None", with its name as a field.
            for key, value in loadmat(opened(None)).items():
                if isinstance(value, MatlabOpaque):
                    _add(contents, _object_name(value) if key == "None" else key, _Object())
            continue
        for name, shape, kind in listed:
            if name.startswith("__"):
                continue
            read = partial(_variable, opened, name)
            if (kind == "sparse" or _NUMERIC.fullmatch(kind)) and all(shape):
                _add(contents, name, _Numbers(shape, read, kind == "sparse"))
                continue
            try:
                _add(contents, name, _loaded(read()))
            except (TypeError, ValueError, OSError) as error:
                contents.unreadable[name] = f"a {kind} that SciPy cannot decode ({error})"
    return contents


def add_stored_variable(contents: Contents, name: str, item: Any, read: Callable[[str], np.ndarray]) -> None:
    """Add the variable that this HDF5 dataset or group holds. `read` returns the numbers of a dataset by its name."""
    _add(contents, name, _stored(item, read, _DEPTH))


def write_matlab(path: Path, arrays: dict[str, Any]) -> None:
    with path.open("wb") as stream:
        savemat(stream, arrays)


def _single_variables(path: Path) -> Iterator[Callable[[int | None], IO[bytes]]]:
    """For each variable, a function that returns a file of it alone, or of as many of its bytes as are asked for.

    SciPy would give up on all variables for the sake of one. Version 4 holds only plain ones, and stays whole.
    """

    def excerpt(start: int, size: int, limit: int | None) -> IO[bytes]:
        with path.open("rb") as stream:
            header = stream.read(_HEADER)
            stream.seek(start)
            return io.BytesIO(header + stream.read(min(size, limit or size)))

    if matfile_version(str(path))[0] == 0:
        yield lambda limit: io.BytesIO(path.read_bytes())
        return
    with path.open("rb") as stream:
        order = "<" if stream.read(_HEADER).endswith(b"IM") else ">"
        while tag := stream.read(8):
            size = struct.unpack(f"{order}II", tag)[1]
            if stream.seek(size, io.SEEK_CUR) > path.stat().st_size:
                raise InputError("It ends in the middle of a variable. Save or copy it again.")
            yield partial(excerpt, stream.tell() - size - 8, size + 8)


def _variable(opened: Callable[[int | None], IO[bytes]], name: str) -> Any:
    return loadmat(opened(None), variable_names=[name])[name]


def _object_name(value: MatlabOpaque) -> str:
    name = value.flat[0][0]
    return name.decode() if isinstance(name, bytes) else str(name)


def _add(contents: Contents, name: str, value: Any) -> None:
    """`value` is `_Numbers`, a list for cells, a dict for a struct, None for text, or an object."""
    if isinstance(value, list) and value and all(isinstance(member, dict) for member in value):
        value = {field: [member.get(field) for member in value] for field in value[0]}
    if isinstance(value, dict):
        for field, member in value.items():
            _add(contents, f"{name}/{field}", member)
    elif isinstance(value, list) and len(value) == 1:
        _add(contents, name, value[0])
    elif value is None or (isinstance(value, list) and all(member is None for member in value)):
        contents.ignored[name] = "text or empty"
    elif isinstance(value, _Object):
        contents.unreadable[name] = "a MATLAB object or function; save it as a numeric array"
        contents.unlikely.add(name)
    else:
        members = value if isinstance(value, list) else [value]
        is_sparse = isinstance(value, _Numbers) and value.is_sparse
        if is_sparse or all(math.prod(getattr(member, "shape", [0])) <= 3 for member in members):
            contents.unlikely.add(name)
        if not all(isinstance(member, _Numbers) and member.shape == members[0].shape for member in members):
            contents.unreadable[name] = "cells that are not arrays of one size"
        elif isinstance(value, list):
            contents.variables[name] = Variable((len(value), *value[0].shape), partial(_stacked, value))
        else:
            contents.variables[name] = Variable(value.shape, lambda: labelled(_dense(value)))


def _stacked(members: list[_Numbers]) -> xr.DataArray:
    axes = ["cell", *(f"axis {number}" for number in range(len(members[0].shape)))]
    about = Metadata(roles={"cell": "experiment"}, series="cell")
    return labelled(np.stack([_dense(member) for member in members]), axes, about)


def _dense(numbers: _Numbers) -> np.ndarray:
    values = numbers.read()
    return values.toarray() if sparse.issparse(values) else values


def _loaded(value: Any) -> Any:
    if sparse.issparse(value):
        return _Numbers(value.shape, lambda: value, is_sparse=True)
    if isinstance(value, MatlabOpaque | MatlabFunction):
        return _Object()
    if not isinstance(value, np.ndarray) or not value.size or value.dtype.kind in "SU":
        return None
    members = value.ravel(order="F") if value.dtype.kind in "OV" else ()
    if value.dtype.names:
        return [{field: _loaded(member[field]) for field in value.dtype.names} for member in members]
    return [_loaded(member) for member in members] if value.dtype.kind == "O" else _Numbers(value.shape, lambda: value)


def _stored(item: Any, read: Callable[[str], np.ndarray], depth: int) -> Any:
    attributes = item.attrs
    kind = attributes.get("MATLAB_class", b"")
    if "MATLAB_object_decode" in attributes or kind in (b"function_handle", "function_handle") or not depth:
        return _Object()
    if "MATLAB_sparse" in attributes:
        shape = int(attributes["MATLAB_sparse"]), len(item["jc"]) - 1
        return _Numbers(shape, partial(_sparse, {key: partial(read, item[key].name) for key in item}, shape), True)
    if not hasattr(item, "dtype"):
        return {field: _stored(item[field], read, depth - 1) for field in item}
    if kind in (b"char", "char") or attributes.get("MATLAB_empty") or item.shape is None or item.dtype.kind in "SU":
        return None
    if item.dtype.kind == "O":
        links = np.ravel(item[()])
        return [None if isinstance(link, bytes) else _stored(item.file[link], read, depth - 1) for link in links]
    name = item.name
    return _Numbers(item.shape[::-1], lambda: with_parts_joined(read(name)).T)


def _sparse(parts: dict[str, Callable[[], np.ndarray]], shape: tuple[int, int]) -> sparse.csc_array:
    values, rows, starts = (parts[key]() if key in parts else np.zeros(0) for key in ("data", "ir", "jc"))
    matrix = sparse.csc_array((with_parts_joined(values), rows.astype(np.int64), starts.astype(np.int64)), shape=shape)
    matrix.check_format()
    return matrix
