"""Bulk motion: an unknown smooth load in each experiment, projected out of the residuals (Kaufman, 1975).

A body that shakes as a whole, and a compression wave far longer than it, add a smooth field g to the shear waves.
The sum obeys the wave equation with the further load −ω²ρM g.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lodlearn.linalg.cg import LinearMap
from lodlearn.mesh.pattern import Pattern
from lodlearn.nn.drive import Drive
from lodlearn.nn.observation import ListedObservation, Observation
from lodlearn.nn.operator import GroupedFactor


def bulk_loads(pattern: Pattern) -> Tensor:
    """The (solved nodes, n) loads that an experiment may have any complex multiples of."""
    return torch.from_numpy(pattern.space.smooth_loads[pattern.solved_nodes] + 0j)


@dataclass(frozen=True)
class BulkMotion:
    """For each rate, the (solved nodes, 2n) fields of the loads and of i times them, and what is observed of these."""

    fields: list[Tensor]
    observed: list[Tensor]
    groups: Tensor

    @classmethod
    def of(
        cls, factor: GroupedFactor, rates: Tensor, loads: Tensor, observation: Observation | ListedObservation
    ) -> "BulkMotion":
        fields = []
        for at_rate, rate in zip(factor.factors, rates, strict=True):
            own = at_rate.solve(loads)
            # Nothing shakes in a steady experiment.
            own *= (rate != 0) / own.abs().amax(dim=0)
            fields.append(torch.cat([own, 1j * own], dim=1))
        return cls(fields, [observation.of_free(own) for own in fields], factor.groups)

    @classmethod
    def of_free_solid(cls, motions: Tensor, drive: Drive, observation: Observation | ListedObservation) -> "BulkMotion":
        """These (solved nodes, n) rigid motions, of which a steady experiment may have any multiples."""
        fields = [motions.to(drive.load) * (rate == 0) for rate in drive.rates]
        return cls(fields, [observation.of_free(own) for own in fields], drive.groups)

    def conjugate(self, observation: Observation | ListedObservation) -> "BulkMotion":
        """With the other sign of i."""
        fields = [own.conj_physical() for own in self.fields]
        return BulkMotion(fields, [observation.of_free(own) for own in fields], self.groups)

    def part(self, columns: Tensor | slice) -> "BulkMotion":
        return replace(self, groups=self.groups[columns])

    def fitted_fields(self, residuals: Tensor, weights: Tensor) -> Tensor:
        """The (solved nodes, b) fields that come closest to the residuals."""
        return self._combined(self.fields, self._amplitudes(weights)(residuals))

    def projection(self, weights: Tensor) -> LinearMap:
        """Takes from residuals all that these loads can explain."""
        amplitudes = self._amplitudes(weights)
        return lambda residuals: residuals - self._combined(self.observed, amplitudes(residuals)).to(residuals)

    def _amplitudes(self, weights: Tensor) -> LinearMap:
        bases, count = [self.observed[group] for group in self.groups.tolist()], self.observed[0].shape[1]
        grams = self.observed[0].new_zeros(len(bases), count, count)
        for column, basis in enumerate(bases):
            grams[column] = basis.T @ (weights[:, column, None] * basis)
        inverses = torch.linalg.pinv(grams, rtol=1e-12, hermitian=True)

        def amplitudes(residuals: Tensor) -> Tensor:
            weighted, sides = (weights * residuals).double(), inverses.new_zeros(len(bases), count)
            for group, basis in enumerate(self.observed):
                sides[self.groups == group] = weighted[:, self.groups == group].T @ basis
            return (inverses @ sides[..., None])[..., 0].T

        return amplitudes

    def _combined(self, bases: list[Tensor], amplitudes: Tensor) -> Tensor:
        result = bases[0].new_zeros(len(bases[0]), len(self.groups))
        for group, basis in enumerate(bases):
            result[:, self.groups == group] = basis @ amplitudes[:, self.groups == group].to(basis)
        return result
