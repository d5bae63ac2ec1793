"""A fit in progress: each step leads from one `Fitting` to the next."""

import warnings
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from lodlearn.diagnosis.examination import MOST_SET_ASIDE
from lodlearn.diagnosis.finding import Finding
from lodlearn.inference.weights.noise import Noise
from lodlearn.inference.weights.weighting import Assessment
from lodlearn.optim.first_order import first_order_step
from lodlearn.optim.gauss_newton import GaussNewton, StepReport
from lodlearn.training.planning.schedule import following_stage
from lodlearn.training.preparing.data_findings import culprits_among
from lodlearn.training.preparing.setup import Setup
from lodlearn.training.stepping.problem import StageProblem, stage_problem
from lodlearn.training.stepping.records import assess, port_weights, stage_evidence, stage_record, step_record
from lodlearn.training.stepping.residual_findings import culprits_of, is_close
from lodlearn.training.stepping.state import FitState
from lodlearn.training.stepping.stopping import end_of_stage, is_negligible


@dataclass(frozen=True)
class Fitting:
    """A state, with the problem and the assessment that follow from it.

    A step moves the torch parameters inside `problem`, so only the latest `Fitting` is valid; states stay valid.
    After a stage's last step, `problem` is still that stage's, so that the model is the one that was scored.
    """

    setup: Setup
    state: FitState
    problem: StageProblem
    assessment: Assessment
    is_between_stages: bool = False


def begin(setup: Setup, state: FitState = FitState()) -> Fitting:
    """Start a fit, or take it up at a saved state."""
    if state.history and (culprits := culprits_among(state.findings)) != culprits_among(setup.findings):
        setup = setup.again(culprits)
    if state.history and _values_set_aside(state.findings) != _values_set_aside(setup.findings):
        warnings.warn("An earlier version fitted values that are now set aside. The run starts again.", stacklevel=2)
        state = FitState(discarded_steps=state.all_steps)
    effort = state.effort or setup.first_effort
    if state.effort is None and not state.stages and sparse.issparse(setup.recipe.start) and setup.recipe.prior:
        # Before checkpoint format 5, a given matrix always began with the log stage, whose weights these may be.
        state = FitState(state.history, discarded_steps=state.discarded_steps)
    if setup.plan.log.beliefs is not None and state.effort is None and _has_terms(state):
        warnings.warn(
            "An earlier version fitted these readings as fields. The history is kept, but the stages start again.",
            stacklevel=2,
        )
        state = FitState(state.history)
    stage = state.stage or following_stage(setup.plan, effort, state.results())
    state = replace(state, effort=effort, stage=stage, findings=setup.findings)
    problem = stage_problem(setup, state)
    assessment = assess(setup, state, problem, max(state.total_steps, 0))
    if not state.history:
        state = replace(state, history=(step_record(setup, state, problem, assessment, None),))
    return Fitting(setup, state, problem, assessment)


def _values_set_aside(findings: Sequence[Finding]) -> int:
    return sum(finding.set_aside for finding in findings)


def _has_terms(state: FitState) -> bool:
    """Before checkpoint format 5, which brought the effort, data with terms beside S were never listed."""
    return bool(state.term_weights or any(record.term_weights for record in state.stages))


def next_stage(fitting: Fitting) -> Fitting:
    following = begin(fitting.setup, fitting.state)
    # Only now, as a stage that starts where this one has ended shares its factorisations.
    fitting.problem.misfit.forget_solution()
    return following


