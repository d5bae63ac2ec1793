"""Choosing a factorisation for a symmetric matrix that may be indefinite or complex."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Tensor

from lodlearn.linalg.dense import FactorizationError, single_precision_of
from lodlearn.linalg.dissection import Dissection
from lodlearn.linalg.sparse import SymmetricStructure


class Factor(Protocol):
    def solve(self, right_sides: Tensor) -> Tensor: ...

    def to(self, dtype: torch.dtype) -> "Factor": ...


class PivotedFactor:
    """SuperLU on the host: slower than a dissection, but stable for every regular matrix."""

    def __init__(self, structure: SymmetricStructure, entries: Tensor, size: int) -> None:
        self._dtype = torch.promote_types(entries.dtype, torch.float64)
        parts = entries[structure.csr_entries].to(self._dtype), structure.csr_columns, structure.csr_row_starts
        matrix = sparse.csr_array(tuple(part.cpu().numpy() for part in parts), shape=(structure.size,) * 2)
        try:
            self._factor = splu(matrix[:size, :size].tocsc())
        except RuntimeError as error:
            raise FactorizationError("The matrix is singular on the free nodes.") from error

    def solve(self, right_sides: Tensor) -> Tensor:
        solution = self._factor.solve(right_sides.to(self._dtype).cpu().numpy())
        return torch.from_numpy(solution).to(right_sides).contiguous()

    def to(self, dtype: torch.dtype) -> "PivotedFactor":
        return self


@dataclass(frozen=True)
class _RefinedFactor:
    """A factor in single precision, with one step of iterative refinement in double precision."""

    single: Factor
    structure: SymmetricStructure
    entries: Tensor

    def solve(self, right_sides: Tensor) -> Tensor:
        first = self._roughly(right_sides)
        padded = torch.nn.functional.pad(first, (0, 0, 0, self.structure.size - len(first)))
        return first + self._roughly(right_sides - self.structure.product(self.entries, padded, len(first)))

    def to(self, dtype: torch.dtype) -> Factor:
        return self.single if dtype == single_precision_of(self.entries.dtype) else self

    def _roughly(self, right_sides: Tensor) -> Tensor:
        return self.single.solve(right_sides.to(single_precision_of(self.entries.dtype))).to(right_sides.dtype)


@dataclass(frozen=True)
class ProjectedFactor:
    """The inverse of a singular matrix, from a factor that is right for loads without any part along its null space.

    `basis` spans that space, and `weights` measure a field along it. A load of their shape takes up the excess of a
    right side, and the solution gets the measure 0.
    """

    held: Factor
    basis: Tensor
    weights: Tensor

    def solve(self, right_sides: Tensor) -> Tensor:
        basis, weights = self.basis.to(right_sides), self.weights.to(right_sides)
        fields = self.held.solve(right_sides.addmm(weights, basis.T @ right_sides, alpha=-1))
        return fields.addmm_(basis, weights.T @ fields, alpha=-1)

    def to(self, dtype: torch.dtype) -> "ProjectedFactor":
        return replace(self, held=self.held.to(dtype))


@torch.no_grad()
def factorize(
    structure: SymmetricStructure, plan: Dissection, entries: Tensor, definite: bool = False, quick: bool = False
) -> Factor:
    """Factorise the leading block that `plan` covers. With `definite`, a real block that is indefinite raises.

    A `quick` factor takes half the time and memory, and twice as long to solve.
    """
    if not entries.isfinite().all():
        raise FactorizationError("The matrix has entries that are not finite.")
    if quick and entries.real.dtype == torch.float64 and (refined := _refined(structure, plan, entries)) is not None:
        return refined
    if not entries.is_complex():
        try:
            return plan.factorize(entries, definite=True)
        except FactorizationError:
            if definite:
                raise
    with suppress(FactorizationError):
        if _is_accurate(general := plan.factorize(entries), structure, entries, plan.size):
            return general
    return PivotedFactor(structure, entries, plan.size)


def _refined(structure: SymmetricStructure, plan: Dissection, entries: Tensor) -> Factor | None:
    """None where single precision does not suffice."""
    try:
        single = plan.factorize(entries.to(single_precision_of(entries.dtype)), definite=not entries.is_complex())
    except FactorizationError:
        return None
    factor = _RefinedFactor(single, structure, entries)
    return factor if _is_accurate(factor, structure, entries, plan.size) else None


def _is_accurate(factor: Factor, structure: SymmetricStructure, entries: Tensor, size: int) -> bool:
    """Without pivoting across blocks a factor can be inaccurate, so it is tried on a known solution."""
    known = entries.new_zeros(structure.size, 1)
    known[:size, 0] = torch.arange(size, device=entries.device).to(entries.real).square().cos()
    error = factor.solve(structure.product(entries, known, size)) - known[:size]
    return bool(error.abs().max() < torch.finfo(entries.dtype).eps ** 0.5)
