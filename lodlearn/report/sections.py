"""Sections through the grid of a survey, in true coordinates and cut to the surroundings of its sensors."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh

from lodlearn.mesh.grid import Grid
from lodlearn.mesh.site import Site


def cell_edges(axis: np.ndarray, count: int) -> np.ndarray:
    """The bounds of `count` pixels along an axis: its cells, or one round each node."""
    if count < len(axis):
        return axis
    extended = np.pad(axis, 1, "reflect", reflect_type="odd")
    return (extended[1:] + extended[:-1]) / 2


def window(site: Site) -> np.ndarray:
    """(2, 3) lowest and highest grid coordinates that are worth showing."""
    places = site.to_grid(site.sensors)
    size, (lowest, highest) = np.ptp(places, axis=0).max(), np.quantile(places, [0, 1], axis=0)
    margins = np.where(highest - lowest < size / 20, size / (4 if site.mirrors else 2.5), max(size / 16, site.spacing))
    return np.stack([lowest - margins, np.minimum(highest + margins, [np.inf, np.inf, 0])])


def draw_section(
    axes: Axes, grid: Grid, field: np.ndarray, normal: int = 1, at: float | None = None, **style: Any
) -> QuadMesh:
    """Nodal or cell values in the plane where the grid's coordinate `normal` is `at`, with the sensors as dots.

    By default the plane runs through the middle of the sensors. An `alpha` in `style` is shaped like `field`.
    """
    site = grid.site
    assert site is not None
    box, spanned = window(site), [axis for axis in range(3) if axis != normal]
    at = box[:, normal].mean() if at is None else at
    edges = [cell_edges(axis, count) for axis, count in zip(grid.axes, field.shape, strict=True)]
    layer = int(np.clip(np.searchsorted(edges[normal], at) - 1, 0, field.shape[normal] - 1))
    planes = [values.take(layer, normal) for values in (field, style.pop("alpha", np.ones_like(field)))]
    if site.mirrors == 2:
        edges[0] = np.concatenate([-edges[0][:0:-1], [0], edges[0][1:]])
        planes = [np.concatenate([plane[::-1], plane]) for plane in planes]
    corners = np.full((len(edges[spanned[0]]), len(edges[spanned[1]]), 3), at)
    corners[..., spanned] = np.stack(np.meshgrid(*(edges[k].clip(*box[:, k]) for k in spanned), indexing="ij"), axis=-1)
    x, y = _on_paper(site, site.to_map(corners.reshape(-1, 3)), normal).reshape(2, *corners.shape[:2])
    image = axes.pcolormesh(x, y, planes[0], alpha=np.nan_to_num(planes[1]), **style)
    axes.plot(*_on_paper(site, site.sensors, normal), "k.", markersize=3, scalex=False, scaley=False)
    axes.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max() + 0.03 * np.ptp(y)), aspect="equal")
    axes.set(xlabel="x" if normal == 2 or _is_aligned(site, normal) else "distance", ylabel="y" if normal == 2 else "z")
    return image


def _is_aligned(site: Site, normal: int) -> bool:
    return normal == 1 and abs(site.rotation[0, 1]) < 1e-3


def _on_paper(site: Site, points: np.ndarray, normal: int) -> np.ndarray:
    """(2, k) from map coordinates: the map itself for a level plane, else the position along it and the height."""
    if normal == 2:
        return points[:, :2].T
    if _is_aligned(site, normal):
        return points[:, [0, 2]].T
    direction = site.rotation[1 - normal, :2] / np.linalg.norm(site.rotation[1 - normal, :2])
    return np.stack([points[:, :2] @ direction - (site.sensors[:, :2] @ direction).min(), points[:, 2]])
