"""The noise of the loads at the ports, which come from another instrument than the fields, and their weights."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lodlearn.inference.experiments import Experiments
from lodlearn.inference.weights.noise import OUTLIER_THRESHOLD, SMALLEST_DEVIATION, Noise, estimate_noise

# A fit can follow a few loads exactly. So the estimate takes in so many further values with the fields' noise.
BORROWED_VALUES = 2
# In units of a usual load. So few values cannot show that the noise vanishes where a load does.
_LEAST_ABSOLUTE = 0.3


@dataclass(frozen=True)
class PortAssessment:
    """What the residuals of the loads say about them.

    Attributes:
        noise: the law that the residuals follow, in the moduli of the loads.
        variances, trust: for each load, the stated or else the estimated variance; and as in `Assessment`.
    """

    noise: Noise
    variances: Tensor
    trust: Tensor


def assess_ports(
    experiments: Experiments, predictions: Tensor, mask: Tensor, of_fields: float, robust: bool
) -> PortAssessment:
    """Only the loads in `mask` inform the result. `of_fields` is the noise of the fields, relative to their size."""
    loads = experiments.ports
    assert loads is not None
    residuals = predictions - loads.values
    sampled, sizes = (_of_all_processes(experiments, own * mask) for own in (residuals, loads.sizes))
    used = _of_all_processes(experiments, mask.to(residuals)) > 0
    unit = float(np.sqrt(np.mean(sizes[used] ** 2))) if sizes.any() else 1.0
    found = estimate_noise(sampled[used] / unit, sizes[used] / unit, _LEAST_ABSOLUTE, robust) if used.any() else Noise()
    borrowed = of_fields * (BORROWED_VALUES / (used.sum() + BORROWED_VALUES)) ** 0.5
    noise = Noise(unit * float(np.hypot(found.absolute, borrowed)), found.relative, unit * found.zero)
    variances = noise.variance(loads.sizes) if loads.variances is None else _stated(experiments, residuals, mask, unit)
    trust = (OUTLIER_THRESHOLD**2 * variances / residuals.square()).clamp(max=1)
    return PortAssessment(noise, variances, trust if robust else torch.ones_like(trust))


def _stated(experiments: Experiments, residuals: Tensor, mask: Tensor, unit: float) -> Tensor:
    """The stated variances, plus the model's own misfit as the precise loads show it. No load counts as exact."""
    assert experiments.ports is not None and experiments.ports.variances is not None
    stated = experiments.ports.variances + (SMALLEST_DEVIATION * unit) ** 2
    precisions = mask * (unit**2 / stated).square()
    misfit = experiments.sum((residuals.square() - stated) * precisions) / (experiments.sum(precisions) or 1.0)
    return stated + max(misfit, 0.0)


def _of_all_processes(experiments: Experiments, values: Tensor) -> np.ndarray:
    assert experiments.ports is not None
    whole = values.new_zeros(len(values), experiments.ports.total_columns)
    whole[:, experiments.share.columns] = values
    return experiments.share.total(whole).cpu().numpy()
