"""Judging the current model: its residuals, and the records of a step and of a stage."""

from dataclasses import replace

import torch
from torch import Tensor

from lodlearn.inference.experiments import Experiments
from lodlearn.inference.weights.evidence import Beliefs, Evidence, evidence_of
from lodlearn.inference.weights.noise import Noise, robust_loss
from lodlearn.inference.weights.port_weighting import assess_ports
from lodlearn.inference.weights.weighting import Assessment
from lodlearn.optim.gauss_newton import StepReport
from lodlearn.training.preparing.setup import Setup
from lodlearn.training.recipe import AUTO
from lodlearn.training.stepping.problem import StageProblem
from lodlearn.training.stepping.state import FitState, HeldOut, StageRecord, StepRecord


@torch.no_grad()
def assess(setup: Setup, state: FitState, problem: StageProblem, step: int) -> Assessment:
    trials, beliefs = [record for record in state.stages if not record.stage.all_data], problem.stage.beliefs
    if beliefs is not None:
        noise = beliefs.noise
    elif problem.stage.all_data and trials:
        # Nothing is held out any more, so the residuals would understate the noise.
        noise = min(trials, key=lambda record: record.score).noise
    else:
        noise = setup.weighting.noise(problem.predictions(), step)
    assessment = setup.weighting.assess(problem.predictions(), problem.mask(), noise)
    if problem.ports is not None:
        level = noise_level(setup, problem, assessment)
        given = setup.experiments, problem.ports.predictions(), problem.port_mask(), level, setup.recipe.robust
        assessment = replace(assessment, ports=assess_ports(*given))
    return replace(assessment, spread=assessment.spread.times(beliefs.redundancy**0.5)) if beliefs else assessment


def noise_level(setup: Setup, problem: StageProblem, assessment: Assessment) -> float:
    """The noise of the values, relative to their size."""
    experiments, variance = setup.experiments, setup.weighting.variance(assessment.noise, problem.predictions())
    # The harmonics of a film are scaled to the noise of one frame.
    sized = experiments if experiments.film_sizes is None else replace(experiments, values=experiments.film_sizes)
    return sized.relative_error(variance, experiments.measured * assessment.trust)


def port_weights(setup: Setup, problem: StageProblem, assessment: Assessment, mask: Tensor) -> Tensor:
    """Those of the loads in `mask`."""
    assert assessment.ports is not None
    weights = assessment.ports.trust * mask / assessment.ports.variances
    if setup.recipe.weighted or setup.recipe.prior:
        return weights
    # The values have the weight 1 then, in place of their inverse variance.
    total, variance = setup.experiments.sum, setup.weighting.variance(assessment.spread, problem.predictions())
    return weights * total(variance * problem.mask()) / total(problem.mask())


def step_record(
    setup: Setup, state: FitState, problem: StageProblem, assessment: Assessment, report: StepReport | None
) -> StepRecord:
    experiments, predictions = setup.experiments, problem.predictions()
    record = StepRecord(len(state.stages), experiments.functional(predictions))
    if not problem.stage.all_data:
        error = _error(experiments, predictions, experiments.held_out_places() * assessment.trust)
        score = _score(setup, predictions, state.stages[0].spread) if state.stages else None
        record = replace(record, held_out_error=error, score=score)
    if report is not None:
        record = replace(record, step_size=report.step_size, damping=report.damping, cg_steps=report.cg_steps)
    return record


def stage_evidence(setup: Setup, problem: StageProblem, assessment: Assessment) -> Evidence | None:
    """For a stage that is a round of the evidence."""
    stage, keep_edge = problem.stage, setup.recipe.roughness != AUTO
    if stage.question != "evidence" or stage.beliefs is None:
        return None
    return evidence_of(problem.misfit, setup.weighting, problem.mask(), assessment.trust, stage.beliefs, keep_edge)


def stage_record(
    setup: Setup, state: FitState, problem: StageProblem, assessment: Assessment, status: str, beliefs: Beliefs | None
) -> StageRecord:
    experiments, predictions, score, held_out = setup.experiments, problem.predictions(), 0.0, None
    if not problem.stage.all_data:
        score = _score(setup, predictions, state.stages[0].spread if state.stages else assessment.spread)
        trusted = experiments.held_out_places() * assessment.trust
        held_out = HeldOut(
            _error(experiments, predictions, trusted),
            _error(
                experiments,
                predictions,
                (experiments.measured & ~experiments.fitted & ~experiments.held_out) * assessment.trust,
            ),
            _error(experiments, setup.constant.predictions, trusted),
            torch.from_numpy(experiments.probe(predictions))
            if experiments.readings is None
            else predictions[experiments.scored].cpu(),
        )
    entries = problem.misfit.solution().operator.entries.cpu()
    return StageRecord(
        problem.stage,
        status,
        state.steps,
        score,
        assessment.noise,
        assessment.spread,
        entries,
        held_out,
        beliefs,
        None if problem.forms[0].field is None else state.weights,
        state.term_weights,
        None if problem.stiffness.parametrization.basis is None else problem.stiffness.coefficients().detach().cpu(),
    )


def _score(setup: Setup, predictions: Tensor, spread: Noise) -> float:
    """The mean held-out loss. All trials use the spread of the first, or each would set its own standard."""
    experiments = setup.experiments
    squares = (predictions - experiments.values).square_() / setup.weighting.variance(spread, experiments.values)
    return experiments.sum(robust_loss(squares) * experiments.scored) / experiments.sum(experiments.scored)


def _error(experiments: Experiments, predictions: Tensor, weights: Tensor) -> float:
    return experiments.relative_error((predictions - experiments.values).square_(), weights)
