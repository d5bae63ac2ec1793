"""From the points of a series of frames to fields on one grid, and to the cells of the sample."""

import numpy as np
from scipy import ndimage
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import QhullError, cKDTree

from lodlearn.data.masks import cells_within
from lodlearn.errors import InputError
from lodlearn.io.tables.lattice import Lines, find_lattice
from lodlearn.limits import require_array_size
from lodlearn.mesh.grid import fractional_indices, nodes_of, rim_of

# In cells: how far a point may be from its node, and how far from the nearest point a value is interpolated.
_ON_NODE, _REACH = 0.05, 0.75


def axes_through(places: np.ndarray) -> list[np.ndarray]:
    """The lattice that these points lie on, or else one as fine as they are. A stereo system has a slanted one."""
    places = np.unique(places, axis=0)
    if len(places) < 3 ** places.shape[1] or not np.ptp(places, axis=0).all():
        raise InputError(f"Its {len(places)} valid points span no grid. Export a whole area, with more points.")
    found = find_lattice([Lines.of(own) for own in places.T], np.zeros(len(places), int), True, False)
    if found is not None and found[1].all():
        return [lines.levels for lines in found[0]]
    steps = np.abs(places[cKDTree(places).query(places, 2 * places.shape[1] + 1)[1][:, 1:]] - places[:, None])
    widths = [np.median(own[steps.argmax(axis=2) == axis]) for axis, own in enumerate(np.moveaxis(steps, 2, 0))]
    counts = np.nan_to_num(np.ptp(places, axis=0) / widths, nan=np.inf).round().clip(1, 1e9)
    require_array_size("The grid through its points", [int(count) for count in counts])
    # The outer nodes lie just inside the outer points, where values can still be interpolated.
    ends = np.stack([places.min(axis=0), places.max(axis=0)]) + np.outer([1, -1], widths) / 4
    return [np.linspace(low, high, int(count)) for low, high, count in zip(*ends, counts, strict=True)]


def on_nodes(axes: list[np.ndarray], places: np.ndarray, moves: np.ndarray) -> tuple[np.ndarray, bool]:
    """The field with NaN where no point is near, and whether it had to be interpolated."""
    shape, indices = tuple(map(len, axes)), fractional_indices(axes, places)
    nearest, field = indices.round().astype(int), np.full((*shape, moves.shape[1]), np.nan)
    if np.abs(indices - nearest).max(initial=0) <= _ON_NODE:
        inside = ((nearest >= 0) & (nearest < shape)).all(axis=1)
        if len(np.unique(nearest, axis=0)) < len(nearest):
            raise InputError("It has several rows for one point. Export each frame to a file of its own.")
        field[tuple(nearest[inside].T)] = moves[inside]
        return field, False
    nodes = np.argwhere(np.ones(shape))
    nodes = nodes[cKDTree(indices).query(nodes)[0] <= _REACH]
    try:
        field[tuple(nodes.T)] = LinearNDInterpolator(indices, moves)(nodes)
    except QhullError:
        return field, False
    return field, True


def sample_cells(present: np.ndarray) -> np.ndarray:
    """From the (frames, N₁, …, N_d) mask of the nodes with a value.

    A gap is a hole if it covers a whole cell in every frame, and otherwise consists of failed points in the sample.
    The rim needs a value in every frame, and of several pieces the largest is kept.
    """
    gaps, _ = ndimage.label(~present.any(axis=0))
    holes = np.unique(gaps[nodes_of(cells_within(gaps > 0))])
    active, is_lacking = cells_within(~np.isin(gaps, holes)), ~present.all(axis=0)
    while (lacking := rim_of(active) & is_lacking).any():
        active &= cells_within(~lacking)
    pieces, count = ndimage.label(active)
    if not count:
        raise InputError("No cell has a value at all its corners in every frame. Leave out the frames that failed.")
    return pieces == 1 + np.bincount(pieces.ravel())[1:].argmax()
