"""The pixels of a TIFF file, and which of its axes are pages, bands, channels and colours."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np

from lodlearn.errors import InputError
from lodlearn.io.contents import ANY_SPACE, Contents, Metadata, Request, labelled, optional_module
from lodlearn.io.formats.png import single_channel
from lodlearn.io.formats.tiff_tags import geometry, ome_files, own_planes, require_same_pages, values_of
from lodlearn.limits import require_array_size

_GREY, _ALPHA = (0, 1, 3), (1, 2)
_AXIS_WORDS = {"Y": "row", "X": "column", "S": "band", "C": "channel", "T": "frame", "Z": "slice"}


def read_tiff(path: Path, request: Request) -> Contents:
    tifffile = optional_module("tifffile", "TIFF files")
    # tifffile would give each file of a microscope's data set the planes of all of them.
    flags = {"is_ome": False, "is_mmstack": False} if request.is_in_set and _refers_to_others(tifffile, path) else {}
    with _refusing_damage(), tifffile.TiffFile(path, **flags) as file:
        images = [series for series in file.series if not series.keyframe.is_reduced] or file.series
        masks = [series for series in images if series.keyframe.is_mask]
        images = [series for series in images if not series.keyframe.is_mask]
        first = images[0]
        require_array_size("The image", (len(images), *first.shape))
        if len({series.shape for series in images}) > 1:
            raise InputError("Its pages differ in size. Save one image, or a stack of equal ones.")
        require_same_pages(file, request)
        pixels, axes = np.stack([_decoded(series) for series in images]), "I" + first.axes
        pixels, about = values_of(file, first.keyframe, pixels, axes, request)
        for mask in masks:
            valid = np.expand_dims(_decoded(mask) != 0, (-1,) if axes.endswith("S") else ())
            pixels, about = np.where(valid, pixels, np.nan), replace(about, no_data="its mask")
        if len(images) == 1:
            pixels, axes = pixels[0], axes[1:]
        if flags:
            pixels, axes, about = own_planes(first.keyframe, pixels, axes, about)
        pixels, axes, about = _without_colours(pixels, axes, about, first, request)
        pixels, axes, about, notes = _chosen_channel(pixels, axes, about, request)
        steps, unit, about = geometry(file, first.keyframe, path, about, request)
    names = [_AXIS_WORDS.get(axis, "page") for axis in axes]
    names = [name if names.count(name) == 1 else f"{name} {number}" for number, name in enumerate(names)]
    roles = {name: "time" if name == "frame" else ANY_SPACE for name in names if name in ("row", "column", "frame")}
    bands = next((name for name in names if name in ("band", "channel")), None)
    if pixels.ndim == 2:
        kind, roles = "a TIFF picture", dict.fromkeys(names, ANY_SPACE)
    elif pixels.ndim == 3 and bands is not None:
        kind = f"a TIFF with {pixels.shape[names.index(bands)]} {bands}s"
        if bands == "band":
            roles, about = roles | {bands: "experiment"}, replace(about, series=bands)
    else:
        kind = "a TIFF stack"
    steps = {_AXIS_WORDS[axis]: abs(step) for axis, step in steps.items()}
    image = labelled(pixels, names, replace(about, roles=roles), steps=steps, length_unit=unit)
    return Contents.of(kind, {"u": image}, has_keys=True, notes=notes)


def _refers_to_others(tifffile: Any, path: Path) -> bool:
    with tifffile.TiffFile(path) as file:
        return len(ome_files(file.pages.first)) > 1


def _decoded(series: Any) -> np.ndarray:
    try:
        return series.asarray()
    except Exception as error:
        if "imagecodecs" in str(error):
            optional_module("imagecodecs", "Compressed TIFF files")
        raise


@contextmanager
def _refusing_damage() -> Iterator[None]:
    """tifffile only logs that it has lost pages of a truncated file."""
    handler, logger = BufferingHandler(10_000), logging.getLogger("tifffile")
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
    for record in handler.buffer:
        if record.levelno >= logging.ERROR or re.search("missing|corrupt|failed to re", record.getMessage()):
            raise InputError(f"It is truncated or damaged ({record.getMessage()}). Save or copy it again.")


def _without_colours(
    pixels: np.ndarray, axes: str, about: Metadata, series: Any, request: Request
) -> tuple[np.ndarray, str, Metadata]:
    """Samples that are colours become one value. Bands keep the axis S, and any other samples are renamed."""
    if "S" not in axes:
        return pixels, axes, about
    page, is_planar = series.keyframe, not axes.endswith("S")
    has_setting = request.experiment_axis is not None or request.has_axes
    has_alpha = bool(page.extrasamples) and page.extrasamples[-1] in _ALPHA
    if page.photometric in _GREY:
        is_picture = has_alpha and page.samplesperpixel == 2
    elif series.kind != "shaped" and not (is_planar and has_setting):
        is_picture = series.dtype.kind in "ub"
    else:
        # tifffile flags any array with 3 or 4 planes or columns as colour.
        is_picture = series.dtype.kind in "ub" and (not is_planar or series.dtype.itemsize == 1)
        if not is_picture or (is_planar and has_setting):
            doubt = "It is marked as a colour picture, and its colour channels are taken as an axis of the values."
            is_doubtful = series.dtype.kind == "u" and not has_setting
            return pixels, axes.replace("S", "Q"), replace(about, doubts=about.doubts + (doubt,) * is_doubtful)
    if not is_picture:
        return pixels, axes, about
    grey = single_channel(np.moveaxis(pixels, axes.index("S"), -1), has_alpha, request)
    no_data = about.no_data or "transparent pixels" * bool(np.isnan(grey).any())
    return grey, axes.replace("S", ""), replace(about, no_data=no_data)


def _chosen_channel(
    pixels: np.ndarray, axes: str, about: Metadata, request: Request
) -> tuple[np.ndarray, str, Metadata, list[str]]:
    """Channels or bands count the experiments if nothing else does. Beside pages, one has to be chosen."""
    place, name = next((axes.index(axis) for axis in "CS" if axis in axes), None), request.names.get("u", "u")
    count, word = (1, "band") if place is None else (pixels.shape[place], _AXIS_WORDS[axes[place]])
    key = "medium.variable" if request.is_medium else "data.variables.u"
    remedy = f"Choose one with {key}=1 to {count}"
    if name.casefold() != "u":
        number = re.fullmatch(r"(?:channel|band)?[ _]?(\d{1,6})", name, re.IGNORECASE)
        if number is None or not 1 <= int(number[1]) <= count:
            raise InputError(f"It has no {word} {name!r}. {remedy}, or leave that key out.")
        if place is not None:
            pixels, axes = pixels.take(int(number[1]) - 1, place), axes[:place] + axes[place + 1 :]
        return pixels, axes, about, [f"Only {word} {number[1]} of {count} is used."]
    if place is None or pixels.ndim == 3 or request.experiment_axis is not None or request.has_axes:
        return pixels, axes, about, []
    # Writers call the axes of a plain four-dimensional array ZCYX.
    if axes == "ZCYX":
        doubt = f"Its {count} channels are taken as an axis of the sample. {remedy} if they are different quantities."
        return pixels, axes, replace(about, doubts=(*about.doubts, doubt)), []
    raise InputError(f"Each of its pages has {count} {word}s. {remedy}, or say what each axis is with data.axes.")
