"""The strains and the stresses in the cells of a solid.

A quasi-local matrix gives forces at the nodes, and no stress at a point. So the stresses are those that these very
forces cause in a free, isotropic solid with the model's map. They are in equilibrium with all loads and grip forces.
"""

import numpy as np
import torch
from scipy import sparse

from lodlearn.linalg.dissection import Dissection
from lodlearn.mesh.domain import Domain
from lodlearn.mesh.elasticity import cell_gradients, elastic_matrix, mean_moduli
from lodlearn.model.material import Conduction

# Springs of this share of the diagonal hold the free solid. The forces are balanced, so a few refinements relieve them.
_SPRINGS, _SOLVES = 1e-9, 3


def strains_of(grid: Domain, fields: np.ndarray) -> np.ndarray:
    gradients = cell_gradients(grid, fields)
    return (gradients + gradients.mT) / 2


def stresses_of(grid: Domain, matrix: sparse.csr_array, ell: int, fields: np.ndarray) -> np.ndarray:
    shears, (shear, bulk) = Conduction(grid, matrix, ell).property_map(None)[0], mean_moduli(grid, matrix)
    shears, inside = np.where(np.isnan(shears), shear, shears), np.flatnonzero(grid.in_sample)
    local = elastic_matrix(grid, shears, shears * bulk / shear)[inside][:, inside]
    upper = sparse.triu(local + sparse.diags_array(_SPRINGS * local.diagonal()), format="coo")
    factor = Dissection(upper.row, upper.col, grid.positions(inside)).factorize(torch.from_numpy(upper.data))
    forces = matrix @ np.nan_to_num(fields).reshape(-1, grid.size).T
    responses = np.zeros_like(forces)
    for _ in range(_SOLVES):
        responses[inside] += factor.solve(torch.from_numpy(forces[inside] - local @ responses[inside])).numpy()
    strains = strains_of(grid, responses.T.reshape(fields.shape))
    swelling = np.einsum("...aa->...", strains)[..., None, None] * np.eye(grid.dim)
    return shears[..., None, None] * (2 * strains + (bulk / shear - 2 / grid.dim) * swelling)
