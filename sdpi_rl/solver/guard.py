"""Undoing a stretch of training that ruined the policy.

The equation has solutions other than the value, such as the Riccati equation's unstable root. Their residual is as
small, so only rollouts reveal a jump to one, and policy iteration does not find its way back.
"""

from __future__ import annotations

import copy
from typing import Any

from sdpi_rl.solver.workspace import Workspace

_MOST_RETREATS = 8
_MOST_IN_A_ROW = 2


class Guard:
    """Remembers the last state whose rollouts went well. `caution` scales the steps, and falls after a retreat."""

    def __init__(self) -> None:
        self.caution = 1.0

    def begin(self, work: Workspace, until: float) -> None:
        """Start a stage."""
        self.retreats = 0
        self._keep(work, 0.0, until)

    def _keep(self, work: Workspace, progress: float, until: float) -> None:
        self.state: dict[str, Any] = vars(work) | {"model": copy.copy(work.model), "sampler": copy.copy(work.sampler)}
        self.moment, self.in_a_row = (progress, until), 0

    def check(self, work: Workspace, progress: float, until: float) -> tuple[float, float] | None:
        """Accept the latest rollouts, or restore `work` and return the progress and `until` to go back to."""
        now, before = work.sampler.visits, self.state["sampler"].visits
        may_retreat = self.retreats < _MOST_RETREATS and self.in_a_row < _MOST_IN_A_ROW
        if now is None or not may_retreat or now.survival >= 0.7 * before.survival:
            self._keep(work, progress, until)
            return None
        vars(work).update(self.state, model=copy.copy(self.state["model"]), sampler=copy.copy(self.state["sampler"]))
        self.retreats, self.in_a_row = self.retreats + 1, self.in_a_row + 1
        self.caution = max(0.25, 0.7 * self.caution)
        return self.moment
