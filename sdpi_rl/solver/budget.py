"""A limit on a run's time."""

from __future__ import annotations

import time
from dataclasses import dataclass, field

_OVERTIME = 0.3  # of the limit
_LEAST_OVERTIME = 3.0  # seconds


@dataclass(frozen=True)
class Budget:
    """`seconds` from now, or no limit."""

    seconds: float | None
    started: float = field(default_factory=time.perf_counter)

    def deadline(self, share: float) -> float | None:
        """The `time.perf_counter()` at which this share is spent."""
        return None if self.seconds is None else self.started + share * self.seconds

    def is_spent(self, share: float) -> bool:
        """Whether this share has gone."""
        deadline = self.deadline(share)
        return deadline is not None and time.perf_counter() > deadline

    def overtime(self) -> float | None:
        """The deadline of a measurement that begins now, and that a run needs even when its time has gone."""
        if self.seconds is None:
            return None
        return max(self.started + self.seconds, time.perf_counter() + max(_OVERTIME * self.seconds, _LEAST_OVERTIME))
