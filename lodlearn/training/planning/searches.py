"""The two ways to choose a prior: trials compared on held-out data, and rounds that follow the evidence."""

import math
from collections.abc import Callable
from dataclasses import replace

from lodlearn.inference.weights.evidence import Beliefs
from lodlearn.training.planning.effort import CHANCE, Effort
from lodlearn.training.planning.stages import Progress, Result, Stage

# A search multiplies or divides a width by this factor, at most this often. The score is flat on a finer scale.
FACTOR, _MOVES = 3.0, 2
# The final fit has more data than the trials, and responses to sources favour a wider prior than noisy fields do.
_FINAL_WIDENING, _MOST_SHIFT = 1.5, 0.15
_EVIDENCE_ROUNDS = 2


def improves(trial: Result, rival: Result, gain: float) -> bool:
    return trial.score < (1 - gain) * rival.score


def is_preferred(trial: Result, rival: Result, effort: Effort) -> bool:
    """A model with more freedom has to gain clearly, and one with less only has to do better."""
    freedom, rival_freedom = (
        (each.ell, each.width, each.terms.capacity_roughness or 0) for each in (trial.stage, rival.stage)
    )
    return improves(trial, rival, effort.least_gain) if freedom > rival_freedom else trial.score < rival.score


def next_width(
    progress: Progress, question: str, width_of: Callable[[Stage], float], first_factor: float, widest: float = math.inf
) -> float | None:
    """The next to try, or None. The search goes on while it gains, and turns round if its first move has lost."""
    trials, width = progress.answers(question), width_of(progress.leader.stage)
    factors, gain = [first_factor, 1 / first_factor], progress.effort.least_gain
    if trials:
        rival = progress.rival_of(trials[-1])
        factor = FACTOR if width_of(trials[-1].stage) > width_of(rival.stage) else 1 / FACTOR
        if improves(trials[-1], rival, gain):
            moves = sum(improves(trial, progress.rival_of(trial), gain) for trial in trials)
            factors = [factor] * (moves < _MOVES)
        else:
            factors = [1 / factor] * (len(trials) == 1 and progress.leader is rival)
    return next((width * factor for factor in factors if factor < 1 or width * factor <= widest), None)


def final_width(progress: Progress, *questions: str) -> float:
    """For the signed stage on all data, from the trials of these questions, which differ in their width alone."""
    trials = sorted(progress.answers(*questions), key=lambda trial: trial.stage.width)
    place = [trial.stage.width for trial in trials].index(progress.leader.stage.width)
    best = trials[place]
    if place in (0, len(trials) - 1) or not progress.plan.widens_final:
        return best.stage.width
    below, above = trials[place - 1].score - best.score, trials[place + 1].score - best.score
    # The lowest point of the parabola through the three scores. A wider trial ends before its overfit is complete.
    shift = min((below - above) / (2 * (below + max(above, 0)) or 1.0), _MOST_SHIFT)
    # Where the narrower prior does as well, the data do not call for more.
    return best.stage.width * _FINAL_WIDENING * FACTOR ** (shift if improves(best, trials[place - 1], CHANCE) else -1)


def next_ell(progress: Progress, question: str) -> Stage | None:
    """Wider patterns while they gain. If the first does not, the narrowest."""
    trials, leader = progress.answers(question), progress.leader
    if trials and trials[-1].stage.ell == 0:
        return None
    if (not trials or trials[-1] is leader) and leader.stage.ell < progress.effort.max_ell:
        return replace(leader.stage, ell=leader.stage.ell + 1, start=progress.best)
    return replace(leader.stage, ell=0, start=None) if leader.stage.question != question and leader.stage.ell else None


def next_evidence_round(progress: Progress, question: str) -> Stage | None:
    """Each round fits under the beliefs that the one before has suggested, until these hardly change."""
    rounds = progress.answers(question)
    if rounds and (len(rounds) >= _EVIDENCE_ROUNDS or _are_close(rounds[-1].stage.beliefs, rounds[-1].beliefs)):
        return None
    return replace(progress.log_stage(), all_data=not progress.plan.has_holdout)


def _are_close(first: Beliefs | None, second: Beliefs | None) -> bool:
    """Whether the noise of a typical reading, which is 1 in neutral units, and the prior's width have settled."""
    if first is None or second is None:
        return True
    noise, other_noise = (
        math.hypot(each.noise.absolute, each.noise.relative, each.noise.of_series) * each.redundancy**0.5
        for each in (first, second)
    )
    return (
        1 / 1.5 < noise / other_noise < 1.5 and 1 / FACTOR < first.covariance.smooth / second.covariance.smooth < FACTOR
    )
