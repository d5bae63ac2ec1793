"""What a fit has achieved, in figures. docs/results.md explains each."""

import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import torch
from scipy import sparse

from lodlearn.data.readings import series_errors
from lodlearn.diagnosis.finding import Finding
from lodlearn.diagnosis.later_use import used_sensors
from lodlearn.linalg.dense import FactorizationError
from lodlearn.model.dynamics import Dynamics
from lodlearn.model.evaluation import REAL_RADIUS
from lodlearn.model.material import Conduction
from lodlearn.model.probes import errors_by_kind, predict_probes, probe_frequency, probe_profiles
from lodlearn.model.simulator import Simulator
from lodlearn.model.soft_mode import SoftMode
from lodlearn.model.suitability import trained_sensors
from lodlearn.nn.random_field import Covariance
from lodlearn.nn.stiffness import require_definite
from lodlearn.training.planning.effort import Effort
from lodlearn.training.results.change_metrics import ChangeMetrics
from lodlearn.training.results.error_bars import Uncertainty
from lodlearn.training.results.material_metrics import (
    EffectiveMetrics,
    PortMetrics,
    RobinMetrics,
    SolidMetrics,
    effective_metrics,
    port_metrics,
    robin_metrics,
    solid_metrics,
)
from lodlearn.training.results.term_metrics import TermMetrics
from lodlearn.training.stepping.fitting import Fitting
from lodlearn.training.stepping.records import noise_level
from lodlearn.training.stepping.residual_findings import final_findings
from lodlearn.training.stepping.state import HeldOut, StageRecord, StepRecord

# Norm of the response to the source, in standard deviations of the noise. The other unknowns absorb
# most of that signal, so below this value the scale of S can be off by tens of percent.
_CLEAR_SOURCE_SIGNAL = 100.0
# The same for the loads at ports, whose signal nothing else absorbs.
_CLEAR_PORT_SIGNAL = 10.0


@dataclass(frozen=True)
class NoiseMetrics:
    level: float
    relative: float
    absolute: float
    zero: float
    given: bool


@dataclass(frozen=True)
class StageMetrics:
    logarithmic: bool
    ell: int
    width: float
    all_data: bool
    steps: int
    status: str
    held_out_error: float | None
    score: float
    question: str


@dataclass(frozen=True)
class ReadingMetrics:
    """Of listed readings, whose `held_out` numbers count along `list_readings`. `prior` is the evidence's."""

    count: int
    prior: Covariance | None
    sensors: list[list[float]]
    median: float | None = None
    p90: float | None = None
    constant_median: float | None = None
    held_out: list[int] = field(default_factory=list)
    held_out_predictions: list[float] = field(default_factory=list)


@dataclass(frozen=True)
class DynamicMetrics:
    """Of oscillating experiments and films. `harmonics` counts the complex columns that stand for a film."""

    equation: str
    band: list[float]
    sign: int
    harmonics: int | None
    capacity: float | None
    capacity_is_weak: bool | None
    has_density: bool
    loss: float
    power: float
    reference_frequency: float | None
    bulk_motion: bool
    warnings: list[str]


@dataclass(frozen=True)
class ErrorBarMetrics:
    """`stated` and `actual` are root mean squares over groups of held-out values, sorted by their stated error."""

    samples: int
    frequency: float | None
    unrepresented: float
    coherence: float
    profiles: dict[str, dict[str, list]]
    held_out_coverage: float | None = None
    stated: list[float] = field(default_factory=list)
    actual: list[float] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Metrics:
    findings: list[Finding]
    ell: int
    functional: list[float]
    converged: bool
    status: str
    steps: int
    effort: Effort
    held_out_error: float | None
    constant_error: float | None
    held_out_value_error: float | None
    held_out_extrapolates: bool
    held_out_experiments: int
    constant_conductivity: float | None
    noise: NoiseMetrics
    outliers: int
    scale: str
    shows_nodes: bool
    positive_definite: bool | None
    stages: list[StageMetrics]
    history: list[StepRecord]
    readings: ReadingMetrics | None
    dynamics: DynamicMetrics | None = None
    expected_error: dict[str, float] | None = None
    error_bars: ErrorBarMetrics | None = None
    validation_error: float | None = None
    terms: list[TermMetrics] = field(default_factory=list)
    change: ChangeMetrics | None = None
    ports: PortMetrics | None = None
    effective: EffectiveMetrics | None = None
    robin: RobinMetrics | None = None
    soft_mode: SoftMode | None = None
    uniform_solid: SolidMetrics | None = None
    experiments: int = 0
    loadings: int = 0

    def to_plain(self) -> dict[str, Any]:
        findings = [finding.to_plain() for finding in self.findings]
        return asdict(self) | {"findings": findings, "history": [record.known() for record in self.history]}


