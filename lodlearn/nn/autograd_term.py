"""A user's own term as a part of a fit, with its derivatives from autograd."""

from typing import Any

import torch
from torch import Tensor, nn

from lodlearn.errors import InputError, require_number
from lodlearn.nn.linearization import Linearization, real_vector
from lodlearn.nn.parametrization import Learned, Parametrization
from lodlearn.nn.stiffness import SparseStiffness
from lodlearn.nn.term import Term, entries_of_term
from lodlearn.nn.term_derivatives import ByAutograd
from lodlearn.nn.terms import FittedTerm, Summand


class AutogradTerm(Learned, FittedTerm):
    """The coefficients of its weights are the term's trainable parameters, flattened. The term itself stays as it is.

    Args:
        term: with its parameters in float64, on the device of `local`.
        local: the matrix of the coefficient 1 with ℓ = 0.
        unit: that of S in the fit.
        sign: −1 to conjugate the rates, where those of the fit have not the sign of iωt that the data have.
    """

    # A parameter may stand in an exponent, where a longer step would leave the range of the linearisation.
    has_units, longest_step = False, 0.5

    def __init__(self, term: Term, local: SparseStiffness, unit: float = 1.0, sign: int = 1) -> None:
        trainable = {name: each.detach() for name, each in term.named_parameters() if each.requires_grad}
        self.name, self._shapes = type(term).__name__, {name: each.shape for name, each in trainable.items()}
        if any(each.is_complex() for each in trainable.values()):
            raise InputError(f"{self.name} has complex parameters. Give it the two parts of each as real ones.")
        first = torch.cat([local.weights.new_zeros(0), *(each.flatten() for each in trainable.values())])
        scale = require_number(f"The width of {self.name}", term.width, 0, strict=True) * first.abs().clamp(min=1)
        form = Parametrization(first, scale, torch.zeros_like(first, dtype=torch.bool))
        super().__init__(form, form.zero_weights())
        self._methods, self.local, self._unit, self._sign = _Methods(term), local, unit, sign

    def by_name(self, values: Tensor) -> dict[str, Tensor]:
        """From one value per weight to tensors that are named and shaped like the term's parameters."""
        parts = values.split([shape.numel() for shape in self._shapes.values()]) if self._shapes else ()
        return {name: part.view(shape) for (name, shape), part in zip(self._shapes.items(), parts, strict=True)}

    def local_entries(self, parameters: Tensor) -> Tensor:
        """Those of the matrix on the pattern of `local`, in the fit's unit."""
        return entries_of_term(self.name, self._call("matrix", parameters, self.local), self.local) / self._unit

    def factors(self, parameters: Tensor, rates: Tensor) -> Tensor:
        """The term's coefficient, which is real if the rates are."""
        s = rates.to(torch.complex128)
        given = self._call("coefficient", parameters, s if self._sign > 0 else s.conj_physical())
        if not isinstance(given, Tensor | int | float | complex) or getattr(given, "shape", ()) not in ((), s.shape):
            found = f"has shape {tuple(given.shape)}" if isinstance(given, Tensor) else f"is a {type(given).__name__}"
            raise InputError(f"The coefficient of {self.name} {found}. Return a number, or a tensor shaped like s.")
        factors = torch.as_tensor(given, dtype=s.dtype, device=s.device).expand_as(s)
        if (factors.imag[s == 0].abs() > 1e-12 * factors.real[s == 0].abs()).any():
            raise InputError(f"The coefficient of {self.name} is complex at s = 0, but a steady field is real.")
        return factors if rates.is_complex() else factors.real

    def widened(self, entries: Tensor, stiffness: SparseStiffness) -> Tensor:
        """From entries on the pattern of `local` to those on a wider one, which has them in the same order."""
        is_local = torch.from_numpy(stiffness.pattern.distance <= 1).to(entries.device)
        return entries.new_zeros(len(is_local)).masked_scatter(is_local, entries)

    def matrix(self, stiffness: SparseStiffness) -> Tensor:
        return self.widened(self.local_entries(self.coefficients()), stiffness)

    def coefficient(self, s: Tensor) -> Tensor:
        return self.factors(self.coefficients(), s)

    def learned(self) -> list[Learned]:
        return [self] if len(self.weights) else []

    def summand(self, stiffness: SparseStiffness, rates: Tensor) -> Summand:
        if not len(self.weights):
            return Summand(self.matrix(stiffness), self.coefficient(rates))
        entries, factors = Linearization.of(self.local_entries, self.coefficients()), self.coefficient(rates)
        parts = Linearization.of(lambda parameters: real_vector(self.factors(parameters, rates)), self.coefficients())
        slopes = torch.stack([parts.transposed_product(row) for row in torch.eye(len(parts.value)).to(parts.value)], 1)
        slopes = torch.complex(*slopes.chunk(2, dim=1)) if rates.is_complex() else slopes
        derivative = ByAutograd(self, self.local, entries, factors, slopes)
        return Summand(self.widened(entries.value, stiffness), factors, derivatives=(derivative,))

    def _call(self, method: str, parameters: Tensor, argument: Any) -> Any:
        named = {f"term.{name}": values for name, values in self.by_name(parameters).items()}
        return torch.func.functional_call(self._methods, named, (method, argument))


class _Methods(nn.Module):
    """`functional_call` substitutes parameters for a call of `forward` only."""

    def __init__(self, term: Term) -> None:
        super().__init__()
        self.term = term

    def forward(self, method: str, argument: Any) -> Any:
        return getattr(self.term, method)(argument)
