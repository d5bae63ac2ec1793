"""How far predictions are from measurements."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from lodlearn.data.blocks import measured_blocks
from lodlearn.data.deformation import free_motion, moved
from lodlearn.data.measurements import DEVIATION_KEYS, Measurements, has_port_loads, measurements_on, require_values
from lodlearn.data.rates import without_oscillation
from lodlearn.diagnosis.finding import frames_of
from lodlearn.diagnosis.later_use import Errors
from lodlearn.errors import InputError
from lodlearn.mesh.assembly import quadratics
from lodlearn.model.expected_error import WITHOUT_NOISE, noise_variances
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
) -> tuple[dict[str, Any], Errors | None]:
    """The scores of `Simulator.evaluate`, and with a posterior the single errors.

    With `simulate`, bulk motion is fitted to amplitudes.
    """
    oscillates = data.frequency is not None and not data.is_steady

    def errors_on(own: Measurements) -> tuple[dict[str, Any], Errors | None]:
        predicted = predict(own)
        variances = None if posterior is None else _variances(posterior, predicted, own)
        predicted = moved(predicted, free_motion(own, predicted)) if own.grid.is_solid else predicted
        scores, errors = errors_of(predicted, own, offset, variances)
        if simulate is None or not oscillates:
            return scores, errors
        shaken, errors = errors_of(with_bulk_motion(predicted, own, simulate), own, offset, variances)
        return shaken | {"error_without_bulk_motion": scores["error"]}, errors

    scores, errors = errors_on(data)
    if oscillates and (scores["error"] or 0) > _POOR:
        conjugates = {key: array.conj() if np.iscomplexobj(array) else array for key, array in data.arrays().items()}
        if errors_on(measurements_on(data.grid, None, conjugates))[0]["error"] < 0.6 * scores["error"]:
            warnings.warn("These data seem to have the other sign of iωt than the model. Conjugate them.", stacklevel=3)
            # That is the cause, so there is nothing more to be read from the errors.
            return scores, None
    return scores, errors


def errors_of(
    predicted: Measurements, data: Measurements, offset: float, variances: Values | None
) -> tuple[dict[str, Any], Errors | None]:
    """`variances` are those of the measured values about the predicted ones."""
    errors, sizes, observed, parts, misses = np.zeros(len(data)), np.zeros(len(data)), [], [], {}
    levels, radii = (own[:, None, None] for own in (levels_of(data, predicted.u, offset), interval_radii(data)))
    for block, values in measured_blocks(data):
        # The first frame of a film is given, not predicted.
        key, later, level = block.key, np.s_[:, data.time is not None :], levels * block.has_level
        measured = np.where(block.counted.ravel(), frames_of(data, values)[later] - level, np.nan)
        own = frames_of(data, getattr(predicted, key))[later] - level
        observed.append(measured)
        errors += np.nansum(squares := np.abs(own - measured) ** 2, axis=(1, 2))
        sizes += np.nansum(np.abs(measured) ** 2, axis=(1, 2))
        if variances is not None and (present := ~np.isnan(measured)).any():
            allowed, counts = frames_of(data, variances[key])[later], present.sum(axis=1)
            misses[key] = np.nansum(squares / np.maximum(allowed, 1e-300), axis=1) / np.where(counts, counts, np.nan)
            parts.append([each[present] for each in (measured, own, allowed, squares <= radii**2 * allowed)])
    require_values(data, observed)
    result: dict[str, Any] = {
        "error": float(np.sqrt(errors.sum() / sizes.sum())) if sizes.any() else None,
        "errors": [float(np.sqrt(e / size)) if size else None for e, size in zip(errors, sizes, strict=True)],
    }
    single = None
    if parts and sizes.any():
        measured, own, allowed, inside = map(np.concatenate, zip(*parts, strict=True))
        single = Errors(measured, own, np.sqrt(allowed), misses, float(inside.mean()))
        result |= {"coverage": single.coverage, "expected_error": math.sqrt(allowed.sum() / sizes.sum())}
    if (
        data.pair_values is not None
        and predicted.pair_values is not None
        and (read := np.abs(data.pair_values) > 0).any()
    ):
        result["median"], result["p90"] = median_and_p90(predicted.pair_values[read], data.pair_values[read])
    if has_port_loads(data) and predicted.port_loads is not None:
        result |= _at_ports(predicted.port_loads, data, None if variances is None else variances["port_loads"])
    return result, single


def _at_ports(predicted: np.ndarray, data: Measurements, variances: np.ndarray | None) -> dict[str, float | None]:
    assert data.port_loads is not None
    squares, sizes = np.abs(predicted - data.port_loads) ** 2, np.nansum(np.abs(data.port_loads) ** 2)
    scores = {"port_load_error": math.sqrt(np.nansum(squares) / sizes) if sizes else None}
    if variances is None:
        return scores
    inside = squares <= interval_radii(data).reshape(-1, *[1] * (squares.ndim - 1)) ** 2 * variances
    return scores | {"port_load_coverage": float(inside[~np.isnan(squares)].mean())}


def interval_radii(data: Measurements) -> np.ndarray:
    """For each experiment."""
    return np.where(without_oscillation(data), REAL_RADIUS, _COMPLEX_RADIUS)


def _variances(posterior: Posterior, predicted: Measurements, data: Measurements) -> Values:
    """With the deviations that the data state, or else with the noise of the training data."""
    variances = {}
    for name in predicted.arrays().keys() & DEVIATION_KEYS:
        key, stated = name.removesuffix("_std"), getattr(data, name)
        noise = noise_variances(posterior, data, key, getattr(predicted, key))
        own = np.maximum(getattr(predicted, name) ** 2 - noise * (key not in WITHOUT_NOISE), 0)
        variances[key] = own + (noise if stated is None else stated**2)
    return variances


def with_bulk_motion(predicted: Measurements, data: Measurements, simulate: Callable[..., np.ndarray]) -> Measurements:
    """`predicted` plus, in each oscillating experiment, the field of the quadratic source that fits `data` best."""
    sources = quadratics(data.grid).T.reshape(-1, *data.grid.field_shape)
    assert data.frequency is not None
    (operator, values), fields = data.observations(), predicted.u.reshape(len(data), -1).copy()
    for frequency in np.unique(data.frequency[data.frequency > 0]).tolist():
        basis = simulate(0 * sources, sources, frequency=frequency).reshape(-1, data.grid.size).T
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
