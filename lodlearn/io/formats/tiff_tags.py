"""What GDAL, ImageJ, OME and plain TIFF tags say about the values and the size of the pixels."""

import itertools
import math
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from lodlearn.errors import InputError
from lodlearn.io.contents import Metadata, Request
from lodlearn.io.formats.packing import calibrated, without_no_data
from lodlearn.io.units import SECONDS

_PIXEL_SCALE, _TIE_POINT, _TRANSFORMATION, _GDAL_METADATA, _GDAL_NO_DATA = 33550, 33922, 34264, 42112, 42113
# ImageJ numbers its calibration functions: first the polynomials of degree 1 to 4.
_POLYNOMIALS, _UNCALIBRATED = range(4), 20
_INCH, _METRIC_UNITS = 2, {3: "cm", 4: "mm", 5: "µm"}
_GEOGRAPHIC, _MAP_UNITS = 2, {9001: "m", 9002: "ft", 9003: "us_survey_foot"}


def require_same_pages(file: Any, request: Request) -> None:
    """Only the tags of the first page are applied."""
    tags = {_GDAL_NO_DATA: "no-data value", _GDAL_METADATA: "scale"}
    if not request.has_extent:
        tags |= {_PIXEL_SCALE: "cell size", _TIE_POINT: "place", 282: "resolution", 283: "resolution"}
    pages = [page.aspage() for page in file.pages]
    pages = [page for page in pages if not (page.is_reduced or page.is_mask)]
    for code, meaning in tags.items():
        stated = [page.tags.valueof(code) for page in pages]
        if code == _GDAL_METADATA:
            stated = [_gdal_items(text) or None for text in stated]
        for number, value in enumerate(stated):
            if value is not None and value != stated[0]:
                raise InputError(f"Its pages 1 and {number + 1} differ in their {meaning}. Save each as a file.")


def values_of(file: Any, page: Any, pixels: np.ndarray, axes: str, request: Request) -> tuple[np.ndarray, Metadata]:
    """The pixels with their no-data value and their calibration applied."""
    no_data, calibration = str(page.tags.valueof(_GDAL_NO_DATA, "")).strip(), ""
    # In a segmented image it is one more phase.
    no_data = "" if request.is_medium and pixels.dtype.kind != "f" else no_data
    if no_data:
        pixels = without_no_data(pixels, [float(no_data.replace(",", "."))])
    items, imagej = _gdal_items(page.tags.valueof(_GDAL_METADATA)), file.imagej_metadata or {}
    if any(role in ("scale", "offset") for role, _ in items):
        bands = np.moveaxis(pixels, axes.index("S"), 0) if "S" in axes else pixels[None]
        parts = [
            calibrated(band, [_gdal_number(items, "offset", index, 0), _gdal_number(items, "scale", index, 1)])
            for index, band in enumerate(bands)
        ]
        pixels = np.stack([values for values, _ in parts], axes.index("S")) if "S" in axes else parts[0][0]
        calibration = parts[0][1] if len({words for _, words in parts}) == 1 else "each band's own scale and offset"
    if imagej.get("cf", _UNCALIBRATED) != _UNCALIBRATED:
        if imagej["cf"] not in _POLYNOMIALS:
            raise InputError("Its ImageJ calibration is not a polynomial. Apply it with Image > Type > 32-bit.")
        pixels, calibration = calibrated(pixels, [float(imagej[f"c{power}"]) for power in range(imagej["cf"] + 2)])
    unit = items.get(("unittype", 0), imagej.get("vunit", ""))
    seconds = SECONDS.get(str(imagej.get("tunit", "sec")))
    interval = float(imagej["finterval"]) * seconds if seconds and "finterval" in imagej else None
    if "TimeIncrement" in (ome := _ome_pixels(file.pages.first)):
        interval = float(ome["TimeIncrement"]) * SECONDS.get(ome.get("TimeIncrementUnit", "s").casefold(), 0)
    return pixels, Metadata(no_data=no_data, calibration=calibration, unit=str(unit), frame_interval=interval)


