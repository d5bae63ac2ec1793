"""MATLAB variables. The fields of a struct are named like those of an HDF5 group.

The members of a cell array or a struct array are stacked as experiments. Version 7.3 is HDF5 with reversed axes.
"""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.io import loadmat, savemat, whosmat
from scipy.io.matlab import MatlabFunction, MatlabOpaque

from lodlearn.io.contents import Contents, Metadata
from lodlearn.io.formats.packing import with_parts_joined
from lodlearn.limits import require_array_size

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_DEPTH = 20


class _Object:
    """A table, a string array or another instance of a class, which only MATLAB can decode."""


def is_hdf5(path: Path) -> bool:
    with path.open("rb") as stream:
        start = stream.read(520)
    # The version in the text header is not reliable.
    return _HDF5_SIGNATURE in (start[:8], start[512:])


def read_matlab(path: Path) -> Contents:
    """A file of version 4 to 7."""
    contents = Contents("a MATLAB file", {})
    for name, shape, kind in whosmat(str(path)):
        if kind != "sparse":
            require_array_size(name, shape)
    for name, value in loadmat(str(path)).items():
        if isinstance(value, MatlabOpaque):
            # SciPy files such a variable under "None", with its name as the first field.
            name = name if name != "None" else value.flat[0][0].decode()
        if not name.startswith("__"):
            _add(contents, name, _loaded(value))
    return contents


def add_stored_variable(contents: Contents, name: str, item: Any) -> None:
    """Add the variable that this HDF5 dataset or group holds."""
    _add(contents, name, _stored(item, _DEPTH))


def write_matlab(path: Path, arrays: dict[str, Any]) -> None:
    with path.open("wb") as stream:
        savemat(stream, arrays)


def _add(contents: Contents, name: str, value: Any) -> None:
    """`value` is an array, a sparse matrix, a list for cells, a dict for a struct, None for text, or an object."""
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
        if sparse.issparse(value) or all(np.prod(getattr(member, "shape", 0), dtype=float) <= 3 for member in members):
            contents.unlikely.add(name)
        if not all(hasattr(member, "shape") and member.shape == members[0].shape for member in members):
            contents.unreadable[name] = "cells that are not arrays of one size"
        elif sparse.issparse(value) and np.prod(value.shape, dtype=float) > 1e8:
            contents.unreadable[name] = f"a sparse matrix of shape {value.shape}, too large for a field"
        else:
            require_array_size(name, (len(members), *members[0].shape))
            dense = [member.toarray() if sparse.issparse(member) else member for member in members]
            contents.arrays[name] = np.stack(dense) if isinstance(value, list) else dense[0]
            contents.metadata[name] = Metadata(0, True) if isinstance(value, list) else Metadata()


def _loaded(value: Any) -> Any:
    if sparse.issparse(value):
        return value
    if isinstance(value, MatlabOpaque | MatlabFunction):
        return _Object()
    if not isinstance(value, np.ndarray) or not value.size or value.dtype.kind in "SU":
        return None
    members = value.ravel(order="F") if value.dtype.kind in "OV" else ()
    if value.dtype.names:
        return [{field: _loaded(member[field]) for field in value.dtype.names} for member in members]
    return [_loaded(member) for member in members] if value.dtype.kind == "O" else value


def _stored(item: Any, depth: int) -> Any:
    attributes = item.attrs
    kind = attributes.get("MATLAB_class", b"")
    if "MATLAB_object_decode" in attributes or kind in (b"function_handle", "function_handle") or not depth:
        return _Object()
    if "MATLAB_sparse" in attributes:
        starts = item["jc"][()].astype(np.int64)
        values, rows = (item[key][()] if key in item else np.zeros(0) for key in ("data", "ir"))
        shape = int(attributes["MATLAB_sparse"]), len(starts) - 1
        matrix = sparse.csc_array((values, rows.astype(np.int64), starts), shape=shape)
        matrix.check_format()
        return matrix
    if not hasattr(item, "dtype"):
        return {field: _stored(item[field], depth - 1) for field in item}
    if kind in (b"char", "char") or attributes.get("MATLAB_empty") or item.shape is None or item.dtype.kind in "SU":
        return None
    require_array_size(item.name, item.shape)
    array = with_parts_joined(np.asarray(item[()]))
    if array.dtype.kind == "O":
        return [None if isinstance(link, bytes) else _stored(item.file[link], depth - 1) for link in array.ravel()]
    return array.T
