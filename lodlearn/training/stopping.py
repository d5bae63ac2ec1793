"""When a step has gained too little, and when a stage ends."""

from lodlearn.optim.gauss_newton import StepReport
from lodlearn.training.haste import is_hurried, is_rushed
from lodlearn.training.problem import StageProblem
from lodlearn.training.recipe import Recipe
from lodlearn.training.schedule import Stage
from lodlearn.training.setup import Setup
from lodlearn.training.state import FitState

_MAX_FAILURES = 10
# Where steps are costly: the factors on the tolerance in the last stage and before it, and on what a step may promise.
_HASTE_AT_LAST, _HASTE, _PROMISE = 2, 8, 2.5
_LOSS_PER_NODE, _LOSS_PER_ENTRY = 60, 20
# More damping than this shortens the steps.
_PRIOR_PRECISION = 1.0
# No gain is expected to be less than this share of the one before.
_FASTEST_FALL = 0.1
# Scores vary by this share from step to step, and all further steps gain about this share of what the latest one did.
_SCATTER, _STILL_TO_GAIN = 0.01, 0.7
# The share by which two steps lower the held-out error of a stage that is far from its end.
_CLEAR_FALL = 0.02
# Exact data would never stop improving, so they are held to the standard of this noise.
_LEAST_NOISE = 0.01


def is_negligible(setup: Setup, problem: StageProblem, report: StepReport, earlier_gain: float) -> bool:
    """Whether the step gained little beside the loss that noise alone would leave."""
    recipe, gain = setup.recipe, abs(report.loss_before - report.loss)
    noise_alone = 0.5 * setup.experiments.sum(problem.mask()) * recipe.weighted
    promised = 0.0 if recipe.method == "half_batch" else report.predicted_decrease
    if setup.experiments.readings is not None:
        # The loss of a thousand readings is itself uncertain by a few percent, and a trial only has to be close.
        threshold = recipe.tolerance * max(report.loss, noise_alone) * (50 if problem.stage.is_last else 200)
        return gain < threshold and promised < 3 * threshold
    scale = max(report.loss, 0.5 * _LEAST_NOISE**2 * problem.misfit.size_of_data())
    # With few experiments, the uncertainty of the parameters is the larger yardstick.
    threshold = recipe.tolerance * max(scale, noise_alone, 30 * problem.stiffness.pattern.num_free * recipe.weighted)
    if not is_hurried(setup, problem.stage):
        return gain < threshold and promised < 10 * threshold
    is_undisturbed, is_last = _went_as_planned(report) and report.damping <= _PRIOR_PRECISION, problem.stage.is_last
    if is_undisturbed and gain < earlier_gain:
        # The gains then fall geometrically, and the next one is what counts.
        gain = promised = gain * max(gain / earlier_gain, _FASTEST_FALL)
    # Many experiments make the loss large, but not the gain that it takes to improve the model.
    at_most = recipe.tolerance * _LOSS_PER_NODE * problem.stiffness.pattern.num_free
    threshold = max(threshold, min(threshold, at_most) * (_HASTE_AT_LAST if is_last else _HASTE))
    # A step that was cut short, or damped as a first one is, does not show what the last stage has left to gain.
    if is_rushed(setup, problem.stage) and (not is_last or (is_undisturbed and earlier_gain)):
        # Any correction gains something by fitting the noise.
        per_entry = _LOSS_PER_ENTRY * (1 if is_last else 2)
        threshold = max(threshold, recipe.tolerance * per_entry * len(problem.stiffness.weights))
    return gain < threshold and promised < _PROMISE * threshold


def end_of_stage(setup: Setup, problem: StageProblem, state: FitState, report: StepReport) -> str | None:
    """Why the stage ends after the latest step, or None if it goes on."""
    recipe, stage, hurries = setup.recipe, problem.stage, is_hurried(setup, problem.stage)
    is_careful = stage.is_last and stage.beliefs is None and not hurries
    patience = 1 + is_careful if recipe.method == "gauss_newton" else 4
    # A step that overshoots can spoil the score of a trial that would win.
    can_judge = recipe.method == "gauss_newton" and _went_as_planned(report)
    has_lost = can_judge and (_is_falling_behind(state) or (hurries and _is_beaten(state, stage)))
    is_calm = state.calm >= patience and not (hurries and _is_still_learning(state, stage))
    if is_calm or has_lost or _has_levelled_off(state, recipe):
        return "converged"
    if state.steps >= min(recipe.max_steps, stage.step_limit or recipe.max_steps):
        return "step limit"
    # A direction from half of the data need not descend on all of them.
    return "stalled" if state.failures >= _MAX_FAILURES and recipe.method != "half_batch" else None


def _went_as_planned(report: StepReport) -> bool:
    return report.step_size == 1 and report.loss_before - report.loss > 0.75 * report.predicted_decrease


def _is_beaten(state: FitState, stage: Stage) -> bool:
    """Whether a trial of steady fields is further behind an earlier one than its pace could make up."""
    score, start = state.history[-1].score, stage.centre if stage.start is None else stage.start
    if score is None or start is None or stage.terms is not None:
        return False
    before = state.history[-2].score if state.steps > 1 else state.stages[start].score
    best = min(record.score for record in state.stages)
    return before is not None and score - best > max(_SCATTER * best, _STILL_TO_GAIN * (before - score))


def _is_still_learning(state: FitState, stage: Stage) -> bool:
    """Whether the first trial of steady fields still predicts better with each step. Later stages would make up for
    an early end with wide priors, whose steps are slow and often cut short."""
    if state.stages or state.steps < 2 or not stage.logarithmic or stage.terms is not None:
        return False
    before, error = state.history[-3].held_out_error, state.history[-1].held_out_error
    return before is not None and error is not None and before - error > _CLEAR_FALL * max(error, _LEAST_NOISE)


def _is_falling_behind(state: FitState) -> bool:
    scores = _scores(state)
    return len(scores) > 1 and scores[-1] > max(scores[-2], min(record.score for record in state.stages))


def _has_levelled_off(state: FitState, recipe: Recipe) -> bool:
    scores, window = _scores(state), 4 if recipe.method == "gauss_newton" else 10
    return len(scores) > window and min(scores[-window:]) > (1 - 10 * recipe.tolerance) * scores[-window - 1]


def _scores(state: FitState) -> list[float]:
    return [record.score for record in state.history[-state.steps :] if record.score is not None]
