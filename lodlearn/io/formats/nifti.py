"""NIfTI volumes, in the order of their array axes. The affine's rotation and origin are not used."""

from pathlib import Path
from typing import Any

import numpy as np

from lodlearn.errors import real_array
from lodlearn.io.formats.contents import Contents, Metadata, node_axes, optional_module
from lodlearn.io.formats.packing import as_printed, calibrated
from lodlearn.limits import require_array_size


def read_nifti(path: Path) -> Contents:
    image = optional_module("nibabel", "NIfTI files").load(path, mmap=False)
    require_array_size("The volume", image.shape)
    stored = real_array("The volume", image.dataobj.get_unscaled())
    values, calibration = calibrated(stored, [image.dataobj.inter, image.dataobj.slope])
    unit = {"meter": "m", "mm": "mm", "micron": "µm"}.get(image.header.get_xyzt_units()[0], "")
    spacing = np.array([as_printed(zoom) for zoom in image.header.get_zooms()])
    about = Metadata(-1, spacing=spacing, length_unit=unit, calibration=calibration)
    return Contents("a NIfTI volume", {"u": values}, {"u": about}, has_keys=True)


def write_nifti(path: Path, arrays: dict[str, Any]) -> None:
    nibabel, fields = optional_module("nibabel", "NIfTI files"), np.moveaxis(arrays["u"], 0, -1)
    spacing = [np.ptp(axis) / (len(axis) - 1) for axis in node_axes(arrays)]
    # NIfTI-1 counts in 16 bits.
    kind = nibabel.Nifti1Image if max(fields.shape) < 2**15 else nibabel.Nifti2Image
    kind(fields, np.diag([*spacing, *[1.0] * (4 - len(spacing))])).to_filename(path)
