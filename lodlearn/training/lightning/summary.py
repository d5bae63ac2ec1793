"""What a run adds to its metrics at the end, and tells its loggers."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from lightning.pytorch.loggers import TensorBoardLogger

from lodlearn.model.simulator import Simulator
from lodlearn.training.results.scores import scores_of


@dataclass(frozen=True)
class RunContext:
    """What only the caller of a fit knows.

    Attributes:
        settings: by their keys in the configuration. They take the place of those that the recipe gives.
        true_errors: for a synthetic problem, gives further metrics from the finished model.
        also_used: the settings of the recipe that the caller has acted on itself.
        started: the `time.perf_counter` at which the run began.
    """

    settings: dict[str, Any] = field(default_factory=dict)
    true_errors: Callable[[Simulator], dict[str, Any]] | None = None
    also_used: tuple[str, ...] = ()
    started: float | None = None

    def metrics(self, model: Simulator) -> dict[str, Any]:
        seconds = {} if self.started is None else {"seconds": time.perf_counter() - self.started}
        return seconds | ({} if self.true_errors is None else self.true_errors(model))


def log_summary(loggers: Iterable[Any], metrics: dict[str, Any]) -> None:
    """The errors by kind of experiment, and the settings with the final scores."""
    step, settings = metrics["steps"], metrics["settings"]
    by_kind = {
        f"{name}/{kind}": error
        for name in ("expected_error", "true_error")
        for kind, error in (metrics.get(name) or {}).items()
    }
    final = scores_of(metrics) | {key: metrics[key] for key in ("ell", "steps", "seconds") if key in metrics}
    final = {f"final/{name}": float(value) for name, value in final.items()}
    for logger in loggers:
        if isinstance(logger, TensorBoardLogger):
            # Its HParams tab shows only the scores that come with the settings.
            logger.log_hyperparams(settings, final, step)
            logger.log_metrics(by_kind, step)
        else:
            logger.log_hyperparams(settings)
            logger.log_metrics(by_kind | final, step)
