"""The resistor network along a grid's axes, whose conductances are positive on cells of any shape."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lodlearn.mesh.assembly import assemble, stiffness_matrix
from lodlearn.mesh.domain import Domain
from lodlearn.mesh.grid import Grid
from lodlearn.mesh.q1 import Q1


def network_matrix(grid: Domain, coefficient: ArrayLike = 1.0) -> sparse.csr_array:
    """Each edge along an axis conducts the scalar coefficient times its dual area, over its length.

    The matrix of a mesh is such a network as it stands, although obtuse cells give it negative conductances.
    """
    if not isinstance(grid, Grid):
        return stiffness_matrix(grid, coefficient)
    lumped = assemble(grid, Q1(grid, lumped=True).stiffness(np.asarray(coefficient, float)))
    edges = sparse.triu(lumped, 1, format="coo")
    edges.eliminate_zeros()
    axes = (grid.positions(edges.row) != grid.positions(edges.col)).argmax(axis=1)
    edges.data *= area_factors(grid)[edges.row, axes]
    matrix = edges + edges.T
    return sparse.csr_array(matrix - sparse.diags_array(matrix.sum(axis=1)))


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
