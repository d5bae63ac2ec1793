"""NumPy's .npy and .npz, never unpickled."""

import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import xarray as xr

from lodlearn.io.contents import Contents, Metadata, Variable, labelled

Opener = Callable[[], AbstractContextManager[IO[bytes]]]


def read_npy(path: Path) -> Contents:
    return _listed("a NumPy array", {"u": lambda: path.open("rb")}, Metadata())


def read_npz(path: Path) -> Contents:
    @contextmanager
    def opened(member: str) -> Iterator[IO[bytes]]:
        with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
            yield stream

    with zipfile.ZipFile(path) as archive:
        members = {member.removesuffix(".npy"): partial(opened, member) for member in archive.namelist()}
    # With a u, the archive has lodlearn's own layout.
    return _listed("a NumPy archive", members, Metadata(usual_experiments=0 if "u" in members else None))


def write_npz(path: Path, arrays: dict[str, Any]) -> None:
    with path.open("wb") as stream:
        np.savez(stream, **arrays)


def _listed(kind: str, members: Mapping[str, Opener], about: Metadata) -> Contents:
    contents = Contents(kind)
    for name, opened in members.items():
        try:
            shape, dtype = _header(opened)
        except ValueError as error:
            contents.unreadable[name] = f"no NumPy array ({error})"
        else:
            if dtype.kind in "biufc":
                contents.variables[name] = Variable(shape, partial(_array, opened, about))
                continue
            reason = "pickled Python objects, which are never loaded" if dtype.hasobject else f"of the type {dtype}"
            contents.unreadable[name] = reason
        contents.unlikely.add(name)
    return contents


def _header(opened: Opener) -> tuple[tuple[int, ...], np.dtype]:
    with opened() as stream:
        is_first_version = np.lib.format.read_magic(stream) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
        shape, _, dtype = read(stream)
    return shape, dtype


def _array(opened: Opener, about: Metadata) -> xr.DataArray:
    with opened() as stream:
        return labelled(np.lib.format.read_array(stream, allow_pickle=False), about=about)
