"""What a figure shows, read back from its curves and its pixels."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.image import BboxImage
from matplotlib.lines import Line2D
from scipy.stats import spearmanr


def shows(figure, values):
    """Whether a curve, mesh or set of points consists of three or more of these values, or of their logarithms."""
    known = np.array(values, float).ravel()
    known = np.unique(np.append(known, np.log10(known[known > 0])))
    drawn = [line.get_ydata() for line in figure.findobj(Line2D)]
    for axes in figure.findobj(Axes):
        drawn += [array for each in axes.collections for array in (each.get_array(), each.get_offsets()[:, 1])]
        drawn += [patch.get_data().values for patch in axes.patches if hasattr(patch, "get_data")]
    for array in (np.ma.masked_invalid(np.ma.array(each, dtype=float)) for each in drawn if each is not None):
        own = np.unique(array.compressed())
        if len(own) > 2 and np.isclose(own[:, None], known, 1e-6, 1e-12).any(axis=1).all():
            return True
    return False


def paints(figure, field):
    """Whether a map's colours rise and fall with this field, with x to the right and y up. In 3D, its middle plane."""
    if field.ndim == 1:
        return shows(figure, field)
    plane = field[..., field.shape[2] // 2] if field.ndim == 3 else field
    for pixels in (np.array(image.get_array(), float) for image in figure.findobj(BboxImage)):
        x, y = (
            ((np.arange(count) + 0.5) / count * size).astype(int)
            for count, size in zip(plane.shape, pixels.shape[1::-1], strict=True)
        )
        for name in ("viridis", "RdBu_r") if pixels.shape[1] > 1 else ():
            distances = np.abs(pixels[y, x[:, None], None] - colormaps[name](np.arange(256), bytes=True)).sum(axis=-1)
            # Values beyond the colour bar all have one of its ends.
            known = np.isfinite(plane) & (distances.min(axis=-1) == 0) & (distances.argmin(axis=-1) % 255 > 0)
            levels = distances.argmin(axis=-1)[known]
            if known.sum() > 4 and np.ptp(levels) and spearmanr(levels, plane[known]).statistic > 0.98:
                return True
    return False
