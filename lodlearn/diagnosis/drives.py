"""Fields that do not suit what is said to drive them: no drive at all, another level, or a source that is missing."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from lodlearn.data.blocks import Block, SensorBlock
from lodlearn.data.measurements import Measurements
from lodlearn.diagnosis.finding import (
    Culprit,
    Finding,
    Flaw,
    boundary_values,
    counted_values,
    feeding,
    masks_of,
    named_experiments,
)

LEVEL_REMEDY = (
    "If they count from a datum or carry an offset, subtract it, or give the boundary data on the same scale with "
    "data.boundary."
)
SOURCE_REMEDY = "Give the source as data.f, or as flux or injections; its power is not learned."
# In standard deviations of the noise: what noise alone does not reach.
_CLEAR = 5.0
# In standard deviations of the values. Only a sample with a nearly insulating rim moves so far as a whole.
_FAR = 10.0
# With this share of their distance from the boundary data left, values have not begun to follow them.
_UNMOVED = 0.95
# The share of the range of the boundary data that relative noise and the grid's own error stay within.
_OVERSHOOT = 0.2
# An experiment that nothing drives varies by less than this share of the strongest one.
_FAINT = 0.25
_FEWEST, _SAMPLED = 8, 20_000


@dataclass(frozen=True)
class Premises:
    """What the equation of a fit assumes.

    Attributes:
        ambient: the value that a reaction term or a term of the user's pulls towards; None without any.
        is_diffusive: whether a field without a load stays within its boundary data. Waves, and any term, may not.
    """

    ambient: float | None = None
    is_diffusive: bool = True


def undriven_experiments(data: Measurements, premises: Premises) -> Flaw | None:
    """Without a load, and with boundary data and values that are one level plus noise. Any model predicts them."""
    unloaded, idle = np.flatnonzero(~_has_load(data)).tolist(), []
    if not unloaded or not (blocks := counted_values(data)):
        return None
    boundary, spreads = boundary_values(data), [_spread(values) for _, values in blocks]
    # Short waves and rough fields on a coarse grid look like noise too, but are as large as the others.
    is_faint = np.all([~(own > _FAINT * np.nanmax(own, initial=0)) for own in spreads], axis=0)
    for index in filter(is_faint.__getitem__, unloaded):
        given = _present(boundary[index])
        level = 0.0 if _oscillates(data, index) else premises.ambient
        series = [(block, own) for block, values in blocks if len(own := _in_order(block, values[index]))]
        if level is None:
            level = given.mean() if len(given) else next((own.mean() for block, own in series if block.has_level), 0)
        swing = np.abs(given - level).max(initial=0)
        # A weak drive would pass for noise among a few boundary values, or among sensors, which have no order.
        is_few = len(given) < _FEWEST
        if series and all(
            _is_noise(own - level * block.has_level, swing, abs(level), is_few or isinstance(block, SensorBlock))
            for block, own in series
        ):
            idle.append(index)
    if not 0 < len(idle) < (~np.isnan(spreads)).any(axis=0).sum():
        return None
    evidence = f"in {named_experiments(data, idle)} there is no load, and boundary data and values are all the same"
    remedy = "They say nothing about the sample, so leave them out."
    finding = Finding("nothing driven", f"{evidence} but for noise.", remedy, "data.select.experiment")
    return Flaw(finding, masks_of(data, Culprit("experiment", tuple(idle))))


def _spread(values: np.ndarray) -> np.ndarray:
    """The standard deviation of each experiment's values, or NaN."""
    return np.array([own.std() if len(own := _present(each)) else np.nan for each in values])


def _is_noise(values: np.ndarray, swing: float, level: float, needs_exact_boundary: bool) -> bool:
    rounding, spread = 1e-12 * level, float(values.std())
    if swing > _CLEAR * spread * (not needs_exact_boundary) + rounding:
        return False
    is_centred = abs(values.mean()) <= _CLEAR * spread / len(values) ** 0.5 + swing + rounding
    return is_centred and spread <= 1.3 * _noise_of(values) + rounding


def far_level(data: Measurements, premises: Premises) -> Flaw | None:
    """Values that lie close together, and all far from the boundary data."""
    blocks = [(block, _steady(data, values)) for block, values in counted_values(data) if block.has_level]
    values = _present(np.concatenate([own.ravel() for _, own in blocks] or [np.zeros(0)]))
    given = _present(_steady(data, boundary_values(data)))
    if len(values) < 3 or not len(given):
        return None
    # Sensors that stand close together read alike under one load.
    if data.has_load() and not data.shows_fields() and not feeding(data).any():
        return None
    if data.time is not None and data.has_load() and not data.has_u:
        # A pumping test starts at rest.
        values = np.append(first := _present(blocks[0][1][:, 0]), values if len(first) < 3 else [])
    lowest, middle, highest = np.quantile(values, [0.02, 0.5, 0.98])
    given = np.append(given, [] if premises.ambient is None else [premises.ambient])
    gap = max(given.min() - middle, middle - given.max())
    if gap <= _FAR * (highest - lowest) / 4:
        return None
    # A filmed quench begins far from its boundary data too, but its rim has set out towards them.
    nearest = max(given.min() - highest, lowest - given.max())
    if data.time is not None and data.shows_fields() and nearest < _UNMOVED * gap:
        return None
    stated = _span(given) + ", as none are given" * (not data.has_u)
    evidence = f"the values lie close to {middle:.6g}, but the boundary data are {stated}."
    return Flaw(Finding("wrong level", evidence, LEVEL_REMEDY, "data.boundary"))


