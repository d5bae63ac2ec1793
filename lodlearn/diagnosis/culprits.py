"""Sensors and experiments whose values a model misses by far more than all others."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from lodlearn.data.blocks import KINDS, Block, SensorBlock, measured_blocks
from lodlearn.data.measurements import Measurements
from lodlearn.data.readings import is_listed, list_readings
from lodlearn.diagnosis.finding import (
    Culprit,
    Finding,
    Masks,
    feeding,
    masks_of,
    named_experiments,
    named_places,
    named_sensors,
    places_of,
)

Misses = dict[str, np.ndarray]
"""By the key of a block, (experiments, places) mean squared residuals over the frames, or NaN without any."""

# A culprit's residuals are this many times the others'.
_RATIO = 3.0
# In standard errors. Residuals have heavy tails, and there are many candidates.
_SIGNIFICANCE = 6.0
# A sensor does harm if the others are predicted this many times better without it. A sound one never gets there.
_HARM = 1.5
# With less than this share of the readings, a sensor hardly moves the estimate of the noise, and stands out by itself.
_LEAST_SHARE = 0.08
# Residuals below this share of the usual square count alike, or one that is 0 by chance would outweigh all others.
_FLOOR = 0.1
# Fewer bad values than these are outliers, which the fit sets aside one by one.
_FEWEST_OF_SENSOR, _FEWEST_OF_EXPERIMENT = 3, 8
_NEIGHBOURS, _MOST_CULPRITS, _SUSPECTS, _SAMPLED = 6, 20, 4, 50_000


@dataclass(frozen=True)
class _Groups:
    """The candidates of one kind, with the sums and the numbers of the logarithms of their misses."""

    kind: str
    sums: np.ndarray
    counts: np.ndarray
    fewest: int
    block: Block | None = None


@dataclass(frozen=True)
class _Scores:
    """For each group, its residuals over those of the rest, or 0 if it is no candidate; and Student's t for that."""

    groups: _Groups
    ratios: np.ndarray
    significance: np.ndarray


class ReadingTables:
    """Between some of the `list_readings`, given by their numbers, and tables by experiment and place."""

    def __init__(self, data: Measurements, numbers: np.ndarray) -> None:
        listed, self._count = list_readings(data), len(data)
        blocks = [block for block, _ in measured_blocks(data) if isinstance(block, SensorBlock)]
        self._widths = {block.key: len(block.counted) for block in blocks}
        self._cells = (listed.experiments * sum(self._widths.values()) + listed.places)[numbers]

    def of(self, squares: np.ndarray) -> Misses:
        ends = np.cumsum(list(self._widths.values()))
        sums, counts = (np.bincount(self._cells, own, self._count * ends[-1]) for own in (squares, None))
        means = (sums / np.where(counts, counts, np.nan)).reshape(self._count, -1)
        return dict(zip(self._widths, np.split(means, ends[:-1], axis=1), strict=True))

    def within(self, masks: Masks) -> np.ndarray:
        tables = [
            np.broadcast_to(masks[key][:, -1] if key in masks else False, (self._count, width))
            for key, width in self._widths.items()
        ]
        return np.hstack(tables).ravel()[self._cells]


def culprits(data: Measurements, misses: Misses, state: str = "") -> list[Finding]:
    """The worst is taken out before the next is looked for, as every reading of a survey has four sensors.

    `state` says what is wrong with a culprit's values, if their ratio to the other residuals would not.
    """
    logs, found = _logarithms(misses), dict[str, tuple[list[int], float]]()
    whole = _count(logs)
    for _ in range(_MOST_CULPRITS):
        if (worst := _worst(data, logs, whole)) is None:
            break
        culprit, ratio = worst
        numbers, least = found.get(culprit.kind, ([], np.inf))
        found[culprit.kind] = sorted([*numbers, *culprit.numbers]), min(ratio, least)
        masks = masks_of(data, culprit)
        logs = {key: np.where(masks[key][:, -1], np.nan, own) for key, own in logs.items()}
    if "reader" in found and "sensor" in found:
        # A sensor that feeds badly too is named once.
        found["reader"] = sorted({*found["reader"][0]} - {*found["sensor"][0]}), found["reader"][1]
    return [_finding(data, Culprit(kind, tuple(own)), ratio, state) for kind, (own, ratio) in found.items() if own]


