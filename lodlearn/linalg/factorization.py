"""Choosing a factorisation for a symmetric matrix that may be indefinite."""

from typing import Protocol

import torch
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Tensor

from lodlearn.linalg.banded import BandedLayout, FactorizationError
from lodlearn.linalg.sparse import SymmetricStructure


class Factor(Protocol):
    def solve(self, right_sides: Tensor) -> Tensor: ...

    def to(self, dtype: torch.dtype) -> "Factor": ...


class PivotedFactor:
    """SuperLU on the host: slower than the banded factor, but stable for every regular matrix."""

    def __init__(self, structure: SymmetricStructure, entries: Tensor, size: int) -> None:
        parts = entries[structure.csr_entries].double(), structure.csr_columns, structure.csr_row_starts
        matrix = sparse.csr_array(tuple(part.cpu().numpy() for part in parts), shape=(structure.size,) * 2)
        try:
            self._factor = splu(matrix[:size, :size].tocsc())
        except RuntimeError as error:
            raise FactorizationError("The matrix is singular on the free nodes.") from error

    def solve(self, right_sides: Tensor) -> Tensor:
        return torch.from_numpy(self._factor.solve(right_sides.double().cpu().numpy())).to(right_sides).contiguous()

    def to(self, dtype: torch.dtype) -> "PivotedFactor":
        return self


@torch.no_grad()
def factorize(structure: SymmetricStructure, layout: BandedLayout, entries: Tensor, definite: bool = False) -> Factor:
    """Factorise the leading block that `layout` covers. With `definite`, an indefinite block raises."""
    if not entries.isfinite().all():
        raise FactorizationError("The matrix has entries that are not finite.")
    try:
        return layout.factorize(entries)
    except FactorizationError:
        if definite:
            raise
    try:
        factor = layout.factorize(entries, definite=False)
    except FactorizationError:
        return PivotedFactor(structure, entries, layout.size)
    # Without pivoting across blocks the factor can be inaccurate, so try it on a known solution.
    known = entries.new_zeros(structure.size, 1)
    known[: layout.size, 0] = torch.arange(layout.size, device=entries.device).to(entries).square().cos()
    error = factor.solve(structure.product(entries, known, layout.size)) - known[: layout.size]
    accurate = error.abs().max() < torch.finfo(entries.dtype).eps ** 0.5
    return factor if accurate else PivotedFactor(structure, entries, layout.size)
