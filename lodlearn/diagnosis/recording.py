"""Faults of the instrument that the values show by themselves: stuck sensors, bad frames, copies and clipping."""

import warnings

import numpy as np
from scipy.spatial import cKDTree

from lodlearn.data.blocks import Block, measured_blocks
from lodlearn.data.measurements import Measurements
from lodlearn.data.readings import is_listed
from lodlearn.data.spikes import spikes_of
from lodlearn.diagnosis.finding import (
    Culprit,
    Finding,
    Flaw,
    Masks,
    boundary_values,
    counted_values,
    frames_of,
    masks_of,
    named,
    named_experiments,
    named_places,
    places_of,
)

# Fewer equal values than these can be chance, in a rounded recording.
_FEWEST_EQUAL, _FEWEST_CLIPPED = 3, 5
# The chance of a false alarm that is accepted from equal values.
_CHANCE = 1e-3
_SAMPLED_PLACES = 200
# The clipped value is this many times as frequent as any of so many values next to it.
_PILE, _RIVALS = 3.0, 10
# The share of the range within which values count as close to its end.
_CLOSE = 0.02


def stuck_sensors(data: Measurements) -> Flaw | None:
    """Places that read one value throughout, while those around them vary."""
    masks, names = {}, []
    for block, values in counted_values(data):
        if block.has_level and len(stuck := _stuck_places(block, values.reshape(-1, values.shape[-1]))):
            masks[block.key] = masks_of(data, Culprit(block.key, tuple(stuck)))[block.key]
            names.append(named_places(block, stuck))
    if not masks:
        return None
    evidence = f"the value at {' and '.join(names)} never changes, while those nearby do."
    remedy = "Repair it or give NaN there. If it lies outside the sample, say so with data.active."
    return Flaw(Finding("bad sensor", evidence, remedy, next(iter(masks))), masks)


def _stuck_places(block: Block, rows: np.ndarray) -> list[int]:
    ranges = _ranges(rows)
    if not (ranges == 0).any() or not (ranges > 0).any():
        return []
    numbers = np.flatnonzero(block.counted)
    # A sensor on the Dirichlet nodes reads the boundary data.
    is_inside = (block.matrix @ block.data.grid.free.ravel())[numbers] > 0
    constant = np.flatnonzero((ranges == 0) & is_inside & ((~np.isnan(rows)).sum(axis=0) >= _FEWEST_EQUAL))
    if not len(constant):
        return []
    varying, points = np.flatnonzero(ranges > 0), places_of(block)[numbers]
    nearest = varying[
        cKDTree(points[varying]).query(points[constant], range(1, min(2 * points.shape[1], len(varying)) + 1))[1]
    ]
    levels = np.unique(rows[:, varying[:_SAMPLED_PLACES]].real)
    resolution = np.nanmin(np.diff(levels), initial=np.inf)
    around, counts = np.median(ranges[nearest], axis=1), (~np.isnan(rows[:, constant])).sum(axis=0)
    # Rounded values are equal by chance. And a field fades away into a part that nothing drives.
    chance = np.minimum(3 * resolution / around, 1) ** (counts - 1)
    is_stuck = (chance * len(ranges) < _CHANCE) & (around > _CLOSE * np.median(ranges[varying]))
    # A place that is always saturated reads the same limit that others reach at times.
    ends = [end(rows[:, varying].real, axis=None) for end in (np.fmin.reduce, np.fmax.reduce)]
    is_stuck &= ~np.isin(np.fmax.reduce(rows[:, constant]), ends)
    # Where a field merely has a node, the values on its two sides cancel.
    present = ~np.isnan(rows[:, nearest])
    means = np.nansum(rows[:, nearest], axis=2) / np.where(present.all(axis=2), present.shape[2], np.nan)
    return numbers[constant[is_stuck & ~(_ranges(means) < around / 2)]].tolist()


def _ranges(rows: np.ndarray) -> np.ndarray:
    """Of each column, real or complex, without its gaps."""
    return np.fmax.reduce(np.abs(rows - np.fmax.reduce(rows, axis=0)), axis=0)


