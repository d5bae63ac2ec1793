"""Which checks run when, and what becomes of the values that they find."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from lodlearn.data.deformation import deformation
from lodlearn.data.measurements import Measurements
from lodlearn.diagnosis import balance, drives, fields, later_use, recording, solids, uniform
from lodlearn.diagnosis.culprits import Misses, bad_experiments, culprits, harmful_sensor
from lodlearn.diagnosis.drives import Premises
from lodlearn.diagnosis.finding import Finding, Flaw, Masks, counted_values, masks_of, without

# Findings with culprits past so many are reported, and their values stay in. Each costs a fresh start of the fit.
MOST_SET_ASIDE = 3


def examine_data(
    data: Measurements, premises: Premises, sets_aside: bool, known: Sequence[Finding] = ()
) -> tuple[Measurements, list[Finding]]:
    """Before a fit: the data without the values that are spoiled, and the findings.

    Args:
        sets_aside: if false, the data stay as they are. Each check still sees them without what the earlier ones found.
        known: findings with a culprit, from the residuals of an earlier attempt.
    """
    # A displacement has no level, and obeys no maximum principle.
    of_levels = drives.far_level, drives.floating_level, drives.forgotten_ambient, drives.missing_source
    # Each cause comes before those that it could be mistaken for.
    checks: list[Callable[[Measurements], Flaw | None]] = [
        recording.stuck_sensors,
        recording.bad_frames,
        lambda own: drives.undriven_experiments(deformation(own), premises),
        recording.repeated_experiments,
        recording.repeated_frames,
        recording.clipped_values,
        *([solids.large_strains] if data.grid.is_solid else (partial(own, premises=premises) for own in of_levels)),
        partial(balance.unbalanced_loads, premises=premises),
        *(partial(_flaw_of, finding) for finding in known[:MOST_SET_ASIDE]),
    ]
    cleaned, findings = data, list[Finding]()
    for check in checks:
        if (flaw := check(cleaned)) is None:
            continue
        finding = flaw.finding
        if flaw.masks is not None:
            remaining, count = without(cleaned, flaw.masks)
            if any(not np.isnan(values[:, data.time is not None :]).all() for _, values in counted_values(remaining)):
                cleaned = remaining
                finding = replace(finding, set_aside=count, undermines=flaw.persists) if sets_aside else finding
        findings = _joined(findings, [finding])
    findings = _joined(findings, [*known[MOST_SET_ASIDE:], uniform.missing_phases(cleaned)])
    return (cleaned if sets_aside else data), findings


def examine_uniform_fit(data: Measurements, values: uniform.BesideUniform, earlier: list[Finding]) -> list[Finding]:
    """The `earlier` findings and further ones, of which any culprits are yet to be set aside."""
    if data.grid.is_solid:
        return earlier
    findings = _joined(earlier, [uniform.common_offset(data, values), uniform.missing_signs(data, values)])
    return findings if any(map(_explains_residuals, findings)) else findings + uniform.dead_sensors(data, values)


def examine_stage(data: Measurements, misses: Misses, earlier: Sequence[Finding]) -> list[Finding]:
    """Further culprits. Beside a fault of the whole setup, large residuals are no fault of single sensors."""
    if any(map(_explains_residuals, earlier)):
        return []
    # Single places reach their variance, whereas a whole experiment stays far below it.
    frames = bad_experiments(data, {key: own + 0.01 for key, own in misses.items()})
    return frames or _beyond_their_variance(data, misses)


def examine_evidence(
    data: Measurements, surprises: Misses, errors_without: Callable[[Masks], Misses], earlier: Sequence[Finding]
) -> list[Finding]:
    """The same from the errors of listed readings, each predicted from all others."""
    if any(map(_explains_residuals, earlier)):
        return []
    return culprits(data, surprises) or harmful_sensor(data, surprises, errors_without)


def examine_fitted_fields(
    data: Measurements, fitted: fields.FittedFields, premises: Premises, is_settled: bool, earlier: list[Finding]
) -> list[Finding]:
    """`is_settled` says that the residuals are those of the data, and not of a fit that was stopped or held back."""
    if any(map(_explains_residuals, earlier)):
        return earlier
    can_tell = is_settled and premises.is_diffusive and not data.grid.is_solid
    one_sided = fields.one_sided_residuals(data, fitted, premises) if can_tell else None
    return _joined(earlier, [one_sided, fields.unprobed_part(data, fitted)])


def examine_evaluation(
    data: Measurements, premises: Premises, errors: later_use.Errors | None, usual: float, earlier: list[Finding]
) -> list[Finding]:
    """Further measurements, with their `errors` if the model has error bars. Nothing is set aside.

    `usual` is the relative error that the model had on held-out data in its training.
    """
    # The model's ambient is given by now.
    of_data = [finding for finding in examine_data(data, premises, False)[1] if finding.key != "model.ambient"]
    findings = _joined(earlier, of_data)
    if errors is None or any(map(_explains_residuals, findings)):
        return findings
    found = _beyond_their_variance(data, errors.misses)
    if not (found or errors.are_unusual(usual)):
        return findings
    # A change at one place would pass for bad sensors, but for being smooth. It shows in all experiments.
    of_all = None
    if not any(finding.cause == "bad frame" for finding in found):
        of_all = later_use.other_level(data, premises.ambient) or later_use.changed_sample(data, errors)
    found = [replace(own, remedy=f"{own.remedy} Or the sample has changed there since training.") for own in found]
    return _joined(findings, found if of_all is None else [of_all])


def _beyond_their_variance(data: Measurements, misses: Misses) -> list[Finding]:
    """All residuals within their standard deviation count alike, however small some are."""
    return culprits(data, {key: own + 1 for key, own in misses.items()})


def _flaw_of(finding: Finding, data: Measurements) -> Flaw:
    assert finding.culprit is not None
    return Flaw(finding, masks_of(data, finding.culprit))


def _explains_residuals(finding: Finding) -> bool:
    return finding.undermines and finding.cause not in ("nothing driven", "repeated frames")


def _joined(earlier: list[Finding], found: Iterable[Finding | None]) -> list[Finding]:
    """A wrong level also looks like a missing source or sign, so only the first fault of the setup is reported."""
    findings = list(earlier)
    for finding in filter(None, found):
        if not (finding.is_of_setup and any(each.is_of_setup for each in findings)):
            findings.append(finding)
    return findings
