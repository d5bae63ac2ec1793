"""A user's own terms and penalty: what a fit demands of them, and how a run recognises them."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lodlearn.data.measurements import Measurements
from lodlearn.errors import InputError
from lodlearn.inference.penalties import penalty_residuals
from lodlearn.limits import refuse_if_out_of_memory
from lodlearn.mesh.domain import Domain
from lodlearn.model.tabulated import table_frequencies
from lodlearn.nn.autograd_term import AutogradTerm
from lodlearn.nn.linearization import Linearization
from lodlearn.nn.stiffness import SparseStiffness
from lodlearn.nn.term import Term


def fitted_terms(terms: Sequence[Term], data: Measurements, unit: float, sign: int, device: Any) -> list[AutogradTerm]:
    """Copies of the terms, once it is clear that they can be fitted. See `AutogradTerm` for `unit` and `sign`."""
    if not terms:
        return []
    local = SparseStiffness(data.grid).to(device).requires_grad_(False)
    fitted = [AutogradTerm(deepcopy(term).to(device).double(), local, unit, sign) for term in terms]
    for term in fitted:
        _require_usable_term(term, data)
    return fitted


def _require_usable_term(term: AutogradTerm, data: Measurements) -> None:
    form, first = term.parametrization, term.coefficients().detach()
    rates = torch.from_numpy(2j * np.pi * _frequencies(data)).to(first.device)
    # A matrix that starts as 0 shows its faults only beside its first parameters.
    shifts = torch.rand(len(first), generator=torch.Generator().manual_seed(0)).to(first)
    for parameters in (first, form.coefficients(1e-3 * shifts)):
        parameters = parameters.clone().requires_grad_()
        with torch.enable_grad():
            entries, factors = term.local_entries(parameters), term.factors(parameters, rates)
        if not (entries.isfinite().all() and factors.isfinite().all()):
            raise InputError(
                f"The matrix or the coefficient of {term.name} is not finite at or near its first parameters. "
                "Check them, at s = 0 too."
            )
        if len(first) and not (entries.requires_grad or factors.requires_grad):
            raise InputError(
                f"{term.name} has parameters, but autograd sees no path from them to its matrix or its coefficient. "
                "Compute these with torch in each call, without NumPy or detach."
            )
        if data.time is not None and (factors != factors[0]).any():
            raise InputError(
                f"The coefficient of {term.name} depends on s, and such a term cannot be stepped in time. "
                "Fit oscillating experiments, or leave the coefficient constant."
            )
        if data.grid.floating and not _has_zero_row_sums(entries.detach(), term.local):
            raise InputError(
                f"A floating sample keeps all that is fed in, so the rows of {term.name} must sum to zero. "
                "Make its matrix with entries_of_cells or entries_of_edges, or mark Dirichlet nodes."
            )


def _frequencies(data: Measurements) -> np.ndarray:
    """0, and those at which a model of these data may be asked for a term."""
    if data.is_steady:
        return np.zeros(1)
    trained = data.frequency if data.time is None else 1 / np.diff(data.time)
    return np.append(0, table_frequencies(np.asarray(trained)))


def _has_zero_row_sums(entries: Tensor, local: SparseStiffness) -> bool:
    balanced = local.entries_of_edges(-entries[: local.pattern.num_edges])
    return bool((entries - balanced).abs().max() <= 1e-10 * entries.abs().max())


def require_usable_penalty(penalty: Callable[..., Any], stiffness: SparseStiffness, entries: Tensor) -> None:
    try:
        linear = Linearization.of(lambda own: penalty_residuals(penalty, stiffness, own), entries)
        gradient = linear.transposed_product(linear.value)
    except (RuntimeError, IndexError, TypeError) as error:
        refuse_if_out_of_memory(error)
        raise InputError(
            f"The penalty fails on a SparseStiffness with ℓ = {stiffness.ell}: {error} The stages of a fit have "
            "different patterns, so take all sizes from the module that the penalty is given."
        ) from error
    if not (linear.value.isfinite().all() and gradient.isfinite().all()):
        raise InputError(
            "The penalty or its derivative is not finite for the initial matrix, which is usually uniform. "
            "Add a small constant under any root or logarithm."
        )
    if linear.is_constant and linear.value.any():
        raise InputError(
            "Autograd sees no path from the matrix to the penalty. Compute it with torch from stiffness(), "
            "without to_scipy, NumPy or detach."
        )


def describe_terms(terms: Sequence[Term], grid: Domain) -> str | None:
    """Their names, with a few figures by which a resumed run can tell that they have changed."""
    local = SparseStiffness(grid) if terms else None

    def described(term: Term) -> str:
        assert local is not None
        own = AutogradTerm(deepcopy(term).cpu().double(), local)
        sizes = own.coefficients(), own.matrix(local), own.coefficient(torch.tensor([0, 1j]))
        return _described(term, *sizes, own.parametrization.scale)

    return ", ".join(map(described, terms)) or None


def describe_penalty(penalty: Callable[..., Any] | None, grid: Domain, device: Any) -> str | None:
    """Like `describe_terms`, from its size for a fixed random medium."""
    if penalty is None:
        return None
    local = SparseStiffness(grid).to(device)
    entries = local.entries_of_cells(torch.from_numpy(np.random.default_rng(0).uniform(1, 2, grid.cells)))
    return _described(getattr(penalty, "func", penalty), penalty_residuals(penalty, local, entries))


def _described(code: Any, *tensors: Tensor) -> str:
    # Four digits are the same on any machine.
    sizes = " ".join(f"{float(tensor.detach().norm()):.4g}" for tensor in tensors)
    return f"{getattr(code, '__name__', type(code).__name__)} [{sizes}]"


@torch.no_grad()
def write_back(terms: Sequence[Term], results: Sequence[dict[str, Any]]) -> None:
    """Give the user's own modules the parameters in `metrics["terms"]`."""
    for term, result in zip(terms, results, strict=True):
        for name, values in result["parameters"].items():
            term.get_parameter(name).copy_(torch.tensor(values, dtype=torch.float64))
