"""Figures of error bars."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from lodlearn.mesh.domain import Domain
from lodlearn.model.evaluation import REAL_RADIUS
from lodlearn.model.probes import KINDS
from lodlearn.report.charts import Chart
from lodlearn.report.panels import panels, spread_choice

DRAWN_READINGS = 100
_BAND: dict[str, Any] = {"color": "C0", "alpha": 0.35}


def bands_figure(profiles: dict[str, dict[str, list]], is_amplitude: bool) -> Figure:
    """See `probe_profiles`. Below each field, its band alone."""
    figure, axes = panels(2, len(profiles), height=2.3)
    for index, (kind, profile) in enumerate(profiles.items()):
        x, field, radius = (np.array(profile[key], float) for key in ("x", "field", "radius"))
        above = Chart(axes[0, index], x, [field - radius, field + radius])
        above.band(x, field - radius, field + radius, **_BAND)
        above.line(x, field, linewidth=1)
        above.label_y()
        axes[0, index].entitle(f"{'amplitude' if is_amplitude else 'u'} for {KINDS[kind]}")
        below = Chart(axes[1, index], x, [-radius, radius])
        below.band(x, -radius, radius, **_BAND)
        below.label_x("x")
        below.label_y()
        axes[1, index].entitle("true − predicted")
    return figure


def reading_bands_figure(
    measured: np.ndarray, predicted: np.ndarray, deviations: np.ndarray, sizes: np.ndarray
) -> Figure:
    """Some readings in the order of their predictions, relative to their `sizes`."""
    usable = np.flatnonzero(sizes)
    shown = usable[np.argsort(np.abs(predicted[usable]))][spread_choice(len(usable), DRAWN_READINGS)]
    figure = Figure(figsize=(9.5, 3.2), layout="constrained")
    panel, radii = figure.subplots(), 100 * REAL_RADIUS * deviations[shown] / sizes[shown]
    panel.fill_between(np.arange(len(shown)), -radii, radii, step="mid", linewidth=0, **_BAND)
    panel.plot(
        100 * ((measured - predicted) * np.where(predicted < 0, -1, 1))[shown] / sizes[shown], "k.", markersize=4
    )
    panel.set(xlabel="readings, from the smallest to the largest", ylabel="measured − predicted, in %", xticks=[])
    panel.set_ylim(np.array([-2, 2]) * np.quantile(radii, 0.9))
    return figure


def change_figure(grid: Domain, change: np.ndarray, deviations: np.ndarray, clear: float) -> Figure:
    """The change and, if its deviations are known, these and the part of it that exceeds `clear` of them."""
    has_bars, largest = np.isfinite(deviations).any(), max(np.nanmax(np.abs(change)), 1e-3)
    figure, (axes,) = panels(1, 3 if has_bars else 1)
    colours: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest}
    axes[0].draw_field(grid, change, "change", **colours)
    if has_bars:
        axes[1].draw_field(grid, deviations, "its standard deviation", vmin=0)
        axes[2].draw_field(grid, change * (np.abs(change) > clear * deviations), "clear change", **colours)
    return figure


def calibration_figure(stated: list[float], actual: list[float]) -> Figure:
    figure, ((panel,),) = panels(1, 1, height=3.0)
    points = 100 * np.array([stated, actual]).clip(min=1e-12)
    limits = points.min() / 1.5, points.max() * 1.5
    chart = Chart(panel, limits, limits, logarithmic="xy")
    chart.line(limits, limits, color="0.5", linewidth=0.5)
    chart.line(*points, marker="o", linestyle="")
    chart.label_x("stated error in %")
    chart.label_y("actual error in %")
    return figure
