"""NIfTI volumes. The grid follows their array axes, and remembers the affine so that results overlay the scan."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from lodlearn.errors import number_array
from lodlearn.io.contents import (
    ANY_SPACE,
    Contents,
    Metadata,
    axis_names,
    labelled,
    metadata,
    optional_module,
    step_along,
)
from lodlearn.io.formats.packing import as_printed, calibrated
from lodlearn.io.units import SECONDS
from lodlearn.limits import require_array_size
from lodlearn.mesh.grid import Grid
from lodlearn.mesh.scan import Scan

VOXEL_AXES = ("i", "j", "k")
_UNITS = {"meter": "m", "mm": "mm", "micron": "µm"}


def read_nifti(path: Path) -> Contents:
    image = _nibabel().load(path, mmap=False)
    require_array_size("The volume", image.shape)
    header, stored = image.header, number_array("The volume", image.dataobj.get_unscaled())
    values, calibration = calibrated(stored, [image.dataobj.inter, image.dataobj.slope])
    if np.iscomplexobj(stored):
        # The standard adds the offset to both parts.
        values = values + 1j * image.dataobj.inter
    unit, seconds = _UNITS.get(header.get_xyzt_units()[0], ""), SECONDS.get(header.get_xyzt_units()[1])
    zooms = [as_printed(zoom) for zoom in header.get_zooms()]
    code = int(header["sform_code"] or header["qform_code"])
    is_placed = code and np.isfinite(image.affine).all() and np.linalg.det(image.affine)
    about = Metadata(
        usual_experiments=-1,
        frame_interval=zooms[3] * seconds if seconds and len(zooms) > 3 else None,
        scan=Scan(image.affine, unit, code) if is_placed else None,
        calibration=calibration,
    )
    return Contents.of("a NIfTI volume", {"u": _volume(values, about, zooms, unit)}, has_keys=True)


def turned_like(array: xr.DataArray, other: Scan | None) -> xr.DataArray:
    """A volume with its axes swapped and reversed to those of `other`, if its voxels then lie in the same places."""
    about = metadata(array)
    if about.scan is None or other is None or axis_names(array)[:1] != ["i"]:
        return array
    orientations = _nibabel().orientations
    change = orientations.ornt_transform(*(orientations.io_orientation(own.affine) for own in (about.scan, other)))
    padded = array.values.reshape(*array.shape, *[1] * (3 - array.ndim))
    values = orientations.apply_orientation(padded, change)
    scan = replace(about.scan, affine=about.scan.affine @ orientations.inv_ornt_aff(change, padded.shape))
    if (change == [[0, 1], [1, 1], [2, 1]]).all() or not scan.lies_like(other, values.shape):
        return array
    zooms = [step_along(array, VOXEL_AXES[axis]) or 0.0 for axis in np.argsort(change[:, 0]) if axis < array.ndim]
    return _volume(values, replace(about, scan=scan), zooms, about.scan.unit)


def placement_in_words(scan: Scan) -> str:
    """Such as "LAS at (90, -126, -72)", for axes that point to the left, the front and the top of a patient."""
    origin = ", ".join(f"{number + 0:.6g}" for number in scan.affine[:3, 3])
    return f"{''.join(map(str, _nibabel().aff2axcodes(scan.affine)))} at ({origin})"


def write_fields(path: Path, grid: Grid, scan: Scan | None, fields: np.ndarray) -> None:
    """`fields` are (q, *nodes), or (q, T, *nodes) for films."""
    values, spatial = np.moveaxis(fields, 0, -1), grid.dim if scan is None else scan.spatial_axes
    if fields.ndim > grid.dim + 1:
        # The frames are the fourth axis, and several films the fifth.
        values, spatial = np.moveaxis(values, 0, -2)[..., 0 if len(fields) == 1 else slice(None)], 3
    padded = values.reshape(*(*grid.shape, 1, 1)[: max(spatial, grid.dim)], *values.shape[grid.dim :])
    _write(path, padded, scan or _own_placement(grid))


def write_cell_values(path: Path, grid: Grid, values: np.ndarray) -> None:
    centres = (grid.scan or _own_placement(grid)).resampled(0.5 * (np.arange(3) < grid.dim), np.eye(3))
    _write(path, values.reshape(*grid.cells, *[1] * (3 - grid.dim)), centres)


def _volume(values: np.ndarray, about: Metadata, zooms: list[float], unit: str) -> xr.DataArray:
    names = [*VOXEL_AXES, *(f"axis {number}" for number in range(3, values.ndim))][: values.ndim]
    # Without a fourth axis, the last one may count experiments.
    roles = dict.fromkeys(names[: min(3, values.ndim - 1)], ANY_SPACE)
    roles |= {name: "experiment" if number else "time" for number, name in enumerate(names[3:])}
    steps = dict(zip(names, zooms, strict=False))
    return labelled(values, names, replace(about, roles=roles), steps=steps, length_unit=unit)


def _own_placement(grid: Grid) -> Scan:
    affine = np.diag([*grid.spacing, *[1.0] * (4 - grid.dim)])
    affine[: grid.dim, 3] = [axis[0] for axis in grid.axes]
    return Scan(affine, "", _nibabel().nifti1.xform_codes.code["aligned"])


def _write(path: Path, values: np.ndarray, scan: Scan) -> None:
    # NIfTI-1 counts in 16 bits.
    kind = _nibabel().Nifti1Image if max(values.shape) < 2**15 else _nibabel().Nifti2Image
    image = kind(values, scan.affine)
    image.set_sform(scan.affine, scan.code)
    image.set_qform(scan.affine, scan.code)
    image.header.set_xyzt_units(next((name for name, unit in _UNITS.items() if unit == scan.unit), None))
    image.to_filename(path)


def _nibabel() -> Any:
    return optional_module("nibabel", "NIfTI files")
