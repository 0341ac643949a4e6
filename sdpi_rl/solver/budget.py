"""How a limit on a run's time is shared among its phases."""

from __future__ import annotations

import time
from dataclasses import dataclass, field

TEACHING, EVALUATING, ITERATING = 0.5, 0.7, 0.85  # when each ends, as a share of the time; the rest is for judging


@dataclass(frozen=True)
class Budget:
    """`seconds` from now, or no limit."""

    seconds: float | None
    started: float = field(default_factory=time.perf_counter)

    def deadline(self, share: float) -> float | None:
        """The `time.perf_counter()` at which this share is spent."""
        return None if self.seconds is None else self.started + share * self.seconds

    def left(self, share: float) -> float | None:
        """The seconds until then, and a moment even after that."""
        return None if (deadline := self.deadline(share)) is None else max(deadline - time.perf_counter(), 1e-3)

    @property
    def is_spent(self) -> bool:
        """Whether it is too late to begin another stage."""
        return (deadline := self.deadline(EVALUATING)) is not None and time.perf_counter() > deadline