def geometry(
    file: Any, page: Any, path: Path, about: Metadata, request: Request
) -> tuple[dict[str, float], str, Metadata]:
    """The size of the pixels along X, Y and Z as far as it is known, its unit, and `about` with their place."""
    steps, unit, doubt = _map_steps(page, path), "", ""
    if steps:
        about = replace(about, corner=steps.pop("corner"))
        keys = page.geotiff_tags or {}
        unit = _MAP_UNITS.get(keys.get("ProjLinearUnitsGeoKey", 0), "")
        if keys.get("GTModelTypeGeoKey") == _GEOGRAPHIC:
            unit, doubt = "degrees", "Its cell size is in degrees, which differ in length. Set data.extent."
    elif (imagej := file.imagej_metadata or {}).get("unit", "pixel") not in ("pixel", "pixels", "px", ""):
        steps = {"X": 1 / page.resolution[0], "Y": 1 / page.resolution[1], "Z": float(imagej.get("spacing", 1))}
        unit = str(imagej["unit"]).replace("\\u00B5", "µ")
        if {imagej.get(key, imagej["unit"]) for key in ("yunit", "zunit")} != {imagej["unit"]}:
            steps, doubt = {}, "Its axes have different units, so its pixel size is not used. Set data.extent."
    elif stated := _ome_pixels(file.pages.first):
        steps = {axis: float(size) for axis in "XYZ" if (size := stated.get(f"PhysicalSize{axis}"))}
        unit, *others = {stated.get(f"PhysicalSize{axis}Unit", "µm") for axis in steps} or {""}
        if others:
            steps, doubt = {}, "Its axes have different units, so its pixel size is not used. Set data.extent."
    else:
        across, down = page.resolution
        per_inch = across * (1 if page.resolutionunit == _INCH else 2.54)
        # Programs fill in the resolution of a screen when they know none.
        if across not in (0, 1) and round(per_inch) not in (72, 96):
            if page.resolutionunit in _METRIC_UNITS:
                steps, unit = {"X": 1 / across, "Y": 1 / down}, _METRIC_UNITS[page.resolutionunit]
            else:
                doubt = f"Its resolution of {across:g} × {down:g} is not taken as its cell size. Set data.extent."
    doubts = about.doubts + (doubt,) * bool(doubt and not request.has_extent)
    return steps, unit if steps else "", replace(about, is_tagged=True, doubts=doubts)


def ome_files(page: Any) -> set[str]:
    """The files that the planes of an OME data set are in."""
    return {node.get("FileName") or node.text or "" for node in _ome_nodes(page, "UUID")}


def own_planes(page: Any, pixels: np.ndarray, axes: str, about: Metadata) -> tuple[np.ndarray, str, Metadata]:
    """The pages of one file of an OME data set, along those of the axes Z, C and T that they fill."""
    stated, plane = _ome_pixels(page), page.shape
    sizes = {axis: int(stated.get(f"Size{axis}", 1)) for axis in stated.get("DimensionOrder", "XYZCT")[:1:-1]}
    long, count = [axis for axis, size in sizes.items() if size > 1], pixels.size // math.prod(plane)
    # The axes that run fastest come first among the choices.
    choices = (own for length in range(4) for own in reversed(list(itertools.combinations(long, length))))
    filled = next((own for own in choices if math.prod(sizes[axis] for axis in own) == count), None)
    if filled is None:
        return pixels, axes, about
    if "Z" in long and "Z" not in filled:
        doubt = "Its files are slices along z, but count as experiments unless data.axes names them z."
        about = replace(about, doubts=(*about.doubts, doubt))
    return pixels.reshape(*(sizes[axis] for axis in filled), *plane), "".join(filled) + page.axes, about


def _ome_nodes(page: Any, tag: str) -> list[ElementTree.Element]:
    nodes = ElementTree.fromstring(page.description).iter() if page.is_ome else ()
    return [node for node in nodes if node.tag.rpartition("}")[2] == tag]


def _ome_pixels(page: Any) -> dict[str, str]:
    return next((node.attrib for node in _ome_nodes(page, "Pixels")), {})


def _map_steps(page: Any, path: Path) -> dict[str, Any]:
    """The step along X and Y and the corner, from the GeoTIFF tags or a world file; empty without either."""
    if (scale := page.tags.valueof(_PIXEL_SCALE)) is not None:
        column, row, _, east, north, *_ = page.tags.valueof(_TIE_POINT, (0,) * 6)
        return {"X": scale[0], "Y": scale[1], "corner": (east - column * scale[0], north + row * scale[1])}
    if (matrix := page.tags.valueof(_TRANSFORMATION)) is not None:
        numbers = [matrix[index] for index in (0, 4, 1, 5, 3, 7)]
    elif (world := path.with_suffix(".TFW" if path.suffix.isupper() else ".tfw")).is_file():
        numbers = [float(word.replace(",", ".")) for word in world.read_text(encoding="utf-8-sig").split()]
    else:
        return {}
    return {"X": math.hypot(*numbers[:2]), "Y": math.hypot(*numbers[2:4]), "corner": tuple(numbers[4:6])}


def _gdal_items(text: str | None) -> dict[tuple[str, int | None], str]:
    """The scale, offset and unit by their role and band; without a band they hold for all."""
    items = {}
    for item in ElementTree.fromstring(text).iter("Item") if text else ():
        role, band = (item.get("role") or item.get("name") or "").casefold(), item.get("sample")
        role = {"scale_factor": "scale", "add_offset": "offset"}.get(role, role)
        if role in ("scale", "offset", "unittype") and item.text:
            items[role, None if band is None else int(band)] = item.text
    return items


def _gdal_number(items: dict[tuple[str, int | None], str], role: str, band: int, default: float) -> float:
    return float(items.get((role, band), items.get((role, None), default)))
