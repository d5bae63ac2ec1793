"""The layer's solves at a frequency: with S + iωC for diffusion, and with (1 + iη)S − ω²ρM for waves."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from lodlearn.data.timing import checked_density
from lodlearn.errors import NO_CAPACITY_FOR_SOLIDS, InputError
from lodlearn.linalg.dense import FactorizationError
from lodlearn.linalg.factorization import Factor
from lodlearn.mesh.pattern import Pattern
from lodlearn.nn.autograd_rules import Eliminate, RequireFinite, Solver
from lodlearn.nn.stiffness import SparseStiffness
from lodlearn.nn.term import diagonal_entries
from lodlearn.nn.terms import Summand, entries_at, modulus_factor

_KEPT_FACTORS = 4


@dataclass(frozen=True)
class Material:
    """The row sums of C or ρM in solver order. Waves add the entries of ρM on the pattern, and η."""

    sums: Tensor
    entries: Tensor | None = None
    loss: Tensor | None = None

    def summands(self, pattern: Pattern, stiffness: Tensor, frequency: float) -> list[Summand]:
        """The terms of K at this frequency, given the entries of S."""
        rates = stiffness.new_tensor([2j * math.pi * frequency], dtype=stiffness.dtype.to_complex())
        if self.entries is None:
            return [Summand(stiffness), Summand(diagonal_entries(pattern, self.sums), rates)]
        return [Summand(stiffness, modulus_factor(rates, self.loss)), Summand(self.entries, rates.square())]


class HarmonicSolves:
    """Solves at one frequency after another, and keeps the factorisations of the latest few."""

    def __init__(self, stiffness: SparseStiffness) -> None:
        self._stiffness = stiffness
        self._known: dict[float, tuple[Tensor, Factor] | None] = {}

    def material(self, like: Tensor, capacity: Any, density: Any, loss: Any) -> Material:
        pattern, as_tensor = self._stiffness.pattern, partial(torch.as_tensor, dtype=like.dtype, device=like.device)
        if (capacity is None) == (density is None) or (capacity is not None and loss is not None):
            raise InputError("With a frequency, give either capacity for diffusion, or density and loss for waves.")
        if capacity is not None and pattern.grid.is_solid:
            raise InputError(NO_CAPACITY_FOR_SOLIDS)
        if capacity is not None:
            values, shape = as_tensor(capacity), pattern.grid.shape
            if values.shape not in ((), shape):
                raise InputError(f"capacity has shape {tuple(values.shape)}; it must be a number or {shape}.")
            solved = pattern.solved_nodes
            sums = values.expand(shape).flatten()[torch.tensor(solved)] * as_tensor(self._unit[1][solved])
            RequireFinite.apply(sums.detach().log()[None], partial(_refuse, "capacity must be positive and finite"))
            return Material(sums)
        eta = as_tensor(0.0 if loss is None else loss)
        if eta.numel() != 1:
            raise InputError(f"loss has shape {tuple(eta.shape)}, but must be one number.")
        if np.ndim(density) == 0:
            factor, (entries, totals) = as_tensor(density), self._unit
            RequireFinite.apply(
                factor.detach().log().view(1, 1), partial(_refuse, "density must be positive and finite")
            )
        else:
            if getattr(density, "requires_grad", False):
                raise InputError("The layer is not differentiable in a density per cell. Detach it, or give a number.")
            cells = checked_density(pattern.grid, torch.as_tensor(density, dtype=torch.float64).cpu().numpy())
            matrix = pattern.space.inertia(cells)
            factor, entries, totals = as_tensor(1.0), pattern.entries_of(matrix), matrix.sum(axis=1)
        return Material(factor * as_tensor(totals[pattern.nodes]), factor * as_tensor(entries), eta.reshape(()))

    def solve(
        self, entries: Tensor, material: Material, frequency: float, load: Tensor, boundary: Tensor | None
    ) -> Tensor:
        """(nodes, b) fields. Without `boundary` the sample floats, and the load covers the node that holds it."""
        stiffness = self._stiffness
        summands = material.summands(stiffness.pattern, entries, frequency)
        operator = entries_at(summands, 0)
        is_wave = material.loss is not None and frequency > 0
        factorize: Callable[[Tensor], Factor] = stiffness.factorize
        factorize = partial(off_resonance, factorize, stiffness.pattern.num_free, frequency) if is_wave else factorize
        solver = Solver(stiffness.structure, factorize, self._known.pop(frequency, None))
        fields = Eliminate.apply(operator, load[: stiffness.pattern.num_free], boundary, solver)
        if boundary is None and frequency:
            # The rows of S sum to zero, so the total load settles the value at that node.
            lifted = Eliminate.apply(operator, torch.zeros_like(load[1:, :1]), load.new_ones(1, 1), solver)
            response = (material.sums[:, None] * lifted).sum()
            is_off_resonance = response.detach().abs() > _resolution(entries) * material.sums.detach().sum()
            RequireFinite.apply(1 / is_off_resonance.view(1, 1), lambda *place: _refuse_resonance(frequency))
            fields = fields + lifted * (lifted * load).sum(dim=0) / summands[-1].at(0, response)
        self._known = dict([*self._known.items(), (frequency, solver.known)][-_KEPT_FACTORS:])
        return fields

    @cached_property
    def _unit(self) -> tuple[np.ndarray, np.ndarray]:
        """The entries and the row sums of M."""
        pattern = self._stiffness.pattern
        return pattern.entries_of(pattern.space.inertia()), pattern.space.volumes

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_known": {}}


def off_resonance(factorize: Callable[[Tensor], Factor], size: int, frequency: float, entries: Tensor) -> Factor:
    """The factor of a wave operator with `size` unknowns, unless it is singular but for rounding."""
    if not entries.isfinite().all() or entries.imag.abs().max() > _resolution(entries) * entries.real.abs().max():
        return factorize(entries)
    with suppress(FactorizationError):
        # Two steps of inverse iteration find the smallest eigenvalue.
        factor = factorize(entries)
        vector = factor.solve(
            torch.arange(size, device=entries.device).to(entries.real).square().cos().to(entries)[:, None]
        )
        if factor.solve(vector / vector.norm()).norm() * entries.abs().max() * _resolution(entries) < 1:
            return factor
    _refuse_resonance(frequency)


def _refuse_resonance(frequency: float) -> NoReturn:
    raise InputError(
        f"{frequency:g} Hz is a resonance of the sample, and without loss the amplitude is unbounded. "
        "Give a loss above 0, or another frequency."
    )


def _resolution(like: Tensor) -> float:
    return torch.finfo(like.dtype).eps ** 0.65


def _refuse(demand: str, *place: int) -> NoReturn:
    raise InputError(f"{demand} throughout the sample. Correct it there.")
