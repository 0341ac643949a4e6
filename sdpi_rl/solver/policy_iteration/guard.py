"""Undoing a stretch of training that ruined the policy.

The equation has solutions other than the value, such as the Riccati equation's unstable root. Their residual is as
small, so only rollouts reveal a jump to one, and policy iteration does not find its way back.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from sdpi_rl.solver.policy_iteration.state import State

_MOST_RETREATS = 4  # after which the ruin is taken to be real, and the stage goes on
_RUINED = 0.7  # of the paths that survived before
_SHORTER = 0.7  # of the steps, after each retreat


@dataclass(frozen=True)
class Guard:
    """The last state whose rollouts went well, at `progress` and with the next due at `next_check`."""

    state: State
    progress: float
    next_check: float
    caution: float  # scales the steps
    retreats: int = 0

    def objects_to(self, state: State) -> bool:
        """Whether to go back from `state`."""
        now = state.sampler.visits
        before = self.state.sampler.visits
        may_retreat = self.retreats < _MOST_RETREATS
        return may_retreat and now is not None and before is not None and now.survival < _RUINED * before.survival

    def keeping(self, state: State, progress: float, next_check: float) -> Guard:
        """After accepting `state`."""
        return Guard(state, progress, next_check, self.caution, self.retreats)

    def retreated(self) -> Guard:
        """After going back to its state."""
        caution = _SHORTER * self.caution
        return replace(self, caution=caution, retreats=self.retreats + 1)
