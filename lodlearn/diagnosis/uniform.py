"""What shows beside the best uniform sample, which any real one resembles in its signs and its level."""

from dataclasses import dataclass

import numpy as np

from lodlearn.data.measurements import Measurements
from lodlearn.data.readings import is_listed
from lodlearn.diagnosis.culprits import ReadingTables, culprits
from lodlearn.diagnosis.drives import LEVEL_REMEDY
from lodlearn.diagnosis.finding import Finding, boundary_values, counted_values

# Heterogeneity turns the sign of some readings, but hardly of this many without turning any the other way.
_FEWEST_NEGATIVE, _LEAST_SHARE = 5, 0.02
# A level has to take away this share of the squared misfit, among at least so many readings.
_EXPLAINED, _FEWEST_READINGS = 0.75, 12
# The logarithm of a factor by which any reading may differ from a uniform sample's. A culprit's is then above 10.
_USUAL_DEPARTURE = 0.82


@dataclass(frozen=True)
class BesideUniform:
    """Real values in the user's units.

    Attributes:
        measured, predicted: (n,) the values, and those of the best uniform sample.
        of_loads: (n,) the part of `predicted` that the loads cause.
        levels: (n,) 1 for a value, and 0 for a difference.
        net_currents: (n,) all that is fed in at the sensors in each value's experiment.
    """

    measured: np.ndarray
    predicted: np.ndarray
    of_loads: np.ndarray
    levels: np.ndarray
    net_currents: np.ndarray


def missing_signs(data: Measurements, values: BesideUniform) -> Finding | None:
    measured, predicted = values.measured, values.predicted
    if measured.min() < 0:
        return None
    # A magnitude has about the size that is predicted, and a value that merely crosses 0 elsewhere has not.
    negative = (predicted < 0) & (-predicted > measured / 3) & (-predicted < 3 * measured)
    if negative.sum() < max(_FEWEST_NEGATIVE, _LEAST_SHARE * len(measured), (predicted < 0).sum() / 2):
        return None
    evidence = (
        f"no value is negative, but in a uniform sample {np.mean(predicted < 0):.0%} would be, with about these sizes. "
        "So these seem to be magnitudes."
    )
    if data.survey is not None:
        remedy = "Export the voltages with their signs, or give rhoa in place of r: the geometric factor has the sign."
        return Finding("missing signs", evidence, remedy, "rhoa")
    return Finding("missing signs", evidence, "Give the values with their signs.", counted_values(data)[0][0].key)


def missing_phases(data: Measurements) -> Finding | None:
    """Waves swing both ways, so real amplitudes without a negative one are moduli."""
    if data.frequency is None or not (oscillates := data.frequency > 0).any() or not (blocks := counted_values(data)):
        return None
    for values in (*(own for _, own in blocks), boundary_values(data)):
        if (np.abs(values[oscillates].imag) > 0).any() or (values[oscillates].real < 0).any():
            return None
    evidence = "all amplitudes are real and none is negative, so they seem to be magnitudes without their phases."
    return Finding("missing signs", evidence, "Give the phases as data.phase, or complex values.", "data.phase")


def common_offset(data: Measurements, values: BesideUniform) -> Finding | None:
    """A level that all readings share, whatever current is fed in."""
    remainder = values.measured - values.predicted + values.of_loads
    if len(remainder) < _FEWEST_READINGS or not values.levels.any() or data.injections is None:
        return None
    # Ground that conducts less further out also lifts all readings, but in proportion to the net current.
    columns = np.column_stack([values.of_loads, values.net_currents * values.levels, values.levels])
    sizes = np.linalg.norm(columns, axis=0) + 1e-300
    (_, before), (factors, after) = (_least_squares(columns[:, :count] / sizes[:count], remainder) for count in (2, 3))
    if after >= (1 - _EXPLAINED) * before or before < 1e-4 * remainder @ remainder:
        return None
    evidence = (
        f"the readings lie {factors[2] / sizes[2]:+.4g} off the level of the boundary data, whatever is fed in. "
        f"That accounts for {1 - after / before:.0%} of what a uniform sample misses."
    )
    return Finding("wrong level", evidence, LEVEL_REMEDY, "data.boundary")


def dead_sensors(data: Measurements, values: BesideUniform) -> list[Finding]:
    """Of listed readings: those that read next to nothing. A fit would chase such values, as they weigh the most."""
    if not is_listed(data):
        return []
    sizes = np.abs(values.measured - values.predicted + values.of_loads), np.abs(values.of_loads)
    driven = np.flatnonzero(sizes[1] > 1e-6 * np.median(sizes[1]))
    if not len(driven):
        return []
    logarithms = np.log(np.maximum(sizes[0][driven] / sizes[1][driven], 1e-6))
    shortfalls = np.minimum(logarithms - np.median(logarithms), 0)
    misses = ReadingTables(data, driven).of(shortfalls**2 + _USUAL_DEPARTURE**2)
    state = "are less than a tenth of what a uniform sample gives, while the others agree with it."
    return culprits(data, misses, state)


def _least_squares(columns: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, float]:
    factors = np.linalg.lstsq(columns, values, rcond=1e-6)[0]
    return factors, float(np.square(values - columns @ factors).sum())
