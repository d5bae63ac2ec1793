"""Leave each pumping test out in turn, and predict it with lodlearn and with Theis's uniform aquifer."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import least_squares
from scipy.special import exp1

import lodlearn
from lodlearn import Measurements
from scripts.common import markdown


def tests_of(data: Measurements, chosen: np.ndarray) -> Measurements:
    return Measurements(**data.arrays() | {key: getattr(data, key)[chosen] for key in ("injections", "sensor_values")})


def theis(data: Measurements, logarithms: np.ndarray) -> np.ndarray:
    """The (tests, frames, wells) drawdowns for the logarithms of the transmissivity and of the storativity."""
    transmissivity, storativity = np.exp(logarithms)
    squares = np.square(data.sensor_positions[:, None] - data.sensor_positions).sum(axis=2) + 1e-18
    elapsed = np.maximum(data.time - data.time[0], 1e-300)[:, None, None]
    with np.errstate(over="ignore"):
        responses = exp1(squares * storativity / (4 * transmissivity * elapsed)) / (4 * np.pi * transmissivity)
    return np.einsum("qw,twk->qtk", data.injections, responses)


def errors_without(data: Measurements, test: int) -> dict[str, Any]:
    is_left_out = np.arange(len(data)) == test
    fitted, unseen = tests_of(data, ~is_left_out), tests_of(data, is_left_out)

    def misfit(logarithms: np.ndarray, own: Measurements) -> np.ndarray:
        return np.nan_to_num(theis(own, logarithms) - own.sensor_values).ravel()

    found = least_squares(misfit, np.log([1e-2, 1e-2]), args=(fitted,)).x
    with warnings.catch_warnings(action="ignore"):
        model = lodlearn.fit(fitted)
        result = model.evaluate(unseen)
    return {
        "lodlearn %": 100 * result["error"],
        "Theis %": 100 * np.linalg.norm(misfit(found, unseen)) / np.linalg.norm(np.nan_to_num(unseen.sensor_values)),
        "noise %": 100 * model.metrics["noise"]["level"],
        "coverage": result["coverage"],
    }


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="measurements with time, constant injections and sensor_values")
    data = lodlearn.read_measurements(parser.parse_args(arguments).file)
    rows = [errors_without(data, test) for test in range(len(data))]
    rows.append({key: float(np.mean([row[key] for row in rows])) for key in rows[0]})
    print(markdown([{"left out": name} | row for name, row in zip([*range(len(data)), "mean"], rows, strict=True)]))


if __name__ == "__main__":
    main()
