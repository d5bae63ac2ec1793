"""What a finished fit of fields shows: residuals that are all on one side, and parts where nothing happened."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import chdtri

from lodlearn.data.measurements import Measurements
from lodlearn.diagnosis.drives import LEVEL_REMEDY, SOURCE_REMEDY, Premises
from lodlearn.diagnosis.finding import Finding

# The share of the squared residuals that one factor per experiment has to explain, beyond what chance does.
_ONE_SIDED, _CHANCE = 0.3, 1e-6
# Below this share of the field, what is one-sided is the error of the grid.
_MATERIAL = 0.02
# The sample is cut into up to this many parts, each with at least so many places on average.
_PARTS, _FEWEST_PLACES = 8, 8
# In variances of the noise. A field that varies less does not even fix the mean conductivity of a part to a tenth.
_FAINT = 100.0


@dataclass(frozen=True)
class FittedFields:
    """The (places, columns) values of one process. The parts of complex values are columns of their own.

    Attributes:
        roots: one over the standard deviation of each value, and 0 where there is none.
        uniform, of_loads: the predictions of the best uniform sample, and the loads' part of the model's.
        points: (places, d) coordinates.
        total: sums an array over all processes.
    """

    measured: np.ndarray
    predicted: np.ndarray
    roots: np.ndarray
    uniform: np.ndarray
    of_loads: np.ndarray
    points: np.ndarray
    total: Callable[[np.ndarray], np.ndarray]


def one_sided_residuals(data: Measurements, fields: FittedFields, premises: Premises) -> Finding | None:
    """No matrix makes up for heat that comes from nowhere, so that stays in the residuals."""
    present, residuals = fields.roots > 0, fields.measured - fields.predicted
    standardised = residuals * fields.roots
    explained = [
        (np.square((standardised * shape).sum(axis=0)) / (np.square(shape).sum(axis=0) + 1e-300)).sum()
        for shape in (present, fields.of_loads * fields.roots)
    ]
    centres = (fields.measured * present).sum(axis=0) / np.maximum(present.sum(axis=0), 1)
    sizes = [
        np.square(each).sum() for each in (standardised, residuals * present, (fields.measured - centres) * present)
    ]
    of_level, of_power, whole, missed, varied, count, columns = fields.total(
        np.array([*explained, *sizes, present.sum(), present.any(axis=0).sum()])
    )
    share, by_chance = max(of_level, of_power) / (whole or 1.0), columns / count
    is_significant = share * count > chdtri(columns, _CHANCE)
    if share < by_chance + _ONE_SIDED * (1 - by_chance) or not is_significant or missed < _MATERIAL**2 * varied:
        return None
    evidence = f"in each experiment the model is off to one side, which makes up {share:.0%} of its squared residuals."
    if _is_flat(data, fields, residuals):
        return Finding("wrong level", f"{evidence} It is so next to the boundary too.", LEVEL_REMEDY, "data.boundary")
    source = SOURCE_REMEDY
    if of_power > of_level:
        evidence += " They have the shape of the response to the load."
        source = "Give each experiment the power that it really had, in data.f, flux or injections."
    loss = "set model.reaction=true and model.ambient" if premises.ambient is None else "check model.ambient"
    return Finding("missing source", evidence, f"{source} A loss is a source too: if there is one, {loss}.", "data.f")


def _is_flat(data: Measurements, fields: FittedFields, residuals: np.ndarray) -> bool:
    """The response to a source fades towards the Dirichlet nodes, and an offset does not."""
    grid, present = data.grid, fields.roots > 0
    if not grid.dirichlet.any():
        return data.is_steady
    depths = cKDTree(grid.coordinates()[:, grid.prescribed].T).query(fields.points)[0]
    outer, inner = np.quantile(depths[fields.total(present.sum(axis=1) * 1.0) > 0], [0.2, 0.8])
    sided = residuals * present * np.sign((residuals * present).sum(axis=0))
    sums = fields.total(
        np.array([[each[rows].sum() for each in (sided, present)] for rows in (depths <= outer, depths >= inner)])
    )
    near, far = sums[:, 0] / sums[:, 1]
    return bool(outer < inner and 0.75 * far < near < far / 0.75)


def unprobed_part(data: Measurements, fields: FittedFields) -> Finding | None:
    """A part without values, or in which no field varies, neither the model's nor that of a uniform sample."""
    nodes = data.grid.coordinates()[:, data.grid.at_nodes(data.grid.free)].T
    is_read = fields.total((fields.roots > 0).sum(axis=1) * 1.0) > 0
    parts = _halved(nodes, int(np.log2(np.clip(is_read.sum() / _FEWEST_PLACES, 1, _PARTS))))
    numbers, weights = parts[cKDTree(nodes).query(fields.points)[1]], np.square(fields.roots)
    signals = np.zeros((2, parts.max() + 1))
    for part in range(signals.shape[1]):
        own = weights[numbers == part]
        for kind, values in enumerate(each[numbers == part] for each in (fields.predicted, fields.uniform)):
            means = (own * values).sum(axis=0) / (own.sum(axis=0) + 1e-300)
            signals[kind, part] = (own * np.square(values - means)).sum()
    signal, counts = fields.total(signals).max(axis=0), np.bincount(numbers[is_read], minlength=signals.shape[1])
    # A part that chance has left with a few sensors is still seen by them.
    is_unprobed = (signal < min(_FAINT, signal.max() / _FAINT)) & (counts != 1)
    if not is_unprobed.any():
        return None
    inside = nodes[is_unprobed[parts]]
    box = ", ".join(
        f"{axis} from {own.min():.3g} to {own.max():.3g}" for axis, own in zip("xyz", inside.T, strict=False)
    )
    where = f"about {len(inside) / len(nodes):.0%} of the sample, within {box}"
    if not counts[is_unprobed].any():
        evidence, remedy = f"nothing was measured in {where}.", "Measure there"
    else:
        evidence, remedy = f"no field varies by more than its noise in {where}.", "Drive the sample there"
    remedy += ", or leave that part out with data.active. The model there is the prior's guess."
    return Finding("unprobed part", evidence, remedy, "data.active")


def _halved(points: np.ndarray, times: int) -> np.ndarray:
    """The number of each point's part, after cutting every part across its longest side so many times."""
    parts = np.zeros(len(points), int)
    for _ in range(times):
        earlier, parts = parts, 2 * parts
        for part in np.unique(earlier):
            own = np.flatnonzero(earlier == part)
            along = points[own, np.ptp(points[own], axis=0).argmax()]
            parts[own[along > np.median(along)]] += 1
    return np.unique(parts, return_inverse=True)[1]
