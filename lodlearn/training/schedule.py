"""The order of the stages, and the search for ℓ and the priors' strengths."""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import Any

from lodlearn.inference.evidence import Beliefs
from lodlearn.training.recipe import AUTO, Recipe

_ROUGHNESSES = (1.4, 0.5)
_WIDTH, _WIDTH_FACTOR, _WIDTH_TRIALS = 0.15, 3.0, 2
# The final fit has more data than the trials, and responses to sources favour a wider prior than noisy fields do.
_FINAL_WIDENING, _MOST_SHIFT = 1.5, 0.15
# With nothing held out, "auto" takes the smallest ℓ that the paper found sufficient.
_UNTESTED_ELL = 2
# The share by which the held-out score must fall before a search goes on.
_GAIN = 2e-3
# For listed readings: the most revisions of the beliefs, and the first width of a signed stage.
_EVIDENCE_ROUNDS, _READINGS_WIDTH = 2, 0.02


@dataclass(frozen=True)
class Terms:
    """What a stage learns beside S: the roughness of a capacity's prior, or which further terms waves have."""

    roughness: float | None = None
    dispersive: bool = False
    bulk_motion: bool = False


@dataclass(frozen=True)
class Stage:
    """One minimisation. `centre` and `start` number earlier stages; None is the initial matrix or the centre.

    `width` is the prior's: for the log stage the roughness, for the signed stage the relative deviation.
    Listed readings also have `beliefs`: their noise, and the covariance of their log stage.
    Fields that change in time have `terms`. A trial with a `step_limit` only has to answer a question.
    """

    logarithmic: bool
    ell: int
    width: float
    all_data: bool = False
    centre: int | None = None
    start: int | None = None
    is_last: bool = False
    beliefs: Beliefs | None = None
    revises_beliefs: bool = False
    terms: Terms | None = None
    step_limit: int | None = None

    def describe(self) -> str:
        kind = "log" if self.logarithmic else "signed"
        return f"{kind} ℓ={self.ell}" + ("" if self.all_data else f" trial {self.width:.2g}")


@dataclass(frozen=True)
class Result:
    """A finished stage, its number, its held-out score (lower is better), and the beliefs that it suggests.

    `value_error` is that of the single values which were held out of the fitted experiments. After a trial that
    `was_rushed`, widths are tried in one direction only.
    """

    stage: Stage
    index: int
    score: float
    beliefs: Beliefs | None = None
    value_error: float = 0.0
    was_rushed: bool = False


def restrained(recipe: Recipe) -> Recipe:
    """The automatic choices for data that do not show the nodal values, such as cell averages.

    A flexible model would distort those values to mimic detail inside the cells, and held-out data of
    the same kind would reward it. So there is no search, and the priors are narrow.
    """
    choices: dict[str, Any] = {"ell": 0, "roughness": 0.2, "width": 0.02}
    return replace(recipe, **{key: value for key, value in choices.items() if getattr(recipe, key) == AUTO})


def schedule(recipe: Recipe, has_holdout: bool, max_ell: int) -> Generator[Stage, Result, Result | None]:
    """Yields each stage and is sent its result. Returns the trial that the final model repeats on all data."""
    local = Stage(True, 0, _ROUGHNESSES[0] if recipe.roughness == AUTO else float(recipe.roughness))
    signed, chosen = first_signed(recipe, has_holdout, max_ell), None
    if has_holdout and recipe.log_stage:
        chosen = yield local
        if recipe.prior and recipe.roughness == AUTO:
            smoother = yield replace(local, width=_ROUGHNESSES[1], start=chosen.index)
            chosen = min(chosen, smoother, key=_score)
        local, signed = replace(chosen.stage, start=chosen.index), replace(signed, centre=chosen.index)
    if has_holdout and recipe.signed_stage:
        chosen, signed = yield from signed_trials(recipe, signed, chosen, max_ell)
    yield from final_stages(local if recipe.log_stage else None, signed if recipe.signed_stage else None)
    return chosen


def first_signed(recipe: Recipe, has_holdout: bool, max_ell: int) -> Stage:
    ell = min(1 if has_holdout else _UNTESTED_ELL, max_ell) if recipe.ell == AUTO else int(recipe.ell)
    return Stage(False, ell, _WIDTH if recipe.width == AUTO else float(recipe.width))


def signed_trials(
    recipe: Recipe, signed: Stage, local: Result | None, max_ell: int
) -> Generator[Stage, Result, tuple[Result, Stage]]:
    """The best signed trial after the log trial `local`, and the stage that repeats it."""
    chosen, width = (yield signed), signed.width
    if recipe.prior and recipe.width == AUTO:
        chosen, width = yield from _search_width(chosen, local is not None and chosen.score > local.score)
    if recipe.ell == AUTO:
        chosen = yield from _search_ell(chosen, max_ell)
    return chosen, replace(chosen.stage, width=width, start=None if recipe.log_stage else chosen.index)


