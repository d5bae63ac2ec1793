"""MATLAB files of any version."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat, savemat, whosmat

from lodlearn.io.formats.contents import Contents
from lodlearn.io.formats.hdf5 import read_hdf5
from lodlearn.limits import require_array_size

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def read_matlab(path: Path) -> Contents:
    with path.open("rb") as stream:
        start = stream.read(520)
    # The version in the text header is not reliable.
    if _HDF5_SIGNATURE in (start[:8], start[512:]):
        return read_hdf5(path, from_matlab=True)
    for name, shape, _ in whosmat(str(path)):
        require_array_size(name, shape)
    return Contents(dict(pair for name, value in loadmat(str(path)).items() for pair in _numeric(name, value)))


def write_matlab(path: Path, arrays: dict[str, Any]) -> None:
    with path.open("wb") as stream:
        savemat(stream, arrays)


def _numeric(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """The numeric arrays in a variable; the fields of a struct are named like those of an HDF5 group."""
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _numeric(f"{name}/{field}", value[field].item())
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biufc" and value.size and not name.startswith("__"):
        yield name, value
