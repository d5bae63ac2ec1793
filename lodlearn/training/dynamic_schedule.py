"""The order of the stages for oscillating experiments and films."""

from collections.abc import Callable, Generator
from dataclasses import replace
from typing import Any

from lodlearn.training.recipe import AUTO, Recipe
from lodlearn.training.schedule import Result, Stage, Terms, final_stages, first_signed, improves, signed_trials

CAPACITY_ROUGHNESS = 0.5
_DIFFUSION_ROUGHNESS, _WAVE_ROUGHNESS = 0.9, 0.3
_FACTOR, _MOVES = 2.5, 3
# A term stays if the held-out score and the error on single values are worse by these factors without it. Bulk
# motion is fitted to the held-out experiments too, where it takes up any error near a resonance.
_NEEDED = {"bulk_motion": (1.3, 1.1), "dispersive": (1.1, 0.0)}
# The steps of a trial without a term, and of any trial after the first where steps are costly.
_STEPS_WITHOUT, _COSTLY_STEPS = 6, 2

Search = Generator[Stage, Result, Result]


def schedule_for_dynamics(
    recipe: Recipe, has_holdout: bool, max_ell: int, terms: Terms, is_costly: bool
) -> Generator[Stage, Result, Result | None]:
    """Like `schedule`. The first stage has all `terms`, which lead past local minima; then each has to earn its place.

    Signed stages run if ℓ is given. Otherwise they have to gain something, and are not tried if `is_costly`.
    """
    usual = _WAVE_ROUGHNESS if recipe.equation == "wave" else _DIFFUSION_ROUGHNESS
    local = Stage(True, 0, usual if recipe.roughness == AUTO else float(recipe.roughness), terms=terms)
    signed, chosen = replace(first_signed(recipe, has_holdout, max_ell), terms=terms), None
    is_optional = recipe.log_stage and recipe.ell == AUTO and recipe.width == AUTO
    has_signed = recipe.signed_stage and not (is_optional and is_costly)
    if has_holdout and recipe.log_stage:
        chosen, limit = (yield local), _COSTLY_STEPS if is_costly else None
        for term, setting in (("bulk_motion", recipe.bulk_motion), ("dispersive", recipe.dispersion)):
            if setting is None and getattr(terms, term):
                chosen = yield from _without(term, chosen, limit or _STEPS_WITHOUT)
        if recipe.prior and recipe.roughness == AUTO:
            chosen = yield from _search(chosen, lambda stage, factor: replace(stage, width=stage.width * factor), limit)
            if terms.roughness is not None and not is_costly:
                chosen = yield from _search(chosen, _rougher_capacity, limit)
        local = replace(chosen.stage, start=chosen.index, step_limit=None)
        signed = replace(signed, centre=chosen.index, terms=local.terms)
    if has_holdout and has_signed:
        best, signed = yield from signed_trials(recipe, signed, chosen, max_ell)
        has_signed = not is_optional or chosen is None or improves(best, chosen)
        chosen = best if has_signed else chosen
    yield from final_stages(local if recipe.log_stage else None, signed if has_signed else None)
    return chosen


def _without(term: str, first: Result, step_limit: int) -> Search:
    """The trial without the term if it does about as well, or else `first`."""
    trial = yield replace(_with_terms(first.stage, **{term: False}), start=first.index, step_limit=step_limit)
    on_score, on_values = _NEEDED[term]
    return trial if trial.score < on_score * first.score or trial.value_error < on_values * first.value_error else first


def _search(first: Result, changed: Callable[[Stage, float], Stage], step_limit: int | None) -> Search:
    best = first
    for factor in (1 / _FACTOR, _FACTOR):
        for _ in range(_MOVES if step_limit is None else 1):
            trial = yield replace(changed(best.stage, factor), start=best.index, step_limit=step_limit)
            if not improves(trial, best):
                break
            best = trial
        if best is not first:
            break
    return best


def _rougher_capacity(stage: Stage, factor: float) -> Stage:
    assert stage.terms is not None and stage.terms.roughness is not None
    return _with_terms(stage, roughness=stage.terms.roughness * factor)


def _with_terms(stage: Stage, **changes: Any) -> Stage:
    assert stage.terms is not None
    return replace(stage, terms=replace(stage.terms, **changes))
