"""From a path to the arrays it holds: picks the reader, and finds the files of a folder or glob."""

import glob
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from lodlearn.errors import InputError
from lodlearn.io.contents import Contents, Request, TextOptions, listing, natural_key
from lodlearn.io.files.joining import Part, finished, joined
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
from lodlearn.io.tables.sheets import read_sheet_part
from lodlearn.limits import require_array_size

TEXT, TIFF = (".csv", ".tsv", ".txt", ".dat", ".asc", ".xyz"), (".tif", ".tiff")
SURVEY, _EXCEL = (".dat", ".data", ".ohm", ".shm"), (".xlsx", ".xlsm")
_IMAGE_READERS = {".png": read_png, **dict.fromkeys(TIFF, read_tiff)}
_READERS: dict[str, Callable[[Path], Contents]] = {
    ".npz": read_npz,
    ".npy": read_npy,
    ".mat": lambda path: read_hdf5(path, from_matlab=True) if is_hdf5(path) else read_matlab(path),
    **dict.fromkeys((".h5", ".hdf5", ".hdf"), read_hdf5),
    **dict.fromkeys((".nc", ".nc4", ".cdf"), read_netcdf),
    **dict.fromkeys((".nii", ".nii.gz"), read_nifti),
    ".flt": read_esri_binary,
}
ENDINGS = (*_READERS, *TEXT, *_EXCEL, *_IMAGE_READERS)


def ending(path: Path) -> str:
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Makes every failure inside the block an `InputError` that names the file."""
    if not path.exists():
        raise InputError(f"The file {path} does not exist. Check the path; the current folder is {Path.cwd()}.")
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    # Each format's library has its own family of exceptions for a damaged file.
    except Exception as error:
        raise InputError(f"Cannot read {path} as a {ending(path)} file ({error}). Save or copy it again.") from error


def read_contents(path: str | Path, text: TextOptions, request: Request = Request()) -> Contents:
    path = Path(path).expanduser()
    if not path.is_dir() and (path.exists() or not any(character in str(path) for character in "*?[")):
        part = _read_part(path, text, request)
        with reading(path):
            return finished(part, request)
    files, others = _files_of(path)
    parts: dict[str, Part] = {}
    for file in files:
        parts[str(file)] = part = _read_part(file, text, request)
        # A set that is too large is refused before the other files fill the memory.
        for array in part.arrays.values() if isinstance(part, Contents) else ():
            require_array_size(str(path), (len(files), *array.shape))
    contents = finished(joined(parts, request), request)
    notes = [f"Files, in this order: {listing([file.name for file in files])}."]
    notes += [f"Not used: {listing([file.name for file in others])}."] * bool(others)
    return replace(contents, notes=notes + contents.notes)


def _read_part(path: Path, text: TextOptions, request: Request) -> Part:
    kind = ending(path)
    with reading(path):
        if kind in _READERS:
            return _READERS[kind](path)
        if kind in _IMAGE_READERS:
            return _IMAGE_READERS[kind](path, request)
        if kind in _EXCEL:
            return read_excel(path, text, request)
        if kind in TEXT:
            return read_sheet_part(read_sheet(path, text.encoding, text.decimal), text, request)
        raise InputError(f"The ending {kind!r} is not known. Use one of {', '.join(dict.fromkeys(ENDINGS + SURVEY))}.")


def _files_of(path: Path) -> tuple[list[Path], list[Path]]:
    """The files of a folder or glob in natural order, and the folder's other files."""
    if path.is_dir():
        found = list(path.iterdir())
    else:
        literal = next(parent for parent in path.parents if parent.is_dir())
        pattern = os.path.join(glob.escape(str(literal)), path.relative_to(literal))  # noqa: PTH118
        found = [Path(name) for name in glob.glob(pattern)]  # noqa: PTH207
    files = found = sorted(
        (file for file in found if file.is_file() and not file.name.startswith((".", "~$"))),
        key=lambda file: (natural_key(str(file.with_suffix(""))), str(file)),
    )
    if path.is_dir():
        files = _data_files(found)
    if not files:
        raise InputError(f"{path} {'holds no data file' if path.is_dir() else 'does not exist'}. Check the path.")
    kinds = sorted({".tif" if ending(file) in TIFF else ending(file) for file in files})
    if len(kinds) > 1:
        raise InputError(
            f"{path} holds files of the kinds {', '.join(kinds)}. Choose one with a glob like *{kinds[0]}."
        )
    chosen = set(files)
    return files, [file for file in found if file not in chosen]


def _data_files(files: list[Path]) -> list[Path]:
    """Notes, logs and results often lie beside the data, so grids in text and images go first."""
    usual = [file for file in files if ending(file) in {*TEXT, *_IMAGE_READERS} - {".txt", ".xyz"}]
    notes = [file for file in files if ending(file) == ".txt"]
    others = [file for file in files if ending(file) in ENDINGS and ending(file) != ".txt"]
    return usual or (notes if len(notes) >= len(others) else others)
