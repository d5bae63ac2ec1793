"""How far predictions are from measurements."""

from typing import Any

import numpy as np

from lodlearn.data.measurements import Measurements, require_values


def errors_of(predicted: Measurements, data: Measurements, offset: float) -> dict[str, Any]:
    """See `Simulator.evaluate`."""
    grid, errors, sizes, observed = data.grid, np.zeros(len(data)), np.zeros(len(data)), []
    everywhere = slice(None)
    for key, places, zero in (
        ("u", grid.free, offset),
        ("cell_averages", grid.active, offset),
        ("sensor_values", everywhere, offset),
        ("pair_values", everywhere, 0.0),
    ):
        if key in data.arrays():
            observed.append(measured := getattr(data, key)[:, places])
            errors += np.nansum((getattr(predicted, key)[:, places] - measured) ** 2, axis=1)
            sizes += np.nansum((measured - zero) ** 2, axis=1)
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


def median_and_p90(predicted: np.ndarray, measured: np.ndarray) -> tuple[float, float]:
    """Of the relative errors of readings, which span too many decades for a Euclidean norm."""
    median, p90 = np.quantile(np.abs(predicted - measured) / np.maximum(np.abs(measured), 1e-300), [0.5, 0.9])
    return float(median), float(p90)
