"""The examination of a fit's residuals, after each stage and at the end."""

import math

import numpy as np
import torch
from torch import Tensor

from lodlearn.data.blocks import KINDS
from lodlearn.data.measurements import observed_places
from lodlearn.diagnosis.culprits import Misses, ReadingTables
from lodlearn.diagnosis.examination import examine_evidence, examine_fitted_fields, examine_stage
from lodlearn.diagnosis.fields import FittedFields
from lodlearn.diagnosis.finding import Finding, Masks, places_of
from lodlearn.inference.discrepancy import observed_variation
from lodlearn.inference.weights.evidence import Evidence
from lodlearn.inference.weights.noise import OUTLIER_THRESHOLD
from lodlearn.inference.weights.weighting import Assessment
from lodlearn.training.preparing.data_findings import premises_of
from lodlearn.training.preparing.setup import Setup
from lodlearn.training.stepping.problem import StageProblem
from lodlearn.training.stepping.state import StageRecord

# The share of a field's change from node to node that a coarse model may miss, without any sensor being at fault.
_DETAIL = 0.35
# That of the square of a standard normal value.
_GEOMETRIC_MEAN = 0.28
# A fault can keep a stage from converging. Nearly all that it gains comes within so many steps.
_CLOSE_AFTER = 20


def is_close(status: str, steps: int) -> bool:
    """Whether the residuals at the end of a stage say more about the data than about the way that is left."""
    return status == "converged" or steps >= _CLOSE_AFTER


def culprits_of(
    setup: Setup, problem: StageProblem, assessment: Assessment, evidence: Evidence | None = None
) -> list[Finding]:
    """Among the values that this stage has fitted. In a distributed run, every process has to call this."""
    data, experiments, solution = setup.data, setup.experiments, problem.misfit.solution()
    if evidence is not None:
        tables = ReadingTables(data, evidence.readings)

        def errors_without(masks: Masks) -> Misses:
            return tables.of(evidence.errors_without(tables.within(masks)))

        return examine_evidence(data, tables.of(evidence.surprises), errors_without, setup.findings)
    variance, mask = setup.weighting.variance(assessment.spread, solution.predictions), problem.mask()
    squares = (solution.predictions - experiments.values).square_()
    if experiments.readings is not None:
        used = np.flatnonzero(mask[0].cpu().numpy())
        misses = ReadingTables(data, used).of((squares / variance)[0].cpu().numpy()[used])
        return examine_stage(data, misses, setup.findings)
    # A culprit inflates the variance, but hardly the geometric mean of the squares.
    logarithms = (squares / variance).add_(1e-6).log_().mul_(mask)
    variance *= math.exp(experiments.sum(logarithms) / experiments.sum(mask)) / _GEOMETRIC_MEAN
    # Only what exceeds the noise counts, or a weak experiment would stand out from those with more room for detail.
    squares.sub_(variance, alpha=OUTLIER_THRESHOLD**2).clamp_(min=0)
    # Detail within the cells does not make a sensor read next to nothing in every experiment.
    sums, counts = (
        experiments.share.total(own.sum(dim=1, keepdim=True)) for own in (experiments.values**2 * mask, mask)
    )
    detail = _DETAIL**2 * observed_variation(setup.patterns.neighbour_means, solution)
    variance += torch.minimum(detail, sums / counts.clamp(min=1))
    variance += (setup.weighting.least_noise * experiments.magnitude) ** 2
    return examine_stage(data, _of_fields(setup, squares.div_(variance), mask), setup.findings)


def _of_fields(setup: Setup, squares: Tensor, mask: Tensor) -> Misses:
    data, experiments = setup.data, setup.experiments
    places = observed_places(data, setup.patterns.stiffness(0).pattern.solved_nodes)
    rows = sum(map(len, places.values()))
    sums, counts = (
        experiments.share.total(squares.new_zeros(rows, len(data)).index_add_(1, experiments.owners, own))
        for own in (each.reshape(-1, rows, each.shape[1]).sum(dim=0) for each in (squares * mask, mask.to(squares)))
    )
    means, misses, start = (sums / counts).T.cpu().numpy(), {}, 0
    for key, own in places.items():
        misses[key] = np.full((len(data), KINDS[key](data).counted.size), np.nan)
        misses[key][:, own], start = means[:, start : start + len(own)], start + len(own)
    return misses


def final_findings(
    setup: Setup, problem: StageProblem, assessment: Assessment, last: StageRecord, of_loads: Tensor
) -> list[Finding]:
    """All of a finished fit. `of_loads` is the loads' part of its predictions. Every process has to call this."""
    recipe, experiments, earlier = setup.recipe, setup.experiments, list(setup.findings)
    if experiments.readings is not None:
        return earlier
    is_settled = is_close(last.status, last.steps) and not (recipe.gamma or recipe.penalty)
    predictions, places = problem.predictions(), observed_places(setup.data, problem.stiffness.pattern.solved_nodes)
    roots = (assessment.trust * experiments.measured / setup.weighting.variance(assessment.spread, predictions)).sqrt()
    points = np.vstack([places_of(KINDS[key](setup.data))[own] for key, own in places.items()])
    tensors = experiments.values, predictions, roots, setup.constant.predictions, of_loads
    measured, predicted, *others = (torch.cat(each.split(len(points)), dim=1).cpu().numpy() for each in tensors)

    def total(own: np.ndarray) -> np.ndarray:
        return experiments.share.total(torch.tensor(own).to(predictions)).cpu().numpy()

    fields = FittedFields(measured, predicted, others[0], others[1], others[2], points, total)
    return examine_fitted_fields(setup.data, fields, premises_of(setup.recipe), is_settled, earlier)
