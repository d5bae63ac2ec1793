"""The errors of a model of a synthetic problem, whose exact answers are known."""

from typing import TYPE_CHECKING, Any

import numpy as np

from lodlearn.cli.inputs import truth_from
from lodlearn.settings import Settings

if TYPE_CHECKING:
    from lodlearn.model.simulator import Simulator


def true_errors(settings: Settings, model: "Simulator") -> dict[str, Any]:
    """For metrics.json, on the experiments that the expected errors are stated for."""
    from lodlearn.model.evaluation import interval_radii
    from lodlearn.model.probes import errors_by_kind, predict_probes

    (predicted, kinds), free, coverage = predict_probes(model), model.grid.free, None
    errors = np.abs(predicted.u - truth_from(settings, predicted))
    if model.scale == "unknown":
        kinds = np.where(kinds == "source", "", kinds)
    if predicted.u_std is not None:
        inside = errors[:, free] <= interval_radii(predicted)[:, None] * predicted.u_std[:, free]
        coverage = float(inside[kinds != ""].mean())
    return {"true_error": errors_by_kind(predicted, kinds, errors, model.offset), "true_coverage": coverage}


def stated_and_true(metrics: dict[str, Any]) -> list[str]:
    from lodlearn.model.expected_error import percent
    from lodlearn.model.probes import KINDS

    stated = {kind: percent(error) for kind, error in (metrics["expected_error"] or {}).items()}
    rows = [(KINDS[kind], stated.get(kind, "none"), percent(error)) for kind, error in metrics["true_error"].items()]
    coverage = metrics["true_coverage"]
    return [
        "This problem is synthetic, so the exact answers to new experiments are known:",
        *(f"  {name:22}{own:>14}{true:>12}" for name, own, true in [("", "stated error", "true error"), *rows]),
        *([] if coverage is None else [f"The 90% intervals hold {coverage:.0%} of the true values."]),
    ]