def final_stages(local: Stage | None, signed: Stage | None) -> Generator[Stage, Result, None]:
    """These stages on all data."""
    if local is not None:
        result = yield replace(local, all_data=True, is_last=signed is None)
        signed = signed and replace(signed, centre=result.index)
    if signed is not None:
        yield replace(signed, all_data=True, is_last=True)


def schedule_for_readings(
    recipe: Recipe, has_holdout: bool, beliefs: Beliefs
) -> Generator[Stage, Result, Result | None]:
    """Like `schedule`. Each log stage takes the beliefs of the one before, and a signed stage runs only on request."""
    ell, chosen = 0 if recipe.ell == AUTO else int(recipe.ell), None
    has_signed = recipe.signed_stage and (ell > 0 or not recipe.log_stage)
    local = Stage(True, 0, beliefs.covariance.edge, all_data=not has_holdout, beliefs=beliefs)
    signed = Stage(False, ell, _READINGS_WIDTH if recipe.width == AUTO else float(recipe.width), beliefs=beliefs)
    for _ in range(_EVIDENCE_ROUNDS * recipe.log_stage * recipe.prior):
        chosen = yield replace(local, revises_beliefs=True)
        beliefs, before = chosen.beliefs or beliefs, beliefs
        local = replace(local, width=beliefs.covariance.edge, start=chosen.index, beliefs=beliefs)
        if _are_close(beliefs, before):
            break
    if has_holdout and recipe.log_stage:
        # The held-out error has to be that of the final beliefs.
        chosen = yield local
        local, signed = replace(local, start=chosen.index), replace(signed, centre=chosen.index)
    signed = replace(signed, beliefs=beliefs)
    if has_holdout and has_signed:
        first = yield signed
        overfits, chosen = chosen is not None and first.score > chosen.score, first
        if recipe.prior and recipe.width == AUTO:
            chosen, _ = yield from _search_width(first, overfits)
        signed = chosen.stage
    if recipe.log_stage:
        signed = replace(signed, start=None, centre=(yield replace(local, all_data=True, is_last=not has_signed)).index)
    if has_signed:
        yield replace(signed, all_data=True, is_last=True)
    return chosen if has_holdout else None


def _search_width(first: Result, overfits: bool) -> Generator[Stage, Result, tuple[Result, float]]:
    """The best trial, and the width for the final fit."""
    best, trials = first, [first]
    for factor in sorted((_WIDTH_FACTOR, 1 / _WIDTH_FACTOR), reverse=not overfits):
        for _ in range(_WIDTH_TRIALS):
            # A narrower prior starts afresh, because undoing an overfit takes longer than fitting.
            trial = yield replace(best.stage, width=best.stage.width * factor, start=best.index if factor > 1 else None)
            trials.append(trial)
            clearly_better, best = improves(trial, best), min(best, trial, key=_score)
            if not clearly_better:
                break
        if best is not first or first.was_rushed:
            break
    trials.sort(key=lambda trial: trial.stage.width)
    place, width = trials.index(best), best.stage.width
    if 0 < place < len(trials) - 1:
        below, above = trials[place - 1].score - best.score, trials[place + 1].score - best.score
        # The lowest point of the parabola through the three scores. A wider trial ends before its overfit is complete.
        shift = min((below - above) / (2 * (below + above) or 1.0), _MOST_SHIFT)
        # Where the narrower prior does as well, the data do not call for more.
        width *= _FINAL_WIDENING * _WIDTH_FACTOR ** (shift if improves(best, trials[place - 1]) else -1)
    return best, width


def _search_ell(first: Result, max_ell: int) -> Generator[Stage, Result, Result]:
    best = first
    while best.stage.ell < max_ell:
        trial = yield replace(best.stage, ell=best.stage.ell + 1, start=best.index)
        if not improves(trial, best):
            break
        best = trial
    if best is first and first.stage.ell > 0:
        best = min(first, (yield replace(first.stage, ell=0, start=None)), key=_score)
    return best


def _are_close(first: Beliefs, second: Beliefs) -> bool:
    """Whether the noise of a typical reading, which is 1 in neutral units, and the prior's width have settled."""
    noise, other_noise = (math.hypot(beliefs.noise.absolute, beliefs.noise.relative) for beliefs in (first, second))
    return 1 / 1.5 < noise / other_noise < 1.5 and 1 / 3 < first.covariance.smooth / second.covariance.smooth < 3


def _score(result: Result) -> float:
    return result.score


def improves(trial: Result, best: Result) -> bool:
    return trial.score < (1 - _GAIN) * best.score
