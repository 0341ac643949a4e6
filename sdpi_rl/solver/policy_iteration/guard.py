"""Undoing a stretch of training that ruined the policy.

The equation has solutions other than the value, such as the Riccati equation's unstable root. Their residual is as
small, so only rollouts reveal a jump to one, and policy iteration does not find its way back.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from sdpi_rl.solver.policy_iteration.state import State

_MOST_RETREATS = 8  # after which the ruin is taken to be real, and the stage goes on
_MOST_IN_A_ROW = 2
_RUINED = 0.7  # of the paths that survived before
_SHORTER = 0.7  # of the steps, after each retreat
_SHORTEST = 0.25  # of their first length


@dataclass(frozen=True)
class Guard:
    """The last state whose rollouts went well, at `progress` and with the next due at `next_check`."""

    state: State
    progress: float
    next_check: float
    caution: float  # scales the steps
    retreats: int = 0
    in_a_row: int = 0

    def objects_to(self, state: State) -> bool:
        """Whether to go back from `state`."""
        now = state.sampler.visits
        before = self.state.sampler.visits
        may_retreat = self.retreats < _MOST_RETREATS and self.in_a_row < _MOST_IN_A_ROW
        return may_retreat and now is not None and before is not None and now.survival < _RUINED * before.survival

    def keeping(self, state: State, progress: float, next_check: float) -> Guard:
        """After accepting `state`."""
        return Guard(state, progress, next_check, self.caution, self.retreats)

    def retreated(self) -> Guard:
        """After going back to its state."""
        caution = max(_SHORTEST, _SHORTER * self.caution)
        return replace(self, caution=caution, retreats=self.retreats + 1, in_a_row=self.in_a_row + 1)
