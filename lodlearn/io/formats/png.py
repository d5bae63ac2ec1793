"""PNG images, and the colours of any image. Row 0 of an image is index 0 of the first axis."""

from pathlib import Path

import numpy as np

from lodlearn.errors import InputError
from lodlearn.io.contents import Contents, Metadata, Request, optional_module, pictures
from lodlearn.limits import require_array_size

# Where the header of a PNG file gives the bits per channel.
_BIT_DEPTH = 24


def read_png(path: Path, request: Request) -> Contents:
    imageio, raw = optional_module("imageio.v3", "PNG files"), path.read_bytes()
    shape = imageio.improps(raw, plugin="pillow", index=...).shape
    require_array_size("The image", shape)
    has_clear_value = b"tRNS" in raw[: raw.find(b"IDAT")] and not request.is_medium
    # Pillow would drop the lower byte of 16-bit colours, and the one value that a file can declare transparent.
    if raw[_BIT_DEPTH] == 16 or has_clear_value:
        frames = optional_module("imagecodecs", "PNG files of 16 bits or with transparency").apng_decode(raw)
        frames = frames.reshape(*shape[:3], -1)
    else:
        frames = imageio.imread(raw, plugin="pillow", index=...)
    if frames.ndim == 4:
        frames = single_channel(frames, frames.shape[-1] in (2, 4), request)
    about = Metadata(no_data="transparent pixels" * bool(np.isnan(frames).any()))
    if len(frames) > 1:
        return Contents.of(f"{len(frames)} frames of a PNG", {"u": pictures(frames, about)})
    return Contents.of("a PNG picture", {"u": pictures(frames[0], about)})


def single_channel(pixels: np.ndarray, has_alpha: bool, request: Request) -> np.ndarray:
    """Grey levels, NaN where transparent; for a medium, also colours as the numbers 0xRRGGBB."""
    colours = pixels[..., : 3 if pixels.shape[-1] >= 3 else 1]
    visible = pixels[..., -1] > 0 if has_alpha and not request.is_medium else np.ones(pixels.shape[:-1], bool)
    # Some programs leave the fourth channel at 0 without meaning it.
    visible |= not visible.any()
    if (colours == colours[..., :1]).all(axis=-1)[visible].all():
        return colours[..., 0] if visible.all() else np.where(visible, colours[..., 0], np.nan)
    if not request.is_medium:
        raise InputError(
            "It is a colour picture, not a grid of values. Export the values themselves; "
            'in tifffile, with photometric="minisblack".'
        )
    return colours.astype(np.int64) @ [256**2, 256, 1]
