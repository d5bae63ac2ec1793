"""From a model's `Dynamics` to the terms that a fit learns, and back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from lodlearn.inference.forms import LOG_WIDTH
from lodlearn.inference.priors import nodal_prior
from lodlearn.mesh.assembly import nearest_free
from lodlearn.model.dynamics import Dynamics
from lodlearn.nn.autograd_term import AutogradTerm
from lodlearn.nn.parametrization import Learned, Parametrization, UniformParametrization
from lodlearn.nn.random_field import Covariance, capacity_field
from lodlearn.nn.stiffness import SparseStiffness
from lodlearn.nn.terms import BoundaryLoss, Capacity, Equation, Inertia, Modulus, Stiffness
from lodlearn.optim.prior import Prior

# A negative loss this small is noise about 0, and no sign of e^{−iωt}.
_NO_LOSS = 2e-3


@dataclass(frozen=True)
class TermOptions:
    """What a stage may learn beside S.

    Attributes:
        capacity_roughness: how far a node's log capacity may be from the mean of its neighbours.
        dispersive: whether the modulus of waves may follow a power of the frequency.
        bulk_motion: whether each experiment may have a smooth load of its own.
    """

    capacity_roughness: float | None = None
    dispersive: bool = False
    bulk_motion: bool = False


def equation_about(
    stiffness: SparseStiffness,
    start: Dynamics | None,
    options: TermOptions,
    unit: float = 1.0,
    covariance: Covariance | None = None,
    *,
    own: Sequence[AutogradTerm] = (),
    is_known: bool = False,
    robin: float | None = None,
) -> Equation:
    """The terms whose weights start at these dynamics, divided by the `unit` of S, followed by the user's `own`.

    A capacity is a random field if there is a `covariance`, has a weight per node if the options give it a
    roughness, and otherwise has a single weight. `is_known` says that the dynamics are those of an earlier model.
    A loss through the boundary starts at the coefficient `robin`.
    """
    pattern = stiffness.pattern
    further = [*([] if robin is None else [BoundaryLoss(pattern, robin / unit, LOG_WIDTH)]), *own]
    if start is None:
        return Equation(Stiffness(stiffness), *further)
    matrix = start.matrix(pattern.grid) / unit
    if start.is_wave:
        law = start.sign * start.loss, start.power, start.reference_frequency or 1.0
        modulus = Modulus(*law, options.dispersive, is_known)
        return Equation(Stiffness(stiffness, modulus), Inertia(pattern, matrix), *further)
    centre = torch.from_numpy(matrix.diagonal()[pattern.solved_nodes])
    if covariance is not None:
        form = Parametrization(centre, torch.ones_like(centre), centre > 0, field=capacity_field(pattern, covariance))
    elif options.capacity_roughness is not None:
        form = Parametrization(centre, torch.full_like(centre, LOG_WIDTH), centre > 0)
    else:
        form = UniformParametrization(centre, width=LOG_WIDTH)
    return Equation(Stiffness(stiffness), Capacity(form), *further)


def term_priors(equation: Equation, options: TermOptions) -> list[Prior]:
    """Those of the learned parts after S."""

    def prior_of(part: Learned) -> Prior:
        if isinstance(part, Capacity) and part.parametrization.field is None and options.capacity_roughness is not None:
            return nodal_prior(equation.stiffness.pattern, part.weights, options.capacity_roughness)
        return Prior.standard(part.weights)

    return [prior_of(part) for part in equation.learned[1:]]


def learned_dynamics(equation: Equation, start: Dynamics | None, options: TermOptions, unit: float) -> Dynamics | None:
    """The inverse of `equation_about`. Dirichlet nodes take the capacity of the nearest free one."""
    if start is None:
        return None
    pattern, coefficients = equation.stiffness.pattern, equation.learned[1].coefficients().detach().cpu().numpy()
    grid = pattern.grid
    if start.is_wave:
        loss, power = coefficients.tolist()
        sign = -1 if loss < -_NO_LOSS else 1
        learned = replace(start, loss=max(sign * loss, 0.0), power=power + 0.0, sign=sign)
        return replace(learned, bulk_motion=options.bulk_motion).checked(grid)
    capacity = np.zeros(pattern.space.size)
    capacity[pattern.solved_nodes] = unit * coefficients / pattern.space.volumes[pattern.solved_nodes]
    return replace(start, capacity=capacity[nearest_free(grid)].reshape(grid.shape)).checked(grid)


def learned_robin(equation: Equation, unit: float) -> float:
    """The coefficient of the loss through the boundary, or 0 without one."""
    return sum((unit * part.coefficients().item() for part in equation.learned if isinstance(part, BoundaryLoss)), 0.0)


def sampled_dynamics(equation: Equation, samples: torch.Tensor, unit: float) -> dict[str, np.ndarray]:
    """From (k, parameters) changes of the weights to the arrays of a `Posterior` beside those of S."""
    pattern, arrays = equation.stiffness.pattern, dict[str, np.ndarray]()
    for part, own in zip(equation.learned[1:], equation.split(samples)[1:], strict=True):
        form = part.parametrization
        changes = torch.stack([form.scale * form.spread(sample) for sample in own]).cpu().numpy()
        if isinstance(part, Capacity):
            arrays["capacities"] = np.zeros((len(samples), pattern.space.size), np.float16)
            arrays["capacities"][:, pattern.solved_nodes] = changes
        elif isinstance(part, Modulus):
            arrays["waves"] = changes
        elif isinstance(part, BoundaryLoss):
            arrays["robin"] = changes[:, 0] * learned_robin(equation, unit)
    return arrays