def forgotten_ambient(data: Measurements, premises: Premises) -> Flaw | None:
    """A loss towards 0, for a field that stays far from 0. The fit would balance it with the source."""
    if premises.ambient != 0:
        return None
    values = [_steady(data, own).ravel() for block, own in counted_values(data) if block.has_level]
    given = _present(_steady(data, boundary_values(data)))
    if not len(given) or not len(inside := _present(np.concatenate(values or [np.zeros(0)]))):
        return None
    lowest, highest = np.quantile(np.append(inside, given), [0.01, 0.99])
    is_far = lowest * highest > 0 and min(abs(lowest), abs(highest)) > (highest - lowest) / 2
    if not is_far or abs(inside.mean()) < 0.9 * abs(given.mean()):
        return None
    evidence = f"the field lies between {lowest:.4g} and {highest:.4g}, but is taken to lose towards an ambient of 0."
    remedy = "Set model.ambient to the level of the surroundings. If that is 0, measure with boundary data near it too."
    return Flaw(Finding("wrong level", evidence, remedy, "model.ambient"))


def floating_level(data: Measurements, premises: Premises) -> Flaw | None:
    if not (data.grid.floating and data.is_steady):
        return None
    if not (values := [own.reshape(len(data), -1) for block, own in counted_values(data) if block.has_level]):
        return None
    # The mean of a few sensors may be far from that of the sample.
    limit, rows = 0.5 if data.shows_fields() else 3, map(_present, np.hstack(values))
    are_off = [abs(own.mean()) > limit * own.std() for own in rows if len(own) > 2]
    if 2 * sum(are_off) <= len(are_off):
        return None
    evidence = "the field of a floating sample has zero mean, but these values lie far from that."
    remedy = "Subtract each experiment's mean over the sample, or give differences as pair_values."
    return Flaw(Finding("wrong level", evidence, remedy, "pair_values"))


def missing_source(data: Measurements, premises: Premises) -> Flaw | None:
    """By the maximum principle, a field without a load stays within its boundary data and its initial state."""
    blocks = [(block, values) for block, values in counted_values(data) if block.has_level]
    boundary, heated, is_offset, evidence = boundary_values(data), [], True, ""
    for index in np.flatnonzero(~_has_load(data)).tolist() if premises.is_diffusive and blocks else ():
        values, given = np.hstack([own[index][:, block.sweep] for block, own in blocks]), _present(boundary[index])
        if _oscillates(data, index):
            values, given = np.abs(values), np.append(np.abs(given), 0)
        else:
            others = [] if premises.ambient is None else [premises.ambient]
            values, given = values.real, np.concatenate([given.real, others])
        if data.time is not None:
            values, given = values[1:], np.append(given, _present(values[0]))
        if len(given) and (found := _overshoot(_present(values.T), given.min(), given.max())):
            heated.append(index)
            is_offset &= found[1] and data.time is None
            evidence = evidence or f"reach {found[0]:.4g}, while all that drives them is {_span(given)}"
    if not heated:
        return None
    evidence = f"there is no load in {named_experiments(data, heated)}, and yet values {evidence}."
    masks = masks_of(data, Culprit("experiment", tuple(heated))) if 2 * len(heated) < len(data) else None
    if is_offset:
        return Flaw(Finding("wrong level", f"{evidence} All are off alike.", LEVEL_REMEDY, "data.boundary"), masks)
    return Flaw(Finding("missing source", evidence, SOURCE_REMEDY, "data.f"), masks)


def _overshoot(values: np.ndarray, lowest: float, highest: float) -> tuple[float, bool] | None:
    """The value that is reached outside the range, and whether nearly all lie about as far outside."""
    margin = _OVERSHOOT * (highest - lowest) + 1e-9 * max(abs(lowest), abs(highest))
    if len(values) < _FEWEST or max(values.max() - highest, lowest - values.min()) <= margin:
        return None
    # The median of neighbours leaves out single outliers.
    bottom, top = np.quantile(ndimage.median_filter(values, 3), [0.02, 0.98])
    excess, opposite = sorted([top - highest, lowest - bottom], reverse=True)
    if excess <= max(margin, _CLEAR * _noise_of(values), 3 * opposite):
        return None
    return (top, bottom - highest > excess / 2) if top - highest == excess else (bottom, lowest - top > excess / 2)


def _noise_of(values: np.ndarray) -> float:
    """The standard deviation of white noise on a smooth series, from its second differences."""
    return float(np.median(np.abs(np.diff(values[:_SAMPLED], 2)))) / (0.675 * 6**0.5) if len(values) > 2 else 0.0


def _in_order(block: Block, values: np.ndarray) -> np.ndarray:
    """The measured ones of (frames, places) values, with neighbours in time, or else in space, next to each other."""
    return _present(values.T[block.sweep])


def _present(values: np.ndarray) -> np.ndarray:
    return values[~np.isnan(values)]


def _steady(data: Measurements, values: np.ndarray) -> np.ndarray:
    """Of the experiments that have a level, which amplitudes do not."""
    return values if data.frequency is None else values[data.frequency == 0].real


def _oscillates(data: Measurements, index: int) -> bool:
    return data.frequency is not None and bool(data.frequency[index])


def _has_load(data: Measurements) -> np.ndarray:
    """For each experiment."""
    has_load = np.asarray(feeding(data).any(axis=1))
    for load in (data.f, data.flux):
        if load is not None:
            has_load |= load.reshape(len(data) if load.ndim > len(data.grid.field_shape) else 1, -1).any(axis=1)
    return has_load


def _span(values: np.ndarray) -> str:
    return f"between {values.min():.4g} and {values.max():.4g}" if np.ptp(values) else f"{values[0]:.6g}"
