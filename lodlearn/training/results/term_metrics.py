"""What a fit has found for the parameters of a user's own terms."""

from dataclasses import dataclass
from typing import Any

import torch

from lodlearn.nn.autograd_term import AutogradTerm
from lodlearn.training.results.error_bars import Uncertainty
from lodlearn.training.stepping.fitting import Fitting


@dataclass(frozen=True)
class TermMetrics:
    """Of a user's own term.

    Attributes:
        strain: the furthest that a parameter has moved, in deviations of its prior.
        doubt: the least share of its prior's deviation that the data have left to a parameter.
    """

    name: str
    parameters: dict[str, Any]
    std: dict[str, Any] | None
    strain: float
    doubt: float | None


def term_metrics(fitting: Fitting, uncertainty: Uncertainty | None) -> list[TermMetrics]:
    learned = fitting.problem.equation.learned
    deviations = {} if uncertainty is None else dict(zip(learned, uncertainty.weight_deviations, strict=True))

    def of_term(term: AutogradTerm) -> TermMetrics:
        def listed(values: torch.Tensor) -> dict[str, Any]:
            return {name: part.tolist() for name, part in term.by_name(values.detach()).items()}

        parameters, strain = listed(term.coefficients()), max(term.weights.abs().tolist(), default=0.0)
        if term not in deviations:
            return TermMetrics(term.name, parameters, None, strain, None)
        std = listed(term.parametrization.scale * deviations[term])
        return TermMetrics(term.name, parameters, std, strain, float(deviations[term].min()))

    return [of_term(term) for term in fitting.setup.own_terms]
