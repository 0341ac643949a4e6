"""The best policy so far: the one comparison, and what counts as good enough or as progress."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from sdpi_rl.solver.prediction import value_error
from sdpi_rl.solver.result import Result
from sdpi_rl.solver.validation import Trial, Validation

FAR_GAP = 0.02  # above this a policy is worth slower methods, and more patience
MOST_FAILURES = 0.01  # of the episodes, in a run that has converged
RARE_FAILURES = 0.002  # a share that leaves room for the error of a sample
_WANTED_VALUE_ERROR = 0.01
_VALUE_PROGRESS = 0.8  # a value that leaves more than this share of the last one's error is no progress


@dataclass(frozen=True)
class Candidate:
    """A result, and how it did."""

    result: Result
    trial: Trial
    value_error: float = math.inf
    """How far its value is from the trial's costs, on average. Infinite while the value is another policy's."""

    @staticmethod
    def with_value(result: Result, trial: Trial) -> Candidate:
        """For a result whose value was fitted for its policy."""
        return Candidate(result, trial, value_error(result.solution, trial.run))

    def tried_on(self, validation: Validation) -> Candidate:
        """The same result, on these starts."""
        if validation is self.trial.validation:
            return self
        trial = validation.trial(self.result.policy)
        if math.isinf(self.value_error) or not validation.suits_value:
            return replace(self, trial=trial)
        return self.with_value(self.result, trial)


@dataclass(frozen=True)
class Incumbent:
    """The best candidate so far, if there has been one."""

    target_gap: float
    holder: Candidate | None = None
    latest: Candidate | None = None  # of this phase
    idle: int = 0  # candidates in a row that made no progress

    @property
    def is_empty(self) -> bool:
        return self.holder is None

    @property
    def candidate(self) -> Candidate:
        assert self.holder is not None
        return self.holder

    @property
    def result(self) -> Result:
        return self.candidate.result

    @property
    def trial(self) -> Trial:
        return self.candidate.trial

    @property
    def fails(self) -> bool:
        """Whether more than a rare episode fails."""
        return self.trial.failures > RARE_FAILURES

    @property
    def is_far(self) -> bool:
        """Whether the policy fails, or costs far too much."""
        return self.fails or self.trial.gap > FAR_GAP

    @property
    def has_good_policy(self) -> bool:
        return not self.is_empty and not self.fails and self.trial.gap <= self.target_gap

    @property
    def has_good_value(self) -> bool:
        return not self.is_empty and self.candidate.value_error <= _WANTED_VALUE_ERROR

    def or_better(self, candidate: Candidate, least_gain: float) -> Incumbent:
        """The incumbent after `candidate`, which makes progress if it closes `least_gain` of the gap."""
        if self.holder is None:
            return replace(self, holder=candidate, latest=candidate)
        holder = self.holder.tried_on(candidate.trial.validation)
        wins = self._beats(candidate, holder)
        # A method that began behind is making progress for as long as it catches up.
        rival = holder if wins or self.latest is None else self.latest
        idle = 0 if self._gains(candidate, rival, least_gain) else self.idle + 1
        return replace(self, holder=candidate if wins else holder, latest=candidate, idle=idle)

    def for_next_phase(self) -> Incumbent:
        return replace(self, latest=None, idle=0)

    def has_stalled(self, patience: float) -> bool:
        """Whether more than `patience` allows has gone by without progress. A poor policy is given longer."""
        if self.idle == 0:
            return False
        if self.fails:
            return self.idle >= patience + 2
        return self.idle >= (patience + 1 if self.is_far else patience)

    def _beats(self, candidate: Candidate, holder: Candidate) -> bool:
        """Fewer failures win unless both are rare, then a lower cost, and for one policy the better value."""
        if candidate.trial is holder.trial:
            return candidate.value_error < holder.value_error
        return candidate.trial.excess_over(holder.trial, RARE_FAILURES) < self._head_start(candidate, holder)

    def _head_start(self, candidate: Candidate, holder: Candidate) -> float:
        """A policy that follows the value serves a wider region, so it may cost a little more than the holder."""
        if not candidate.result.policy.follows_value:
            return 0.0
        ours, theirs = (each.trial.run.step_costs[-1].mean() for each in (candidate, holder))
        has_offset = (
            candidate.result.problem.is_endless and ours > theirs
        )  # cheap in one episode, but it lasts for ever
        return 0.0 if has_offset else self.target_gap / 2

    def _gains(self, candidate: Candidate, rival: Candidate, least_gain: float) -> bool:
        needed = max(self.target_gap / 2, least_gain * rival.trial.gap)  # the first, where the gap is NaN
        if candidate.trial.excess_over(rival.trial, MOST_FAILURES) < -needed:
            return True
        lacked_value = rival.value_error > _WANTED_VALUE_ERROR
        return lacked_value and candidate.value_error < _VALUE_PROGRESS * rival.value_error
