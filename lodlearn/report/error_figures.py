"""Figures of error bars."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from lodlearn.model.evaluation import REAL_RADIUS
from lodlearn.model.probes import KINDS
from lodlearn.report.figures import spread_choice
from lodlearn.report.panels import label_logarithms, panels

_BAND: dict[str, Any] = {"color": "C0", "alpha": 0.35, "linewidth": 0}


def bands_figure(profiles: dict[str, dict[str, list]], is_amplitude: bool) -> Figure:
    """See `probe_profiles`. Below each field, its band alone."""
    figure, axes = panels(2, len(profiles), height=2.3)
    for column, (kind, profile) in zip(axes.T, profiles.items(), strict=True):
        above, below = (panel.axes for panel in column)
        x, field, radius = (np.array(profile[key], float) for key in ("x", "field", "radius"))
        above.plot(x, field, linewidth=1)
        above.fill_between(x, field - radius, field + radius, **_BAND)
        column[0].entitle(KINDS[kind])
        above.set_xticks([])
        below.fill_between(x, -radius, radius, **_BAND)
        below.ticklabel_format(axis="y", scilimits=(-2, 4))
        below.set_xlabel("x")
    axes[0, 0].axes.set_ylabel("amplitude" if is_amplitude else "u")
    axes[1, 0].axes.set_ylabel("true − predicted")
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
    figure, ((place,),) = panels(1, 1, height=3.0)
    panel, points = place.axes, 100 * np.array([stated, actual]).clip(min=1e-12)
    limits = points.min() / 1.5, points.max() * 1.5
    panel.plot(limits, limits, color="0.5", linewidth=0.5)
    panel.loglog(*points, "o")
    panel.set(xlim=limits, ylim=limits, xlabel="stated error in %", ylabel="actual error in %")
    for axis in (panel.xaxis, panel.yaxis):
        label_logarithms(axis)
    return figure