@torch.no_grad()
def advance(fitting: Fitting, optimizer: Any = None) -> Fitting:
    """One step of the current stage, through `optimizer` if that wraps the problem's own."""
    assert not fitting.is_between_stages
    setup, state, problem, recipe = fitting.setup, fitting.state, fitting.problem, fitting.setup.recipe
    settled_for = setup.weighting.settled_for(state.total_steps)
    spread = _follow(state.spread, fitting.assessment.spread, min(state.steps, settled_for))
    mask = setup.weighting.admitted(problem.mask(), state.total_steps)
    weights = setup.weighting.weights(problem.predictions(), mask, fitting.assessment.trust, spread)
    problem.misfit.reweight(weights, _half_batch(setup, state) if recipe.method == "half_batch" else None)
    if problem.ports is not None:
        mask = setup.weighting.admitted(problem.port_mask(), state.total_steps)
        problem.ports.weights = port_weights(setup, problem, fitting.assessment, mask)
    report, stretch = _descend(problem, optimizer or problem.optimizer), state.stretch
    # A smaller S needs smaller corrections, so the prior alone would bias the scale downwards.
    if recipe.prior and problem.stage.is_last and (factor := _best_stretch(setup, problem)) != 1:
        stretch *= factor
        problem.stretch(stretch)

    assessment = assess(setup, state, problem, state.total_steps + 1)
    weights, *term_weights = (part.detach().to("cpu", copy=True) for part in problem.misfit.parameters)
    state = replace(
        state,
        history=(*state.history, step_record(setup, state, problem, assessment, report)),
        steps=state.steps + 1,
        calm=state.calm + 1 if settled_for >= 0 and is_negligible(setup, problem, report, state.gain) else 0,
        failures=0 if report.step_size else state.failures + 1,
        gain=report.loss_before - report.loss,
        stretch=stretch,
        spread=spread,
        weights=weights,
        term_weights=tuple(term_weights),
        optimizer=deepcopy(problem.optimizer.state_dict()),
    )
    status = end_of_stage(setup, problem, state, report)
    if status is None:
        return Fitting(setup, state, problem, assessment)
    evidence = stage_evidence(setup, problem, assessment)
    if _is_examined(setup, state, status) and (culprits := culprits_of(setup, problem, assessment, evidence)):
        if recipe.robust and len(known := culprits_among(setup.findings)) < MOST_SET_ASIDE:
            # The culprits have bent the model, its noise and the choices so far, so nothing of these is kept.
            problem.misfit.forget_solution()
            return begin(setup.again([*known, *culprits]), FitState(discarded_steps=state.all_steps))
        setup = replace(setup, findings=(*setup.findings, *culprits))
    beliefs = None if evidence is None else evidence.beliefs
    stages = (*state.stages, stage_record(setup, state, problem, assessment, status, beliefs))
    kept = {name: getattr(state, name) for name in ("effort", "stretch", "spread", "discarded_steps")}
    state = FitState(state.history, stages, findings=setup.findings, **kept)
    state = replace(state, stage=following_stage(setup.plan, problem.effort, state.results()))
    ended = Fitting(setup, state, problem, assessment, True)
    return next_stage(ended) if state.stage is None else ended


def _is_examined(setup: Setup, state: FitState, status: str) -> bool:
    """Whether culprits are looked for after the running stage. The trials in between would show nothing new."""
    assert state.stage is not None
    # Fine-tuning begins with a narrow prior, under which a real change looks like a few bad sensors.
    is_early = (not state.stages or state.stage.question == "evidence") and setup.start is None
    return is_close(status, state.steps) and (is_early or state.stage.all_data)


def _best_stretch(setup: Setup, problem: StageProblem) -> float:
    """1 unless scaling the weighted parts scales all of K, and no weight stands for that already."""
    recipe = setup.recipe
    if recipe.equation == "wave" or recipe.terms or recipe.gamma or problem.forms[0].field is not None:
        return 1.0
    slopes = [penalty.along_scaling() for penalty in (problem.ports, *problem.penalties) if penalty is not None]
    return problem.misfit.best_stretch(*map(sum, zip(*slopes, strict=True)))


def _descend(problem: StageProblem, optimizer: Any) -> StepReport:
    if not isinstance(problem.optimizer, GaussNewton):
        return first_order_step(problem.optimizer, problem.objective, optimizer)
    optimizer.step(closure=lambda: problem.objective)
    assert problem.optimizer.last_step is not None
    return problem.optimizer.last_step


def _follow(previous: Noise | None, spread: Noise, steps: int) -> Noise:
    """The next variance model. It follows `spread` ever more slowly, or weights and fit could chase each other."""
    return previous.towards(spread, 0.75 ** (steps - 2)) if previous is not None and steps > 2 else spread


def _half_batch(setup: Setup, state: FitState) -> Tensor:
    # The draw depends on the step alone, so a resumed or distributed run repeats it.
    experiments, random = setup.experiments, np.random.default_rng([setup.recipe.seed, len(state.history)])
    drawn = random.permutation(experiments.count) < (experiments.count + 1) // 2
    return torch.from_numpy(drawn).to(experiments.owners.device)[experiments.owners]
