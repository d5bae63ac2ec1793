"""What a finished fit says of the sample as a whole, and of its boundary."""

from dataclasses import dataclass

import numpy as np

from lodlearn.errors import InputError
from lodlearn.mesh.elasticity import mean_moduli, young_and_poisson
from lodlearn.model.material import Conduction
from lodlearn.model.posterior import deviations_of
from lodlearn.model.simulator import Simulator
from lodlearn.training.stepping.fitting import Fitting

# With this deviation of the logarithm of bulk over shear modulus, a usual Poisson's ratio is open by more than ±0.2.
_OPEN_RATIO = 0.5


@dataclass(frozen=True)
class EffectiveMetrics:
    """The effective tensor, with its principal values in falling order and a unit vector along each one's axis."""

    tensor: list[list[float]]
    std: list[list[float]] | None
    principal_values: list[float]
    principal_axes: list[list[float]]


@dataclass(frozen=True)
class SolidMetrics:
    """The best uniform, isotropic solid. A figure that the data leave open is None. `plane` is None in 3D."""

    young: float | None
    poisson: float | None
    plane: str | None


@dataclass(frozen=True)
class RobinMetrics:
    coefficient: float
    std: float | None
    ambient: float


@dataclass(frozen=True)
class PortMetrics:
    """Of the measured loads: their `noise` and the `misfit` that is left, both relative to their size."""

    loads: int
    noise: float
    misfit: float
    outliers: int


def effective_metrics(model: Conduction) -> EffectiveMetrics | None:
    """None for a survey, whose ground has no rim, and for a sample without a node inside its rim."""
    if model.grid.site is not None:
        return None
    try:
        tensor, std = model.effective_tensor()
    except InputError:
        return None
    values, axes = np.linalg.eigh(tensor)
    if values[0] <= 0:
        return None
    axes = axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(len(axes))]) + 0.0
    deviations = None if model.posterior is None else std.tolist()
    return EffectiveMetrics(tensor.tolist(), deviations, values[::-1].tolist(), axes.T[::-1].tolist())


def solid_metrics(fitting: Fitting, has_scale: bool) -> SolidMetrics | None:
    grid, uniform = fitting.setup.data.grid, fitting.setup.constant
    if not grid.is_solid:
        return None
    young, poisson = young_and_poisson(grid, *mean_moduli(grid, uniform.matrix))
    plane = None if grid.dim == 3 else "strain" if grid.plane_strain else "stress"
    return SolidMetrics(young if has_scale else None, poisson if uniform.ratio_std < _OPEN_RATIO else None, plane)


def robin_metrics(model: Simulator) -> RobinMetrics | None:
    samples = model.posterior and model.posterior.robin
    std = float(deviations_of(samples)) if isinstance(samples, np.ndarray) else None
    return RobinMetrics(model.robin, std, model.offset) if model.robin else None


def port_metrics(fitting: Fitting) -> PortMetrics | None:
    """In a distributed run, every process has to call this."""
    ports, assessment, total = fitting.problem.ports, fitting.assessment.ports, fitting.setup.experiments.sum
    if ports is None or assessment is None:
        return None
    measured, squares = ports.loads.measured, (ports.predictions().detach() - ports.loads.values).square()
    weights = measured * assessment.trust
    noise, misfit, size = (total(own * weights) for own in (assessment.variances, squares, ports.loads.sizes**2))
    outliers = round(total(measured & (assessment.trust < 0.1)))
    return PortMetrics(round(total(measured)), (noise / (size or 1)) ** 0.5, (misfit / (size or 1)) ** 0.5, outliers)
