"""From stored numbers to values: no-data marks, and calibrations."""

from collections.abc import Sequence

import numpy as np


def with_parts_joined(stored: np.ndarray) -> np.ndarray:
    """Complex numbers in place of records of a real and an imaginary part, as HDF5 and MATLAB 7.3 keep them."""
    names = {name.casefold(): name for name in stored.dtype.names or ()}
    for real, imaginary in (("real", "imag"), ("real", "imaginary"), ("re", "im"), ("r", "i")):
        if names.keys() == {real, imaginary}:
            return stored[names[real]] + 1j * stored[names[imaginary]]
    return stored


def is_marked(stored: np.ndarray, marks: Sequence[float]) -> np.ndarray:
    missing = np.zeros(stored.shape, bool)
    for mark in marks:
        if stored.dtype.kind != "f":
            missing |= stored == mark
        elif abs(mark) > 1e19 and np.isfinite(mark):
            # Headers print the largest float with too few digits.
            missing |= np.abs(stored.astype(float) / mark - 1) < 1e-5
        else:
            with np.errstate(over="ignore"):
                missing |= (stored == mark) | (stored == np.float32(mark))
    return missing


def without_no_data(stored: np.ndarray, marks: Sequence[float]) -> np.ndarray:
    """NaN in place of each mark. An array without any keeps its type."""
    missing = is_marked(stored, marks)
    return np.where(missing, np.nan, stored.astype(float)) if missing.any() else stored


def calibrated(stored: np.ndarray, coefficients: Sequence[float]) -> tuple[np.ndarray, str]:
    """The polynomial with these coefficients, from the offset up; and it in words, or "" if it changes nothing."""
    words = calibration_in_words(coefficients)
    return np.polyval(coefficients[::-1], stored.astype(np.result_type(stored, float))) if words else stored, words


def calibration_in_words(coefficients: Sequence[float]) -> str:
    terms = [f"{factor:.10g} × stored" + f"^{power}" * (power > 1) for power, factor in enumerate(coefficients)]
    return "" if list(coefficients) == [0, 1] else " + ".join([f"{coefficients[0]:.10g}", *terms[1:]])


def as_printed(number: np.number) -> float:
    """Through text, 0.1 in single precision becomes 0.1 in double precision."""
    return float(str(number))
