"""A mesh whose nodes are measured points, with its holes and concave edges open.

The sphere through the corners of a Delaunay cell has no point inside. Where that empty sphere is far larger than the
density of the points around it would explain, the cell bridges a gap, and is left out.
"""

import numpy as np
from scipy.spatial import Delaunay, QhullError, cKDTree

from lodlearn.errors import InputError
from lodlearn.mesh.mending import without_flat_rim
from lodlearn.mesh.simplices import Simplices, numbered_rows, pieces_of
from lodlearn.mesh.splitting import SIMPLEX_NAMES
from lodlearn.mesh.unstructured import Mesh

# The corners of a lattice's cell lie on one sphere, which leaves its split to rounding and gives flat tetrahedra.
# A slight shear decides it, along a direction that no lattice is symmetric about.
_SHEAR = 0.03 * np.sqrt([2, 3, 5])
_NEIGHBOURS_PER_AXIS = 6
# A gap's sphere has at least this multiple of the usual volume, so one missing point of a lattice is bridged.
_LEAST_EXCESS = 3.0
# Among random points, the spheres reach the ratio of their upper quartile to their median to about this power.
_POWER_OF_SPREAD = 6


def triangulated(points: np.ndarray) -> Mesh:
    """The largest piece that (n, d) points form. They all stay nodes, in their order."""
    dim = points.shape[1]
    if dim not in SIMPLEX_NAMES:
        raise InputError("The points lie along one line, so they form no mesh. Leave out data.mesh.")
    distinct = np.unique(numbered_rows(points), return_index=True)[1]
    places = (points[distinct] - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1.0)
    try:
        corners = Delaunay(sheared := places + places @ _SHEAR[:dim, None]).simplices
    except (QhullError, ValueError):
        raise InputError(
            f"The {len(points)} points do not span {dim} dimensions. Give a flat sample in two coordinates along its "
            "plane."
        ) from None
    simplices = Simplices(places, corners)
    emptiness = _emptiness(Simplices(sheared, corners), simplices.is_flat)
    median, upper = np.quantile(emptiness[~simplices.is_flat], [0.5, 0.75])
    is_gap = emptiness > median * max(_LEAST_EXCESS, (upper / median) ** _POWER_OF_SPREAD)
    kept = np.flatnonzero(without_flat_rim(simplices, ~is_gap))
    pieces = pieces_of(simplices.side_numbers[kept])
    mesh = Mesh(points, distinct[corners[kept[pieces == np.bincount(pieces).argmax()]]])
    share = 1 - mesh.simplices.volumes.sum() / Simplices(points[distinct], corners).volumes.sum()
    note = f"The points are joined into {len(mesh.elements)} {SIMPLEX_NAMES[dim]}"
    note += f"; holes and concave edges leave {share:.1%} of their hull open." if share >= 5e-4 else "."
    mesh.notes = (note, *mesh.notes)
    return mesh


def _emptiness(simplices: Simplices, is_flat: np.ndarray) -> np.ndarray:
    """For each cell, about how many points its sphere would hold at the density around its corners; 0 if flat."""
    points, corners, dim = simplices.points, simplices.corners[~is_flat], simplices.dim
    spans = simplices.spans()[~is_flat]
    radii = np.linalg.norm(np.linalg.solve(spans, np.square(spans).sum(axis=2, keepdims=True) / 2), axis=(1, 2))
    count = min(_NEIGHBOURS_PER_AXIS * dim, len(points) - 1)
    reaches, result = cKDTree(points).query(points, [count + 1])[0][:, 0], np.zeros(len(is_flat))
    result[~is_flat] = count * (radii / reaches[corners].mean(axis=1)) ** dim
    return result
