"""How much work a fit is likely to have left."""

from collections.abc import Iterator

from lodlearn.mesh.pattern import entries_per_node
from lodlearn.training.schedule import following_stage
from lodlearn.training.setup import Setup
from lodlearn.training.stages import Result, Stage
from lodlearn.training.state import FitState

# The usual steps of the first stage and of a later one, and the steps of the last stage that the posterior is worth.
_FIRST_STEPS, _LATER_STEPS, _POSTERIOR_STEPS = 15, 2, 2.5
# The time of a step grows with this power of the number of entries.
_GROWTH = 0.7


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
    effort, done = state.effort or setup.first_effort, state.results()
    best = min((result.score for result in done if result.score), default=1.0)
    stage = state.stage or following_stage(setup.plan, effort, done)
    while stage is not None:
        yield stage
        done.append(Result(stage, best))
        stage = following_stage(setup.plan, effort, done)
