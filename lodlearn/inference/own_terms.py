"""From a user's fitted terms to numbers that a model can keep.

A term a(s) M becomes a(0) M, which joins S, and a table of what is left at each frequency.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from lodlearn.model.dynamics import Dynamics
from lodlearn.model.tabulated import TabulatedTerm, table_frequencies
from lodlearn.nn.autograd_term import AutogradTerm
from lodlearn.nn.stiffness import StiffnessView
from lodlearn.nn.terms import Equation, Modulus, modulus_factor

# The share of a posterior sample over which its first-order effect is taken as a difference quotient.
_STEP = 1e-6


@dataclass(frozen=True)
class _Parts:
    """The entries of M with ℓ = 0 in the fit's unit, those of a(0) M, and the table of what is left of a."""

    entries: Tensor
    steady: Tensor
    table: Tensor


class OwnTerms:
    """Those of an equation, at the weights that it has now.

    Args:
        unit: that of S in the fit.
        frequencies: those of the data, if they oscillate.
        dynamics: those of the model.
    """

    def __init__(self, equation: Equation, unit: float, frequencies: np.ndarray | None, dynamics: Dynamics | None):
        self._equation, self._unit = equation, unit
        self.terms = [term for term in equation.terms if isinstance(term, AutogradTerm)]
        oscillates = bool(self.terms) and dynamics is not None and frequencies is not None
        self._frequencies = table_frequencies(np.asarray(frequencies)) if oscillates else np.zeros(0)
        self._sign = 1 if dynamics is None else dynamics.sign
        # See `Experiments.with_sign`. Waves have their sign in the loss instead.
        sign = 1 if dynamics is None or dynamics.is_wave else dynamics.sign
        self._rates = torch.from_numpy(sign * 2j * math.pi * np.append(0, self._frequencies))
        self._now = self._parts(None)

    def steady_matrices(self) -> list[sparse.csr_array]:
        """The m × m matrices a(0) M, in the user's units."""
        pairs = zip(self.terms, self._now, strict=True)
        return [self._unit * StiffnessView(term.local, parts.steady).to_scipy() for term, parts in pairs]

    def tables(self) -> tuple[TabulatedTerm, ...]:
        pairs = zip(self.terms, self._now, strict=True)
        return tuple(self._tabulated(term, parts.entries, parts.table) for term, parts in pairs if parts.table.any())

    def steady_change(self, sample: Tensor) -> Tensor:
        """What a change of all parameters adds to the entries of Σ a(0) M, on the pattern of S and in its unit."""
        stiffness = self._equation.stiffness
        changes = zip(self.terms, self._changes(sample), strict=True)
        return torch.stack([term.widened(change.steady, stiffness) for term, change in changes]).sum(dim=0)

    def table_changes(self, samples: Tensor) -> tuple[TabulatedTerm, ...]:
        """For (k, parameters) changes: those of each matrix under its table, and those of the table."""
        if not any(now.table.any() for now in self._now):
            return ()
        by_term, results = zip(*map(self._changes, samples), strict=True), []
        for term, now, changes in zip(self.terms, self._now, by_term, strict=True):
            if now.table.any():
                results.append(self._tabulated(term, torch.stack([each.entries for each in changes]), now.table))
                results.append(self._tabulated(term, now.entries, torch.stack([each.table for each in changes])))
        return tuple(results)

    def _changes(self, sample: Tensor) -> list[_Parts]:
        return [
            _Parts(**{name: (values - getattr(now, name)) / _STEP for name, values in vars(moved).items()})
            for moved, now in zip(self._parts(_STEP * sample), self._now, strict=True)
        ]

    @torch.no_grad()
    def _parts(self, change: Tensor | None) -> list[_Parts]:
        if not self.terms:
            return []
        learned, rates = self._equation.learned, self._rates.to(self._equation.stiffness.weights.device)
        changes = [0 * part.weights for part in learned] if change is None else self._equation.split(change)
        pairs = zip(learned[1:], changes[1:], strict=True)
        values = {part: part.parametrization.coefficients(part.weights + own) for part, own in pairs}
        # A model multiplies all of its matrix by the modulus of waves, so the table has to take that back.
        modulus = torch.ones_like(rates)
        for part in learned:
            if isinstance(part, Modulus):
                modulus = modulus_factor(rates, values[part][0], values[part][1], part.reference_frequency)
        results = []
        for term in self.terms:
            parameters = values.get(term, term.weights)
            entries, factors = term.local_entries(parameters), term.factors(parameters, rates)
            table = (factors - modulus * factors[0])[1:]
            results.append(_Parts(entries, factors[0].real * entries, table if self._sign > 0 else table.conj()))
        return results

    def _tabulated(self, term: AutogradTerm, entries: Tensor, table: Tensor) -> TabulatedTerm:
        pattern, values = term.local.pattern, self._unit * entries.cpu().numpy()
        kept = np.flatnonzero(np.atleast_2d(values).any(axis=0))
        ends, values = pattern.ends(kept), values[..., kept]
        if pattern.grid.floating:
            # The pattern lacks the diagonal of the node that holds the sample. Its row sums to zero like the others.
            (held,) = pattern.boundary_nodes
            diagonal = -values[..., (ends == held).any(axis=0)].sum(axis=-1, keepdims=True)
            ends, values = np.hstack([ends, [[held], [held]]]), np.concatenate([values, diagonal], axis=-1)
        return TabulatedTerm(ends, values, self._frequencies, table.numpy(force=True))
