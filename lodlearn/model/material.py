"""What a model says of the material: its effective tensor, and a map of its coefficient."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy import sparse
from scipy.spatial import cKDTree

from lodlearn.errors import InputError
from lodlearn.linalg.dense import FactorizationError
from lodlearn.mesh.domain import Domain, with_loss, with_masks
from lodlearn.mesh.edges import without_row_sums
from lodlearn.mesh.network import network_matrix
from lodlearn.mesh.probing import Probes
from lodlearn.mesh.space import space_of
from lodlearn.model.posterior import Change, Posterior, deviations_of
from lodlearn.model.scale import without_overall_changes
from lodlearn.model.soft_mode import SoftMode, soft_mode
from lodlearn.model.unseen import with_changed_roles
from lodlearn.nn.elimination import DirichletElimination
from lodlearn.nn.stiffness import SparseStiffness

if TYPE_CHECKING:
    from lodlearn.model.simulator import Simulator

_NO_MATERIAL = (
    "This model's matrix is not positive definite, so it stands for no material. Train it with recipe.definite=true."
)


def property_name(model: "Simulator") -> str:
    """What its map and its effective tensor show."""
    return "shear modulus" if model.grid.is_solid or (model.dynamics and model.dynamics.is_wave) else "conductivity"


@dataclass(frozen=True)
class Conduction:
    """The part of a model that only conducts, without any loss.

    Attributes:
        has_own_scale: false if a reference, or nothing, fixes the overall size, which the samples then leave alone.
    """

    grid: Domain
    matrix: sparse.csr_array
    ell: int
    posterior: Posterior | None = None
    has_own_scale: bool = True

    @classmethod
    def of(cls, model: "Simulator") -> "Conduction":
        if model.metrics.get("positive_definite") is False:
            raise InputError(_NO_MATERIAL)
        posterior = model.posterior and model.posterior.of_conduction()
        return cls(
            with_loss(model.grid, False),
            without_row_sums(model.matrix),
            model.ell,
            posterior,
            model.scale in ("data", "weak"),
        )

    def effective_tensor(self) -> tuple[np.ndarray, np.ndarray]:
        """See `Simulator.effective_tensor`. The fields minimise the energy, so their own change does not count."""
        grid, space = self.grid, space_of(self.grid)
        outline, volume = space.body
        rim = grid.per_component(outline)
        if not np.array_equal(rim, grid.prescribed):
            posterior = self.posterior and with_changed_roles(self.posterior, grid, self.matrix, rim != grid.prescribed)
            held = Conduction(with_masks(grid, rim, None), self.matrix, self.ell, posterior, self.has_own_scale)
            return held.effective_tensor()
        fields = self._solved(boundary=(linear := space.linear_fields())).T / volume**0.5

        def energies(matrix: sparse.csr_array) -> np.ndarray:
            products = fields.T @ (matrix @ fields)
            return (products + products.T) / 2

        samples = np.array([energies(change.stiffness) for change in self._changes()]).reshape(-1, *[len(linear)] * 2)
        return (tensor := energies(self.matrix)), np.hypot(deviations_of(samples), self._scale_detail * tensor)

    def property_map(self, resolution: float | None) -> tuple[np.ndarray, np.ndarray]:
        """See `Simulator.property_map`."""
        grid, probes, gradients = self.grid, Probes(self.grid, resolution), space_of(self.grid).gradients()
        # The fit of a survey starts from the network, which its stretched cells set apart from Q1.
        uniform = Conduction(
            grid, space_of(grid).unit_like(self.matrix) if grid.site is None else network_matrix(grid), 0
        )
        unit, energies = probes.compliances(gradients, uniform.solve), _EnergyChanges(probes, self._changes())
        own, samples = np.empty_like(unit), np.empty((len(unit), energies.count))

        def measure(groups: list[np.ndarray]) -> None:
            for group, compliances, fields in probes.responses(gradients, self.solve, groups):
                own[group], samples[group] = compliances, energies.around(group, fields)

        measure(probes.groups)
        # A probe that reaches no free node measures nothing.
        is_known = unit > 1e-9 * unit.max()
        # The others of its group can outweigh a probe in a very stiff place. Alone, it is positive if S is definite.
        measure(list(np.flatnonzero(is_known & (own <= 0))[:, None]))
        if (own[is_known] <= 0).any():
            raise InputError(_NO_MATERIAL)
        unit[~is_known] = own[~is_known] = 1
        logarithms = probes.on_cells(np.column_stack([np.log(unit / own), samples / own[:, None]]), is_known)
        values = np.exp(logarithms[..., 0])
        return values, values * np.hypot(deviations_of(np.moveaxis(logarithms[..., 1:], -1, 0)), self._scale_detail)

    def soft_mode(self) -> SoftMode | None:
        # A solid's entries have both signs as it is.
        return None if self.grid.is_solid else soft_mode(self.grid, self.matrix, self.solve)

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """A `Solve`."""
        return self._solved(load=loads.T.reshape(-1, *self.grid.field_shape)).T

    @property
    def _scale_detail(self) -> float:
        return 0.0 if self.posterior is None else self.posterior.scale_detail

    @cached_property
    def _layer(self) -> DirichletElimination:
        return DirichletElimination(SparseStiffness.from_scipy(self.grid, self.matrix, self.ell))

    @torch.no_grad()
    def _solved(self, **drive: Any) -> np.ndarray:
        try:
            return self._layer(**drive).numpy().reshape(-1, self.grid.size)
        except FactorizationError as error:
            raise InputError(_NO_MATERIAL) from error

    def _changes(self) -> Iterator[Change]:
        if self.posterior is None:
            return iter(())
        changes = self.posterior.changes(self.grid, None, len(self.posterior))
        return changes if self.has_own_scale else without_overall_changes(changes, self._layer, self.matrix, None)


class _EnergyChanges:
    """A change δS lowers a probe's compliance by uᵀ δS u. Each edge counts towards the nearest probe of a group."""

    def __init__(self, probes: Probes, changes: Iterable[Change]) -> None:
        matrices = (change.stiffness for change in changes)
        first = list(itertools.islice(matrices, 1))
        edges = sparse.triu(first[0] if first else sparse.csr_array((1, 1)), 1, format="coo")
        self._probes, self._first, self._second = probes, edges.row, edges.col
        self._changes = np.array([-own[edges.row, edges.col] for own in itertools.chain(first, matrices)]).T.copy()
        self._owners, self.count = (
            cKDTree(probes.centres).query(probes.nodes)[1][edges.row // probes.per_node],
            self._changes.shape[-1],
        )

    def around(self, group: np.ndarray, fields: np.ndarray) -> np.ndarray:
        """(probes of the group, samples)."""
        if not self.count:
            return np.zeros((len(group), 0))
        centres = self._probes.centres
        nearest = cKDTree(centres[group]).query(centres)[1][self._owners]
        squares = np.square(fields.take(self._first, axis=1) - fields.take(self._second, axis=1)).sum(axis=0)
        by_probe = sparse.csc_array((squares, nearest, np.arange(len(squares) + 1)), (len(group), len(squares)))
        return by_probe @ self._changes
