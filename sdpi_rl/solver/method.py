"""What the solver's loop asks of a method."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from sdpi_rl.solver.incumbent import Candidate, Incumbent
from sdpi_rl.solver.result import Result
from sdpi_rl.solver.task import Task


@dataclass(frozen=True)
class Step:
    """A report of progress. One that trained on some points calls the user's callbacks."""

    points: int  # states that were trained on, which TensorBoard's x-axis counts
    progress: float  # through the phase, from 0 to 1
    metrics: dict[str, float] = field(default_factory=dict)
    draft: Callable[[], Result] | None = None  # what acts for as long as no candidate has been tried


class Method(ABC):
    """One way to propose better policies or values. It neither keeps the best of them nor decides when to stop."""

    name: str
    """Of its phase, on the progress bar and in the run's record."""
    time_share: float
    """It ends once this share of `max_seconds` has gone."""
    is_optional = False
    """Whether it is left out when its time has gone before it begins."""
    least_gain = 0.1
    """The share of the gap that a candidate must close, to count as progress."""
    patience: float = 1
    """How many candidates in a row may make no progress, once the policy is near the optimum."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.faults: list[str] = []  # reasons not to trust the run that only this method can see

    @property
    def deadline(self) -> float | None:
        """The `time.perf_counter()` at which its time has gone."""
        return self.task.budget.deadline(self.time_share)

    @abstractmethod
    def is_needed(self, best: Incumbent) -> bool:
        """Whether `best` lacks something that this method can give. Asked first, and after each candidate."""

    @abstractmethod
    def propose(self, best: Incumbent) -> Iterator[Candidate | Step]:
        """Candidates, with reports of progress between them. `best` is the incumbent as the phase begins."""
