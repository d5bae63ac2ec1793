"""The stopping rule: a stage ends when its next step would gain too little, or when it has lost as a trial."""

from lodlearn.optim.gauss_newton import StepReport
from lodlearn.training.planning.schedule import QUESTIONS
from lodlearn.training.preparing.setup import Setup
from lodlearn.training.stepping.problem import StageProblem
from lodlearn.training.stepping.state import FitState

# Whatever ℓ is, the data determine only about this many numbers per node. The prior decides on the rest.
_UNKNOWNS_PER_NODE = 3
# A trial only has to be ranked, so it may stop this many times earlier than the last stage.
_TRIAL_SLACK = 4.0
# After a step that was cut short, the next one gains about this share of what the linear model had promised.
_KEPT_PROMISE = 0.4
# Steps with truncated solves converge linearly, so no gain is expected below this share of the one before.
_FASTEST_FALL = 0.1
# Held-out figures vary by this share from step to step, so a smaller change means nothing.
_SCATTER = 0.01
# Other methods than Gauss–Newton gain in fits and starts, so they need this many negligible steps in a row.
_PATIENCE = 4
# Each failed line search raises the damping at least fourfold. After so many, no damping will help.
_MAX_FAILURES = 10


def is_negligible(setup: Setup, problem: StageProblem, report: StepReport, earlier_gain: float) -> bool:
    """Whether the next step is expected to gain a negligible share of what a fit gains from noise alone.

    Each unknown that the data determine takes off the loss of one value. A gain far below their sum moves the model
    by far less than its own uncertainty.
    """
    recipe, count = setup.recipe, setup.experiments.sum(problem.mask())
    count /= problem.stage.beliefs.redundancy if problem.stage.beliefs else 1
    promised = report.predicted_decrease * (recipe.method != "half_batch")
    gain = max(abs(report.loss_before - report.loss), _KEPT_PROMISE * promised)
    if _went_as_planned(report) and report.damping <= 1 and gain < earlier_gain:
        # With no more damping than the prior's own precision, the gains fall geometrically.
        gain *= max(gain / earlier_gain, _FASTEST_FALL)
    unknowns = _UNKNOWNS_PER_NODE * problem.stiffness.pattern.num_free
    of_noise = 0.5 * max(count * recipe.weighted, setup.weighting.least_noise**2 * problem.misfit.size_of_data())
    yardstick = max(report.loss, of_noise) * min(1, unknowns / count)
    threshold = recipe.tolerance * problem.effort.slack * (1 if problem.stage.is_last else _TRIAL_SLACK) * yardstick
    return gain < threshold


def end_of_stage(setup: Setup, problem: StageProblem, state: FitState, report: StepReport) -> str | None:
    """Why the stage ends after the latest step, or None if it goes on."""
    recipe, is_gauss_newton = setup.recipe, setup.recipe.method == "gauss_newton"
    # One small step can be chance, which the last stage of a thorough fit does not rely on.
    patience = 1 + (problem.stage.is_last and not problem.effort.is_quick) if is_gauss_newton else _PATIENCE
    is_calm = state.calm >= patience and not _is_still_learning(setup, state)
    # A step that overshoots can spoil the score of a trial that would win.
    has_lost = is_gauss_newton and _went_as_planned(report) and _has_lost(problem, state)
    if is_calm or has_lost or (recipe.tolerance and _has_levelled_off(state, patience)):
        return "converged"
    if state.steps >= recipe.max_steps:
        return "step limit"
    # A direction from half of the data need not descend on all of them.
    return "stalled" if state.failures >= _MAX_FAILURES and recipe.method != "half_batch" else None


def _went_as_planned(report: StepReport) -> bool:
    """The usual test of trust-region methods for a very successful step."""
    return report.step_size == 1 and report.loss_before - report.loss > 0.75 * report.predicted_decrease


def _is_still_learning(setup: Setup, state: FitState) -> bool:
    """Whether the first trial still predicts better with each step.

    Later stages would make up for an early end with wide priors, whose steps are slow and often cut short.
    """
    # A round of the evidence is no such trial: another one follows it.
    if state.stages or state.steps < 2 or state.stage is None or state.stage.question == "evidence":
        return False
    before, error = state.history[-3].held_out_error, state.history[-1].held_out_error
    if before is None or error is None:
        return False
    return before - error > 2 * _SCATTER * max(error, setup.weighting.least_noise)


def _has_lost(problem: StageProblem, state: FitState) -> bool:
    """Whether a trial is behind and getting worse; or, if trials are abandoned, further behind than its last gain."""
    stage, scores, allowance = problem.stage, _scores(state), QUESTIONS[problem.stage.question].allowance
    if allowance is None or not scores:
        return False
    best = allowance * min(record.score for record in state.stages)
    start = stage.centre if stage.start is None else stage.start
    if len(scores) > 1 and scores[-1] > max(scores[-2], best):
        return True
    if not problem.effort.abandons_trials or start is None:
        return False
    before = scores[-2] if len(scores) > 1 else state.stages[start].score
    return scores[-1] - best > max(_SCATTER * best, before - scores[-1])


def _has_levelled_off(state: FitState, patience: int) -> bool:
    """Whether a trial's score has stayed within its scatter for several times the steps that show a calm loss."""
    scores, window = _scores(state), 2 + 2 * patience
    return len(scores) > window and min(scores[-window:]) > (1 - _SCATTER / 2) * scores[-window - 1]


def _scores(state: FitState) -> list[float]:
    return [record.score for record in state.history[-state.steps :] if record.score is not None]
