"""Figures of error bars."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from lodlearn.data.measurements import Measurements
from lodlearn.model.evaluation import REAL_RADIUS, interval_radii
from lodlearn.model.probes import KINDS
from lodlearn.report.figures import panels, spread_choice

_BAND: dict[str, Any] = {"color": "C0", "alpha": 0.35, "linewidth": 0}


def bands_figure(predicted: Measurements, kinds: np.ndarray) -> Figure:
    """One experiment of each kind along the longest line of free nodes in x. Below, the band alone."""
    grid, present = predicted.grid, [kind for kind in KINDS if kind in kinds]
    assert predicted.u_std is not None
    counts = grid.free.sum(axis=0)
    longest = np.argwhere(counts == counts.max()).reshape((counts == counts.max()).sum(), -1)
    line = (slice(None), *longest[np.abs(longest - longest.mean(axis=0)).sum(axis=1).argmin()])
    figure, axes = panels(2, len(present), height=2.3)
    for (above, below), kind in zip(axes.T, present, strict=True):
        index = int(np.argmax(kinds == kind))
        field, radius = predicted.u[index][line], interval_radii(predicted)[index] * predicted.u_std[index][line]
        field = np.abs(field) if np.iscomplexobj(field) else field
        above.plot(grid.axes[0], field, linewidth=1)
        above.fill_between(grid.axes[0], field - radius, field + radius, **_BAND)
        above.set_title(KINDS[kind], fontsize=10)
        below.fill_between(grid.axes[0], -radius, radius, **_BAND)
        below.set_xlabel("x")
    axes[0, 0].set_ylabel("amplitude" if np.iscomplexobj(predicted.u) else "u")
    axes[1, 0].set_ylabel("true − predicted")
    return figure


def reading_bands_figure(measured: np.ndarray, predicted: np.ndarray, deviations: np.ndarray) -> Figure:
    """Some readings in the order of their size, relative to their predictions."""
    usable = np.flatnonzero(predicted)
    shown = usable[np.argsort(np.abs(predicted[usable]))][spread_choice(len(usable), 100)]
    figure = Figure(figsize=(9.5, 3.2), layout="constrained")
    panel, radii = figure.subplots(), 100 * REAL_RADIUS * deviations[shown] / np.abs(predicted[shown])
    panel.fill_between(np.arange(len(shown)), -radii, radii, step="mid", **_BAND)
    panel.plot(100 * (measured[shown] / predicted[shown] - 1), "k.", markersize=4)
    panel.set(xlabel="readings, from the smallest to the largest", ylabel="measured − predicted, in %", xticks=[])
    panel.set_ylim(np.array([-2, 2]) * np.quantile(radii, 0.9))
    return figure


def calibration_figure(stated: list[float], actual: list[float]) -> Figure:
    figure, ((panel,),) = panels(1, 1, height=3.4)
    points = 100 * np.array([stated, actual]).clip(min=1e-12)
    limits = points.min() / 1.5, points.max() * 1.5
    panel.plot(limits, limits, color="0.5", linewidth=0.5)
    panel.loglog(*points, "o")
    panel.set(xlim=limits, ylim=limits, xlabel="stated error in %", ylabel="actual error in %")
    for axis in (panel.xaxis, panel.yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")
    return figure