def metrics_of(fitting: Fitting, complete: bool) -> Metrics:
    """Only `complete` metrics spend a solve on the scale, and a factorisation on `positive_definite`."""
    setup, state, problem, assessment = fitting.setup, fitting.state, fitting.problem, fitting.assessment
    experiments, trial = setup.experiments, problem.chosen.held_out if problem.chosen else None
    status = state.stages[-1].status if problem.finished else "unfinished"
    response = problem.misfit.load_response() if complete else setup.constant.load_response
    # The density fixes the scale of waves.
    signal = math.inf if setup.recipe.equation == "wave" else _signal(fitting, response)
    signal += _port_signal(fitting) * (_CLEAR_SOURCE_SIGNAL / _CLEAR_PORT_SIGNAL) ** 2
    findings = list(setup.findings)
    if complete and problem.finished:
        findings = final_findings(setup, problem, assessment, state.stages[-1], response)
    return Metrics(
        findings=findings,
        ell=problem.stage.ell,
        functional=[record.functional for record in state.history],
        converged=status == "converged",
        status=status,
        steps=state.total_steps,
        effort=problem.effort,
        held_out_error=trial.error if trial else None,
        constant_error=trial.constant_error if trial else None,
        held_out_value_error=trial.value_error if trial else None,
        held_out_extrapolates=experiments.extrapolates,
        held_out_experiments=experiments.num_held_out,
        constant_conductivity=setup.constant.conductivity if signal and not setup.data.grid.is_solid else None,
        noise=_noise_metrics(fitting),
        outliers=round(experiments.sum((assessment.trust < 0.1) & experiments.measured)) + experiments.spikes,
        scale="unknown" if not signal else "data" if signal >= _CLEAR_SOURCE_SIGNAL**2 else "weak",
        shows_nodes=experiments.shows_nodes,
        positive_definite=setup.recipe.definite or (_is_definite(fitting) if complete else None),
        stages=[_stage_metrics(record) for record in state.stages],
        history=list(state.history),
        readings=_reading_metrics(fitting, trial),
        validation_error=state.history[-1].validation_error,
        ports=port_metrics(fitting),
        uniform_solid=solid_metrics(fitting, bool(signal)),
        experiments=len(setup.data),
        loadings=setup.num_loadings,
    )


def dynamic_metrics(fitting: Fitting, matrix: sparse.csr_array, dynamics: Dynamics, complete: bool) -> DynamicMetrics:
    data, is_wave = fitting.setup.data, dynamics.is_wave
    experiments, volumes = fitting.setup.experiments, fitting.problem.stiffness.pattern.space.volumes
    columns = experiments.sum(torch.ones_like(experiments.owners))
    return DynamicMetrics(
        equation=fitting.setup.recipe.equation,
        band=list(dynamics.band),
        sign=dynamics.sign,
        harmonics=None if experiments.film_sizes is None else math.ceil(columns / len(data)),
        capacity=None if is_wave else float(np.average(dynamics.capacity.ravel(), weights=volumes)),
        capacity_is_weak=_capacity_signal(fitting) < _CLEAR_SOURCE_SIGNAL**2 / 10 if complete and not is_wave else None,
        has_density=data.density is not None,
        loss=dynamics.loss,
        power=dynamics.power,
        reference_frequency=dynamics.reference_frequency,
        bulk_motion=dynamics.bulk_motion,
        warnings=dynamics.doubts(data.grid, matrix, data.frequency) if complete and data.frequency is not None else [],
    )


