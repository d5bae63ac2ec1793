"""Damped, matrix-free Gauss–Newton with Armijo backtracking."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lodlearn.errors import InputError, require_flag, require_integer, require_number
from lodlearn.linalg.cg import LinearMap, conjugate_gradients
from lodlearn.nn.autograd_rules import full_precision
from lodlearn.nn.linearization import are_residuals
from lodlearn.optim.least_squares import AutogradResiduals, LeastSquares, NormalEquations, Penalized, Residuals, flatten
from lodlearn.optim.prior import Prior

Solver = Callable[[Tensor, Tensor | None], tuple[Tensor, int, float]]

_ARMIJO = 1e-4
_MAX_HALVINGS = 12
_MAX_CORRECTIONS = 4
_FEW_PRODUCTS = 3
_METRIC_POWER, _LEAST_METRIC = 0.75, 0.1


@dataclass(frozen=True)
class StepReport:
    """What a step did. A step size of 0 means that no trial lowered the loss and the parameters are unchanged."""

    loss_before: float
    loss: float
    step_size: float
    predicted_decrease: float = 0.0
    damping: float = 0.0
    cg_steps: int = 0
    cg_residual: float = 0.0


class GaussNewton(torch.optim.Optimizer):
    """Minimises ½‖r(θ)‖² + ½ Σ γ (θ − reference)².

    Each step solves (JᵀJ + γ + η) p = −gradient by conjugate gradients, without forming J, and halves
    the step until the Armijo condition holds. `last_step` tells how that went.

    Args:
        params: one group of parameters. Those that do not require a gradient stay as they are.
        damping: η.
        adaptive: whether η follows the quality of each step, as in Levenberg–Marquardt.
        gamma: γ, a number or one value per parameter entry.
        reference: the flattened parameters that γ pulls towards; the initial ones by default.
        soft_limit: changes beyond this size grow only logarithmically; a number or one value per entry.
        cg_steps, cg_tolerance: the most products per step, and the relative residual that ends them sooner.

    >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    >>> optimizer = GaussNewton([x], damping=0.0)
    >>> loss = optimizer.step(lambda: 2 * x - 1)
    >>> x.tolist()
    [0.5, 0.5]
    """

    last_step: StepReport | None = None
    _extra_steps = 0

    def __init__(
        self,
        params: Iterable[Tensor],
        damping: float = 1e-3,
        adaptive: bool = True,
        gamma: float | Tensor = 0.0,
        reference: Tensor | None = None,
        soft_limit: float | Tensor = math.inf,
        cg_steps: int = 50,
        cg_tolerance: float = 1e-3,
    ) -> None:
        defaults = {
            "damping": require_number("damping", damping, 0),
            "adaptive": require_flag("adaptive", adaptive),
            "gamma": gamma if isinstance(gamma, Tensor) else require_number("gamma", gamma, 0),
            "soft_limit": soft_limit,
            "cg_steps": require_integer("cg_steps", cg_steps, 1),
            "cg_tolerance": require_number("cg_tolerance", cg_tolerance, 0),
        }
        super().__init__(params, defaults)
        group = self.param_groups[0]
        initial = flatten(group["params"]).detach()
        group["reference"] = initial if reference is None else reference.detach().flatten().clone()
        if group["reference"].shape != initial.shape:
            raise InputError(f"The reference has {len(group['reference'])} entries, the parameters {len(initial)}.")

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"last_step": self.last_step}

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups:
            raise InputError("GaussNewton solves for all parameters together; pass them as one group.")
        super().add_param_group(param_group)
        if any(parameter.is_complex() for parameter in param_group["params"]):
            raise InputError("GaussNewton takes complex residuals, but real parameters. Fit the two parts of each.")

    @torch.no_grad()
    def step(self, closure: Callable[[], Residuals | LeastSquares]) -> float:  # type: ignore[override]
        """Take one step and return the loss after it.

        `closure` returns a tensor of real or complex residuals, or a tuple of such tensors whose squares add up,
        without calling `backward`. `fit` returns a problem with its own products and preconditioner instead.
        """
        if not self._trainable():
            raise InputError("All parameters are frozen. Call requires_grad_() on those that are to be fitted.")
        # The line search compares losses that differ in their last digits.
        with full_precision(self._trainable()[0]):
            return self._step(closure)

    def _step(self, closure: Callable[[], Residuals | LeastSquares]) -> float:
        group, start = self.param_groups[0], flatten(self._trainable())
        problem = self._problem(closure, start)
        loss, damping = problem.loss(), group["damping"]
        if not math.isfinite(loss):
            raise InputError("The loss is not finite at the start of the step. Check the data and the initial matrix.")

        equations = problem.normal_equations()
        metric = self._metric(equations)
        solve, defect = self._solver(equations, damping * metric), equations.defect
        direction, cg_steps, cg_residual = solve(-equations.gradient, self._unfinished(start))
        # What a truncated solve has left undone lies much along its result, so the next one begins there.
        is_cut_short = cg_residual > group["cg_tolerance"] and cg_steps > _FEW_PRODUCTS
        group["unfinished"] = (direction / direction.abs().max()).float() if is_cut_short else None
        correction = None if defect is None else partial(_correction, solve, defect)
        # Only corrections still need the preconditioner, which is large.
        del solve
        # For an iterate of CG, the undamped quadratic model falls by this much.
        predicted = 0.5 * float(direction @ (damping * metric * direction - equations.gradient))

        step_size, reached = self._backtrack(problem, start, loss, problem.gradient(), direction, correction)
        if group["adaptive"] and predicted > 0:
            curvature = 2 * predicted / float(direction @ (metric * direction)) - damping
            group["damping"] = _adapted(damping, curvature, step_size, (loss - reached) / predicted)
        self.last_step = StepReport(loss, reached, step_size, predicted, damping, cg_steps, cg_residual)
        return reached

    def _problem(self, closure: Callable[[], Any], start: Tensor) -> LeastSquares:
        if closure is None:
            raise InputError("GaussNewton.step needs a closure that returns the residuals.")
        with torch.enable_grad():
            problem = closure()
        if not hasattr(problem, "normal_equations"):
            parts = [problem] if isinstance(problem, Tensor) else problem
            if not (are_residuals(problem) and any(part.requires_grad for part in parts)):
                raise InputError(
                    "The closure must return a differentiable tensor of residuals, or several, not a summed loss."
                )
            problem = AutogradResiduals(closure, self._trainable(), problem)
        gamma = self._per_entry("gamma", start)
        if not gamma.any():
            return problem
        return Penalized(problem, Prior.independent(self._per_entry("reference", start), gamma), self._trainable())

    def _unfinished(self, start: Tensor) -> Tensor | None:
        direction = self.param_groups[0].get("unfinished")
        return direction.to(start) if direction is not None and direction.shape == start.shape else None

    def _trainable(self) -> list[Tensor]:
        return [parameter for parameter in self.param_groups[0]["params"] if parameter.requires_grad]

    def _per_entry(self, name: str, start: Tensor) -> Tensor:
        """The setting for the trainable entries, if it has a value for each entry of all parameters."""
        group = self.param_groups[0]
        values = torch.as_tensor(group[name], dtype=start.dtype, device=start.device)
        if values.numel() in (1, len(start)):
            return values
        parts = zip(values.split([parameter.numel() for parameter in group["params"]]), group["params"], strict=True)
        return flatten([part for part, parameter in parts if parameter.requires_grad])

    def _metric(self, equations: NormalEquations) -> Tensor:
        """The factors on an adaptive damping. Steps leave the linear range first where the data are sensitive.

        The same damping for all would then halt the rest.
        """
        diagonal = equations.diagonal() if self.param_groups[0]["adaptive"] else None
        if diagonal is None or not (typical := diagonal.median()) > 0:
            return torch.ones_like(equations.gradient)
        return (diagonal / typical).pow(_METRIC_POWER).clamp(min=_LEAST_METRIC).to(equations.gradient)

    def _solver(self, equations: NormalEquations, damping: Tensor) -> Solver:
        group, preconditioner = self.param_groups[0], equations.preconditioner(damping)

        def product(vector: Tensor) -> Tensor:
            return equations.product(vector).addcmul(damping, vector)

        limits = group["cg_steps"], group["cg_tolerance"]
        return lambda side, guess: conjugate_gradients(product, side, preconditioner, *limits, guess, self._extra_steps)

    def _backtrack(
        self,
        problem: LeastSquares,
        start: Tensor,
        loss: float,
        gradient: Tensor,
        direction: Tensor,
        correction: LinearMap | None,
    ) -> tuple[float, float]:
        """The accepted step size and its loss; (0, loss), with the parameters restored, if there is none."""
        try:
            for halvings in range(_MAX_HALVINGS):
                change = self._bend(0.5**halvings * direction)
                slope = float(gradient @ change)
                if slope < 0:
                    # A full Gauss–Newton step gains half the slope where the residuals are linear.
                    point, trial = self._try(problem, start, change, correction, loss + 0.35 * slope)
                    if trial <= loss + _ARMIJO * slope:
                        start = point
                        return 0.5**halvings, trial
            return 0.0, loss
        finally:
            self._assign(start)

    def _try(
        self, problem: LeastSquares, start: Tensor, change: Tensor, correction: LinearMap | None, aim: float
    ) -> tuple[Tensor, float]:
        """The point start + change and its loss. While that is above `aim`, corrections bend the step.

        Precise data leave a narrow, curved valley, which a straight step of useful length soon leaves.
        """
        point = start + change
        self._assign(point)
        reached = problem.loss()
        for _ in range(_MAX_CORRECTIONS):
            if correction is None or not aim < reached < math.inf:
                break
            corrected = point + correction(change)
            self._assign(corrected)
            trial = problem.loss()
            if not trial < reached:
                break
            point, reached, is_slow = corrected, trial, reached - trial < 0.4 * (reached - aim)
            if is_slow:
                break
        return point, reached

    def _bend(self, change: Tensor) -> Tensor:
        limit = self._per_entry("soft_limit", change)
        return torch.where(limit.isinf(), change, change.sign() * limit * (change.abs() / limit).log1p())

    def _assign(self, vector: Tensor) -> None:
        parameters = self._trainable()
        for parameter, values in zip(parameters, vector.split([p.numel() for p in parameters]), strict=True):
            parameter.copy_(values.view_as(parameter))


def _correction(solve: Solver, defect: LinearMap, change: Tensor) -> Tensor:
    return solve(-defect(change), None)[0]


class LogarithmicGaussNewton(GaussNewton):
    """For a problem that is nearly linear in exp(θ / unit), as it is in conductances. Other parameters have the unit ∞.

    A step of p units multiplies that exponential by 1 + p, or below −½ by 1 / 4|p|, so it follows the linearisation as
    far as it can. Any curvature would err to the same side for all parameters, and that adds up.

    `extra_steps` are those of `conjugate_gradients`.
    """

    def __init__(self, params: Iterable[Tensor], units: Tensor, extra_steps: int = 0, **options: Any) -> None:
        super().__init__(params, **options)
        self._units, self._extra_steps = units, extra_steps

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_units": self._units, "_extra_steps": self._extra_steps}

    def _bend(self, change: Tensor) -> Tensor:
        relative = change / self._units
        bent = torch.where(relative > -0.5, relative.log1p(), -(-4 * relative).log())
        return torch.where(self._units.isinf(), super()._bend(change), self._units * bent)


def _adapted(damping: float, curvature: float, step_size: float, gain: float) -> float:
    """The next η, from the curvature along the step, its accepted size, and actual over predicted decrease."""
    if step_size < 1 or gain < 0.25:
        # Jump towards the damping that would have shortened the step as the line search did.
        return max(4 * damping, 0.1 * curvature / max(step_size, 0.1))
    return damping * (0.2 if gain > 0.6 else 1)
