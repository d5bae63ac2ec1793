"""Measurements in a few sentences, so that a user can check what was understood."""

import numpy as np

from lodlearn.data.measurements import Measurements


def headline(data: Measurements) -> str:
    nodes, extent = " × ".join(map(str, data.grid.shape)), " × ".join(f"{side:g}" for side in data.grid.extent)
    return (
        f"{len(data)} experiment{'s' * (len(data) > 1)} on a {data.grid.dim}D grid of {nodes} nodes, extent {extent}."
    )


def summarize(data: Measurements) -> list[str]:
    grid = data.grid
    boundary = data.u[:, grid.prescribed]
    size, varying = boundary.shape[1], boundary - np.median(boundary)
    rank = np.linalg.matrix_rank(varying, rtol=1e-6)
    lines = [
        headline(data),
        f"{grid.free.sum()} free nodes, {size} Dirichlet nodes, {(~grid.active).sum()} inactive cells.",
        f"Boundary data: {_range(boundary)}; they span {rank} of {size} dimensions ({rank / size:.0%}).",
    ]
    cells = None if data.cell_averages is None else data.cell_averages[:, grid.active]
    for name, values in (
        ("u on free nodes", data.u[:, grid.free]),
        ("Cell averages", cells),
        ("Sensors", data.sensor_values),
    ):
        if values is not None and values.size:
            gaps = np.isnan(values)
            lines.append(f"{name}: {_range(values)}; {gaps.sum()} of {gaps.size} values missing ({gaps.mean():.1%}).")
    absent = "0 throughout, so the data cannot fix the scale of the matrix"
    return [*lines, f"Source f: {_range(data.f) if data.has_source() else absent}."]


def _range(values: np.ndarray) -> str:
    if np.isnan(values).all():
        return "none"
    lowest, highest = np.nanmin(values), np.nanmax(values)
    return f"{lowest:.6g}" if lowest == highest else f"from {lowest:.6g} to {highest:.6g}"
