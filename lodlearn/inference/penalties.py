"""Penalties on the entries of S: the paper's pull towards a reference, and a user's own."""

import math
from collections.abc import Callable
from typing import Any

import torch
from scipy import sparse
from torch import Tensor

from lodlearn.errors import InputError
from lodlearn.linalg.cg import LinearMap
from lodlearn.linalg.dense import FactorizationError, random_signs
from lodlearn.nn.linearization import Linearization, are_residuals, real_vector
from lodlearn.nn.stiffness import SparseStiffness, StiffnessView
from lodlearn.optim.prior import Prior

# The diagonal of the curvature only preconditions, so a rough estimate does.
_PROBES = 8


class EntryPenalty:
    """½ ‖residuals(entries of S)‖², as a `Penalty` on parameters that start with the weights of `stiffness`."""

    def __init__(self, stiffness: SparseStiffness, residuals: Callable[[Tensor], Tensor]) -> None:
        self._stiffness, self._residuals = stiffness, residuals

    def value(self, parameters: Tensor) -> float:
        try:
            value = 0.5 * float(self._residuals(self._entries(parameters)).detach().square().sum())
        except FactorizationError:
            return math.inf
        return math.inf if math.isnan(value) else value

    def gradient(self, parameters: Tensor) -> Tensor:
        residuals, _, pulled_back = self._linearized(parameters)
        return pulled_back(residuals)

    def curvature(self, parameters: Tensor) -> Prior:
        residuals, pushed, pulled_back = self._linearized(parameters)
        return Prior(
            parameters,
            torch.stack([pulled_back(signs) for signs in random_signs(_PROBES, residuals)]).square().mean(0),
            lambda vector: pulled_back(pushed(vector)),
            lambda normal: pulled_back(normal(len(residuals))),
        )

    def along_scaling(self) -> tuple[float, float]:
        """Its slope and its curvature in a relative change of the whole S."""
        entries = self._entries(self._stiffness.weights)
        linear = Linearization.of(self._residuals, entries)
        change = linear.product(entries)
        return float(linear.value @ change), float(change @ change)

    def _linearized(self, parameters: Tensor) -> tuple[Tensor, LinearMap, LinearMap]:
        """The residuals, and the products with their Jacobian in the parameters and with its transpose."""
        form, structure = self._stiffness.parametrization, self._stiffness.structure
        count, linear = len(self._stiffness.weights), Linearization.of(self._residuals, self._entries(parameters))
        slopes = form.slopes(parameters[:count])

        def pushed(vector: Tensor) -> Tensor:
            return linear.product(form.to_entries(structure, slopes * form.spread(vector[:count])))

        def pulled_back(residuals: Tensor) -> Tensor:
            own = form.gather(slopes * form.from_entries_gradient(structure, linear.transposed_product(residuals)))
            return torch.nn.functional.pad(own, (0, len(parameters) - count))

        return linear.value, pushed, pulled_back

    def _entries(self, parameters: Tensor) -> Tensor:
        form, weights = self._stiffness.parametrization, parameters[: len(self._stiffness.weights)].detach()
        return form.to_entries(self._stiffness.structure, form.coefficients(weights))


def reference_pull(stiffness: SparseStiffness, reference: sparse.sparray, gamma: float) -> EntryPenalty:
    """The paper's ½ γ ‖S_reg − S‖², in the Frobenius norm."""
    centre, structure = torch.from_numpy(stiffness.pattern.entries_of(reference)), stiffness.structure
    centre = centre.to(stiffness.weights)
    # An off-diagonal entry occurs twice in the matrix.
    roots = (gamma * (1 + (structure.rows != structure.columns).to(centre))).sqrt()
    return EntryPenalty(stiffness, lambda entries: roots * (entries - centre))


def own_penalty(stiffness: SparseStiffness, penalty: Callable[..., Any], unit: float) -> EntryPenalty:
    """The user's function sees S in the units of the data, where the fit has it in this `unit`."""
    return EntryPenalty(stiffness, lambda entries: penalty_residuals(penalty, stiffness, unit * entries))


def penalty_residuals(penalty: Callable[..., Any], stiffness: SparseStiffness, entries: Tensor) -> Tensor:
    result = penalty(StiffnessView(stiffness, entries))
    if not are_residuals(result):
        found = "a single number" if isinstance(result, Tensor | float) else f"a {type(result).__name__}"
        raise InputError(
            f"The penalty returned {found}. It must return a tensor of residuals or a tuple of them, not a summed "
            "loss: the fit squares and adds them."
        )
    return real_vector(result).to(entries)
