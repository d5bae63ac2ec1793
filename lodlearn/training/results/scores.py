"""The figures of metrics.json by which runs can be compared. Lower is better."""

from typing import Any

# From the most telling to the least. The held-out error is none of them, as each run holds out other data.
SCORES = {
    "validation_error": "the error on the validation data",
    "true_error": "the true error on new experiments, as the mean over their kinds",
    "expected_error": "each model's own estimate of its error, as the mean over the kinds of experiment",
}


def scores_of(metrics: dict[str, Any]) -> dict[str, float]:
    """Those that the run has, in the order of `SCORES`."""
    known = {name: metrics[name] for name in SCORES if metrics.get(name) not in (None, {})}
    return {name: sum(own.values()) / len(own) if isinstance(own, dict) else own for name, own in known.items()}
