"""How far predictions are from measurements."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from lodlearn.data.blocks import measured_blocks
from lodlearn.data.measurements import DEVIATION_KEYS, Measurements, measurements_on, require_values
from lodlearn.errors import InputError
from lodlearn.mesh.q1 import quadratics
from lodlearn.model.expected_error import noise_variances
from lodlearn.model.posterior import Posterior
from lodlearn.model.prediction import Response, Values, filled, levels_of

_POOR = 0.15
# Of the 90 % interval of a real value and of the disc of a complex one, in standard deviations.
REAL_RADIUS, _COMPLEX_RADIUS = 1.645, math.sqrt(math.log(10))


def evaluation(
    predict: Callable[[Measurements], Measurements],
    data: Measurements,
    offset: float,
    posterior: Posterior | None,
    simulate: Callable[..., np.ndarray] | None,
) -> dict[str, Any]:
    """See `Simulator.evaluate`. With `simulate`, bulk motion is fitted to amplitudes."""
    oscillates = data.frequency is not None and not data.is_steady

    def errors_on(own: Measurements) -> dict[str, Any]:
        predicted = predict(own)
        variances = None if posterior is None else _variances(posterior, predicted, own)
        errors = errors_of(predicted, own, offset, variances)
        if simulate is None or not oscillates:
            return errors
        shaken = errors_of(with_bulk_motion(predicted, own, simulate), own, offset, variances)
        return shaken | {"error_without_bulk_motion": errors["error"]}

    errors = errors_on(data)
    if oscillates and (errors["error"] or 0) > _POOR:
        conjugates = {key: array.conj() if np.iscomplexobj(array) else array for key, array in data.arrays().items()}
        if errors_on(measurements_on(data.grid, None, conjugates))["error"] < 0.6 * errors["error"]:
            warnings.warn("These data seem to have the other sign of iωt than the model. Conjugate them.", stacklevel=3)
    return errors


def errors_of(predicted: Measurements, data: Measurements, offset: float, variances: Values | None) -> dict[str, Any]:
    """`variances` are those of the measured values about the predicted ones."""
    errors, sizes, observed = np.zeros(len(data)), np.zeros(len(data)), []
    levels, stated, inside = levels_of(data, predicted.u, offset)[:, None], 0.0, []
    for block, _ in measured_blocks(data):
        # The first frame of a film is given, not predicted.
        key, frames = block.key, () if data.time is None else (slice(1, None),)
        chosen: Any = (slice(None), *frames, block.counted)
        measured, own = (getattr(each, key)[chosen].reshape(len(data), -1) for each in (data, predicted))
        observed.append(measured)
        errors += np.nansum(squares := np.abs(own - measured) ** 2, axis=1)
        sizes += np.nansum(np.abs(measured - levels * block.has_level) ** 2, axis=1)
        if variances is not None:
            allowed, present = variances[key][chosen].reshape(len(data), -1), ~np.isnan(measured)
            inside.append((squares <= interval_radii(data)[:, None] ** 2 * allowed)[present])
            stated += allowed[present].sum()
    require_values(data, observed)
    result: dict[str, Any] = {
        "error": float(np.sqrt(errors.sum() / sizes.sum())) if sizes.any() else None,
        "errors": [float(np.sqrt(e / size)) if size else None for e, size in zip(errors, sizes, strict=True)],
    }
    if inside and sizes.any():
        result |= {"coverage": float(np.concatenate(inside).mean()), "expected_error": math.sqrt(stated / sizes.sum())}
    if (
        data.pair_values is not None
        and predicted.pair_values is not None
        and (read := np.abs(data.pair_values) > 0).any()
    ):
        result["median"], result["p90"] = median_and_p90(predicted.pair_values[read], data.pair_values[read])
    return result


def interval_radii(data: Measurements) -> np.ndarray:
    """For each experiment."""
    return np.where(np.zeros(len(data)) if data.frequency is None else data.frequency, _COMPLEX_RADIUS, REAL_RADIUS)


def _variances(posterior: Posterior, predicted: Measurements, data: Measurements) -> Values:
    """With the deviations that the data state, or else with the noise of the training data."""
    variances = {}
    for name in predicted.arrays().keys() & DEVIATION_KEYS:
        key, stated = name.removesuffix("_std"), getattr(data, name)
        noise = noise_variances(posterior, data, key, getattr(predicted, key))
        own = np.maximum(getattr(predicted, name) ** 2 - noise * (key != "u"), 0)
        variances[key] = own + (noise if stated is None else stated**2)
    return variances


def with_bulk_motion(predicted: Measurements, data: Measurements, simulate: Callable[..., np.ndarray]) -> Measurements:
    """`predicted` plus, in each oscillating experiment, the field of the quadratic source that fits `data` best."""
    sources = quadratics(data.grid).T.reshape(-1, *data.grid.shape)
    assert data.frequency is not None
    (operator, values), fields = data.observations(), predicted.u.reshape(len(data), -1).copy()
    for frequency in np.unique(data.frequency[data.frequency > 0]).tolist():
        basis = simulate(0 * sources, sources, frequency=frequency).reshape(-1, data.grid.num_nodes).T
        for index in np.flatnonzero(data.frequency == frequency):
            read = operator[np.flatnonzero(present := ~np.isnan(values[index]))]
            if 0 < present.sum() < 3 * basis.shape[1]:
                raise InputError(
                    f"Experiment {index} has {present.sum()} values, too few to fit its bulk motion and judge the "
                    f"model as well. Give at least {3 * basis.shape[1]}."
                )
            fields[index] += basis @ np.linalg.lstsq(read @ basis, values[index, present] - read @ fields[index])[0]
    return filled(data, Response(fields), False)


def median_and_p90(predicted: np.ndarray, measured: np.ndarray) -> tuple[float, float]:
    """Of the relative errors of readings, which span too many decades for a Euclidean norm."""
    median, p90 = np.quantile(np.abs(predicted - measured) / np.maximum(np.abs(measured), 1e-300), [0.5, 0.9])
    return float(median), float(p90)
