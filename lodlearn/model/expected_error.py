"""What to expect of one prediction: its deviations, a sentence on its error, and any warning."""

import warnings

import numpy as np

from lodlearn.data.blocks import KINDS
from lodlearn.data.measurements import Measurements
from lodlearn.model.posterior import Posterior
from lodlearn.model.prediction import Values, levels_of

NO_POSTERIOR = (
    "This model has no error bars: it is from an earlier version, an unfinished run, a given matrix, or a recipe "
    "without a prior or samples, such as recipe=paper. Train it to the end with the default recipe to get them."
)
# The deviations of these predictions are those of the true values, and not of a new measurement.
WITHOUT_NOISE = ("u", "port_loads")
UNPROBED = "The training data never probed"
# An input counts as unprobed if its error is this many times that of the training experiments, and not tiny.
_EXCESS, _NEGLIGIBLE = 4.0, 0.03


def percent(share: float) -> str:
    """With the two digits that an estimate of an error has."""
    return np.format_float_positional(100 * share, 2, fractional=False, trim="-") + "%"


def noise_variances(posterior: Posterior, data: Measurements, key: str, values: np.ndarray) -> np.ndarray:
    """Those of new measurements of the predicted `values` of this key."""
    if key == "port_loads":
        absolute, relative, zero = posterior.port_noise
        return absolute**2 + (relative * (np.abs(values) - zero)) ** 2
    has_level = (levels_of(data, None, 1.0) * KINDS[key].has_level).reshape(-1, *[1] * (values.ndim - 1))
    absolute, relative, zero = posterior.noise
    return absolute**2 + (relative * np.abs(values - zero * has_level)) ** 2


def deviations(posterior: Posterior, data: Measurements, values: Values, variances: Values) -> Values:
    """Those of the true field and the true loads, and of new readings."""
    return {
        f"{key}_std": np.sqrt(own + (0 if key in WITHOUT_NOISE else noise_variances(posterior, data, key, values[key])))
        for key, own in variances.items()
    }


def judged_key(keys: list[str]) -> list[str]:
    """The values that the sentence is about, if there are any."""
    return ["pair_values"] if "pair_values" in keys else keys[:1]


def expected_error_note(
    posterior: Posterior, data: Measurements, values: Values, variances: Values, offset: float
) -> str:
    """Warns of input that the training data never probed."""
    (key,) = judged_key([key for key in variances if key in KINDS])
    if key == "pair_values":
        return _on_readings(posterior, data, values[key], variances[key])
    counted = KINDS[key](data).counted
    predicted, own = (each[key][..., counted].reshape(len(data), -1) for each in (values, variances))
    errors, sizes = own.sum(axis=1), _squares(predicted - levels_of(data, values.get("u"), offset)[:, None])
    # A level that is far from the offset must not hide a poor prediction of the variation about it.
    spreads = (
        _squares(predicted - predicted.mean(axis=1, keepdims=True)) + (1e-12 if key == "u" else 1) * sizes + 1e-300
    )
    if len(unprobed := np.flatnonzero(_is_unprobed(posterior, np.sqrt(errors / spreads)))):
        worst = unprobed[np.argmax((errors / spreads)[unprobed])]
        which = "this" if len(data) == 1 else f"that of experiment {worst}"
        which += f" and {len(unprobed) - 1} more" * (len(unprobed) > 1)
        _warn(f"input like {which}", np.sqrt(errors / spreads)[worst] / posterior.usual_error)
    shares = np.sqrt(errors / np.where(sizes > 0, sizes, np.inf))
    of_worst = f"; the worst is experiment {shares.argmax()}, with {percent(shares.max())}" * (len(data) > 1)
    return (
        f"Expected error of this prediction: {percent(shares.mean())} of the field, or ±{own.mean() ** 0.5:.2g} "
        f"at a typical place{of_worst}."
    )


def _on_readings(posterior: Posterior, data: Measurements, values: np.ndarray, variances: np.ndarray) -> str:
    asked = np.zeros(values.shape, bool) if data.pair_values is None else ~np.isnan(data.pair_values)
    if data.survey is not None:
        asked[data.survey.layout.places] = True
    asked = (asked | (not asked.any())) & (values != 0)
    if not asked.any():
        return "All these readings are 0, so they have no relative error."
    with_noise = variances + noise_variances(posterior, data, "pair_values", values)
    own, total = (np.sqrt(each[asked]) / np.abs(values[asked]) for each in (variances, with_noise))
    if _is_unprobed(posterior, np.median(own)):
        _warn("readings like these", np.median(own) / posterior.usual_error)
    return (
        f"Expected error of these readings: {percent(np.median(own))} in the median, "
        f"{percent(np.quantile(own, 0.9))} at the 90th percentile, and a median of {percent(np.median(total))} "
        "with the noise of a new measurement."
    )


def _is_unprobed(posterior: Posterior, errors: np.ndarray) -> np.ndarray:
    return (errors > max(_EXCESS * posterior.usual_error, _NEGLIGIBLE)) & (posterior.usual_error > 0)


def _warn(subject: str, ratio: float) -> None:
    warnings.warn(
        f"{UNPROBED} {subject}: the expected error is up to {ratio:.0f} times that of experiments "
        "like theirs. Measure such experiments, and train again.",
        stacklevel=5,
    )


def _squares(rows: np.ndarray) -> np.ndarray:
    return (np.abs(rows) ** 2).sum(axis=1)
