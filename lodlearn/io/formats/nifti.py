"""NIfTI volumes, in the order of their array axes. The affine's rotation and origin are not used."""

from pathlib import Path
from typing import Any

import numpy as np

from lodlearn.errors import number_array
from lodlearn.io.contents import SECONDS, Contents, Metadata, node_axes, optional_module
from lodlearn.io.formats.packing import as_printed, calibrated
from lodlearn.limits import require_array_size


def read_nifti(path: Path) -> Contents:
    image = optional_module("nibabel", "NIfTI files").load(path, mmap=False)
    require_array_size("The volume", image.shape)
    stored = number_array("The volume", image.dataobj.get_unscaled())
    values, calibration = calibrated(stored, [image.dataobj.inter, image.dataobj.slope])
    unit = {"meter": "m", "mm": "mm", "micron": "µm"}.get(image.header.get_xyzt_units()[0], "")
    spacing = np.array([as_printed(zoom) for zoom in image.header.get_zooms()])
    seconds = SECONDS.get(image.header.get_xyzt_units()[1])
    interval = float(spacing[3] * seconds) if seconds and len(spacing) > 3 else None
    about = Metadata(
        -1, spacing=spacing, frames_last=True, frame_interval=interval, length_unit=unit, calibration=calibration
    )
    return Contents("a NIfTI volume", {"u": values}, {"u": about}, has_keys=True)


def write_nifti(path: Path, arrays: dict[str, Any]) -> None:
    nibabel, fields = optional_module("nibabel", "NIfTI files"), np.moveaxis(arrays["u"], 0, -1)
    if "time" in arrays:
        # The frames are the fourth axis, and several films the fifth.
        films = np.moveaxis(fields, 0, -2)
        fields = films.reshape(*(*films.shape[:-2], 1, 1)[:3], *films.shape[-2:])
        fields = fields[..., 0] if len(arrays["u"]) == 1 else fields
    spacing = [np.ptp(axis) / (len(axis) - 1) for axis in node_axes(arrays)]
    # NIfTI-1 counts in 16 bits.
    kind = nibabel.Nifti1Image if max(fields.shape) < 2**15 else nibabel.Nifti2Image
    kind(fields, np.diag([*spacing, *[1.0] * (4 - len(spacing))])).to_filename(path)
