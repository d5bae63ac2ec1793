"""When a step has gained too little, and when a stage ends."""

from lodlearn.optim.gauss_newton import StepReport
from lodlearn.training.problem import StageProblem
from lodlearn.training.recipe import Recipe
from lodlearn.training.schedule import Stage
from lodlearn.training.setup import Setup
from lodlearn.training.state import FitState

_MAX_FAILURES = 10


def is_negligible(setup: Setup, problem: StageProblem, report: StepReport) -> bool:
    """Whether the step gained little beside the loss that noise alone would leave."""
    recipe = setup.recipe
    noise_alone = 0.5 * setup.experiments.sum(problem.mask()) * recipe.weighted
    promised = 0.0 if recipe.method == "half_batch" else report.predicted_decrease
    if setup.experiments.readings is not None:
        # The loss of a thousand readings is itself uncertain by a few percent, and a trial only has to be close.
        threshold = recipe.tolerance * max(report.loss, noise_alone) * (50 if problem.stage.is_last else 200)
        return abs(report.loss_before - report.loss) < threshold and promised < 3 * threshold
    # Exact data would never stop improving, so they are held to the standard of 1 % noise.
    scale = max(report.loss, 0.5e-4 * problem.misfit.size_of_data())
    # With few experiments, the uncertainty of the parameters is the larger yardstick.
    threshold = recipe.tolerance * max(scale, noise_alone, 30 * problem.stiffness.pattern.num_free * recipe.weighted)
    return abs(report.loss_before - report.loss) < threshold and promised < 10 * threshold


def end_of_stage(state: FitState, recipe: Recipe, stage: Stage) -> str | None:
    """Why the stage ends after the latest step, or None if it goes on."""
    patience = (2 if stage.is_last and stage.beliefs is None else 1) if recipe.method == "gauss_newton" else 4
    if state.calm >= patience or _has_stopped_generalising(state, recipe):
        return "converged"
    if state.steps >= min(recipe.max_steps, stage.step_limit or recipe.max_steps):
        return "step limit"
    # A direction from half of the data need not descend on all of them.
    return "stalled" if state.failures >= _MAX_FAILURES and recipe.method != "half_batch" else None


def _has_stopped_generalising(state: FitState, recipe: Recipe) -> bool:
    """Whether a trial's held-out score has levelled off, or is rising behind that of an earlier trial."""
    scores = [record.score for record in state.history[-state.steps :] if record.score is not None]
    if len(scores) < 2:
        return False
    is_steady = recipe.method == "gauss_newton"
    if is_steady and scores[-1] > max(scores[-2], min(record.score for record in state.stages)):
        return True
    window = 4 if is_steady else 10
    return len(scores) > window and min(scores[-window:]) > (1 - 10 * recipe.tolerance) * scores[-window - 1]
