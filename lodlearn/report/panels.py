"""Figures in rows and columns. x₁ runs to the right; 3D data show their middle plane, and surveys a section.

Matplotlib's axes, automatic layout and formulas would take nearly all of a report's time. So the layout is fixed, and
maps and colour bars are plain images with a few numbers beside them.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.image import BboxImage
from matplotlib.ticker import LogLocator, MaxNLocator
from matplotlib.transforms import Bbox, TransformedBbox

from lodlearn.mesh.domain import Domain
from lodlearn.mesh.grid import Grid
from lodlearn.report.sections import cell_edges, draw_section

# In inches: a column, and the room for labels to the left and right of its panels, above and below.
_WIDTH, _LEFT, _RIGHT, _ABOVE, _BELOW = 3.7, 0.7, 0.8, 0.3, 0.5
GAP, _BAR = 0.06, 0.11
_PIXELS, _NO_VALUE = 256, (204, 204, 204, 255)


@dataclass
class Panel:
    """A place in a figure, in inches. It stays empty until something is drawn."""

    figure: Figure
    box: Bbox

    @cached_property
    def axes(self) -> Axes:
        axes = self.figure.add_axes(self.box.transformed(self.figure.dpi_scale_trans - self.figure.transFigure).bounds)
        axes.locator_params(nbins=4)
        axes.set_title("", y=1)
        axes.xaxis.set_label_coords(0.5, -0.28 / self.box.height)
        axes.yaxis.set_label_coords(-0.52 / self.box.width, 0.5)
        return axes

    def entitle(self, title: str) -> None:
        self.write(self.box.intervalx.mean(), self.box.y1 + GAP, title, ha="center", va="bottom")

    def draw_field(self, grid: Domain, field: np.ndarray, title: str, **style: Any) -> None:
        """Values on the nodes or on the cells of `grid`. The `style` may have a cmap, and a norm or vmin and vmax."""
        if grid.dim == 1:
            (x,) = grid.picture().axes
            self.axes.plot(x if field.shape == grid.shape else (x[1:] + x[:-1]) / 2, field, ".-")
            self.axes.set_yscale("log" if "norm" in style else "linear")
        elif grid.site is not None and isinstance(grid, Grid):
            self.axes.set_facecolor("0.8")
            self.draw_bar(draw_section(self.axes, grid, field, **style))
        else:
            picture = grid.picture()
            self._draw_map(picture.axes, picture.of(field), **style)
        self.entitle(title)

    def draw_bar(self, colours: ScalarMappable) -> None:
        box = self.box
        bar = Bbox.from_bounds(box.x1 + GAP, box.y0, _BAR, box.height)
        self._paint(bar, colours.cmap(np.linspace(0, 1, 256)[:, None], bytes=True))
        for share, label in labelled_ticks(*colours.get_clim(), isinstance(colours.norm, LogNorm)):
            self.write(bar.x1, box.y0 + box.height * share, f"‐ {label}", va="center")

    def _draw_map(
        self, axes: list[np.ndarray], plane: np.ndarray, cmap: Any = None, norm: Any = None, **limits: Any
    ) -> None:
        values, ratio, box = np.ma.masked_invalid(plane), np.ptp(axes[0]) / np.ptp(axes[1]), self.box
        colours = ScalarMappable(norm or Normalize(**limits), cmap)
        colours.norm.autoscale_None(values if values.count() else np.zeros(1))
        colours.set_clim(*MaxNLocator().nonsingular(*colours.get_clim()))
        if 0.25 < ratio < 4:
            self.box = box = box.shrunk_to_aspect(1 / ratio).anchored("C", container=box)
        edges = [cell_edges(axis, count) for axis, count in zip(axes, plane.shape, strict=True)]
        x, y = (np.searchsorted(each, np.linspace(each[0], each[-1], 2 * _PIXELS + 1)[1::2]) - 1 for each in edges)
        pixels = colours.to_rgba(values, bytes=True)
        pixels[pixels[..., 3] == 0] = _NO_VALUE
        self._paint(box, pixels[x[None], y[:, None]])
        (left, right), (bottom, top) = (_labels(axis[[0, -1]]) for axis in axes)
        self.write(box.x0, box.y0 - GAP, left, va="top")
        self.write(box.x1, box.y0 - GAP, right, ha="right", va="top")
        self.write(box.x0 - GAP, box.y0, bottom, ha="right", va="bottom")
        self.write(box.x0 - GAP, box.y1, top, ha="right", va="top")
        self.draw_bar(colours)

    def _paint(self, box: Bbox, pixels: np.ndarray) -> None:
        image = BboxImage(TransformedBbox(box, self.figure.dpi_scale_trans), interpolation="nearest", origin="lower")
        image.set_data(pixels)
        self.figure.add_artist(image)

    def write(self, x: float, y: float, text: str, **alignment: Any) -> None:
        self.figure.text(x, y, text, transform=self.figure.dpi_scale_trans, fontsize=10, **alignment)


def panels(rows: int, columns: int, height: float = 2.9) -> tuple[Figure, np.ndarray]:
    figure, size = (
        Figure(figsize=(_WIDTH * columns, height * rows)),
        (_WIDTH - _LEFT - _RIGHT, height - _ABOVE - _BELOW),
    )
    places = np.empty((rows, columns), object)
    for row, column in np.ndindex(rows, columns):
        corner = _LEFT + column * _WIDTH, _BELOW + (rows - 1 - row) * height
        places[row, column] = Panel(figure, Bbox.from_bounds(*corner, *size))
    return figure, places


def spread_choice(count: int, most: int) -> np.ndarray:
    return np.unique(((np.arange(most) + 0.5) / most * count).astype(int))


def labelled_ticks(lowest: float, highest: float, logarithmic: bool) -> list[tuple[float, str]]:
    """A few round values: the share of the range at which each lies, and its label."""
    decades, scale = (np.log10(highest / lowest), np.log) if logarithmic else (0, np.asarray)
    evenly, multiples = MaxNLocator(5, steps=(1, 2, 5, 10)), (1, 2, 5) if decades < 2 else (1,)
    locator = evenly if decades < 0.7 else LogLocator(subs=multiples, numticks=6)
    ticks = np.array([each for each in locator.tick_values(lowest, highest) if lowest <= each <= highest])
    shares = (scale(ticks) - scale(lowest)) / (scale(highest) - scale(lowest))
    return list(zip(shares.tolist(), _labels(ticks), strict=True))


def _labels(values: np.ndarray) -> list[str]:
    """With the digits that tell the values apart."""
    ratio = np.abs(values).max() / np.ptp(values) if len(values) > 1 else 1
    return [f"{value:.{3 + int(max(0, np.log10(ratio)))}g}".replace("-", "−") for value in values + 0.0]
