"""NumPy's .npy and .npz, never unpickled."""

import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from lodlearn.errors import InputError
from lodlearn.io.contents import Contents, Metadata
from lodlearn.limits import require_array_size


def read_npy(path: Path) -> Contents:
    with path.open("rb") as stream:
        return Contents("a NumPy array", {"u": _read_array(stream, "The array")})


def read_npz(path: Path) -> Contents:
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            with archive.open(member) as stream:
                name = member.removesuffix(".npy")
                arrays[name] = _read_array(stream, name)
    return Contents("a NumPy archive", arrays, dict.fromkeys(arrays, Metadata(0)) if "u" in arrays else {})


def write_npz(path: Path, arrays: dict[str, Any]) -> None:
    with path.open("wb") as stream:
        np.savez(stream, **arrays)


def _read_array(stream: IO[bytes], name: str) -> np.ndarray:
    is_first_version = np.lib.format.read_magic(stream) == (1, 0)
    read_header = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise InputError(f"{name} holds pickled Python objects, which are never loaded. Save a numeric array.")
    require_array_size(name, shape if dtype.itemsize <= 16 else (*shape, dtype.itemsize // 8))
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)