def bad_frames(data: Measurements) -> Flaw | None:
    """Frames of films in which most values leap away and come back, although no load does."""
    if data.time is None or not (blocks := counted_values(data)):
        return None
    values = np.concatenate([own[..., :: -(-own.shape[-1] // _SAMPLED_PLACES)] for _, own in blocks], axis=2)
    present = (~np.isnan(values)).sum(axis=2)
    spiking = np.stack([spikes_of(film).sum(axis=1) for film in values])
    is_bad = (2 * spiking > present) & (spiking > 1) & ~_loads_change(data)
    # A film may well begin with a jump.
    is_bad[:, 0] = False
    if not is_bad.any():
        return None
    evidence = f"most values of {_named_frames(is_bad)} leap away from the frames before and after."
    return Flaw(Finding("bad frame", evidence, "Give NaN for such frames.", blocks[0][0].key), _of_frames(data, is_bad))


def _loads_change(data: Measurements) -> np.ndarray:
    """(experiments, frames) mask of where a load is not as in the frame before."""
    changes = np.zeros(data.leading, bool)
    for load, dim in ((data.f, len(data.grid.shape)), (data.flux, len(data.grid.shape)), (data.injections, 1)):
        if load is not None and load.ndim == dim + 2:
            changes[:, 1:] |= np.diff(frames_of(data, load), axis=1).any(axis=2)
    return changes


def repeated_experiments(data: Measurements) -> Flaw | None:
    """Noise never repeats, so equal values are one measurement. A copy would be held out against its original."""
    blocks, firsts, copies = counted_values(data), dict[int, int](), dict[int, int]()
    for index in range(len(data)) if blocks else ():
        values = np.concatenate([own[index, data.time is not None :].ravel() for _, own in blocks])
        if (present := ~np.isnan(values)).sum() >= _FEWEST_EQUAL:
            mark = hash((np.packbits(present).tobytes(), values[present].tobytes()))
            if (first := firsts.setdefault(mark, index)) != index:
                copies[index] = first
    if not copies:
        return None
    copy, first = next(iter(copies.items()))
    evidence = f"the values of {named_experiments(data, list(copies))} are identical to earlier ones"
    evidence += "." if data.survey else f", such as those of {copy} to those of {first}."
    finding = Finding("repeated frames", evidence, "Give each measurement once.", "data.select.experiment")
    return Flaw(finding, masks_of(data, Culprit("experiment", tuple(copies))))


def repeated_frames(data: Measurements) -> Flaw | None:
    """Frames of films that equal the one before, as while a camera calibrates itself."""
    if data.time is None or not (blocks := counted_values(data)):
        return None
    is_copy = np.zeros(data.leading, bool)
    for film, own in enumerate(is_copy):
        own[1:] = _frozen_steps(np.concatenate([values[film] for _, values in blocks], axis=1))
    if not is_copy.any():
        return None
    evidence = f"{_named_frames(is_copy)} repeat{'s' * int(is_copy.sum() == 1)} the frame before, value for value."
    finding = Finding("repeated frames", evidence, "Give each frame once, at its own time.", "data.time")
    return Flaw(finding, _of_frames(data, is_copy))


def _frozen_steps(film: np.ndarray) -> np.ndarray:
    equal, compared = (film[1:] == film[:-1]).sum(axis=1), (~np.isnan(film[1:] + film[:-1])).sum(axis=1)
    is_frozen, moves = (equal == compared) & (compared > 0), np.flatnonzero(equal < compared)
    if not is_frozen.any() or not len(moves):
        return np.zeros_like(is_frozen)
    # Exact data are at rest before the drive starts, and after they have settled in ever smaller steps.
    is_frozen[: moves[0]] &= is_frozen[moves[0] : moves[-1]].any()
    sizes = np.nansum(np.square(np.diff(film, axis=0)), axis=1)
    next_move = np.searchsorted(moves, np.arange(len(equal)))
    is_frozen &= 4 * sizes[moves[np.maximum(next_move - 1, 0)]] > sizes[moves[np.maximum(next_move - 2, 0)]]
    # Rounded values stay the same by chance, about as often as in the steps around.
    around = moves[np.clip(next_move[:, None] + [-1, 0], 0, len(moves) - 1)]
    chance = ((equal[around].sum(axis=1) + 1) / (compared[around].sum(axis=1) + 2)) ** compared
    return is_frozen & (chance * len(equal) < _CHANCE)


def _named_frames(chosen: np.ndarray) -> str:
    films, frames = np.nonzero(chosen)
    names = [f"{frame}" + f" of film {film}" * (len(chosen) > 1) for film, frame in zip(films, frames, strict=True)]
    return f"{named('frame', names)} (counted from 0)"


def _of_frames(data: Measurements, chosen: np.ndarray) -> Masks:
    """With the boundary data, which the same camera took. Their gaps are bridged in time."""
    return {
        block.key: chosen[..., None] & (block.counted.ravel() | (block.key == "u" and block.is_informative))
        for block, _ in measured_blocks(data)
    }


def clipped_values(data: Measurements) -> Flaw | None:
    """A pile of equal values at an end of the range."""
    masks: Masks = {}
    limits, spoiled, count, total = [], np.zeros(len(data), bool), 0, 0
    for block, counted in counted_values(data):
        values, mask = frames_of(data, np.asarray(block.values)), np.zeros((), bool)
        rest = _level_of_rest(data, counted) * block.has_level
        for recorded in _recordings(block, values):
            later = recorded[:, data.time is not None :, block.counted.ravel()]
            for limit, margin in _piles(later[~np.isnan(later)], rest):
                limits.append(f"{limit:.6g}")
                mask = mask | (np.abs(recorded - limit) <= margin)
        total += int((~np.isnan(counted)).sum())
        if mask.any():
            masks[block.key] = mask & block.counted.ravel()
            count += int(masks[block.key].sum())
            spoiled |= (mask & data.grid.prescribed.ravel()).any(axis=(1, 2)) if block.key == "u" else False
    if not masks:
        return None
    evidence = (
        f"{count} values ({count / total:.1%}) are exactly {' or '.join(dict.fromkeys(limits))}, at the end of their "
        "range, as when an instrument is saturated or writes a placeholder."
    )
    if spoiled.any():
        evidence += f" So are boundary data of {named_experiments(data, np.flatnonzero(spoiled).tolist())}."
    finding = Finding("clipped values", evidence, "Measure with a wider range, or give NaN there.", next(iter(masks)))
    if data.time is not None and not is_listed(data):
        # The gaps of a film would be bridged at the very level of the clipping.
        later = (np.arange(len(data.time)) > 0)[:, None]
        masks = {key: mask | (mask.any(axis=1, keepdims=True) & later) for key, mask in masks.items()}
    if spoiled.any() and spoiled.mean() <= 0.5:
        whole = masks_of(data, Culprit("experiment", tuple(np.flatnonzero(spoiled).tolist())))
        return Flaw(finding, {key: mask | masks.get(key, False) for key, mask in whole.items()})
    return Flaw(finding, masks, persists=bool(spoiled.any()))


def _recordings(block: Block, values: np.ndarray) -> list[np.ndarray]:
    """The real numbers that the instrument may have had a range for."""
    survey = block.data.survey
    if survey is not None and survey.voltages is not None and block.key == "pair_values":
        voltages = np.full(values.shape, np.nan)
        voltages[:, 0][survey.layout.places] = survey.voltages[survey.layout.kept]
        return [values, np.where(np.isnan(values), np.nan, voltages)]
    return [values.real, values.imag, np.abs(values)] if np.iscomplexobj(values) else [values]


def _level_of_rest(data: Measurements, values: np.ndarray) -> float:
    """Where the field stays until a drive reaches it, so that rounded values pile up there too."""
    given = boundary_values(data) if data.time is None else np.append(values[:, 0], boundary_values(data)[:, 0])
    with warnings.catch_warnings(action="ignore"):
        return float(np.nan_to_num(np.nanmedian(given))) if not np.iscomplexobj(values) else 0.0


def _piles(values: np.ndarray, rest: float) -> list[tuple[float, float]]:
    """Each end of the range at which the values pile up, with the distance within which they count as equal."""
    if not len(values) or not (width := float(np.ptp(values))):
        return []
    margin, piles = 1e-9 * width, []
    for end in (float(values.max()), float(values.min())):
        distances = np.abs(values - end)
        if (count := int((distances <= margin).sum())) < _FEWEST_CLIPPED or abs(end - rest) <= margin:
            continue
        others = distances[distances > margin]
        rivals = np.unique((others / margin).round(), return_counts=True)[1][:_RIVALS]
        close, further = np.histogram(others, _CLOSE * width * np.arange(3))[0]
        # A field that levels off crowds towards its last value, and a clipped one runs into it.
        if count > _PILE * rivals.max() and close <= 2 * further + 3 * np.sqrt(close):
            piles.append((end, margin))
    return piles
