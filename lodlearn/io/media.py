"""Reading a medium: one coefficient per fine cell."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from lodlearn.errors import InputError, real_array, require_number
from lodlearn.io.files import ending, main_array, read_contents, reading
from lodlearn.io.formats.contents import TextOptions
from lodlearn.io.formats.eclipse import read_permx

_ECLIPSE = (".inc", ".grdecl", ".data", ".permx")


def read_medium(
    path: str | Path,
    text: TextOptions,
    variable: str | None = None,
    phases: Mapping[int, float] | Sequence[float] | None = None,
    cells: Sequence[int] | None = None,
) -> tuple[np.ndarray, np.ndarray | None]:
    """The coefficient without its axes of length 1, and the side lengths if the file gives them.

    Args:
        phases: the coefficient for each pixel value, as a mapping or in ascending order of the pixel values.
        cells: the grid of an Eclipse file.
    """
    path, extent = Path(path).expanduser(), None
    if ending(path) in _ECLIPSE:
        with reading(path):
            medium = read_permx(path, cells, text.encoding)
    else:
        contents = read_contents(path, text, colours_as_labels=True)
        medium = contents.arrays[main_array(contents.arrays, variable, "coefficient", "medium.variable")]
        extent = contents.arrays.get("extent")
        if contents.spacing is not None:
            extent = (contents.spacing * medium.shape)[np.array(medium.shape) > 1]
    is_segmented = medium.dtype.kind != "f" and (path.is_dir() or ending(path) in (".png", ".tif", ".tiff"))
    medium = real_array("The medium", medium).squeeze()
    return (_assign_phases(medium, phases) if is_segmented or phases is not None else medium), extent


def _assign_phases(labels: np.ndarray, phases: Mapping[int, float] | Sequence[float] | None) -> np.ndarray:
    present, positions = np.unique(labels, return_inverse=True)
    if isinstance(phases, Mapping):
        table = {float(label): value for label, value in phases.items()}
    else:
        table = (
            dict(zip(present, phases, strict=True))
            if isinstance(phases, Sequence) and len(phases) == len(present)
            else {}
        )
    if not all(label in table for label in present):
        listed = ", ".join(f"{label:.0f}" for label in present[:8]) + ", …" * (len(present) > 8)
        raise InputError(
            f"The image has {len(present)} phases, with the pixel values {listed}. Give each its coefficient, "
            "in that order as medium.phases=[1,50], or by value as medium.phases={0:1,255:50}."
        )
    return np.array([require_number("A phase's coefficient", table[label]) for label in present])[positions]
