"""Figures of amplitudes and phases, of time courses, and of the materials that they show."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from lodlearn.data.measurements import Measurements
from lodlearn.mesh.domain import Domain
from lodlearn.model.prediction import Response
from lodlearn.model.transient import time_courses
from lodlearn.report.figures import log_scale
from lodlearn.report.panels import panels, spread_choice

_PHASES: dict[str, Any] = {"cmap": "twilight", "vmin": -np.pi, "vmax": np.pi}


def dynamic_fields_figure(data: Measurements) -> Figure:
    """Amplitude and phase of some experiments, or four frames of some films; and any deviations."""
    shown, grid = spread_choice(len(data), 4), data.grid
    count = 2 if data.time is None else min(4, len(data.time))
    figure, axes = panels(len(shown), count + (data.u_std is not None))
    for row, index in zip(axes, shown, strict=True):
        u = data.u[index]
        if data.u_std is not None:
            last = data.u_std[index] if data.time is None else data.u_std[index, -1]
            row[-1].draw_field(grid, last, "standard deviation" + ", last frame" * (data.time is not None))
        if data.time is None:
            row[0].draw_field(grid, np.abs(u), f"amplitude, {_label(data, index, index)}")
            row[1].draw_field(grid, np.angle(u), "phase", **_PHASES)
            continue
        for panel, frame in zip(row, np.linspace(0, len(u) - 1, count).round().astype(int), strict=False):
            panel.draw_field(
                grid, u[frame], f"film {index}, t = {data.time[frame]:.4g}", vmin=np.nanmin(u), vmax=np.nanmax(u)
            )
    return figure


def amplitudes_figure(measured: Measurements, predicted: Measurements, numbers: np.ndarray) -> Figure:
    """Maps of the experiments with these `numbers`; for sensors, each reading against its prediction."""
    grid, key = measured.grid, "u" if measured.cell_averages is None else "cell_averages"
    figure, axes = panels(len(numbers), 4 if measured.shows_fields() else 2, height=2.7)
    operator, values = measured.observations()
    for index, (row, readings) in enumerate(zip(axes, Response(predicted.u)(operator), strict=True)):
        label = _label(measured, index, numbers[index])
        if not measured.shows_fields():
            pairs = np.stack([values[index], readings])
            for panel, parts, name in zip(row, (np.abs(pairs), np.angle(pairs)), ("amplitude", "phase"), strict=True):
                panel.axes.plot(*parts, ".")
                panel.axes.axline((0, 0), slope=1, color="0.5", linewidth=0.5)
                panel.axes.set(xlabel="measured", ylabel="predicted")
                panel.entitle(f"{name}, {label}")
            continue
        fields = [getattr(each, key)[index] for each in (measured, predicted)]
        fields[0] = np.where(np.isnan(fields[1]), np.nan, fields[0])
        for offset, (field, name) in enumerate(zip(fields, (f"measured, {label}", "predicted"), strict=True)):
            row[offset].draw_field(grid, np.abs(field), f"amplitude {name}", vmin=0, vmax=np.nanmax(np.abs(fields[1])))
            row[2 + offset].draw_field(grid, np.angle(field), f"phase {name.partition(',')[0]}", **_PHASES)
    return figure


def courses_figure(measured: Measurements, predicted: Measurements, numbers: np.ndarray) -> Figure:
    figure, axes = panels(1, len(numbers), height=3.2)
    for panel, number, values, predictions in zip(axes[0], numbers, *time_courses(measured, predicted, 4), strict=True):
        panel.entitle(f"film {number}")
        panel.axes.plot(measured.time, values, ".", markersize=3)
        panel.axes.set_prop_cycle(None)
        panel.axes.plot(measured.time, predictions, linewidth=1)
        panel.axes.set_xlabel("time")
        assert measured.time is not None
        # Most frames of a logarithmic record would crowd at its start.
        if measured.time[0] >= 0 and np.median(measured.time) < 0.1 * measured.time[-1]:
            panel.axes.set_xscale("log", nonpositive="mask")
        panel.axes.ticklabel_format(axis="y", useOffset=False)
    return figure


def maps_figure(grid: Domain, maps: dict[str, np.ndarray]) -> Figure:
    figure, axes = panels(1, len(maps), height=3.3)
    for panel, (name, values) in zip(axes[0], maps.items(), strict=True):
        panel.draw_field(grid, np.where(values > 0, values, np.nan), name.replace("_", " "), **log_scale(values))
    return figure


def _label(data: Measurements, index: int, number: int) -> str:
    assert data.frequency is not None
    return f"no. {number} at {data.frequency[index]:.3g} Hz"
