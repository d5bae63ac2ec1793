"""The order of the stages: a list of questions, each of which asks for stages until it is answered."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from lodlearn.training.planning.effort import Effort
from lodlearn.training.planning.searches import (
    FACTOR,
    final_width,
    improves,
    is_preferred,
    next_ell,
    next_evidence_round,
    next_width,
)
from lodlearn.training.planning.stages import Plan, Progress, Result, Stage
from lodlearn.training.recipe import AUTO

# A log prior any wider than this no longer ties an edge to its neighbours.
WIDEST_ROUGHNESS = 1.4
# With nothing held out, "auto" takes the smallest ℓ that the paper found sufficient.
_UNTESTED_ELL = 2


@dataclass(frozen=True)
class Question:
    """One decision of a fit.

    Attributes:
        ask: the next stage that it needs, given the progress and its own name; None once it is answered.
        prefers: whether such a stage takes the place of its rival as the best.
        allowance: if its stages compete, the multiple of the best score below which they can still win.
    """

    ask: Callable[[Progress, str], Stage | None]
    prefers: Callable[[Result, Result, Effort], bool] = is_preferred
    allowance: float | None = 1.0


def following_stage(plan: Plan, effort: Effort, done: Sequence[Result]) -> Stage | None:
    """The stage after these, or None at the end. Questions before that of the latest are not asked again."""
    names, best = list(QUESTIONS), None
    if done:
        latest = done[-1].stage
        names = names[names.index(latest.question) :]
        has_won = latest.rival is None or QUESTIONS[latest.question].prefers(done[-1], done[latest.rival], effort)
        best = latest.rival if latest.question.startswith("final") or not has_won else len(done) - 1
    progress = Progress(plan, effort, done, best)
    for name in names:
        progress = _without_idle_signed_stage(progress) if name == "final log" else progress
        if (stage := QUESTIONS[name].ask(progress, name)) is not None:
            return replace(stage, question=name, rival=progress.best)
    return None


def _evidence(progress: Progress, name: str) -> Stage | None:
    is_due = progress.plan.log.beliefs and progress.plan.recipe.log_stage and progress.plan.recipe.prior
    return next_evidence_round(progress, name) if is_due else None


def _first_log(progress: Progress, name: str) -> Stage | None:
    """After rounds of the evidence too, as the held-out error has to be that of the final beliefs."""
    is_due = progress.plan.has_holdout and progress.plan.recipe.log_stage and not progress.answers(name)
    return progress.log_stage() if is_due else None


def _without(term: str, setting: str, progress: Progress, name: str) -> Stage | None:
    """The first stage has all terms, which lead past local minima. Then each has to earn its place."""
    is_open = _can_compare_logs(progress) and getattr(progress.plan.recipe, setting) is None
    if is_open and getattr(progress.leader.stage.terms, term) and not progress.answers(name):
        return _with_terms(progress.log_stage(), **{term: False})
    return None


def _question_of_term(term: str, setting: str, on_score: float, on_values: float = 0.0) -> Question:
    """The term stays if the held-out score and the error on single values are worse by these factors without it."""

    def does_about_as_well(result: Result, rival: Result, effort: Effort) -> bool:
        return result.score < on_score * rival.score or result.value_error < on_values * rival.value_error

    return Question(partial(_without, term, setting), does_about_as_well, on_score)


def _roughness(progress: Progress, name: str) -> Stage | None:
    if not _searches_roughness(progress):
        return None
    width = next_width(progress, name, lambda stage: stage.width, 1 / FACTOR, WIDEST_ROUGHNESS)
    return None if width is None else replace(progress.log_stage(), width=width)


def _capacity_roughness(progress: Progress, name: str) -> Stage | None:
    if not (_searches_roughness(progress) and progress.effort.searches_capacity):
        return None
    if progress.plan.log.terms.capacity_roughness is None:
        return None
    width = next_width(progress, name, lambda stage: stage.terms.capacity_roughness or 0.0, 1 / FACTOR)
    return None if width is None else _with_terms(progress.log_stage(), capacity_roughness=width)


def _first_signed(progress: Progress, name: str) -> Stage | None:
    return _untried_signed(progress) if progress.plan.has_holdout and not progress.answers(name) else None


def _signed_width(progress: Progress, name: str) -> Stage | None:
    recipe, first = progress.plan.recipe, progress.answers("signed")
    if not (first and recipe.prior and recipe.width == AUTO):
        return None
    overfits = progress.best_log is not None and first[0].score > progress.done[progress.best_log].score
    width = next_width(progress, name, lambda stage: stage.width, 1 / FACTOR if overfits else FACTOR)
    if width is None:
        return None
    leader = progress.leader
    # A narrower prior starts afresh, because undoing an overfit takes longer than fitting.
    return replace(leader.stage, width=width, start=progress.best if width > leader.stage.width else None)


def _ell(progress: Progress, name: str) -> Stage | None:
    return next_ell(progress, name) if progress.answers("signed") and progress.plan.recipe.ell == AUTO else None


def _final_log(progress: Progress, name: str) -> Stage | None:
    if not progress.plan.recipe.log_stage or progress.answers(name):
        return None
    return replace(progress.log_stage(), all_data=True, is_last=_chosen_signed(progress) is None)


def _final_signed(progress: Progress, name: str) -> Stage | None:
    stage, after_log = _chosen_signed(progress), bool(progress.answers("final log"))
    if stage is None or progress.answers(name):
        return None
    centre, start = (len(progress.done) - 1, None) if after_log else (None, progress.best)
    return replace(stage, centre=centre, start=start, all_data=True, is_last=True)


def _can_compare_logs(progress: Progress) -> bool:
    return bool(progress.answers("log"))


def _searches_roughness(progress: Progress) -> bool:
    recipe = progress.plan.recipe
    return _can_compare_logs(progress) and recipe.prior and recipe.roughness == AUTO and not progress.plan.log.beliefs


def _with_terms(stage: Stage, **changes: Any) -> Stage:
    return replace(stage, terms=replace(stage.terms, **changes))


def _untried_signed(progress: Progress) -> Stage | None:
    plan, max_ell = progress.plan, progress.effort.max_ell
    # A quick fit that cannot afford a wider pattern has little to hope for from an optional stage.
    if plan.signed_width is None or (plan.signed_must_gain and progress.effort.is_quick and not max_ell):
        return None
    ell = min(1 if plan.has_holdout else _UNTESTED_ELL, max_ell) if plan.recipe.ell == AUTO else int(plan.recipe.ell)
    stage = progress.log_stage()
    return replace(stage, logarithmic=False, ell=ell, width=plan.signed_width, centre=progress.best_log, start=None)


def _chosen_signed(progress: Progress) -> Stage | None:
    if not progress.plan.has_holdout:
        return _untried_signed(progress)
    if progress.leader.stage.logarithmic:
        return None
    return replace(progress.leader.stage, width=final_width(progress, "signed", "width"))


def _without_idle_signed_stage(progress: Progress) -> Progress:
    local, gain = progress.best_log, max(progress.effort.least_gain, progress.plan.least_signed_gain)
    if local is None or not progress.plan.signed_must_gain or improves(progress.leader, progress.done[local], gain):
        return progress
    return replace(progress, best=local)


def _always(result: Result, rival: Result, effort: Effort) -> bool:
    return True


# Checkpoints hold these names, so they have to stay.
QUESTIONS = {
    "evidence": Question(_evidence, _always, None),
    "log": Question(_first_log, _always, None),
    # Bulk motion is fitted to the held-out experiments too, where it takes up any error near a resonance.
    "bulk motion": _question_of_term("bulk_motion", "bulk_motion", 1.3, 1.1),
    "dispersion": _question_of_term("dispersive", "dispersion", 1.1),
    "roughness": Question(_roughness),
    "capacity roughness": Question(_capacity_roughness),
    "signed": Question(_first_signed, _always),
    "width": Question(_signed_width),
    "ell": Question(_ell),
    "final log": Question(_final_log, allowance=None),
    "final signed": Question(_final_signed, allowance=None),
}
