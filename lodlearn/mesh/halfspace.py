"""The graded grid of the ground round a survey's sensors.

Nodes lie on the sensors where they can, and cells grow with the distance from them. The grid ends where readings
among the sensors no longer see. Its far faces have u = 0, and `network_matrix` makes them stand for infinity.
The grid depends on the sensors alone, so every set of readings between them shares it.
"""

import math

import numpy as np

from lodlearn.limits import require_memory
from lodlearn.mesh.grid import Grid
from lodlearn.mesh.site import Site

# Cells are half the sensor spacing while that keeps the grid this small, and the whole spacing otherwise. Sensors
# with neighbours in several directions need it more: on adjacent nodes, no network gets all their readings right.
_REFINED_NODES_IN_PLANE, _REFINED_NODES = 5000, 30_000
# The far faces are at least the array's size away. With remote sensors, they are this many times as far.
FAR_REACH = 15.0
# The first cell beyond the sensors and the growth of the next ones: along an axis that the sensors span, across
# one that they do not, and down from the ground, where the picture is wanted. Thin first cells resolve the sources.
_BEYOND, _ACROSS, _DOWN = (1.5, 3.0), (0.4, 3.0), (0.4, 1.6)


def halfspace_grid(site: Site, refinement: int | None = None, reach: float = 1.0) -> Grid:
    """`refinement` is the number of cells per sensor spacing; by default 1 or 2. `reach` is in sizes of the array."""
    reach = FAR_REACH if len(site.remote) else reach
    # Rounding keeps the grid the same wherever on the map the survey lies.
    places = (site.to_grid(site.sensors) / site.spacing).round(6)
    places[:, site.mirrored_axes], places[:, 2] = 0, np.minimum(places[:, 2], 0)
    if refinement is None:
        # Without the further reach, so that remote sensors do not coarsen the cells among the others.
        nodes = math.prod(map(len, _axes(places, site, 2, 1.0)))
        refinement = 2 if nodes <= (_REFINED_NODES_IN_PLANE if site.mirrors else _REFINED_NODES) else 1
    axes = _axes(places, site, refinement, reach)
    # The matrix and its factor, without which the grid is of no use.
    shape = tuple(map(len, axes))
    require_memory(8e3 * math.prod(shape), f"The survey's grid of {shape} nodes", "Split the survey.")
    x, y, z = (axis * site.spacing for axis in axes)
    grid = Grid(dirichlet=site.far_faces(shape), x=x, y=y, z=z)
    grid.site = site
    return grid


def _axes(places: np.ndarray, site: Site, refinement: int, reach: float) -> list[np.ndarray]:
    width, size = 1 / refinement, float(np.linalg.norm(np.ptp(places, axis=0)))
    axes = []
    for axis in (0, 1):
        core = _core(places[:, axis], refinement)
        padding = _padding(width, size, reach, *(_ACROSS if len(core) == 1 else _BEYOND))
        below = [] if axis in site.mirrored_axes else core[0] - padding[::-1]
        nodes = np.concatenate([below, core, core[-1] + padding])
        for mark in (site.to_grid(site.remote)[:, axis] / site.spacing).round(6):
            nodes = _with_node_at(nodes, abs(mark) if axis in site.mirrored_axes else mark, core)
        axes.append(nodes)
    depths = _core(np.append(-places[:, 2], 0), refinement)
    padding = _padding(width, size, reach, *(_DOWN if len(depths) == 1 else _BEYOND))
    return [*axes, 0.0 - np.append(depths, depths[-1] + padding)[::-1]]


def _core(marks: np.ndarray, refinement: int) -> np.ndarray:
    """Nodes on the marks that are not too close, with cells that double towards the middle of each gap."""
    nodes, width = [marks.min()], 1 / refinement
    for mark in np.unique(marks):
        gap = mark - nodes[-1]
        if gap < 0.62 * width:
            continue
        count, cells = 1, np.ones(1)
        while cells.sum() * width < max(gap / 1.42, min(gap, 1) - width / 2):
            count += 1
            cells = 2.0 ** (np.minimum(np.arange(count), np.arange(count)[::-1]) // refinement)
        nodes.extend(nodes[-1] + gap * cells.cumsum() / cells.sum())
    return np.array(nodes)


def _with_node_at(nodes: np.ndarray, mark: float, core: np.ndarray) -> np.ndarray:
    """Move the nearest node of the padding onto a remote sensor, which a cell this large would blur."""
    nearest = int(np.abs(nodes - mark).argmin())
    is_movable = 0 < nearest < len(nodes) - 1 and not core[0] <= nodes[nearest] <= core[-1]
    return np.where((np.arange(len(nodes)) == nearest) & is_movable, mark, nodes)


def _padding(width: float, size: float, reach: float, first: float, growth: float) -> np.ndarray:
    """Distances of the nodes beyond the sensors. Cells grow faster where the readings see little."""
    widths = [first * width]
    while (distance := sum(widths)) < reach * size:
        # Current spreads sideways beyond the far faces too, which a wide last cell makes up for.
        is_outermost = distance + 3 * widths[-1] >= reach * size or distance >= size
        widths.append(widths[-1] * (5.0 if is_outermost else growth if distance < size / 4 else 3.0))
    return np.cumsum(widths)
