"""The stages of a fit, and what decides which one comes next."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from lodlearn.inference.equations import TermOptions
from lodlearn.inference.weights.evidence import Beliefs
from lodlearn.training.planning.effort import Effort
from lodlearn.training.recipe import Recipe


@dataclass(frozen=True)
class Stage:
    """One minimisation. It is a trial unless it has `all_data`. Earlier stages are referred to by their number.

    Attributes:
        logarithmic: whether it learns positive conductances between neighbours, or else signed corrections.
        width: the prior's: for a log stage the roughness, for a signed stage the relative deviation.
        question: the name of the question in the schedule that it helps to answer.
        centre, start: the stages whose matrices its prior is centred on and it starts from. None stands for the
            initial matrix and for the centre.
        rival: the best stage before it.
        beliefs: for listed readings, their noise and the covariance of their log stage.
    """

    logarithmic: bool
    ell: int
    width: float
    question: str = ""
    all_data: bool = False
    centre: int | None = None
    start: int | None = None
    rival: int | None = None
    is_last: bool = False
    beliefs: Beliefs | None = None
    terms: TermOptions = TermOptions()

    def describe(self) -> str:
        kind = "log" if self.logarithmic else "signed"
        return f"{kind} ℓ={self.ell}" + ("" if self.all_data else f" trial {self.width:.2g}")


@dataclass(frozen=True)
class Result:
    """A finished stage, its held-out score (lower is better), and the beliefs that it suggests.

    `value_error` is that of the single values which were held out of the fitted experiments.
    """

    stage: Stage
    score: float
    beliefs: Beliefs | None = None
    value_error: float = 0.0


@dataclass(frozen=True)
class Plan:
    """What the data and the recipe leave to be decided.

    Attributes:
        log: the first log stage.
        signed_width: that of the first signed stage; None if there is to be none.
        signed_must_gain: whether the model does without a signed stage that does not clearly beat the log stage.
        least_signed_gain: the share of the score that counts as clearly, if that is more than the effort asks for.
        widens_final: whether the final signed stage may have a wider prior than the best trial.
    """

    recipe: Recipe
    has_holdout: bool
    log: Stage
    signed_width: float | None
    signed_must_gain: bool
    least_signed_gain: float = 0.0
    widens_final: bool = True


@dataclass(frozen=True)
class Progress:
    """The finished stages of a plan, and the number of the best one."""

    plan: Plan
    effort: Effort
    done: Sequence[Result]
    best: int | None

    @property
    def leader(self) -> Result:
        assert self.best is not None
        return self.done[self.best]

    @property
    def best_log(self) -> int | None:
        return self.best if self.best is None or self.leader.stage.logarithmic else self.leader.stage.centre

    def answers(self, *questions: str) -> list[Result]:
        return [result for result in self.done if result.stage.question in questions]

    def rival_of(self, result: Result) -> Result:
        assert result.stage.rival is not None
        return self.done[result.stage.rival]

    def log_stage(self) -> Stage:
        """The one that goes on from the best so far, with the beliefs that it has suggested."""
        if self.best_log is None:
            return self.plan.log
        result = self.done[self.best_log]
        stage = replace(result.stage, start=self.best_log)
        return replace(stage, beliefs=result.beliefs, width=result.beliefs.covariance.edge) if result.beliefs else stage
