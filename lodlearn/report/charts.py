"""Line charts without matplotlib's axes, which take longer to set up than a chart takes to draw."""

from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon, Rectangle
from matplotlib.transforms import Bbox, BboxTransform
from numpy.typing import ArrayLike

from lodlearn.report.panels import GAP, Panel, labelled_ticks


class Chart:
    """A frame in a panel, wide enough for the values `x` and `y`. The axes named in `logarithmic` are so."""

    def __init__(self, panel: Panel, x: ArrayLike, y: ArrayLike, logarithmic: str = "") -> None:
        self._panel, self._logarithmic, figure = panel, logarithmic, panel.figure
        self._limits = Bbox(np.transpose([_range(self._scaled(*each)) for each in (("x", x), ("y", y))]))
        self._transform = BboxTransform(self._limits, panel.box) + figure.dpi_scale_trans
        frame = Rectangle(panel.box.p0, *panel.box.size, fill=False, linewidth=0.8, transform=figure.dpi_scale_trans)
        figure.add_artist(frame)

    def line(self, x: ArrayLike, y: ArrayLike, **style: Any) -> None:
        line = Line2D(self._scaled("x", x), self._scaled("y", y), transform=self._transform, **style)
        self._panel.figure.add_artist(line)

    def band(self, x: ArrayLike, lower: ArrayLike, upper: ArrayLike, **style: Any) -> None:
        """Like a line, it has gaps where a value is NaN."""
        points = np.array(np.broadcast_arrays(self._scaled("x", x), self._scaled("y", lower), self._scaled("y", upper)))
        for run in np.split(points, np.flatnonzero(np.isnan(points).any(axis=0)), axis=1):
            if (run := run[:, ~np.isnan(run).any(axis=0)]).size:
                outline = np.hstack([run[[0, 1]], run[[0, 2], ::-1]]).T
                self._panel.figure.add_artist(Polygon(outline, transform=self._transform, linewidth=0, **style))

    def label_x(self, name: str, whole: bool = False) -> None:
        """With ticks, which may be limited to `whole` numbers."""
        box = self._panel.box
        for share, label in self._ticks("x", self._limits.intervalx):
            if not (whole and "." in label):
                self._panel.write(box.x0 + share * box.width, box.y0, "'", ha="center", va="top")
                self._panel.write(box.x0 + share * box.width, box.y0 - 1.5 * GAP, label, ha="center", va="top")
        self._panel.write(box.intervalx.mean(), box.y0 - 4.7 * GAP, name, ha="center", va="top")

    def label_y(self, name: str = "") -> None:
        box = self._panel.box
        for share, label in self._ticks("y", self._limits.intervaly):
            self._panel.write(box.x0, box.y0 + share * box.height, f"{label} ‐", ha="right", va="center")
        if name:
            self._panel.write(box.x0 - 11.3 * GAP, box.intervaly.mean(), name, rotation=90, va="center")

    def _ticks(self, axis: str, limits: np.ndarray) -> list[tuple[float, str]]:
        is_logarithmic = axis in self._logarithmic
        lowest, highest = 10**limits if is_logarithmic else limits
        return labelled_ticks(lowest, highest, is_logarithmic)

    def _scaled(self, axis: str, values: ArrayLike) -> np.ndarray:
        array = np.asarray(values, float)
        return np.log10(np.where(array > 0, array, np.nan)) if axis in self._logarithmic else array


def _range(values: np.ndarray) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    lowest, highest = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    is_flat = highest - lowest <= 1e-12 * max(abs(highest), abs(lowest))
    margin = (0.1 * abs(highest) or 1.0) if is_flat else 0.05 * (highest - lowest)
    return lowest - margin, highest + margin
