"""Solves for a solid that its Dirichlet nodes leave free to shift or to turn."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import qr
from torch import Tensor

from lodlearn.linalg.factorization import Factor, ProjectedFactor
from lodlearn.linalg.sparse import SymmetricStructure
from lodlearn.mesh.pattern import Pattern

# In units of the precision: the force that rounding leaves on a rigid motion.
_ROUNDING = 300


@dataclass(frozen=True)
class FreeMotions:
    """One spring for each free motion makes the matrix regular. A balanced load stretches none of them.

    Attributes:
        basis, weights: the space's `null_space` and `null_weights`, in solver order.
        springs: the numbers of the diagonal entries that get one.
    """

    basis: np.ndarray
    weights: np.ndarray
    springs: np.ndarray

    @classmethod
    def of(cls, pattern: Pattern) -> "FreeMotions | None":
        if not (pattern.grid.is_solid and pattern.space.null_space.size):
            return None
        basis, weights = (own[pattern.free_nodes] for own in (pattern.space.null_space, pattern.space.null_weights))
        return cls(basis, weights, pattern.num_edges + qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]])

    def factor(self, structure: SymmetricStructure, entries: Tensor, regular: Callable[[Tensor], Factor]) -> Factor:
        """Its fields have no part along these motions, unless inertia resists them."""
        basis, weights = (torch.from_numpy(own).to(entries) for own in (self.basis, self.weights))
        forces = structure.product(entries, torch.nn.functional.pad(basis, (0, 0, 0, structure.size - len(basis))))
        if forces[: len(basis)].abs().max() > _ROUNDING * torch.finfo(entries.dtype).eps * entries.abs().max():
            return regular(entries)
        held = entries.clone()
        held[torch.from_numpy(self.springs).long()] *= 2
        return ProjectedFactor(regular(held), basis, weights)
