"""Reading a medium: one coefficient per fine cell."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from lodlearn.errors import InputError, real_array, require_number
from lodlearn.io.contents import Request, TextOptions, axis_names, labelled, metadata, places_along, steps_along
from lodlearn.io.files.names import left_out, main_array
from lodlearn.io.files.opening import read_contents
from lodlearn.io.files.orientation import in_role_order, rising
from lodlearn.io.formats.eclipse import read_deck
from lodlearn.io.paths import ending, reading, user_path
from lodlearn.settings import warn_of_no_effect

_ECLIPSE = (".inc", ".grdecl", ".data", ".permx")


def read_medium(
    path: str | Path,
    text: TextOptions,
    variable: str | None = None,
    phases: Mapping[int, float] | Sequence[float] | None = None,
    cells: Sequence[int] | None = None,
    has_extent: bool = False,
) -> tuple[np.ndarray, np.ndarray | None]:
    """The coefficient without its axes of length 1, and the side lengths if the file gives them.

    Args:
        phases: the coefficient for each pixel value, as a mapping or in ascending order of the pixel values.
        cells: the grid of an Eclipse file.
        has_extent: whether a setting gives the side lengths.
    """
    path, variables = user_path(path), {} if variable is None else {"u": variable}
    if ending(path) in _ECLIPSE:
        with reading(path):
            medium, spacing = read_deck(path, cells, text.encoding)
        warn_of_no_effect(["medium.variable"] * (variable is not None), "on an Eclipse file")
        extent = _extent(labelled(medium, steps={f"axis {k}": step for k, step in enumerate(spacing)}))
    else:
        contents = read_contents(path, text, Request(variables, has_extent=has_extent, is_medium=True))
        warn_of_no_effect(["medium.cells"] * (cells is not None), f"on {path}, which has a shape of its own")
        if variable is not None and contents.has_keys and not contents.is_table:
            warn_of_no_effect(["medium.variable"], f"on {contents.kind}")
        if contents.is_scattered:
            raise InputError(f"The points of {path} lie on no grid. Give one coefficient per cell of an even grid.")
        name = "u" if contents.has_keys else main_array(contents, variable, "coefficient", "medium.variable")
        array = rising(in_role_order(contents[name]))
        medium = array.values
        for doubt in metadata(array).doubts:
            warnings.warn(f"{path}: {doubt.replace('data.extent', 'extent')}", stacklevel=2)
        if unread := left_out(contents):
            warnings.warn(f"{path}: these variables are not used: {', '.join(unread)}.", stacklevel=2)
        extent = contents["extent"].values if "extent" in contents else _extent(array)
    text.warn_of_unused("medium", path)
    is_segmented = medium.dtype.kind != "f" and (path.is_dir() or ending(path) in (".png", ".tif", ".tiff"))
    medium = real_array("The medium", medium).squeeze()
    if np.isnan(medium).any():
        raise InputError(f"The medium {path} has no value in {np.isnan(medium).sum()} cells. Fill them, or crop it.")
    return (_assign_phases(medium, phases) if is_segmented or phases is not None else medium), extent


def _extent(medium: xr.DataArray) -> np.ndarray | None:
    """The side lengths, where the file places the centres of the cells or gives their size."""
    shape, spacing = medium.shape, steps_along(medium, axis_names(medium))
    for axis, centres in enumerate(places_along(medium, name) for name in axis_names(medium)):
        if centres is not None and len(centres) > 1:
            spacing[axis] = np.diff(centres).mean()
            if np.ptp(np.diff(centres)) > 1e-3 * spacing[axis]:
                raise InputError("The cells of the medium differ in size. Resample it on an even grid.")
    sides = (spacing * shape)[np.array(shape) > 1]
    if np.isnan(sides).any() and not np.isnan(sides).all():
        warnings.warn("The medium's file gives the size of its cells along some axes only. Set extent.", stacklevel=3)
    return None if np.isnan(sides).any() else sides


def _assign_phases(labels: np.ndarray, phases: Mapping[int, float] | Sequence[float] | None) -> np.ndarray:
    present, positions = np.unique(labels, return_inverse=True)
    if isinstance(phases, Mapping):
        try:
            table = {float(label): value for label, value in phases.items()}
        except ValueError:
            table = {}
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
