"""How much a field varies from node to node."""

import numpy as np
from scipy import sparse

from lodlearn.mesh.assembly import for_each_component
from lodlearn.mesh.domain import Domain
from lodlearn.mesh.pattern import cell_distances


@for_each_component(is_integral=False)
def neighbour_means(grid: Domain) -> sparse.csr_array:
    """The m × m matrix of means over the nodes that share a cell with a free node. Its other rows are empty."""
    links = cell_distances(grid, 1).astype(float)
    links = links - sparse.diags_array(links.diagonal())
    return sparse.csr_array(sparse.diags_array(grid.free.ravel() / np.maximum(links.sum(axis=1), 1)) @ links)


def squared_variation(means: sparse.csr_array, fields: np.ndarray) -> np.ndarray:
    """For real or complex (m, b) fields, the mean of |u_i − u_j|² over the neighbours j of each free node i."""
    squares = np.abs(fields) ** 2
    expanded = means.sum(axis=1)[:, None] * squares - 2 * (fields.conj() * (means @ fields)).real + means @ squares
    return np.maximum(expanded, 0)
