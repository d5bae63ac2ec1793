"""A mode of a matrix in which the negative conductances all but cancel the positive ones."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lodlearn.mesh.assembly import elements_of
from lodlearn.mesh.domain import Domain
from lodlearn.mesh.edges import edge_matrix
from lodlearn.mesh.probing import Solve

# A mode that is nearly singular stands far apart from the others, so inverse iteration finds it quickly.
_ITERATIONS = 8
_NEARLY_SINGULAR = 0.02


@dataclass(frozen=True)
class SoftMode:
    """It keeps this `share` of the energy that the positive conductances give it, and is largest at this `place`."""

    share: float
    place: list[float]

    def __str__(self) -> str:
        return (
            f"S is nearly singular: a mode around ({', '.join(f'{own:.4g}' for own in self.place)}) keeps only "
            f"{self.share:.1%} of its stiffness. The map shows a soft spot there that need not be real, and a load "
            "there may be overrated. Experiments that drive that place, or a smaller recipe.width, remove it."
        )


def soft_mode(grid: Domain, matrix: sparse.csr_array, solve: Solve) -> SoftMode | None:
    """The softest mode of a positive definite matrix, if it is nearly singular."""
    edges = sparse.triu(matrix, 1, format="coo")
    if not (is_negative := edges.data > 0).any():
        return None
    positive = matrix + edge_matrix(edges.row[is_negative], edges.col[is_negative], edges.data[is_negative], grid.size)
    mode = np.random.default_rng(0).normal(size=(grid.size, 1)) * grid.free.reshape(-1, 1)
    for _ in range(_ITERATIONS):
        mode = solve(positive @ mode)
        mode /= np.abs(mode).max()
    energies = [mode[:, 0] * (own @ mode)[:, 0] for own in (matrix, positive)]
    share, widths = float(energies[0].sum() / energies[1].sum()), elements_of(grid).widths()
    # The matrix of a stretched cell has such a mode, which is as it should be.
    if not 0 < share < _NEARLY_SINGULAR * (widths.min(axis=1) / widths.max(axis=1)).min() ** 2:
        return None
    return SoftMode(share, grid.map_coordinates().reshape(grid.dim, -1)[:, energies[1].argmax()].tolist())
