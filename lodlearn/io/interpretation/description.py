"""How a file was understood, in sentences, so that a misread shows at a glance."""

import warnings
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from lodlearn.io.contents import Contents, axis_names, metadata
from lodlearn.io.interpretation.axes import FRAME_ROLES, Axis
from lodlearn.io.interpretation.layout import Layout
from lodlearn.mesh.domain import AXIS_NAMES, Domain
from lodlearn.mesh.grid import Grid

_USUAL_MARKS = (-9999.0, -99999.0, -999.0, -999.25, -32768.0, -32767.0)


def describe(contents: Contents, axes: Sequence[str]) -> list[str]:
    lines = [f"Read as {contents.kind}.", *contents.notes, *axes]
    for key, variable in contents.variables.items():
        about = metadata(variable.array)
        if key == "u" and about.corner:
            lines.append("x runs down the rows of the map and y along them, both from its first pixel.")
        facts = {"no-data value": about.no_data, "scale": about.calibration, "unit": about.unit}
        if any(facts.values()) or key == "u":
            stated = [
                f"{name} {fact or 'none'}" for name, fact in facts.items() if fact or (key == "u" and name != "unit")
            ]
            lines.append(f"{key}: {'; '.join(stated)}.")
    return lines


def describe_axes(u: xr.DataArray, layout: Layout) -> str:
    """What each axis was taken for, in the file's order."""

    def meaning(name: str, axis: Axis) -> str:
        role, used = axis.role, layout.length(name)
        if role in FRAME_ROLES and name != layout.frames:
            role = "experiment"
        if name in layout.spatial and (direction := AXIS_NAMES[layout.spatial.index(name)]) != name:
            role = f"{name}, the grid's {direction}"
        start = axis.length - layout.start(name) - used if name in layout.falling else layout.start(name)
        part = "" if used == axis.length else f", only index {start}" if used == 1 else f", {used} from index {start}"
        return f"{role} ({axis.length}{', reversed' * (name in layout.falling)}{part})"

    parts = {
        source: [meaning(*own) for own in layout.axes.items() if own[1].source == source] for source in axis_names(u)
    }
    listed = [f"{source} is {' × '.join(own) or 'dropped (1)'}" for source, own in parts.items()]
    return f"The axes of u, in the file's order: {'; '.join(listed)}."


def describe_cells(grid: Domain, origin: str, unit: str) -> str:
    if not isinstance(grid, Grid):
        groups = f" Its groups: {', '.join(grid.groups)}." * bool(grid.groups)
        return f"Cell size: about {f'{grid.usual_cell:.3g} {unit}'.rstrip()}, from the mesh.{groups}"
    size = " × ".join(f"{step:.6g}" for step in grid.spacing) + f" {unit}".rstrip()
    start = f"; the first node is at {[float(f'{axis[0]:.9g}') for axis in grid.axes]}"
    return f"Cell size: {size}{' on average' * (not grid.is_uniform)}, {origin}{start * any(a[0] for a in grid.axes)}."


def warn_of_doubts(contents: Contents, of_axes: Sequence[str], path: str | Path, answered: Collection[str]) -> None:
    """A doubt that asks for one of the `answered` keys is settled."""
    doubts = [(key, doubt) for key, own in contents.variables.items() for doubt in metadata(own.array).doubts]
    for key, doubt in doubts + [("u", doubt) for doubt in of_axes]:
        if not any(name in doubt for name in answered):
            warnings.warn(f"{path}, {key}: {doubt}" if key != "u" else f"{path}: {doubt}", stacklevel=3)
    values = next((contents[key].values for key in ("u", "sensor_values") if key in contents), np.zeros(0))
    if values.dtype.kind in "if" and values.size and (lowest := np.fmin.reduce(values, axis=None)) < -998:
        others = np.fmin.reduce(values[values > lowest], initial=0)
        if (lowest in _USUAL_MARKS or lowest < -1e30) and others > lowest / 2:
            warnings.warn(
                f"{path} holds {lowest:g}, which is read as a value. If it means no data, write NaN for it.",
                stacklevel=3,
            )