def bad_experiments(data: Measurements, misses: Misses) -> list[Finding]:
    """Like `culprits`, but only where the worst are whole experiments."""
    logs = _logarithms(misses)
    worst = _worst(data, logs, _count(logs))
    return [_finding(data, *worst)] if worst is not None and worst[0].kind == "experiment" else []


def harmful_sensor(data: Measurements, misses: Misses, errors_without: Callable[[Masks], Misses]) -> list[Finding]:
    """A bad sensor can spoil all predictions so much that its own hardly stand out. Leaving it out shows that.

    `errors_without` gives the errors of predictions from the other readings, if none of those in the masks is used.
    """
    logs = _logarithms(misses)
    scores = next((own for own in _scores(data, logs, _count(logs)) if own.groups.kind == "sensor"), None)
    if scores is None or not ((scores.ratios > _HARM) & (scores.groups.counts > _LEAST_SHARE * _count(logs))).any():
        return []
    before = np.hstack(list(errors_without({}).values()))
    for sensor in np.argsort(-scores.significance * (scores.ratios > 1))[:_SUSPECTS].tolist():
        if scores.ratios[sensor] <= 1:
            break
        masks = masks_of(data, culprit := Culprit("sensor", (sensor,)))
        is_own = np.hstack([np.broadcast_to(masks[key][:, -1], own.shape) for key, own in misses.items()])
        after = np.hstack(list(errors_without(masks).values()))
        floor = _FLOOR * np.nanmedian(after[~is_own]) + 1e-300
        parts = before[~is_own], after[~is_own], after[is_own]
        spoiled, others, own = (np.exp(np.nanmean(np.log(errors + floor)) / 2) for errors in parts)
        if spoiled > _HARM * others and own > _HARM * _RATIO * others:
            return [_finding(data, culprit, own / others)]
    return []


def _count(misses: Misses) -> int:
    return sum(int((~np.isnan(own)).sum()) for own in misses.values())


