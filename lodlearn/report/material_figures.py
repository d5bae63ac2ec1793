"""What the report shows of the material: its effective tensor, and its map."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from lodlearn.mesh.domain import Domain
from lodlearn.mesh.elasticity import VOIGT
from lodlearn.report.figures import log_scale
from lodlearn.report.panels import panels

# Past this share of its value, a linearised deviation says only that the value is not known.
UNDETERMINED = 0.3


def map_figure(grid: Domain, values: np.ndarray, deviations: np.ndarray, name: str) -> Figure:
    """The map, grey where it is undetermined, and beside it any deviations."""
    has_bars = bool(np.isfinite(deviations).any())
    figure, (axes,) = panels(1, 1 + has_bars, height=3.3)
    shown = np.where(deviations > UNDETERMINED * values, np.nan, values)
    axes[0].draw_field(grid, shown, name, **log_scale(shown))
    if has_bars:
        axes[1].draw_field(grid, 100 * deviations / values, "standard deviation in %", vmin=0)
    return figure


def tensor_table(grid: Domain, effective: dict[str, Any]) -> str:
    """Of `metrics["effective"]`."""
    axes, std = VOIGT[grid.dim] if grid.is_solid else [(axis,) for axis in range(grid.dim)], effective["std"]
    names = ["".join("xyz"[axis] for axis in own) for own in axes]
    rows = [["", *names, "principal value", "its axis"]]
    for row, name in enumerate(names):
        entries = [
            f"{value:.4g}" + ("" if std is None else f" ± {std[row][column]:.2g}")
            for column, value in enumerate(effective["tensor"][row])
        ]
        axis = ", ".join(f"{round(own, 2) + 0:.2f}" for own in effective["principal_axes"][row])
        rows.append([name, *entries, f"{effective['principal_values'][row]:.4g}", f"({axis})"])
    head, *body = ("".join(f"<td>{cell}" for cell in row) for row in rows)
    return f"<table><tr>{head.replace('<td>', '<th>')}{''.join(f'<tr>{row}' for row in body)}</table>"
