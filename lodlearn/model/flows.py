"""What each port feeds into the sample: the sum of K u − b over its nodes."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from lodlearn.data.measurements import Measurements
from lodlearn.data.rates import rate_of_change
from lodlearn.mesh.assembly import flux_matrix
from lodlearn.mesh.completion import completed
from lodlearn.mesh.domain import port_sums
from lodlearn.mesh.edges import without_row_sums
from lodlearn.model.dynamics import Dynamics, modulus_of
from lodlearn.model.posterior import Change, Posterior
from lodlearn.model.prediction import Response
from lodlearn.model.tabulated import TabulatedTerm


class Flows:
    """The (*leading, p) loads at the ports, from fields that count from their levels. p counts each component.

    Args:
        load_factor: that of the prediction. The true operator is the model's divided by it.
    """

    def __init__(
        self, data: Measurements, stiffness: sparse.csr_array, dynamics: Dynamics | None, load_factor: float
    ) -> None:
        self._data, self._sums, self._load_factor = data, port_sums(data.grid), load_factor
        self._dynamics = dynamics = None if data.is_steady else dynamics
        self._stiffness, self._mass = stiffness, dynamics and dynamics.matrix(data.grid)

    def of(self, response: Response) -> np.ndarray:
        return self._of_model(response) / self._load_factor - self._given

    def detail(self, response: Response, robin: float, posterior: Posterior) -> np.ndarray:
        """The variances of the grid's own errors.

        These are what lumping takes from the mass and from the loss through the boundary, a share of the sources at
        the ports, and a share of all else for the error of the scale.
        """
        grid = self._data.grid
        of_mass = self._stored(response, None if self._dynamics is None else self._dynamics.lumping(grid))
        of_loss = robin * self._summed(response, without_row_sums(flux_matrix(grid))) if robin else 0.0
        of_scale, of_sources = posterior.scale_detail * self._of_model(response), posterior.load_detail * self._given
        return (np.abs(of_mass + of_loss) ** 2 + np.abs(of_scale) ** 2) / self._load_factor**2 + np.abs(of_sources) ** 2

    def change(self, response: Response, change: Change, of_change: Response) -> np.ndarray:
        """To first order, under a `change` of the model which changes the fields of `response` by `of_change`."""
        direct = self._applied(response, change.stiffness, change.capacity, change.terms)
        if change.loss or change.power:
            forces, (_, in_loss, in_power) = self._summed(response, self._stiffness), self._modulus
            direct = direct + change.loss * in_loss(forces) + change.power * in_power(forces)
        return (direct + self._of_model(of_change)) / self._load_factor

    def _of_model(self, response: Response) -> np.ndarray:
        return self._applied(response, self._stiffness, self._mass, self._dynamics.terms if self._dynamics else ())

    def _applied(
        self,
        response: Response,
        stiffness: sparse.csr_array,
        mass: sparse.csr_array | None,
        terms: Sequence[TabulatedTerm],
    ) -> np.ndarray:
        total, grid = self._summed(response, stiffness), self._data.grid
        if self._dynamics is None:
            return total
        total = self._modulus[0](total) + self._stored(response, mass)
        for term in terms:
            whole = completed(grid, term.matrix(grid.size))
            total = total + self._per_experiment(term.factor) * self._summed(response, whole)
        return total

    def _stored(self, response: Response, mass: sparse.csr_array | None) -> np.ndarray | float:
        if mass is None or self._dynamics is None:
            return 0.0
        rates = rate_of_change(self._data, self._summed(response, mass), self._dynamics.sign)
        return rate_of_change(self._data, rates, self._dynamics.sign) if self._dynamics.is_wave else rates

    @cached_property
    def _given(self) -> np.ndarray:
        loads = self._data.loads()
        return (self._sums @ loads.reshape(-1, loads.shape[-1]).T).T.reshape(*loads.shape[:-1], -1)

    def _summed(self, response: Response, matrix: sparse.csr_array) -> np.ndarray:
        return response(self._sums @ matrix).reshape(*self._data.leading, -1)

    @cached_property
    def _modulus(self) -> list[Callable[[np.ndarray], np.ndarray]]:
        """Apply the factor on S, and its derivatives in the loss and in the power."""
        data, dynamics = self._data, self._dynamics
        if dynamics is not None and data.time is None:
            factors = self._per_experiment(lambda frequency: modulus_of(dynamics, frequency))
            return [own[:, None].__mul__ for own in factors.T]
        # In time, the loss is a viscosity, as in `Transient`.
        loss, rate = (
            (0.0, 1.0) if dynamics is None else (dynamics.loss, 2 * math.pi * (dynamics.reference_frequency or 1))
        )
        return [
            lambda forces: forces + loss / rate * rate_of_change(data, forces),
            lambda forces: rate_of_change(data, forces) / rate,
            np.zeros_like,
        ]

    def _per_experiment(self, function: Callable[[float], complex | np.ndarray]) -> np.ndarray:
        """The (q, ·) values of a function of the frequency, with the model's sign of iωt."""
        assert self._data.frequency is not None and self._dynamics is not None
        distinct, numbers = np.unique(self._data.frequency, return_inverse=True)
        values = np.array([np.ravel(function(frequency)) for frequency in distinct.tolist()])[numbers]
        return values if self._dynamics.sign > 0 else values.conj()
