"""How much a fine-tuned model differs from the one that it started from."""

import math
from dataclasses import dataclass

import numpy as np

from lodlearn.model.simulator import Simulator

# A change is clear beyond this many standard deviations.
CLEAR_CHANGE = 3.0


@dataclass(frozen=True)
class ChangeMetrics:
    """Of a fine-tuned model: the `share` of the nodes that have clearly changed, and the largest such change.

    `factor` is that on the conductance at the `place`. Without error bars, all are None.
    """

    share: float | None
    factor: float | None
    place: list[float] | None


def change_metrics(model: Simulator, start: Simulator) -> ChangeMetrics:
    if model.posterior is None:
        return ChangeMetrics(None, None, None)
    change, deviations = (each[model.grid.free] for each in model.change_from(start))
    is_clear = np.abs(change) > CLEAR_CHANGE * deviations
    if not is_clear.any():
        return ChangeMetrics(0.0, None, None)
    largest = np.argmax(np.abs(change) * is_clear)
    place = model.grid.map_coordinates()[:, model.grid.free][:, largest].tolist()
    return ChangeMetrics(float(is_clear.mean()), math.exp(change[largest]), place)
