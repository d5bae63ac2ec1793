"""Matplotlib figures of measurements, fields and models. x₁ runs to the right; 3D data show their middle plane.

A survey shows a vertical section instead.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from scipy import sparse

from lodlearn.data.measurements import Measurements
from lodlearn.mesh.grid import Grid
from lodlearn.mesh.q1 import cell_average_matrix, interpolation_matrix
from lodlearn.report.sections import cell_edges, draw_section

MAX_PANELS = 12


def draw_field(axes: Axes, grid: Grid, field: np.ndarray, title: str, **style: Any) -> None:
    """Values on the nodes or on the cells of `grid`."""
    axes.set_title(title, fontsize=10)
    if grid.dim == 1:
        axes.plot(
            grid.axes[0] if field.shape == grid.shape else (grid.axes[0][1:] + grid.axes[0][:-1]) / 2, field, ".-"
        )
        axes.set_yscale("log" if "norm" in style else "linear")
        return
    axes.set_facecolor("0.8")
    if grid.site is not None:
        image = draw_section(axes, grid, field, **style)
    else:
        plane = field[..., field.shape[2] // 2] if grid.dim == 3 else field
        x, y = (cell_edges(axis, count) for axis, count in zip(grid.axes, plane.shape, strict=False))
        image = axes.pcolormesh(x, y, plane.T, **style)
        axes.set_aspect("equal" if 0.25 < grid.extent[0] / grid.extent[1] < 4 else "auto")
    axes.figure.colorbar(image, cax=axes.inset_axes((1.04, 0, 0.05, 1)))


def panels(rows: int, columns: int, height: float = 2.9) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(3.7 * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def spread_choice(count: int, most: int) -> np.ndarray:
    return np.unique(((np.arange(most) + 0.5) / most * count).astype(int))


def fields_figure(data: Measurements) -> Figure:
    """Up to `MAX_PANELS` of the fields, or half as many beside their deviations."""
    has_bars = data.u_std is not None
    shown, drawn = spread_choice(len(data), MAX_PANELS // (1 + has_bars)), []
    for index in shown:
        drawn.append((data.u[index], f"experiment {index} (of 0 to {len(data) - 1})"))
        drawn += [] if data.u_std is None else [(data.u_std[index], "its standard deviation")]
    figure, axes = panels(-(-len(drawn) // (3 + has_bars)), min(len(drawn), 3 + has_bars))
    for panel, (field, title) in zip(axes.flat, drawn, strict=False):
        draw_field(panel, data.grid, field, title)
    for panel in axes.flat[len(drawn) :]:
        panel.remove()
    return figure


def data_figure(data: Measurements) -> Figure:
    """Some experiments, where values are missing, and how the boundary data span their space."""
    figure, axes = panels(2, 3)
    shown, grid = spread_choice(len(data), 3), data.grid
    for panel, index in zip(axes[0], shown, strict=False):
        _draw_observed(panel, data, index, None, f"experiment {index}")
    for panel in axes[0, len(shown) :]:
        panel.remove()
    kinds = np.where(grid.in_sample, grid.dirichlet, np.nan)
    draw_field(axes[1, 0], grid, kinds, "Dirichlet (1) and free (0) nodes", vmin=0, vmax=1)
    values = data.u if data.cell_averages is None else data.cell_averages
    draw_field(axes[1, 1], grid, np.isfinite(values).mean(axis=0), "share of experiments measured", vmin=0, vmax=1)
    drives = data.spread_loads() if grid.floating else data.u[:, grid.prescribed]
    axes[1, 2].plot(np.linalg.svd(drives, compute_uv=False), ".")
    axes[1, 2].set_title(f"singular values of the {'loads' if grid.floating else 'boundary data'}", fontsize=10)
    axes[1, 2].set_ylim(bottom=0)
    return figure


def comparison_figure(data: Measurements, shown: np.ndarray, predicted: np.ndarray) -> Figure:
    """Measured and predicted fields and their difference, for the experiments `shown`."""
    figure, axes = panels(len(shown), 3)
    for row, index, field in zip(axes, shown, predicted, strict=True):
        limits = {"vmin": np.nanmin(field[data.grid.free]), "vmax": np.nanmax(field[data.grid.free])}
        _draw_observed(row[0], data, index, None, f"measured, experiment {index}", **limits)
        draw_field(row[1], data.grid, field, "predicted", **limits)
        _draw_observed(row[2], data, index, field, "measured − predicted", cmap="RdBu_r")
    return figure


def convergence_figure(history: list[dict[str, Any]]) -> Figure:
    figure, axes = panels(1, 3)
    titles = {"functional": "$J_H$", "held_out_error": "held-out error", "damping": "damping"}
    for panel, (key, title) in zip(axes[0], titles.items(), strict=True):
        for stage in sorted({record["stage"] for record in history}):
            steps = [step for step, record in enumerate(history) if record["stage"] == stage and record.get(key)]
            panel.semilogy(steps, [history[step][key] for step in steps], ".-", color=f"C{stage}")
        panel.set(title=title, xlabel="step")
        if not any(record.get(key) for record in history):
            panel.remove()
    return figure


def decay_figure(grid: Grid, matrix: sparse.sparray) -> Figure:
    figure, axes = panels(1, 2)
    entries, diagonal = sparse.coo_array(matrix), matrix.diagonal()
    kept = grid.free.ravel()[entries.row] & (entries.data != 0) & (diagonal[entries.row] != 0)
    rows, columns = entries.row[kept], entries.col[kept]
    distances = np.abs(grid.positions(rows) - grid.positions(columns)).max(axis=1)
    sizes, present = np.abs(entries.data[kept] / diagonal[rows]), np.unique(distances)
    axes[0, 0].boxplot([sizes[distances == distance] for distance in present], positions=present, showfliers=False)
    axes[0, 0].set(yscale="log", xlabel="distance in cells", title="$|S_{ij}| / |S_{ii}|$")
    centre = np.flatnonzero(grid.free)[np.abs(np.argwhere(grid.free) - np.array(grid.cells) / 2).sum(axis=1).argmin()]
    row = np.abs(sparse.csr_array(matrix)[[centre]].toarray()).reshape(grid.shape)
    draw_field(axes[0, 1], grid, np.where(row > 0, row, np.nan), "$|S_{ij}|$ for a central node $i$", **log_scale(row))
    return figure


def conductivity_figure(grid: Grid, tensors: np.ndarray) -> Figure:
    """The diagonal components, and in 2D and 3D the off-diagonal one of the plane shown."""
    figure, axes = panels(1, grid.dim + (grid.dim > 1), height=3.3)
    diagonal = np.diagonal(tensors, axis1=-2, axis2=-1)
    for axis in range(grid.dim):
        component = np.where(diagonal[..., axis] > 0, diagonal[..., axis], np.nan)
        draw_field(axes[0, axis], grid, component, f"$A_{{{axis + 1}{axis + 1}}}$", **log_scale(diagonal))
    if grid.dim > 1:
        coupling = tensors[..., 0, 1] / np.sqrt(np.abs(diagonal[..., 0] * diagonal[..., 1]) + 1e-300)
        draw_field(axes[0, -1], grid, coupling, r"$A_{12} / \sqrt{A_{11} A_{22}}$", cmap="RdBu_r", vmin=-1, vmax=1)
    return figure


def log_scale(values: np.ndarray) -> dict[str, Any]:
    if not (values > 0).any():
        return {}
    lowest, highest = np.quantile(values[values > 0], [0.02, 0.995])
    return {"norm": LogNorm(lowest / 1.05, highest * 1.05)}


def _draw_observed(
    axes: Axes, data: Measurements, index: int, subtracted: np.ndarray | None, title: str, **style: Any
) -> None:
    """One experiment in the way it was observed, less the observations of the nodal field `subtracted`."""
    grid, field = data.grid, np.zeros(data.grid.num_nodes) if subtracted is None else subtracted.ravel()
    points = None
    if np.isfinite(data.u[index][grid.free]).any() or (data.cell_averages is None and data.sensor_values is None):
        values = data.u[index] - field.reshape(grid.shape)
    elif data.cell_averages is not None:
        values = data.cell_averages[index] - (cell_average_matrix(grid) @ field).reshape(grid.cells)
    else:
        assert data.sensor_positions is not None and data.sensor_values is not None
        points = data.sensor_positions
        values = data.sensor_values[index] - interpolation_matrix(grid, points) @ field
    if subtracted is not None:
        largest = np.abs(np.nan_to_num(values)).max()
        style |= {"vmin": -largest, "vmax": largest}
    if points is None:
        draw_field(axes, grid, values, title, **style)
        return
    axes.set_title(title, fontsize=10)
    heights = points[:, 1] if grid.dim > 1 else values
    axes.figure.colorbar(axes.scatter(points[:, 0], heights, c=values, s=12, **style), ax=axes)
