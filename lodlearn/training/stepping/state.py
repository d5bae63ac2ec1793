"""The state of a fit: one immutable value, from which the fit can go on in another process."""

from dataclasses import dataclass, fields, is_dataclass
from typing import Any, get_args, get_origin

from torch import Tensor

from lodlearn.diagnosis.finding import Finding
from lodlearn.inference.weights.evidence import Beliefs
from lodlearn.inference.weights.noise import Noise
from lodlearn.training.planning.effort import Effort
from lodlearn.training.planning.stages import Result, Stage


@dataclass(frozen=True)
class StepRecord:
    """The fit after a step of stage number `stage`. What was not measured at that step is None."""

    stage: int
    functional: float
    held_out_error: float | None = None
    score: float | None = None
    step_size: float | None = None
    damping: float | None = None
    cg_steps: int | None = None
    validation_error: float | None = None

    def known(self) -> dict[str, float]:
        return {name: value for name, value in vars(self).items() if value is not None}


@dataclass(frozen=True)
class HeldOut:
    """A trial's relative errors on the held-out data and on its single values, and that of the best constant.

    `predictions` are those of the values that estimate the noise, or of the held-out listed readings.
    """

    error: float
    value_error: float
    constant_error: float
    predictions: Tensor | None = None


@dataclass(frozen=True)
class StageRecord:
    """A finished stage: why it ended, its held-out score, its `Assessment`, and the entries of its matrix.

    A log stage of listed readings adds its `weights`, which do not follow from the entries, and perhaps the
    `beliefs` that the evidence favours at its end. `term_weights` are those of the learned parts after S.
    A form with a basis adds its `coefficients`, which do not follow from the entries either.
    """

    stage: Stage
    status: str
    steps: int
    score: float
    noise: Noise
    spread: Noise
    entries: Tensor
    held_out: HeldOut | None
    beliefs: Beliefs | None = None
    weights: Tensor | None = None
    term_weights: tuple[Tensor, ...] = ()
    coefficients: Tensor | None = None

    def result(self) -> Result:
        return Result(self.stage, self.score, self.beliefs, self.held_out.value_error if self.held_out else 0.0)


@dataclass(frozen=True)
class FitState:
    """All that a fit remembers.

    Attributes:
        history: one record for the start and one for every step.
        stages: the finished stages.
        stage: the one that is running. If there is none, the schedule gives the next, unless the fit has ended.
        effort: None only before the fit has begun.
        steps, calm, failures: steps in this stage, and the latest run of negligible and of failed ones.
        gain: what the latest step in this stage took off the loss.
        stretch: the factor on the last stage's parametrisation, which its prior does not see.
        spread: the variance model of the latest step.
        weights, term_weights, optimizer: the parameters of S and after it, and the optimizer's `state_dict`;
            absent before a stage's first step.
        findings: those so far. A fit that resumes has to be without the same values.
        discarded_steps: those of earlier attempts, which had to start again without a culprit's values.
    """

    history: tuple[StepRecord, ...] = ()
    stages: tuple[StageRecord, ...] = ()
    stage: Stage | None = None
    effort: Effort | None = None
    steps: int = 0
    calm: int = 0
    failures: int = 0
    stretch: float = 1.0
    spread: Noise | None = None
    weights: Tensor | None = None
    optimizer: dict[str, Any] | None = None
    term_weights: tuple[Tensor, ...] = ()
    gain: float = 0.0
    findings: tuple[Finding, ...] = ()
    discarded_steps: int = 0

    @property
    def total_steps(self) -> int:
        return len(self.history) - 1

    @property
    def all_steps(self) -> int:
        return self.discarded_steps + self.total_steps

    def results(self) -> list[Result]:
        return [record.result() for record in self.stages]

    def to_plain(self) -> dict[str, Any]:
        """Tensors and Python's own types only, as a checkpoint needs them."""
        return _plain(self)

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "FitState":
        return _record(cls, plain)


def _plain(value: Any) -> Any:
    # Unlike `dataclasses.asdict`, this copies no tensor.
    if is_dataclass(value):
        return {name: _plain(member) for name, member in vars(value).items()}
    return [_plain(member) for member in value] if isinstance(value, tuple) else value


def _record(kind: Any, plain: Any) -> Any:
    """The inverse of `_plain` for a value of the type `kind`."""
    if get_origin(kind) is tuple:
        return tuple(_record(get_args(kind)[0], member) for member in plain)
    record = next(
        (option for option in (kind, *get_args(kind)) if isinstance(option, type) and is_dataclass(option)), None
    )
    if record is None or plain is None:
        return plain
    kinds = {field.name: field.type for field in fields(record)}
    return record(**{name: _record(kinds[name], member) for name, member in plain.items()})
