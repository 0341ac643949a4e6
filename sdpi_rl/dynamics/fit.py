"""A fitted model, with all that is needed to run it on a log."""

from __future__ import annotations

from dataclasses import dataclass, field

from sdpi_rl.dynamics.choice import Candidate
from sdpi_rl.dynamics.layout import Layout
from sdpi_rl.dynamics.start import Start
from sdpi_rl.dynamics.timing import InputTiming
from sdpi_rl.dynamics.transitions import Transitions


@dataclass(frozen=True)
class Fit:
    """`data` holds every state of the model, and each input where it acted."""

    candidate: Candidate
    layout: Layout
    data: Transitions
    timing: InputTiming = field(default_factory=InputTiming)
    start: Start | None = None  # None if a run starts at its first logged state