def _logarithms(misses: Misses) -> Misses:
    present = [own[~np.isnan(own)] for own in misses.values()]
    sample = np.concatenate([own[:: len(own) // _SAMPLED + 1] for own in present])
    usual = float(np.median(sample)) if len(sample) else 0.0
    return {key: np.log(own / (usual or np.inf) + _FLOOR) for key, own in misses.items()}


def _worst(data: Measurements, logs: Misses, whole: int) -> tuple[Culprit, float] | None:
    """The most significant culprit, and its ratio."""
    best = None
    for scores in _scores(data, logs, whole):
        groups, is_bad = scores.groups, (scores.ratios > _RATIO) & (scores.significance > _SIGNIFICANCE)
        if groups.block is not None and is_bad.any():
            is_bad &= _stands_out(groups, is_bad, places_of(groups.block))
        worst = int(np.argmax(scores.significance * is_bad))
        if is_bad[worst] and (best is None or scores.significance[worst] > best[0]):
            # Groups that share no value need not wait for each other.
            numbers = [worst] if groups.kind in ("sensor", "reader") else np.flatnonzero(is_bad).tolist()
            best = scores.significance[worst], Culprit(groups.kind, tuple(numbers)), float(scores.ratios[numbers].min())
    return None if best is None else best[1:]


def _scores(data: Measurements, logs: Misses, whole: int) -> Iterator[_Scores]:
    """A third of the `whole` number of misses has to be left. One of a dozen electrodes can be in half of them."""
    present = {key: ~np.isnan(own) for key, own in logs.items()}
    filled, count = {key: np.where(present[key], own, 0) for key, own in logs.items()}, _count(logs)
    total, squares = (sum(float((own**power).sum()) for own in filled.values()) for power in (1, 2))
    for groups in _all_groups(data, filled, present) if count else ():
        own, others = np.maximum(groups.counts, 1), np.maximum(count - groups.counts, 1)
        excess = groups.sums / own - (total - groups.sums) / others
        between = excess**2 * own * others / count
        significance = np.sqrt(between * count / np.maximum(squares - total**2 / count - between, 1e-9))
        is_candidate = (groups.counts >= groups.fewest) & (3 * others > whole)
        yield _Scores(groups, np.exp(excess / 2) * is_candidate, significance)


def _all_groups(data: Measurements, logs: Misses, present: Misses) -> Iterator[_Groups]:
    fed, fewest = feeding(data), _FEWEST_OF_SENSOR if data.time is None else 1
    totals = np.array([np.sum([own.sum(axis=1) for own in tables.values()], axis=0) for tables in (logs, present)])
    yield _Groups("experiment", totals[0], totals[1], _FEWEST_OF_EXPERIMENT)
    read = np.zeros((2, *fed.shape))
    for key in logs:
        block = KINDS[key](data)
        if isinstance(block, SensorBlock) and (is_listed(data) or not block.has_level):
            read += [tables[key] @ abs(block.weights) for tables in (logs, present)]
        else:
            yield _Groups(key, logs[key].sum(axis=0), present[key].sum(axis=0), fewest, block)
    if read[1].any():
        for kind, tables in (("sensor", np.where(fed, totals[..., None], read)), ("reader", read)):
            yield _Groups(kind, tables[0].sum(axis=0), tables[1].sum(axis=0), fewest)


def _stands_out(groups: _Groups, candidates: np.ndarray, points: np.ndarray) -> np.ndarray:
    """What a model lacks spreads over neighbouring places, whereas a bad sensor is alone."""
    used, result = np.flatnonzero(groups.counts), np.zeros_like(candidates)
    means, ranks = groups.sums / np.maximum(groups.counts, 1), range(2, min(_NEIGHBOURS, len(used) - 1) + 2)
    nearest = used[cKDTree(points[used]).query(points[candidates], ranks)[1]]
    excess = (means[candidates, None] - means[nearest]) / 2
    # A far worse neighbour may have dragged the model away here.
    result[candidates] = (np.median(excess, axis=1) > np.log(_RATIO)) & (excess.min(axis=1) > -np.log(_HARM))
    return result


def _finding(data: Measurements, culprit: Culprit, ratio: float, state: str = "") -> Finding:
    least = "at least " * (len(culprit.numbers) > 1)
    missed = state or f"are {least}{ratio:.0f} times as far from the model as the others."
    if culprit.kind == "experiment":
        evidence = f"the values of {named_experiments(data, culprit.numbers)} {missed}"
        remedy = "Check that the values belong to the boundary data and the load that are given."
        remedy += " If they are merely noisier, state their deviations, as with data.u_std."
        return Finding("bad frame", evidence, remedy, "data.select.experiment", culprit=culprit)
    if culprit.kind in KINDS:
        subject, key = f"at {named_places(KINDS[culprit.kind](data), culprit.numbers)}", culprit.kind
    else:
        subject = f"{'read by' if culprit.kind == 'reader' else 'that involve'} {named_sensors(data, culprit.numbers)}"
        key = "valid" if data.survey else "sensor_values" if data.pair_values is None else "pair_values"
    mark = "mark its rows with valid = 0" if key == "valid" else f"give NaN for it in {key}"
    remedy = f"Check its contact, position and calibration, or {mark}."
    return Finding("bad sensor", f"the values {subject} {missed}", remedy, key, culprit=culprit)
