"""NIfTI volumes, in the order of their array axes. The affine's rotation and origin are not used."""

from pathlib import Path
from typing import Any

import numpy as np

from lodlearn.errors import real_array
from lodlearn.io.formats.contents import Contents, node_axes, optional_module
from lodlearn.limits import require_array_size


def read_nifti(path: Path) -> Contents:
    image = optional_module("nibabel", "NIfTI files").load(path, mmap=False)
    require_array_size("The volume", image.shape)
    # Through text, a spacing of 0.1 in single precision becomes 0.1 in double precision.
    spacing = np.array([float(str(zoom)) for zoom in image.header.get_zooms()])
    return Contents({"u": real_array("The volume", np.asanyarray(image.dataobj))}, spacing, experiment_axis=-1)


def write_nifti(path: Path, arrays: dict[str, Any]) -> None:
    nibabel, fields = optional_module("nibabel", "NIfTI files"), np.moveaxis(arrays["u"], 0, -1)
    spacing = [np.ptp(axis) / (len(axis) - 1) for axis in node_axes(arrays)]
    # NIfTI-1 counts in 16 bits.
    kind = nibabel.Nifti1Image if max(fields.shape) < 2**15 else nibabel.Nifti2Image
    kind(fields, np.diag([*spacing, *[1.0] * (4 - len(spacing))])).to_filename(path)
