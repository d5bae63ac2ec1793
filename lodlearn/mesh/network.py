"""The resistor network along a grid's axes, whose conductances are positive on cells of any shape."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lodlearn.mesh.assembly import assemble, stiffness_matrix
from lodlearn.mesh.domain import Domain
from lodlearn.mesh.edges import without_row_sums
from lodlearn.mesh.grid import Grid
from lodlearn.mesh.q1 import Q1
from lodlearn.mesh.site import Site


def network_matrix(grid: Domain, coefficient: ArrayLike = 1.0) -> sparse.csr_array:
    """Each edge along an axis conducts the scalar coefficient times its dual area, over its length.

    The matrix of a mesh is such a network as it stands, although obtuse cells give it negative conductances.
    """
    if not isinstance(grid, Grid):
        return stiffness_matrix(grid, coefficient)
    edges = _edges(grid, coefficient)
    if grid.site is not None:
        is_far = grid.site.far_faces(grid.shape).ravel()
        edges.data[is_far[edges.row] != is_far[edges.col]] *= _factor_for_open_ground(grid, grid.site, is_far)
    return without_row_sums(edges + edges.T)


def _edges(grid: Grid, coefficient: ArrayLike) -> sparse.coo_array:
    """The entries above the diagonal."""
    edges = sparse.triu(assemble(grid, Q1(grid, lumped=True).stiffness(np.asarray(coefficient, float))), 1, "coo")
    edges.eliminate_zeros()
    axes = (grid.positions(edges.row) != grid.positions(edges.col)).argmax(axis=1)
    edges.data *= area_factors(grid)[edges.row, axes]
    return edges


def _factor_for_open_ground(grid: Grid, site: Site, is_far: np.ndarray) -> float:
    """On the edges to a survey's far faces, which then also have the resistance of all ground beyond these.

    A current at the middle of the array leaves through them when their inner nodes have its potential 1 / 2πr.
    """
    edges, places = _edges(grid, 1.0), site.to_grid(site.sensors)
    to_far = -(edges + edges.T) @ is_far * ~is_far
    # Buried sensors have their images above the ground.
    middle = (places.min(axis=0) + places.max(axis=0)) / 2 * [1, 1, 0]
    distances = np.linalg.norm(grid.coordinates().reshape(3, -1).T[to_far > 0] - middle, axis=1)
    return float(2 * np.pi / 2**site.mirrors / np.sum(to_far[to_far > 0] / distances))


def area_factors(grid: Domain) -> np.ndarray:
    """(m, d) factors on the dual area across each axis; ones, except on the grid of a survey.

    Where cells grow by the ratio g away from the sensors, the usual dual cells conduct too well by
    (1 + g) / 2√g, which is 15 % for g = 3. Widths from geometric means remove that.
    """
    if grid.site is None or not isinstance(grid, Grid):
        return np.ones((grid.num_nodes, grid.dim))
    places, per_axis, slack = grid.site.to_grid(grid.site.sensors), [], 1e-3 * grid.site.spacing
    places[:, grid.site.mirrored_axes] = 0
    for index, (axis, low, high) in enumerate(zip(grid.axes, places.min(axis=0), places.max(axis=0), strict=True)):
        ratios = np.diff(axis)[1:] / np.diff(axis)[:-1]
        first, last = 2 / (1 + np.sqrt([ratios[0], 1 / ratios[-1]]))
        is_among_sensors = (axis > low + slack) & ((axis < high - slack) | (index == 2))
        per_axis.append(np.where(is_among_sensors, 1, [first, *(2 * np.sqrt(ratios) / (1 + ratios)), last]))
    factors = np.stack(np.meshgrid(*per_axis, indexing="ij"), axis=-1).reshape(-1, grid.dim)
    return factors.prod(axis=1, keepdims=True) / factors
