"""What differs between a finished model's training and its use: the places of the sensors, and the sample itself."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from lodlearn.data.blocks import SensorBlock, blocks_of
from lodlearn.data.measurements import Measurements
from lodlearn.diagnosis.culprits import Misses
from lodlearn.diagnosis.finding import Finding, boundary_values, counted_values, feeding, named_sensors

LOW_COVERAGE = 0.75
# In spacings of the sensors. The fit adapts the cells at a sensor to that very point, so a small shift already costs.
_MOVED, _FAR = 0.02, 2.0
# With this correlation between neighbours, most of a residual is no noise.
_COHERENT, _FEWEST_VALUES = 0.5, 12
# In widths of the range of the data. So far from the ambient, they are hardly on its scale.
_FAR_LEVEL = 5.0


@dataclass(frozen=True)
class Errors:
    """Further measurements beside their prediction and its error bars.

    Attributes:
        measured, predicted: less their level. They are flat, with neighbours in space or in a survey side by side.
        deviations: those that are stated for the differences of these.
        misses: the squared differences in units of their variance.
        coverage: the share of the values inside their 90 % intervals.
    """

    measured: np.ndarray
    predicted: np.ndarray
    deviations: np.ndarray
    misses: Misses
    coverage: float

    def are_unusual(self, usual: float) -> bool:
        """Whether they exceed both their error bars and, twofold, the `usual` relative error."""
        error, size = np.linalg.norm(self.measured - self.predicted), np.linalg.norm(self.measured)
        return self.coverage < LOW_COVERAGE and bool(error > 2 * usual * size)


def level_of(data: Measurements, offset: float, slack: float = 0.0) -> float:
    """The `offset` of a model if it lies in the range of these data, and else their median boundary value.

    `slack` widens that range on both sides by so many times its width.
    """
    if data.grid.is_solid:
        return offset
    steady = slice(None) if data.frequency is None else data.frequency == 0
    tables = [boundary_values(data), *(values for block, values in counted_values(data) if block.has_level)]
    given, *inside = (own[~np.isnan(own)] for own in (table[steady].real for table in tables))
    if not len(given):
        return offset
    parts = [own for own in (given, *inside) if len(own)]
    lowest, highest = min(own.min() for own in parts), max(own.max() for own in parts)
    is_near = lowest - slack * (highest - lowest) <= offset <= highest + slack * (highest - lowest)
    return offset if is_near else float(np.median(given))


def used_sensors(data: Measurements) -> np.ndarray:
    """The numbers of those that feed a current or take part in a reading, which without values is every one."""
    fed = feeding(data)
    blocks = [block for block in blocks_of(data) if isinstance(block, SensorBlock)]
    given = [(block, block.values) for block in blocks if block.values is not None and not np.isnan(block.values).all()]
    if given:
        has_values = np.any([~np.isnan(values).reshape(len(data), -1).all(axis=1) for _, values in given], axis=0)
        fed = fed[has_values]
    used = np.asarray(fed.any(axis=0))
    for block, values in given or [(block, np.zeros(len(block.counted))) for block in blocks[-1:]]:
        used |= ~np.isnan(values).reshape(-1, values.shape[-1]).all(axis=0) @ abs(block.weights) > 0
    return np.flatnonzero(used[: None if data.survey is None else len(data.survey.sensors)])


def moved_sensors(data: Measurements, points: np.ndarray, trained: np.ndarray) -> Finding | None:
    """`points` are the places of the data's sensors, and `trained` those of a fit of listed readings."""
    if len(distinct := np.unique(trained, axis=0)) < 2:
        return None
    tree, used = cKDTree(distinct), used_sensors(data)
    spacing, distances = np.median(tree.query(distinct, [2])[0]), tree.query(points[used])[0]
    if not (is_moved := distances > _MOVED * spacing).any():
        return None
    where = "far from all" if distances.max() > _FAR * spacing else "beside those"
    evidence = (
        f"{named_sensors(data, used[is_moved].tolist())} lie{'s' * int(is_moved.sum() == 1)} {where} that the model "
        f"was trained with, by up to {distances.max():.3g} at a spacing of {spacing:.3g}. The model is fitted to the "
        "trained places, so readings elsewhere can be off by many times their error bars."
    )
    remedy = "Use the trained positions, or train with readings at these sensors too."
    return Finding("moved sensors", evidence, remedy, "sensor_positions")


def other_level(data: Measurements, ambient: float | None) -> Finding | None:
    """For a model with a loss towards this `ambient`, which cannot follow the data to another level."""
    if ambient is None or (level := level_of(data, ambient, _FAR_LEVEL)) == ambient:
        return None
    evidence = f"these data lie near {level:.6g}, but the model loses towards an ambient of {ambient:.6g}."
    remedy = "Give them in the unit of the training data, and shift them by any change of the ambient."
    return Finding("wrong level", evidence, remedy, "model.ambient")


def changed_sample(data: Measurements, errors: Errors) -> Finding | None:
    """Errors beyond the error bars that neighbours share. More noise would differ from one value to the next."""
    standardised = (errors.measured - errors.predicted) / np.maximum(errors.deviations, 1e-300)
    if len(standardised) < _FEWEST_VALUES:
        return None
    limit = np.quantile(np.abs(standardised), 0.99) + 1e-300
    coherence = 0.0
    # Readings of opposite sign that both grow have moved the same way.
    for signs in (1, np.exp(-1j * np.angle(errors.predicted))):
        own = signs * standardised / np.maximum(np.abs(standardised) / limit, 1)
        coherence = max(coherence, float(np.vdot(own[:-1], own[1:]).real / (np.vdot(own, own).real or 1.0)))
    if coherence < max(_COHERENT, 3 / len(standardised) ** 0.5):
        return None
    is_clear = np.abs(errors.predicted) > 3 * errors.deviations
    ratios = (errors.measured[is_clear] / errors.predicted[is_clear]).real
    evidence = f"the errors are beyond the error bars and systematic: neighbours have the correlation {coherence:.2f}."
    if len(ratios) >= _FEWEST_VALUES and not 0.1 < np.mean(ratios < 1) < 0.9:
        evidence += f" Nearly all values have moved the same way, to {np.median(ratios):.2f} times the prediction."
    remedy = (
        "The sample or the instrument has changed since training, unless these experiments differ from the training "
        "data in more than the error bars know. Fine-tune on them with recipe.start=CHECKPOINT."
    )
    remedy += " These data have no load; if there was one, give it as data.f." * (not data.has_load())
    return Finding("changed sample", evidence, remedy, "recipe.start")
