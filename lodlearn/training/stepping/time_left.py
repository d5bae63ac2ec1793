"""How long a fit is likely to go on. Work is counted in the products of a stage with ℓ = 0."""

import time
from collections.abc import Iterator

from lodlearn.mesh.pattern import entries_per_node
from lodlearn.training.planning.effort import sample_count
from lodlearn.training.planning.schedule import following_stage
from lodlearn.training.planning.stages import Result, Stage
from lodlearn.training.preparing.setup import Setup
from lodlearn.training.stepping.fitting import Fitting
from lodlearn.training.stepping.problem import usual_products
from lodlearn.training.stepping.state import FitState

# The usual steps of the first stage of fields and of listed readings, and those of a later stage.
_FIRST_STEPS, _FIRST_LISTED_STEPS, _LATER_STEPS = 15, 3, 2
# What a step costs beside its products, for fields and for listed readings: mostly the preconditioner and the factor.
_BESIDE_PRODUCTS, _BESIDE_LISTED_PRODUCTS = 16, 48
# Samples share their solves, which makes their products a little cheaper. They seldom need more steps than this.
_SHARED_PRODUCT, _USUAL_SAMPLE_STEPS = 0.85, 24
# Drawing the samples, checking them and predicting with them takes as long as this many of their steps.
_BESIDE_SAMPLE_STEPS = 6
# The time of a product grows with this power of the number of entries.
_GROWTH = 0.7


class Clock:
    """Tells the seconds that are left, from the pace since it was made."""

    def __init__(self) -> None:
        self._start, self._work = time.perf_counter(), 0.0

    def after_step(self, fitting: Fitting) -> float:
        self._work += work_of_step(fitting.setup, fitting.problem.stage, fitting.state.history[-1].cg_steps or 0)
        return (time.perf_counter() - self._start) / self._work * work_left(fitting.setup, fitting.state)


def work_of_step(setup: Setup, stage: Stage, products: float) -> float:
    entries = entries_per_node(setup.data.grid, stage.ell) / entries_per_node(setup.data.grid, 0)
    beside = _BESIDE_PRODUCTS if setup.experiments.readings is None else _BESIDE_LISTED_PRODUCTS
    return entries**_GROWTH * (beside + products)


def work_left(setup: Setup, state: FitState) -> float:
    """With the posterior, which follows the last step, and if no further trial beats the best so far."""
    recipe, work, stages = setup.recipe, 0.0, list(_likely_stages(setup, state))
    slowness = 1 if recipe.method == "gauss_newton" else 5
    first = _FIRST_STEPS if setup.experiments.readings is None else _FIRST_LISTED_STEPS
    # Searches that end by themselves tend to grow towards their limit.
    latest = state.history[-1].cg_steps or 0
    usage = min(latest / recipe.cg_steps, 1.0) ** 0.5
    for place, stage in enumerate(stages):
        steps = (_LATER_STEPS if place or state.stages else first) * slowness
        steps = min(steps, recipe.max_steps) if recipe.tolerance else recipe.max_steps
        steps = steps if place else max(steps - state.steps, 1)
        products = max(usage * usual_products(recipe, stage), latest if state.steps and not place else 0)
        work += steps * work_of_step(setup, stage, products)
    return work + _work_of_posterior(setup, state, stages[-1] if stages else state.stages[-1].stage)


def _work_of_posterior(setup: Setup, state: FitState, last: Stage) -> float:
    effort = state.effort or setup.first_effort
    if not (setup.recipe.prior and (count := sample_count(setup.recipe, effort))):
        return 0.0
    steps = min(effort.sample_steps, _USUAL_SAMPLE_STEPS) + _BESIDE_SAMPLE_STEPS
    # The step that is left and the scale are solved for beside the samples.
    return work_of_step(setup, last, (count + 2) * steps * _SHARED_PRODUCT)


def _likely_stages(setup: Setup, state: FitState) -> Iterator[Stage]:
    effort, done = state.effort or setup.first_effort, state.results()
    best = min((result.score for result in done if result.score), default=1.0)
    stage = state.stage or following_stage(setup.plan, effort, done)
    while stage is not None:
        yield stage
        done.append(Result(stage, best))
        stage = following_stage(setup.plan, effort, done)
