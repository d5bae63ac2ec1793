"""Figures of listed readings: the sensors in their grid, the fit, and the conductivity where it was seen."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from lodlearn.data.measurements import Measurements
from lodlearn.data.survey import geometric_factors
from lodlearn.mesh.domain import Domain
from lodlearn.mesh.grid import Grid
from lodlearn.report.figures import log_scale
from lodlearn.report.panels import labelled_ticks
from lodlearn.report.sections import draw_section, window

# The picture fades over these decades of coverage, counted from its level at the sensors.
_FADING = (-3.3, -1.8)


def layout_figure(data: Measurements) -> Figure:
    """The sensors in the grid; for a survey, also the apparent resistivities."""
    grid, survey, planes = data.grid, data.survey, _planes(data)[:2]
    figure, axes = _sheet(grid, len(planes) + (survey is not None))
    blank = np.where(grid.active, 0.0, np.nan)
    for panel, (_, normal, at) in zip(axes, planes, strict=False):
        _draw(panel, data, blank, normal, at, cmap="Greys", vmin=-0.05, vmax=1, edgecolors="0.7", linewidth=0.3)
        panel.set_title("sensors and cells", fontsize=10)
    if survey is not None and grid.site is not None:
        apparent = survey.resistances * geometric_factors(
            grid.site.to_grid(survey.sensors), survey.rows.clip(0, len(survey.sensors))
        )
        positive, negative = apparent > 0, apparent < 0
        for chosen, colour in ((positive, "C0"), (negative, "C3")):
            axes[-1].plot(np.flatnonzero(chosen) + 1, np.abs(apparent[chosen]), ".", markersize=2, color=colour)
        axes[-1].set(xlabel="row", yscale="log" if positive.any() else "linear")
        _mark_round_values(axes[-1].yaxis)
        axes[-1].set_title(f"apparent resistivity ({negative.sum()} negative, in red)", fontsize=10)
    return figure


def fit_figure(measured: np.ndarray, predicted: np.ndarray, held_out: np.ndarray, unseen: np.ndarray) -> Figure:
    """`unseen` are the predictions of the readings `held_out`, by a trial that had not seen them."""
    figure = Figure(figsize=(7.4, 3.6), layout="constrained")
    scatter, errors = figure.subplots(1, 2)
    fitted = np.setdiff1d(np.flatnonzero(measured), held_out)
    groups = [(measured[fitted], predicted[fitted], {"label": "fitted", "color": "C0", "marker": ".", "s": 8})]
    if len(held_out):
        groups.append((measured[held_out], unseen, {"label": "held out", "color": "C3", "marker": "x", "s": 14}))
    for values, predictions, style in groups:
        scatter.scatter(np.abs(values), np.abs(predictions), linewidths=0.8, **style)
        errors.scatter(
            np.abs(values), 100 * (predictions / np.where(values, values, np.nan) - 1), linewidths=0.8, **style
        )
    limits = np.abs(measured[measured != 0]).min() / 1.5, np.abs(measured).max() * 1.5
    scatter.plot(limits, limits, color="0.5", linewidth=0.5)
    scatter.set(xscale="log", yscale="log", xlim=limits, ylim=limits, xlabel="|measured|", ylabel="|predicted|")
    scatter.legend()
    errors.set(xscale="log", xlabel="|measured|", ylabel="error in %")
    errors.set_yscale("symlog", linthresh=1)
    errors.yaxis.set_major_formatter("{x:g}")
    for axis in (scatter.xaxis, scatter.yaxis, errors.xaxis):
        _mark_round_values(axis, most=4)
    return figure


def sections_figure(data: Measurements, conductivity: np.ndarray, coverage: np.ndarray, label: str) -> Figure:
    """Both arrays have one value per cell."""
    grid, planes = data.grid, _planes(data)
    at_sensors = data.sensor_matrix().sum(axis=0)[grid.cell_nodes].any(axis=1).reshape(grid.cells) & (coverage > 0)
    decades = np.log10(np.fmax(coverage / np.median(coverage[at_sensors]), 1e-30))
    alpha, values = np.interp(decades, _FADING, (0, 1)), np.where(conductivity > 0, conductivity, np.nan)
    scale = log_scale(values[alpha > 0.5])
    figure, axes = _sheet(grid, len(planes))
    for panel, (title, normal, at) in zip(axes, planes, strict=True):
        _draw(panel, data, values, normal, at, alpha=alpha, **scale)
        panel.set_title(title, fontsize=10)
    if grid.dim > 1:
        bar = figure.colorbar(ScalarMappable(scale.get("norm")), ax=list(axes), label=label, shrink=0.8)
        _mark_round_values(bar.ax.yaxis)
    return figure


def _mark_round_values(axis: Axis, most: int = 8) -> None:
    """On a logarithmic axis, whose usual ticks take longer to lay out than all the rest of a figure."""
    if axis.get_scale() == "log":
        lowest, highest = axis.get_view_interval()
        ticks = labelled_ticks(lowest, highest, logarithmic=True)
        ticks = ticks[:: 1 + (len(ticks) > most)]
        axis.set_ticks([lowest * (highest / lowest) ** share for share, _ in ticks], [label for _, label in ticks])
        axis.set_minor_locator(NullLocator())


def _planes(data: Measurements) -> list[tuple[str, int, float | None]]:
    """The title, the normal axis and the place of each section worth drawing."""
    grid, site = data.grid, data.grid.site
    if grid.dim < 3:
        return [("", 2, None)]
    if site is None:
        assert data.sensor_positions is not None
        middle = np.median(data.sensor_positions, axis=0)
        return [(f"{'xyz'[normal]} = {middle[normal]:.3g}", normal, middle[normal]) for normal in (2, 1, 0)]
    planes: list[tuple[str, int, float | None]] = [("section along the sensors", 1, None)]
    if not site.mirrors:
        depths = window(site)[0, 2] * np.array([0.15, 0.5])
        planes += [(f"{-depths[0]:.3g} below the ground", 2, depths[0]), ("section across the sensors", 0, None)]
        planes += [(f"{-depths[1]:.3g} below the ground", 2, depths[1])]
    return planes


def _sheet(grid: Domain, count: int) -> tuple[Figure, np.ndarray]:
    """Panels below one another for a long line of sensors, and otherwise in two columns."""
    sides = np.ptp(window(grid.site), axis=0) if grid.site is not None and grid.site.mirrors else np.ones(3)
    columns = 1 if count == 1 or sides[0] > 1.5 * sides[2] else 2
    rows = -(-count // columns)
    figure = Figure(figsize=(9.5, (3.3 if sides[0] > 1.5 * sides[2] else 4.2) * rows), layout="constrained")
    return figure, np.array([figure.add_subplot(rows, columns, index + 1) for index in range(count)])


def _draw(axes: Axes, data: Measurements, field: np.ndarray, normal: int, at: float | None, **style: Any) -> None:
    grid, sensors = data.grid, data.sensor_positions
    assert sensors is not None
    if grid.site is not None and isinstance(grid, Grid):
        draw_section(axes, grid, field, normal, at, **style)
    elif grid.dim == 1:
        axes.stairs(field, grid.picture().axes[0], baseline=None)
        axes.plot(sensors[:, 0], np.zeros(len(sensors)), "k^", transform=axes.get_xaxis_transform(), clip_on=False)
    else:
        first, second = (axis for axis in range(3) if axis != normal)
        picture = grid.picture(normal, at)
        alpha, field = np.nan_to_num(picture.of(style.pop("alpha", np.ones_like(field)))), picture.of(field)
        axes.pcolormesh(*picture.axes, field.T, alpha=alpha.T * np.isfinite(field.T), **style)
        axes.plot(sensors[:, first], sensors[:, second], "k.")
        axes.set(aspect="equal", xlabel="xyz"[first], ylabel="xyz"[second])
        # A grid that only reaches far out to stand for open ground is cut to the surroundings of the sensors.
        margin = 1.5 * np.ptp(sensors, axis=0).max() or np.inf
        for axis, lines, limits in zip((first, second), picture.axes, ("xlim", "ylim"), strict=True):
            around = sensors[:, axis].min() - margin, sensors[:, axis].max() + margin
            axes.set(**{limits: np.clip(around, lines[0], lines[-1])})
