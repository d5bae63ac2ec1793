"""Localized Orthogonal Decomposition (Målqvist and Peterseim, 2014; Henning and Peterseim, 2013)."""

import itertools
from functools import cached_property

from numpy.typing import ArrayLike
from scipy import sparse

from lodlearn.errors import InputError, require_choice, require_integer
from lodlearn.mesh.assembly import assemble, element_stiffness, kron
from lodlearn.mesh.grid import Grid, outer_boundary
from lodlearn.multiscale.correctors import corrector_matrix, interpolation_along_axis
from lodlearn.multiscale.media import refine

VARIANTS = ("galerkin", "petrov_galerkin")


class LOD:
    """The effective coarse model of a known medium, with Dirichlet data on the whole boundary.

    As in the paper, only the hats of inner nodes are corrected. See `FineSolver` for `medium` and `refinement`.

    Attributes:
        hats: (fine nodes, m) coarse hat functions Λ.
        correctors: (fine nodes, m) correctors C_ℓ Λ, each a sum over elements of solutions on their ℓ-patches.
    """

    def __init__(self, grid: Grid, medium: ArrayLike, ell: int = 2, refinement: int = 1) -> None:
        if not isinstance(grid, Grid):
            raise InputError("LOD is built for grids. On a mesh, use FineSolver, or fit the data of `generate`.")
        if grid.is_solid:
            raise InputError(
                "LOD is built for scalar fields. For a solid, use FineSolver, or a grid without components."
            )
        if not grid.active.all() or (grid.dirichlet != outer_boundary(grid.shape)).any():
            raise InputError("LOD needs a full box with Dirichlet data on its whole boundary. Use the default masks.")
        self.grid, self.ell = grid, require_integer("ell", ell, 0)
        nested, coefficient = refine(medium, grid, refinement)
        assert isinstance(nested.fine, Grid)
        self.fine_grid = nested.fine
        elements = element_stiffness(self.fine_grid, coefficient)
        self.correctors = corrector_matrix(grid, self.fine_grid, elements, ell)
        self.hats = nested.prolongation
        self._fine_stiffness = assemble(self.fine_grid, elements)

    @cached_property
    def interpolation(self) -> sparse.csr_array:
        """(m, fine nodes) I_H: the L² projection on each element, averaged at the inner nodes."""
        factors = itertools.starmap(interpolation_along_axis, zip(self.grid.cells, self.fine_grid.cells, strict=True))
        return kron([sparse.csr_array(factor) for factor in factors])

    def stiffness(self, variant: str = "galerkin") -> sparse.csr_array:
        """The m × m matrix.

        galerkin: S[i, j] = a((1 − C)Λ_j, (1 − C)Λ_i); symmetric, and on the pattern of 2ℓ.
        petrov_galerkin: S[i, j] = a((1 − C)Λ_j, Λ_i); not symmetric, and on the pattern of ℓ.
        """
        require_choice("variant", variant, VARIANTS)
        basis = self.hats - self.correctors
        images = self._fine_stiffness @ basis
        if variant == "galerkin":
            matrix = sparse.csr_array(basis.T) @ images
            return sparse.csr_array((matrix + matrix.T) / 2)
        return sparse.csr_array(self.hats.T) @ images
