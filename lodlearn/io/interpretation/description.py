"""How a file was understood, in sentences, so that a misread shows at a glance."""

import warnings
from pathlib import Path

import numpy as np

from lodlearn.io.contents import Contents, Metadata
from lodlearn.mesh.grid import Grid

_USUAL_MARKS = (-9999.0, -99999.0, -999.0, -999.25, -32768.0, -32767.0)


def main_metadata(contents: Contents) -> Metadata:
    return contents.about("u" if "u" in contents.arrays else "sensor_values")


def describe(contents: Contents) -> list[str]:
    lines = [f"Read as {contents.kind}.", *contents.notes]
    if names := main_metadata(contents).axis_names:
        lines.append(f"The axes of u are {', '.join(names)}.")
    if main_metadata(contents).corner:
        lines.append("x runs down the rows of the map and y along them, both from its first pixel.")
    for key, about in contents.metadata.items():
        facts = {"no-data value": about.no_data, "scale": about.calibration, "unit": about.unit}
        if any(facts.values()) or key == "u":
            stated = [
                f"{name} {fact or 'none'}" for name, fact in facts.items() if fact or (key == "u" and name != "unit")
            ]
            lines.append(f"{key}: {'; '.join(stated)}.")
    return lines


def describe_cells(grid: Grid, origin: str, unit: str) -> str:
    size = " × ".join(f"{step:.6g}" for step in grid.spacing) + f" {unit}".rstrip()
    start = f"; the first node is at {[float(f'{axis[0]:.9g}') for axis in grid.axes]}"
    return f"Cell size: {size}{' on average' * (not grid.is_uniform)}, {origin}{start * any(a[0] for a in grid.axes)}."


def warn_of_doubts(contents: Contents, path: str | Path, has_extent: bool) -> None:
    for key, about in contents.metadata.items():
        for doubt in about.doubts:
            if not (has_extent and "data.extent" in doubt):
                warnings.warn(f"{path}, {key}: {doubt}" if key != "u" else f"{path}: {doubt}", stacklevel=3)
    values = contents.arrays.get("u", contents.arrays.get("sensor_values", np.zeros(0)))
    if values.dtype.kind in "if" and values.size and (lowest := np.fmin.reduce(values, axis=None)) < -998:
        others = np.fmin.reduce(values[values > lowest], initial=0)
        if (lowest in _USUAL_MARKS or lowest < -1e30) and others > lowest / 2:
            warnings.warn(
                f"{path} holds {lowest:g}, which is read as a value. If it means no data, write NaN for it.",
                stacklevel=3,
            )
