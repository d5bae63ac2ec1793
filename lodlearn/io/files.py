"""From a path to the arrays it holds: picks the reader, and stacks the files of a folder or glob."""

import glob
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from lodlearn.errors import InputError
from lodlearn.io.formats.contents import Contents, TextOptions, natural_key
from lodlearn.io.formats.csv_grid import grid_from_rows
from lodlearn.io.formats.hdf5 import read_hdf5
from lodlearn.io.formats.images import read_png, read_tiff
from lodlearn.io.formats.long_table import find_header, table_from_rows
from lodlearn.io.formats.matlab import read_matlab
from lodlearn.io.formats.nifti import read_nifti
from lodlearn.io.formats.numpy_files import read_npy, read_npz
from lodlearn.io.formats.text import read_rows
from lodlearn.limits import require_array_size

TEXT, TIFF = (".csv", ".tsv", ".txt", ".dat", ".asc"), (".tif", ".tiff")
SURVEY = (".dat", ".data", ".ohm", ".shm")
_IMAGE_READERS = {".png": read_png, **dict.fromkeys(TIFF, read_tiff)}
_READERS = {
    ".npz": read_npz,
    ".npy": read_npy,
    ".mat": read_matlab,
    **dict.fromkeys((".h5", ".hdf5", ".hdf"), read_hdf5),
    **dict.fromkeys((".nii", ".nii.gz"), read_nifti),
}
ENDINGS = (*_READERS, *TEXT, *_IMAGE_READERS)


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


def read_contents(
    path: str | Path, text: TextOptions, columns: Mapping[str, str] | None = None, colours_as_labels: bool = False
) -> Contents:
    path = Path(path).expanduser()
    if path.is_dir() or (not path.exists() and any(character in str(path) for character in "*?[")):
        return _read_stack(path, text, colours_as_labels)
    kind = ending(path)
    with reading(path):
        if kind in _READERS:
            return _READERS[kind](path)
        if kind in _IMAGE_READERS:
            return _IMAGE_READERS[kind](path, colours_as_labels)
        if kind not in TEXT:
            raise InputError(
                f"The ending {kind!r} is not known. Use one of {', '.join(dict.fromkeys(ENDINGS + SURVEY))}."
            )
        rows, delimiter = read_rows(path, text.encoding, text.decimal)
        header = find_header(rows, columns or {})
        if header is not None:
            return table_from_rows(rows[header[0] :], header[1], delimiter, text)
        return Contents({"u": grid_from_rows(rows, delimiter, text)}, is_picture=True)


def pick(arrays: dict[str, np.ndarray], name: str, key: str) -> str | None:
    """The stored name that `name` means, in any letter case and any group; `key` is the setting for it."""
    if name.strip("/") in arrays:
        return name.strip("/")
    matches = [stored for stored in arrays if stored.rpartition("/")[2].casefold() == name.casefold()]
    if len(matches) > 1:
        raise InputError(f"The file has several variables called {name}: {', '.join(matches)}. Choose one with {key}.")
    return matches[0] if matches else None


def main_array(arrays: dict[str, np.ndarray], name: str | None, usual: str, key: str) -> str:
    """The stored name of the array `name`; by default that of `usual`, or of the file's only large array."""
    found = pick(arrays, name or usual, key)
    candidates = [stored for stored, array in arrays.items() if array.size > 3] or list(arrays)
    if found is None and (name is not None or len(candidates) != 1):
        listed = ", ".join(f"{stored} {array.shape}" for stored, array in arrays.items()) or "no numeric arrays"
        raise InputError(
            f"The file has no variable {name or usual!r}; it holds {listed}. Name the right one with {key}."
        )
    return found or candidates[0]


def _read_stack(path: Path, text: TextOptions, colours_as_labels: bool) -> Contents:
    if path.is_dir():
        files = [file for file in path.iterdir() if ending(file) in (*TEXT, *_IMAGE_READERS)]
        # Notes often lie beside the grids.
        files = [file for file in files if ending(file) != ".txt"] or files
    else:
        literal = next(parent for parent in path.parents if parent.is_dir())
        pattern = os.path.join(glob.escape(str(literal)), path.relative_to(literal))  # noqa: PTH118
        files = [Path(name) for name in glob.glob(pattern)]  # noqa: PTH207
    files = [file for file in files if file.is_file() and not file.name.startswith((".", "~$"))]
    files.sort(key=lambda file: (natural_key(str(file.with_suffix(""))), str(file)))
    if not files:
        raise InputError(
            f"{path} {'holds no CSV or TIFF file' if path.is_dir() else 'does not exist'}. Check the path."
        )
    kinds = sorted({".tif" if ending(file) in TIFF else ending(file) for file in files})
    if len(kinds) > 1:
        raise InputError(
            f"{path} holds files of the kinds {', '.join(kinds)}. Choose one with a glob like *{kinds[0]}."
        )
    grids: list[np.ndarray] = []
    for file in files:
        contents = read_contents(file, text, colours_as_labels=colours_as_labels)
        if len(contents.arrays) != 1 or (contents.experiment_axis == 0 and contents.spacing is not None):
            raise InputError(f"{file} is not a single grid. Give that file alone, or a glob that leaves it out.")
        (grid,) = contents.arrays.values()
        grids.append(grid.squeeze())
        require_array_size(str(path), (len(files), *grid.shape))
        if grids[-1].shape != grids[0].shape:
            raise InputError(
                f"{file} has shape {grids[-1].shape}, but {files[0]} has {grids[0].shape}. They must agree."
            )
    spacing = None if contents.spacing is None else np.array([1.0, *contents.spacing[np.array(grid.shape) > 1]])
    return Contents({"u": np.stack(grids)}, spacing, experiment_axis=0)
