"""What stands beside the stiffness matrix once fields change in time."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import sparse

from lodlearn.data.timing import checked_density, checked_property
from lodlearn.errors import NO_CAPACITY_FOR_SOLIDS, InputError, require_flag, require_number
from lodlearn.mesh.assembly import inertia_matrix, mass_matrix, node_volumes
from lodlearn.mesh.conductivity import mean_over_directions
from lodlearn.mesh.domain import Domain
from lodlearn.mesh.edges import without_row_sums
from lodlearn.mesh.space import space_of
from lodlearn.model.tabulated import TabulatedTerm
from lodlearn.nn.terms import modulus_factor, modulus_slopes

# With fewer, a constant medium's wavelength on the grid is off by several percent.
_NODES_PER_WAVELENGTH = 5.0


@dataclass(frozen=True, kw_only=True, eq=False)
class Dynamics:
    """A `capacity` for diffusion, S + iωC, or a `density` for waves, (1 + iη)(ν / ν₀)^p S − ω²ρM at the frequency ν.

    Args:
        capacity: per volume; a number or nodal values. C is the diagonal matrix of its integrals.
        density: ρ, a number or one per cell.
        loss, power, reference_frequency: η, p and ν₀.
        sign: 1 if complex values are amplitudes of e^{+iωt}, and −1 for e^{−iωt}.
        band: the lowest and highest frequency that the data covered.
        bulk_motion: whether measurements hold a smooth load of their own, which `Simulator.evaluate` then fits.
        terms: set by a fit with terms of your own: tables of what these add to the operator at each frequency.
    """

    capacity: Any = None
    density: Any = None
    loss: float = 0.0
    power: float = 0.0
    reference_frequency: float | None = None
    sign: int = 1
    band: tuple[float, float] = (0.0, math.inf)
    bulk_motion: bool = False
    terms: tuple[TabulatedTerm, ...] = ()

    @property
    def is_wave(self) -> bool:
        return self.density is not None

    def checked(self, grid: Domain) -> "Dynamics":
        if (self.capacity is None) == (self.density is None):
            raise InputError("Dynamics needs either a capacity for diffusion, or a density for waves.")
        if grid.is_solid and not self.is_wave:
            raise InputError(NO_CAPACITY_FOR_SOLIDS)
        if not self.is_wave and (self.loss or self.power or self.bulk_motion):
            raise InputError("loss, power and bulk_motion belong to waves. Give a density, or leave them out.")
        if self.sign not in (1, -1):
            raise InputError(f"sign is {self.sign!r}, but must be 1 or -1.")
        if self.power or self.reference_frequency is not None:
            require_number("reference_frequency", self.reference_frequency, 0, strict=True)
        return replace(
            self,
            capacity=None if self.is_wave else checked_property("capacity", self.capacity, grid.in_sample),
            density=checked_density(grid, self.density) if self.is_wave else None,
            loss=require_number("loss", self.loss, 0),
            power=require_number("power", self.power),
            bulk_motion=require_flag("bulk_motion", self.bulk_motion),
        )

    def matrix(self, grid: Domain) -> sparse.csr_array:
        """C, or ρM."""
        if self.is_wave:
            return inertia_matrix(grid, self.density)
        return sparse.diags_array(np.ravel(self.capacity) * node_volumes(grid), format="csr")

    def lumping(self, grid: Domain) -> sparse.csr_array:
        """What `matrix` lacks of the finite elements' own mass matrix. Its rows sum to zero."""
        cells = self.density if self.is_wave else grid.corner_means(np.broadcast_to(self.capacity, grid.shape))
        return without_row_sums(mass_matrix(grid, cells) - self.matrix(grid))

    def maps(self, grid: Domain, tensors: np.ndarray) -> dict[str, np.ndarray]:
        """Per cell and by name: the capacity, or from the `tensors` of S the two parts of the complex modulus."""
        if not self.is_wave:
            return {
                "capacity": np.where(grid.active, grid.corner_means(np.broadcast_to(self.capacity, grid.shape)), np.nan)
            }
        modulus = mean_over_directions(tensors)
        return {"shear_modulus": modulus, "loss_modulus": self.loss * modulus}

    def stiffening(self, frequency: float) -> float:
        """The real part of the factor on S at this frequency. A steady field has S itself."""
        return float(modulus_of(self, frequency)[0].real)

    def doubts(self, grid: Domain, stiffness: sparse.csr_array, frequencies: np.ndarray) -> list[str]:
        """Why predictions at these frequencies may be poor."""
        (lowest, highest), doubts = self.band, []
        below, above = (2, 2) if self.is_wave else (30, 4)
        # Diffusion tends to the steady state, whereas a power law says nothing of it.
        asked = frequencies if self.power else frequencies[frequencies > 0]
        if len(far := asked[(asked < lowest / below) | (asked > highest * above)]):
            doubts.append(
                f"{far[-1]:.3g} Hz is far outside the trained frequencies, {lowest:.3g} to {highest:.3g} Hz, so the "
                "prediction is an extrapolation. Train with data near that frequency."
            )
        if (
            frequencies.any()
            and (nodes := self.nodes_per_wavelength(grid, stiffness, frequencies.max())) < _NODES_PER_WAVELENGTH
        ):
            doubts.append(
                f"At {frequencies.max():.3g} Hz the {grid.kind} has only {nodes:.1f} nodes per wavelength, too few to "
                f"follow the field. Use a finer one or a lower frequency, for {_NODES_PER_WAVELENGTH:g} or more."
            )
        return doubts

    def nodes_per_wavelength(self, grid: Domain, stiffness: sparse.csr_array, frequency: float) -> float:
        """At a typical node, along the axis with the widest cells."""
        free, omega = grid.free.ravel(), 2 * math.pi * frequency
        coefficients = np.abs(stiffness.diagonal()[free] / space_of(grid).unit_like(stiffness).diagonal()[free])
        ratio = float(np.median(coefficients * node_volumes(grid)[free] / self.matrix(grid).sum(axis=1)[free]))
        speed = math.sqrt(ratio * (self.stiffening(frequency) if self.is_wave else 2 * omega))
        return speed / frequency / grid.widest_step


def modulus_of(dynamics: Dynamics, frequency: float) -> np.ndarray:
    """The complex factor on S at this frequency, followed by its derivatives in the loss and in the power."""
    rates = torch.tensor([2j * math.pi * frequency], dtype=torch.complex128)
    law = rates, dynamics.loss, dynamics.power, dynamics.reference_frequency or frequency
    return torch.cat([modulus_factor(*law), modulus_slopes(*law)[:, 0]]).numpy()
