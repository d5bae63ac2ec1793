"""How far predictions are from measurements."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from lodlearn.data.measurements import Measurements, measurements_on, require_values
from lodlearn.errors import InputError
from lodlearn.mesh.q1 import quadratics
from lodlearn.model.prediction import filled, response_of

_POOR = 0.15


def errors_of(predicted: Measurements, data: Measurements, offset: float) -> dict[str, Any]:
    """See `Simulator.evaluate`."""
    grid, errors, sizes, observed = data.grid, np.zeros(len(data)), np.zeros(len(data)), []
    everywhere, levels = slice(None), _levels(predicted, offset)
    for key, places, zero in (
        ("u", grid.free, levels),
        ("cell_averages", grid.active, levels),
        ("sensor_values", everywhere, levels),
        ("pair_values", everywhere, 0.0),
    ):
        if key in data.arrays():
            # The first frame of a film is given, not predicted.
            frames = (everywhere,) if data.time is None else (everywhere, slice(1, None))
            measured, own = (getattr(each, key)[*frames, places].reshape(len(data), -1) for each in (data, predicted))
            observed.append(measured)
            errors += np.nansum(np.abs(own - measured) ** 2, axis=1)
            sizes += np.nansum(np.abs(measured - zero) ** 2, axis=1)
    require_values(data, observed)
    result: dict[str, Any] = {
        "error": float(np.sqrt(errors.sum() / sizes.sum())) if sizes.any() else None,
        "errors": [float(np.sqrt(e / size)) if size else None for e, size in zip(errors, sizes, strict=True)],
    }
    if (
        data.pair_values is not None
        and predicted.pair_values is not None
        and (read := np.abs(data.pair_values) > 0).any()
    ):
        result["median"], result["p90"] = median_and_p90(predicted.pair_values[read], data.pair_values[read])
    return result


def errors_of_amplitudes(
    predict: Callable[[Measurements], Measurements],
    data: Measurements,
    offset: float,
    simulate: Callable[..., np.ndarray] | None,
) -> dict[str, Any]:
    """With `simulate`, bulk motion is fitted. A poor result is checked for the other sign of iωt."""

    def errors_on(own: Measurements) -> dict[str, Any]:
        errors = errors_of(predicted := predict(own), own, offset)
        if simulate is None:
            return errors
        return errors_of(with_bulk_motion(predicted, own, simulate), own, offset) | {
            "error_without_bulk_motion": errors["error"]
        }

    errors = errors_on(data)
    if (errors["error"] or 0) > _POOR:
        conjugates = {key: array.conj() if np.iscomplexobj(array) else array for key, array in data.arrays().items()}
        if errors_on(measurements_on(data.grid, None, conjugates))["error"] < 0.6 * errors["error"]:
            warnings.warn("These data seem to have the other sign of iωt than the model. Conjugate them.", stacklevel=3)
    return errors


def _levels(predicted: Measurements, offset: float) -> np.ndarray | float:
    """What the values of each experiment count from."""
    if predicted.frequency is not None:
        return offset * (predicted.frequency[:, None] == 0)
    if predicted.time is not None and predicted.grid.floating:
        return predicted.u[:, 0, predicted.grid.in_sample].mean(axis=1, keepdims=True)
    return offset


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
    return filled(data, response_of(fields), False)


def median_and_p90(predicted: np.ndarray, measured: np.ndarray) -> tuple[float, float]:
    """Of the relative errors of readings, which span too many decades for a Euclidean norm."""
    median, p90 = np.quantile(np.abs(predicted - measured) / np.maximum(np.abs(measured), 1e-300), [0.5, 0.9])
    return float(median), float(p90)
