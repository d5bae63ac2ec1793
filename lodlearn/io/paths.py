"""Paths as users give them: their endings, the files of a folder or glob, and errors that name the file."""

import glob
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lodlearn.errors import InputError
from lodlearn.io.listing import listing, natural_key
from lodlearn.limits import refuse_if_out_of_memory

TEXT, TIFF, EXCEL = (".csv", ".tsv", ".txt", ".dat", ".asc", ".xyz"), (".tif", ".tiff"), (".xlsx", ".xlsm")
HDF5, NETCDF, NIFTI = (".h5", ".hdf5", ".hdf"), (".nc", ".nc4", ".cdf"), (".nii", ".nii.gz")
ENDINGS = (".npz", ".npy", ".mat", *HDF5, *NETCDF, *NIFTI, ".flt", *TEXT, *EXCEL, ".png", *TIFF)
MESHES = (".msh", ".vtu", ".vtk", ".xdmf", ".inp")
SURVEY = (".dat", ".data", ".ohm", ".shm")


def user_path(path: str | Path) -> Path:
    """A leading tilde stands for a home folder if there is such a user, and is otherwise part of the name."""
    # Path.expanduser raises an error for an unknown user.
    return Path(os.path.expanduser(path))  # noqa: PTH111


def ending(path: Path) -> str:
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


def is_set(path: Path) -> bool:
    """Whether the path is a folder or a glob."""
    return path.is_dir() or (not path.exists() and any(character in str(path) for character in "*?["))


@contextmanager
def naming(path: str | Path) -> Iterator[None]:
    """Puts the path before the message of an `InputError` inside the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Makes every failure inside the block an `InputError` that names the file."""
    if not path.exists():
        raise InputError(f"The file {path} does not exist. Check the path; the current folder is {Path.cwd()}.")
    try:
        with naming(path):
            yield
    # A program may have turned warnings into errors.
    except (InputError, Warning):
        raise
    # Each format's library has its own family of exceptions for a damaged file.
    except Exception as error:
        refuse_if_out_of_memory(error)
        raise InputError(f"Cannot read {path} as a {ending(path)} file ({error}). Save or copy it again.") from error


def files_of(path: Path) -> tuple[list[Path], list[Path]]:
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
    usual = [file for file in files if ending(file) in {*TEXT, *TIFF, ".png"} - {".txt", ".xyz"}]
    notes = [file for file in files if ending(file) == ".txt"]
    others = [file for file in files if ending(file) in ENDINGS and ending(file) != ".txt"]
    others = others or [file for file in files if ending(file) in SURVEY]
    meshes = [file for file in files if ending(file) in MESHES]
    return usual or (notes if len(notes) >= len(others) else others) or meshes


def notes_on_files(files: list[Path], others: list[Path]) -> list[str]:
    unused = [f"Not used: {listing([file.name for file in others])}."] if others else []
    return [f"Files, in this order: {listing([file.name for file in files])}.", *unused]
