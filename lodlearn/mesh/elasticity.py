"""Linear elasticity as S = BᵀDB. The rows of B are the strain modes of the cells.

No rigid motion strains a mode, so any symmetric D leaves them free of force. For an isotropic solid D is diagonal: the
last mode of a cell is its change of volume and has the bulk modulus, and all others have the shear modulus. The volume
is measured at the centre alone, so that a nearly incompressible solid does not lock on a grid.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lodlearn.mesh import assembly
from lodlearn.mesh.domain import Domain, values_at

USUAL_POISSON = 0.3
# The order of the components of a symmetric tensor in Voigt's notation.
VOIGT = {2: [(0, 0), (1, 1), (0, 1)], 3: [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]}


def shear_and_bulk(grid: Domain, young: Any, poisson: Any) -> tuple[Any, Any]:
    """For numbers, arrays or tensors. In 2D, the bulk modulus is that of the area."""
    shear = young / (2 * (1 + poisson))
    if grid.dim == 3:
        return shear, young / (3 * (1 - 2 * poisson))
    return shear, shear / (1 - 2 * poisson) if grid.plane_strain else young / (2 * (1 - poisson))


def young_and_poisson(grid: Domain, shear: float, bulk: float) -> tuple[float, float]:
    """The inverse of `shear_and_bulk`."""
    if grid.dim == 3:
        poisson = (3 * bulk - 2 * shear) / (6 * bulk + 2 * shear)
    else:
        poisson = (bulk - shear) / (2 * bulk if grid.plane_strain else bulk + shear)
    return 2 * shear * (1 + poisson), poisson


def voigt_strains(dim: int) -> np.ndarray:
    """(·, d, d) tensors, each with one engineering strain of 1."""
    eye = np.eye(dim)
    return np.stack([(np.outer(eye[a], eye[b]) + np.outer(eye[b], eye[a])) / 2 for a, b in VOIGT[dim]])


def deviators(dim: int) -> np.ndarray:
    """(·, d, d) orthonormal strains that keep the volume."""
    stretches = [np.diag([1.0] * count + [-count] + [0] * (dim - count - 1)) for count in range(1, dim)]
    strains = np.stack([*stretches, *voigt_strains(dim)[dim:]])
    return strains / np.linalg.norm(strains, axis=(1, 2), keepdims=True)


def strain_modes(grid: Domain) -> np.ndarray:
    """(cells, k, corners · d) rows of B for the active cells, or one set for all if they are equal.

    They are the uniform shears, any bending modes, and the change of volume. k is 5 or 18 for a box, and 3 or 6 for
    a simplex.
    """
    dim, elements = grid.dim, assembly.elements_of(grid)
    slopes, hourglasses = elements.slopes_at_points(), np.kron(elements.bending_shapes(), np.eye(dim))
    count, points, corners, _ = slopes.shape
    volumes = assembly.cell_volumes(grid)[grid.active.ravel()][:count]
    shears = np.einsum("mab,cgib->cgmia", deviators(dim), slopes).reshape(count, points, -1, corners * dim)
    uniform = shears.mean(axis=1)
    bent = np.concatenate(((shears - uniform[:, None]) @ hourglasses.T).swapaxes(0, 1), axis=1)
    # The symmetric root varies smoothly from cell to cell, which eigenvectors would not.
    values, vectors = np.linalg.eigh(bent.mT @ bent / points)
    bending = (vectors * np.sqrt(values)[:, None]) @ vectors.mT @ hourglasses
    volume = slopes.mean(axis=1).reshape(count, 1, -1)
    return np.concatenate([2**0.5 * uniform, 2**0.5 * bending, volume], axis=1) * np.sqrt(volumes)[:, None, None]


def cell_unknowns(grid: Domain) -> np.ndarray:
    """(active cells, ·) numbers of the values at their corners."""
    return values_at(grid, grid.cell_nodes[grid.active.ravel()])


def mode_matrix(grid: Domain) -> sparse.csr_array:
    """B, with the k rows of one active cell after another."""
    modes, unknowns = strain_modes(grid), cell_unknowns(grid)
    values, columns = np.broadcast_arrays(modes, unknowns[:, None])
    starts = np.arange(0, values.size + 1, values.shape[2])
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(len(starts) - 1, grid.size))


def mode_moduli(grid: Domain, shear: ArrayLike, bulk: ArrayLike) -> np.ndarray:
    """The diagonal of D for moduli that are numbers or one per cell."""
    shears, bulks = (np.broadcast_to(np.asarray(own, float), grid.cells)[grid.active] for own in (shear, bulk))
    return np.column_stack([*[shears] * (modes_per_cell(grid) - 1), bulks]).ravel()


def modes_per_cell(grid: Domain) -> int:
    return grid.cell_nodes.shape[1] * grid.dim - len(VOIGT[grid.dim])


def elastic_matrix(grid: Domain, shear: ArrayLike, bulk: ArrayLike) -> sparse.csr_array:
    modes = mode_matrix(grid)
    return sparse.csr_array(modes.T @ (sparse.diags_array(mode_moduli(grid, shear, bulk)) @ modes))


def strained_fields(grid: Domain, strains: np.ndarray) -> np.ndarray:
    """(·, *shape, d) displacements with these uniform (·, d, d) gradients."""
    return np.einsum("kab,b...->k...a", strains, assembly.linear_fields(grid))


def mean_moduli(grid: Domain, matrix: sparse.sparray) -> tuple[float, float]:
    """The shear and the bulk modulus that store as much as this matrix if the whole sample is strained alike."""
    strains = np.concatenate([deviators(grid.dim) / 2**0.5, np.eye(grid.dim)[None] / grid.dim])
    fields = strained_fields(grid, strains).reshape(len(strains), -1).T
    energies = (fields * (matrix @ fields)).sum(axis=0) / assembly.cell_volumes(grid).sum()
    return float(energies[:-1].mean()), float(energies[-1])


def rigid_motions(grid: Domain) -> np.ndarray:
    """(size, ·) shifts along the axes, followed by small turns that move the sample about as far."""
    eye, dim = np.eye(grid.dim), grid.dim
    turns = np.stack([np.outer(eye[b], eye[a]) - np.outer(eye[a], eye[b]) for a, b in VOIGT[dim][dim:]])
    turned = strained_fields(grid, turns / grid.extent.max()).reshape(len(turns), -1).T
    return np.hstack([np.tile(eye, (grid.num_nodes, 1)), turned]) * grid.in_sample.reshape(-1, 1)


def free_motions(grid: Domain) -> np.ndarray:
    """(size, ·) basis of the rigid motions that the Dirichlet nodes allow."""
    motions = rigid_motions(grid)
    held = motions[grid.prescribed.ravel()]
    values, combinations = np.linalg.eigh(held.T @ held)
    return motions @ combinations[:, values <= 1e-12 * values.max()] * grid.free.reshape(-1, 1)


def cell_gradients(grid: Domain, fields: np.ndarray) -> np.ndarray:
    """(…, *cells, d, d) slopes ∂u_a/∂x_b at the centres of the cells, for (…, *shape, d) fields; NaN outside."""
    leading = fields.shape[: -len(grid.field_shape)]
    volumes = np.where(grid.active.ravel(), assembly.cell_volumes(grid), np.nan)
    columns = np.moveaxis(fields.reshape(-1, grid.num_nodes, grid.dim), 1, 0).reshape(grid.num_nodes, -1)
    slopes = np.stack([matrix @ columns / volumes[:, None] for matrix in assembly.gradient_matrices(grid)], axis=-1)
    gradients = np.moveaxis(slopes.reshape(len(volumes), -1, grid.dim, grid.dim), 0, 1)
    return gradients.reshape(*leading, *grid.cells, grid.dim, grid.dim)


def shear_matrices(grid: Domain) -> list[sparse.csr_array]:
    """For each of the `deviators`, the (cells, size) matrix to the integral of that strain over each cell."""
    slopes = assembly.gradient_matrices(grid)
    return [
        sparse.csr_array(sum(sparse.kron(slope, row[None]) for slope, row in zip(slopes, strain, strict=True)))
        for strain in deviators(grid.dim)
    ]
