"""TIFF and PNG images. Row 0 of an image is index 0 of the first axis."""

from pathlib import Path

import numpy as np

from lodlearn.errors import InputError
from lodlearn.io.formats.contents import Contents, optional_module
from lodlearn.limits import require_array_size


def read_tiff(path: Path, colours_as_labels: bool = False) -> Contents:
    with optional_module("tifffile", "TIFF files").TiffFile(path) as file:
        series = file.series[0]
        require_array_size("The image", (len(file.series), *series.shape))
        if len({part.shape for part in file.series}) > 1:
            raise InputError("Its pages differ in size. Save one image, or a stack of equal ones.")
        pages = [part.asarray() for part in file.series]
        pixels = np.stack(pages) if len(pages) > 1 else pages[0]
        # Writers flag any array with 3 or 4 columns as colour, but only integers are pictures.
        is_colour = series.axes.endswith("S") and pixels.dtype.kind in "ub"
    pixels = _single_channel(pixels, colours_as_labels) if is_colour else pixels
    return Contents({"u": pixels}, is_picture=pixels.ndim == 2)


def read_png(path: Path, colours_as_labels: bool = False) -> Contents:
    imageio = optional_module("imageio.v3", "PNG files")
    require_array_size("The image", imageio.improps(path, plugin="pillow", index=0).shape)
    pixels = imageio.imread(path, plugin="pillow", index=0)
    return Contents({"u": _single_channel(pixels, colours_as_labels) if pixels.ndim == 3 else pixels}, is_picture=True)


def _single_channel(pixels: np.ndarray, colours_as_labels: bool) -> np.ndarray:
    """Grey levels, or colours as the numbers 0xRRGGBB."""
    if pixels.shape[-1] < 3 or (pixels[..., :3] == pixels[..., :1]).all():
        return pixels[..., 0]
    if not colours_as_labels:
        raise InputError("It is a colour picture, not a grid of values. Export the values themselves.")
    return pixels[..., :3].astype(np.int64) @ [256**2, 256, 1]
