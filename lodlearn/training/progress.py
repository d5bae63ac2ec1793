"""The memory of a fit, and the decisions that rest on it alone."""

from dataclasses import asdict, dataclass, field
from typing import Any

import torch

from lodlearn.inference.noise import Noise
from lodlearn.training.recipe import Recipe

_MAX_FAILURES = 10


@dataclass
class Progress:
    """All that a fit remembers, as plain data.

    Attributes:
        history: one record for the start and one for every step.
        stages: one record for every finished stage, and in `entries` its matrix.
        steps, calm, failures: steps in this stage, and the latest run of negligible and of failed ones.
        stretch: the factor on the last stage's parametrisation, which its prior does not see.
        spread: the variance model of the latest step.
    """

    history: list[dict[str, Any]] = field(default_factory=list)
    stages: list[dict[str, Any]] = field(default_factory=list)
    entries: list[torch.Tensor] = field(default_factory=list)
    steps: int = 0
    calm: int = 0
    failures: int = 0
    stretch: float = 1.0
    spread: dict[str, float] | None = None

    def follow(self, spread: Noise, settled_for: int) -> Noise:
        """The next variance model. It follows `spread` ever more slowly, or weights and fit could chase each other."""
        steps = min(self.steps, settled_for)
        if self.spread is not None and steps > 2:
            spread = Noise(**self.spread).towards(spread, 0.75 ** (steps - 2))
        self.spread = asdict(spread)
        return spread

    def end_of_stage(self, recipe: Recipe, is_last: bool) -> str | None:
        """Why the stage ends after the latest step, or None if it goes on."""
        patience = (2 if is_last else 1) if recipe.method == "gauss_newton" else 4
        if self.calm >= patience or self._has_stopped_generalising(recipe):
            return "converged"
        if self.steps >= recipe.max_steps:
            return "step limit"
        # A direction from half of the data need not descend on all of them.
        return "stalled" if self.failures >= _MAX_FAILURES and recipe.method != "half_batch" else None

    def _has_stopped_generalising(self, recipe: Recipe) -> bool:
        """Whether a trial's held-out score has levelled off, or is rising behind that of an earlier trial."""
        if "score" not in self.history[-1] or self.steps < 2:
            return False
        scores, is_steady = [record["score"] for record in self.history[-self.steps :]], recipe.method == "gauss_newton"
        if is_steady and scores[-1] > max(scores[-2], min(record["score"] for record in self.stages)):
            return True
        window = 4 if is_steady else 10
        return len(scores) > window and min(scores[-window:]) > (1 - 10 * recipe.tolerance) * scores[-window - 1]
