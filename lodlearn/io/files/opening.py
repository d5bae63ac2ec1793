"""From a path to the variables that it holds, through the reader of its format."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import xarray as xr

from lodlearn.errors import InputError
from lodlearn.io.contents import Contents, Request, TextOptions
from lodlearn.io.files.joining import joined
from lodlearn.io.files.workbook import read_excel
from lodlearn.io.formats.esri import read_esri_binary
from lodlearn.io.formats.hdf5 import read_hdf5
from lodlearn.io.formats.matlab import is_hdf5, read_matlab
from lodlearn.io.formats.netcdf import read_netcdf
from lodlearn.io.formats.nifti import read_nifti
from lodlearn.io.formats.numpy_files import read_npy, read_npz
from lodlearn.io.formats.png import read_png
from lodlearn.io.formats.text import read_sheet
from lodlearn.io.formats.tiff import read_tiff
from lodlearn.io.meshes.reading import read_mesh_contents
from lodlearn.io.paths import (
    ENDINGS,
    EXCEL,
    HDF5,
    MESHES,
    NETCDF,
    NIFTI,
    SURVEY,
    TEXT,
    TIFF,
    ending,
    files_of,
    is_set,
    notes_on_files,
    reading,
    user_path,
)
from lodlearn.io.tables.gridding import Part, finished
from lodlearn.io.tables.sheets import read_sheet_part
from lodlearn.limits import require_array_size

_READERS: dict[str, Callable[[Path], Contents]] = {
    ".npz": read_npz,
    ".npy": read_npy,
    ".mat": lambda path: read_hdf5(path, from_matlab=True) if is_hdf5(path) else read_matlab(path),
    **dict.fromkeys(HDF5, read_hdf5),
    **dict.fromkeys(NETCDF, read_netcdf),
    **dict.fromkeys(NIFTI, read_nifti),
    ".flt": read_esri_binary,
}
_IMAGE_READERS = {".png": read_png, **dict.fromkeys(TIFF, read_tiff)}


def read_contents(path: str | Path, text: TextOptions, request: Request = Request()) -> Contents:
    path = user_path(path)
    if not is_set(path):
        part = _read_part(path, text, request)
        with reading(path):
            return finished(part, request)
    files, others = files_of(path)
    parts: dict[str, Part] = {}
    for file in files:
        parts[str(file)] = part = _read_part(file, text, replace(request, is_in_set=len(files) > 1))
        # A set that is too large is refused before the other files fill the memory.
        if isinstance(part, Contents) and "u" in part:
            require_array_size(str(path), (len(files), *part.variables["u"].shape))
    contents = finished(joined(parts, request), request)
    return replace(contents, notes=notes_on_files(files, others) + contents.notes)


def _read_part(path: Path, text: TextOptions, request: Request) -> Part:
    kind = ending(path)
    with reading(path):
        if kind in _READERS:
            return _naming_the_file(_READERS[kind](path), path)
        if kind in _IMAGE_READERS:
            return _IMAGE_READERS[kind](path, request)
        if kind in MESHES:
            return read_mesh_contents(path, request)
        if kind in EXCEL:
            return read_excel(path, text, request)
        if kind in TEXT:
            return read_sheet_part(read_sheet(path, text.encoding, text.decimal), text, request)
        known = dict.fromkeys(ENDINGS + MESHES + SURVEY)
        raise InputError(f"The ending {kind!r} is not known. Use one of {', '.join(known)}.")


def _naming_the_file(contents: Contents, path: Path) -> Contents:
    """A variable that is read later checks its size first, and fails with the same kind of message as its file."""

    def checked(name: str, shape: tuple[int, ...], read: Callable[[], xr.DataArray]) -> xr.DataArray:
        with reading(path):
            require_array_size(name, shape)
            return read()

    for variable, name in {variable: name for name, variable in contents.variables.items()}.items():
        variable.read = partial(checked, name, variable.shape, variable.read)
    return contents
