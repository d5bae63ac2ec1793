"""Figures of displacements, and of the sample that they deform."""

import numpy as np
from matplotlib.figure import Figure

from lodlearn.data.deformation import deformation
from lodlearn.data.masks import corner_means
from lodlearn.data.measurements import Measurements
from lodlearn.mesh.domain import AXIS_NAMES, Domain
from lodlearn.mesh.elasticity import cell_gradients
from lodlearn.report.panels import Panel, panels, spread_choice

# The largest displacement is drawn as this share of the sample.
_SHOWN_SHARE = 0.08


def displacements_figure(data: Measurements) -> Figure:
    """For a few experiments, each component and the deformed sample. Amplitudes show their real part."""
    shown, grid = spread_choice(len(data), 4), data.grid
    figure, axes = panels(len(shown), grid.dim + 1)
    for row, index, deformed in zip(axes, shown, deformation(data).u[shown], strict=True):
        for panel, name, component in zip(row, AXIS_NAMES, np.moveaxis(data.u[index].real, -1, 0), strict=False):
            panel.draw_field(grid, component, f"along {name}, experiment {index}")
        _draw_deformed(row[-1], grid, deformed.real, "deformed")
    return figure


def deformed_figure(grid: Domain, fields: np.ndarray, numbers: np.ndarray) -> Figure:
    """Of the experiments with these `numbers`."""
    figure, (axes,) = panels(1, len(fields), height=3.6)
    for panel, field, number in zip(axes, fields, numbers, strict=True):
        _draw_deformed(panel, grid, field.real, f"experiment {number}")
    return figure


def _draw_deformed(panel: Panel, grid: Domain, field: np.ndarray, title: str) -> None:
    """The cells in their displaced places, coloured by the size of their strain, above those at rest."""
    gradients, field = cell_gradients(grid, field), np.where(grid.in_sample, np.nan_to_num(field), 0)
    strains = np.linalg.norm(gradients + gradients.mT, axis=(-2, -1)) / 2
    gain = float(f"{_SHOWN_SHARE * grid.extent.max() / (np.abs(field).max() or np.inf):.1g}")
    picture, axes = grid.picture(), panel.axes
    rest, moves = np.stack(np.meshgrid(*picture.axes, indexing="ij")), np.moveaxis(picture.of(field)[..., :2], -1, 0)
    # Beside a mesh nothing moves, so the cells that reach there are left out.
    strains = picture.of(strains) + 0 * corner_means(moves[0], 2)
    axes.pcolormesh(*rest, 0.2 + 0 * strains, cmap="Greys", vmin=0, vmax=1)
    moved = rest + gain * np.nan_to_num(moves)
    panel.draw_bar(axes.pcolormesh(*moved, strains, vmin=0, vmax=np.nanmax(strains, initial=1e-30)))
    axes.set_aspect("equal", "datalim")
    panel.entitle(f"{title}, × {gain:g}")
