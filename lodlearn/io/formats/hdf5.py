"""HDF5 files, which include MATLAB v7.3."""

from pathlib import Path
from typing import Any

import numpy as np

from lodlearn.io.formats.contents import Contents, optional_module
from lodlearn.limits import require_array_size

_PURPOSE = "HDF5 and MATLAB v7.3 files"


def read_hdf5(path: Path, from_matlab: bool = False) -> Contents:
    h5py, arrays = optional_module("h5py", _PURPOSE), {}

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or name.startswith("#") or item.shape is None:
            return
        if item.attrs.get("MATLAB_class") in (b"char", "char") or item.attrs.get("MATLAB_empty"):
            return
        if item.dtype.kind in "biufcV":
            require_array_size(name, item.shape)
            array = np.asarray(item[()])
            # MATLAB stores its column-major arrays with the axes reversed.
            arrays[name] = array.T if from_matlab or "MATLAB_class" in item.attrs else array

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return Contents(arrays)


def write_hdf5(path: Path, arrays: dict[str, Any]) -> None:
    with optional_module("h5py", _PURPOSE).File(path, "w") as file:
        file.update(arrays)