def with_error_bars(metrics: Metrics, model: Simulator, uncertainty: Uncertainty) -> Metrics:
    if metrics.readings is not None:
        expected, frequency, profiles = {"readings": uncertainty.posterior.usual_error}, None, {}
    else:
        (predicted, kinds), frequency = predict_probes(model), probe_frequency(model)
        expected = errors_by_kind(predicted, kinds, np.asarray(predicted.u_std), model.offset)
        profiles = probe_profiles(predicted, kinds)
    bars = ErrorBarMetrics(
        len(uncertainty.posterior), frequency, uncertainty.unrepresented, uncertainty.coherence, profiles
    )
    if (check := uncertainty.check) is not None:
        groups = np.array_split(np.argsort(check.stated), np.clip(len(check.stated) // 10, 1, 12))
        stated, actual = (
            [float(np.sqrt(np.mean(each[group] ** 2))) for group in groups] for each in (check.stated, check.errors)
        )
        coverage = float(np.mean(np.abs(check.errors) <= REAL_RADIUS * check.stated))
        bars = replace(bars, held_out_coverage=coverage, stated=stated, actual=actual)
    return replace(metrics, expected_error=expected, error_bars=bars)


def with_material(metrics: Metrics, model: Simulator) -> Metrics:
    metrics = replace(metrics, robin=robin_metrics(model))
    if metrics.positive_definite is False:
        return metrics
    conduction = Conduction.of(model)
    effective = None if model.scale == "unknown" else effective_metrics(conduction)
    return replace(metrics, effective=effective, soft_mode=conduction.soft_mode())


def _signal(fitting: Fitting, response: torch.Tensor) -> float:
    """The sum of its squares in variances of the noise, which does not grow because frames are redundant."""
    setup, beliefs = fitting.setup, fitting.problem.stage.beliefs
    spread = fitting.assessment.spread.times(beliefs.redundancy**-0.5 if beliefs else 1)
    variance = setup.weighting.variance(spread, fitting.problem.predictions())
    return setup.experiments.sum(response**2 * setup.experiments.measured / variance)


@torch.no_grad()
def _port_signal(fitting: Fitting) -> float:
    """That of the loads at the ports in the logarithm of the size of S."""
    ports, assessment = fitting.problem.ports, fitting.assessment.ports
    if ports is None or assessment is None:
        return 0.0
    return fitting.setup.experiments.sum(ports.scale_response() ** 2 * ports.loads.measured / assessment.variances)


def _capacity_signal(fitting: Fitting) -> float:
    """That of the response to the logarithm of the overall capacity, which is the part after S."""
    solution, capacity = fitting.problem.misfit.solution(), fitting.problem.equation.learned[1]
    change = solution.operator.derivatives[1].product(capacity.coefficients().detach(), solution.operands[1])
    return _signal(fitting, solution.response.observe([change])[0])


def _noise_metrics(fitting: Fitting) -> NoiseMetrics:
    experiments, noise, units = fitting.setup.experiments, fitting.assessment.noise, fitting.setup.experiments.units
    variance = fitting.setup.weighting.variance(noise, fitting.problem.predictions())
    level = noise_level(fitting.setup, fitting.problem, fitting.assessment)
    zero = units.offset + noise.zero * units.field
    if fitting.setup.weighting.stated is not None:
        mean = experiments.sum(variance * experiments.measured) / experiments.sum(experiments.measured)
        return NoiseMetrics(level, 0.0, mean**0.5 * units.field, zero, True)
    return NoiseMetrics(level, noise.relative, noise.absolute * units.field, zero, fitting.setup.recipe.noise_is_given)


def _reading_metrics(fitting: Fitting, trial: HeldOut | None) -> ReadingMetrics | None:
    setup, experiments, stage = fitting.setup, fitting.setup.experiments, fitting.problem.stage
    if experiments.readings is None or stage.beliefs is None:
        return None
    has_evidence = setup.recipe.log_stage and setup.recipe.prior
    sensors = np.asarray(setup.data.sensor_positions)[used_sensors(setup.data)].tolist()
    sensors += [own for own in (trained_sensors(setup.start) if setup.start else ()) if own not in sensors]
    metrics = ReadingMetrics(experiments.values.numel(), stage.beliefs.covariance if has_evidence else None, sensors)
    if trial is None or trial.predictions is None:
        return metrics
    scored, units, readings = experiments.scored, experiments.units, experiments.readings
    measured, constant = (values[scored].cpu().numpy() for values in (experiments.values, setup.constant.predictions))
    numbers, predicted = np.flatnonzero(scored.cpu().numpy()), trial.predictions.numpy()
    errors, constant_errors = (series_errors(own, measured, readings.series[numbers]) for own in (predicted, constant))
    return replace(
        metrics,
        median=float(np.median(errors)),
        p90=float(np.quantile(errors, 0.9)),
        constant_median=float(np.median(constant_errors)),
        held_out=numbers.tolist(),
        held_out_predictions=readings.in_user_units(predicted, units, numbers).tolist(),
    )


def _stage_metrics(record: StageRecord) -> StageMetrics:
    stage, error = record.stage, record.held_out.error if record.held_out else None
    return StageMetrics(
        stage.logarithmic,
        stage.ell,
        stage.width,
        stage.all_data,
        record.steps,
        record.status,
        error,
        record.score,
        stage.question,
    )


def _is_definite(fitting: Fitting) -> bool:
    try:
        require_definite(fitting.problem.stiffness, fitting.problem.misfit.solution().operator.entries)
    except FactorizationError:
        return False
    return True
