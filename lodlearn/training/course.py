"""Where a fit stands in its schedule, and how much work is likely to be left."""

from collections.abc import Generator, Iterator
from contextlib import suppress

from lodlearn.inference.evidence import first_beliefs
from lodlearn.mesh.pattern import entries_per_node
from lodlearn.training.budget import is_costly
from lodlearn.training.dynamic_schedule import schedule_for_dynamics
from lodlearn.training.haste import is_rushed
from lodlearn.training.recipe import AUTO
from lodlearn.training.schedule import Result, Stage, schedule, schedule_for_readings
from lodlearn.training.setup import Setup
from lodlearn.training.state import FitState, StageRecord

Plan = Generator[Stage, Result, Result | None]

# The usual steps of the first stage and of a later one, and the steps of the last stage that the posterior is worth.
_FIRST_STEPS, _LATER_STEPS, _POSTERIOR_STEPS = 15, 2, 2.5
# The time of a step grows with this power of the number of entries.
_GROWTH = 0.7


def current_stage(setup: Setup, state: FitState) -> tuple[Stage, bool, StageRecord | None]:
    """The stage that the schedule reaches from the finished ones, whether it has ended, and its chosen trial."""
    return _replay(_plan(setup), state)


def work_of_step(setup: Setup, stage: Stage) -> float:
    """In steps of a trial with ℓ = 0."""
    entries = entries_per_node(setup.data.grid, stage.ell) / entries_per_node(setup.data.grid, 0)
    return entries**_GROWTH * (1.6 if stage.is_last else 1)


def work_left(setup: Setup, state: FitState) -> float:
    """In the same unit, if no further trial beats the best so far."""
    recipe, work = setup.recipe, 0.0
    slowness = 1 if recipe.method == "gauss_newton" else 5
    for place, stage in enumerate(_likely_stages(setup, state)):
        steps = (_LATER_STEPS if place or state.stages else _FIRST_STEPS) * slowness
        steps = min(steps, recipe.max_steps) if recipe.tolerance else recipe.max_steps
        steps = steps if place else max(steps - state.steps, 1)
        has_posterior = stage.is_last and recipe.prior and recipe.posterior_samples != 0
        work += (steps + _POSTERIOR_STEPS * has_posterior) * work_of_step(setup, stage)
    return work


def _likely_stages(setup: Setup, state: FitState) -> Iterator[Stage]:
    plan, best = _plan(setup), min((record.score for record in state.stages if record.score), default=1.0)
    stage, has_ended, _ = _replay(plan, state)
    with suppress(StopIteration):
        while not has_ended:
            yield stage
            stage = plan.send(Result(stage, len(state.stages), best, was_rushed=is_rushed(setup, stage)))


def _plan(setup: Setup) -> Plan:
    recipe, has_holdout = setup.recipe, setup.experiments.has_holdout
    if setup.terms is not None:
        return schedule_for_dynamics(recipe, has_holdout, setup.max_ell, setup.terms, is_costly(setup.data))
    if setup.experiments.readings is None:
        return schedule(recipe, has_holdout, setup.max_ell)
    beliefs = first_beliefs(setup.weighting, None if recipe.roughness == AUTO else float(recipe.roughness))
    return schedule_for_readings(recipe, has_holdout, beliefs)


def _replay(plan: Plan, state: FitState) -> tuple[Stage, bool, StageRecord | None]:
    stage = next(plan)
    try:
        for index, record in enumerate(state.stages):
            value_error = record.held_out.value_error if record.held_out else 0.0
            stage = plan.send(Result(stage, index, record.score, record.beliefs, value_error, record.was_rushed))
    except StopIteration as stop:
        return stage, True, None if stop.value is None else state.stages[stop.value.index]
    return stage, False, None
