"""Figures of measurements, fields and models."""

from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from scipy import sparse

from lodlearn.data.measurements import Measurements
from lodlearn.data.selection import component_of
from lodlearn.mesh.assembly import cell_average_matrix, interpolation_matrix
from lodlearn.mesh.domain import Domain, central_value
from lodlearn.mesh.pattern import distances_between
from lodlearn.report.charts import Chart
from lodlearn.report.panels import Panel, panels, spread_choice

MAX_PANELS = 12


def fields_figure(data: Measurements) -> Figure:
    """Up to `MAX_PANELS` of the fields, or half as many beside their deviations."""
    has_bars = data.u_std is not None
    shown, drawn = spread_choice(len(data), MAX_PANELS // (1 + has_bars)), []
    for index in shown:
        drawn.append((data.u[index], f"experiment {index} (of 0 to {len(data) - 1})"))
        drawn += [] if data.u_std is None else [(data.u_std[index], "its standard deviation")]
    figure, axes = panels(-(-len(drawn) // (3 + has_bars)), min(len(drawn), 3 + has_bars))
    for panel, (field, title) in zip(axes.flat, drawn, strict=False):
        panel.draw_field(data.grid, field, title)
    return figure


def data_figure(data: Measurements) -> Figure:
    """Some experiments, where values are missing, and how the boundary data span their space."""
    figure, axes = panels(2, 3)
    shown, grid = spread_choice(len(data), 3), data.grid
    views = [(data, index, f"experiment {index}") for index in shown]
    if grid.is_solid:
        last = len(data) - 1
        views = [
            (component_of(data, axis), last, f"along {'xyz'[axis]}, experiment {last}") for axis in range(grid.dim)
        ]
    for panel, (own, index, title) in zip(axes[0], views, strict=False):
        _draw_observed(panel, own, index, None, title)
    kinds = np.where(grid.in_sample, grid.dirichlet, np.nan).reshape(*grid.shape, -1).mean(axis=-1)
    axes[1, 0].draw_field(grid, kinds, "Dirichlet (1) and free (0) nodes", vmin=0, vmax=1)
    values = getattr(views[0][0], "u" if data.cell_averages is None else "cell_averages")
    axes[1, 1].draw_field(grid, np.isfinite(values).mean(axis=0), "share of experiments measured", vmin=0, vmax=1)
    name, drives = (
        ("boundary data", data.u[:, grid.prescribed]) if grid.dirichlet.any() else ("loads", data.spread_loads())
    )
    axes[1, 2].axes.plot(np.linalg.svd(drives, compute_uv=False), ".")
    axes[1, 2].entitle(f"singular values of the {name}")
    axes[1, 2].axes.set_ylim(bottom=0)
    return figure


def comparison_figure(data: Measurements, shown: np.ndarray, predicted: np.ndarray) -> Figure:
    """Measured and predicted fields and their difference, for the experiments `shown`."""
    figure, axes = panels(len(shown), 3)
    for row, index, field in zip(axes, shown, predicted, strict=True):
        limits = {"vmin": np.nanmin(field[data.grid.free]), "vmax": np.nanmax(field[data.grid.free])}
        _draw_observed(row[0], data, index, None, f"measured, experiment {index}", **limits)
        row[1].draw_field(data.grid, field, "predicted", **limits)
        _draw_observed(row[2], data, index, field, "measured − predicted", cmap="RdBu_r")
    return figure


def convergence_figure(history: list[dict[str, Any]]) -> Figure:
    titles = {"functional": "J_H", "held_out_error": "held-out error", "validation_error": "validation error"}
    titles |= {"damping": "damping"}
    known = [(key, title) for key, title in titles.items() if any(record.get(key) for record in history)]
    figure, axes = panels(1, max(3, len(known)))
    for panel, (key, title) in zip(axes[0], known, strict=False):
        values, stages = (np.array([record.get(name) for record in history], float) for name in (key, "stage"))
        chart = Chart(panel, [0, len(history) - 1], values, logarithmic="y")
        for stage in np.unique(stages):
            chart.line(np.flatnonzero(stages == stage), values[stages == stage], marker=".", color=f"C{stage:.0f}")
        chart.label_x("step", whole=True)
        chart.label_y()
        panel.entitle(title)
    return figure


def decay_figure(grid: Domain, matrix: sparse.sparray) -> Figure:
    figure, axes = panels(1, 2)
    entries, diagonal = sparse.coo_array(matrix), matrix.diagonal()
    kept = grid.free.ravel()[entries.row] & (entries.data != 0) & (diagonal[entries.row] != 0)
    rows, columns = entries.row[kept], entries.col[kept]
    distances = distances_between(grid, rows, columns) * (rows // grid.per_node != columns // grid.per_node)
    sizes, present = np.abs(entries.data[kept] / diagonal[rows]), np.unique(distances)
    quantiles = [np.quantile(sizes[distances == distance], [0.05, 0.25, 0.5, 0.75, 0.95]) for distance in present]
    chart = Chart(axes[0, 0], [-0.5, present.max() + 0.5], quantiles, logarithmic="y")
    for distance, (low, lower, median, upper, high) in zip(present, quantiles, strict=True):
        chart.line([distance] * 2, [low, high], color="C0", linewidth=1)
        chart.band(distance + np.array([-0.25, 0.25]), lower, upper, color="C0", alpha=0.35)
        chart.line(distance + np.array([-0.25, 0.25]), [median] * 2, color="C1")
    chart.label_x("distance in cells", whole=True)
    chart.label_y()
    axes[0, 0].entitle("|Sᵢⱼ| / |Sᵢᵢ|")
    row = np.abs(sparse.csr_array(matrix)[[central_value(grid)]].toarray()).reshape(*grid.shape, -1).max(axis=-1)
    axes[0, 1].draw_field(grid, np.where(row > 0, row, np.nan), "|Sᵢⱼ| for a central node i", **log_scale(row))
    return figure


def conductivity_figure(grid: Domain, tensors: np.ndarray) -> Figure:
    """The diagonal components, and in 2D and 3D the off-diagonal one of the plane shown."""
    figure, axes = panels(1, grid.dim + (grid.dim > 1), height=3.3)
    diagonal = np.diagonal(tensors, axis1=-2, axis2=-1)
    for axis in range(grid.dim):
        component = np.where(diagonal[..., axis] > 0, diagonal[..., axis], np.nan)
        axes[0, axis].draw_field(grid, component, "A" + 2 * "₁₂₃"[axis], **log_scale(diagonal))
    if grid.dim > 1:
        coupling = tensors[..., 0, 1] / np.sqrt(np.abs(diagonal[..., 0] * diagonal[..., 1]) + 1e-300)
        axes[0, -1].draw_field(grid, coupling, "A₁₂ / √(A₁₁ A₂₂)", cmap="RdBu_r", vmin=-1, vmax=1)
    return figure


def log_scale(values: np.ndarray) -> dict[str, Any]:
    if not (values > 0).any():
        return {}
    lowest, highest = np.quantile(values[values > 0], [0.02, 0.995])
    return {"norm": LogNorm(lowest / 1.05, highest * 1.05)}


def _draw_observed(
    panel: Panel, data: Measurements, index: int, subtracted: np.ndarray | None, title: str, **style: Any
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
        panel.draw_field(grid, values, title, **style)
        return
    panel.entitle(title)
    panel.draw_bar(panel.axes.scatter(points[:, 0], points[:, 1] if grid.dim > 1 else values, c=values, s=12, **style))
