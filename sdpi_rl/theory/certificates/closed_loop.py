"""What a policy costs, and how often it fails, as a distribution-free statement."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

from sdpi_rl.theory.certificates.numbers import finite, percent, rounded_up


@dataclass(frozen=True)
class Gap:
    """The policy against the best trajectories found from the same starts. They need not be optimal."""

    excess: float
    """Realised cost <= that of the best trajectory found + excess, for a share `coverage` of the starts."""
    coverage: float
    episodes: int
    unsolved: int = 0
    """From how many of those starts the optimiser failed, so that the best trajectory may be far from the best."""


@dataclass(frozen=True)
class ClosedLoop:
    """From independent episodes of the policy that acts. `excess` and `violation_rate` hold together with probability
    `confidence`, and `gap`, which is a statement of its own, with that probability too.
    """

    grade: ClassVar[str] = "statistical"

    excess: float
    """Realised cost <= value(0, x0) + excess, for a share `coverage` of the starts. Infinite if an episode diverged."""
    violation_rate: float
    """At most this share of the starts break a constraint, miss the target or diverge."""
    coverage: float
    confidence: float
    episodes: int
    violations: int
    """How many of the episodes did."""
    mean_cost: float
    starts: str
    simulator: str
    on_model: bool
    """Whether the dynamics were learned, so that nothing is claimed of the real system."""
    gap: Gap | None
    no_gap: str
    """Why there is no `gap`. Otherwise empty."""
    plant: str = ""
    """The `Plant` that the episodes ran on. Shares are then of episodes, each with its own start, faults and noise."""
    differs_from_training: tuple[str, ...] = ()
    """In what the plant differs from the one that the policy was trained for."""

    def to_dict(self) -> dict[str, Any]:
        """Everything as JSON data. A number that is not finite becomes None."""
        gap = self.gap and asdict(self.gap) | {"excess": finite(self.gap.excess)}
        numbers = {"excess": finite(self.excess), "mean_cost": finite(self.mean_cost)}
        return (
            asdict(self)
            | numbers
            | {
                "differs_from_training": list(self.differs_from_training),
                "gap": gap,
                "grade": self.grade,
                "text": str(self),
            }
        )

    def __str__(self) -> str:
        drawn = "episodes" if self.plant else "starts"
        covered = f"from {percent(self.coverage)} of {drawn}"
        cost = f"has no bound on its cost {covered}"
        if math.isfinite(self.excess):
            cost = f"costs at most {rounded_up(self.excess)} more than its value predicts {covered}"
        opening = "On the learned model, with" if self.on_model else "With"
        text = (
            f"{opening} {percent(self.confidence)} confidence, this policy {cost} (mean cost {self.mean_cost:.3g}), "
            "and fails (breaks a constraint, misses its target or diverges) from at most "
            f"{rounded_up(100 * self.violation_rate)}% of {drawn}."
        )
        if self.differs_from_training:
            listed = ", ".join(self.differs_from_training)
            text += f" This is not the plant that it was trained for: it differs in {listed}."
        return text

    def notes(self) -> dict[str, str]:
        """What a reader needs beside the sentence, by heading."""
        gap = f"Not measured: {self.no_gap}"
        if self.gap is not None:
            gap = (
                f"A separate statement, also with {percent(self.confidence)} confidence: "
                f"from {percent(self.gap.coverage)} of starts it costs at most {rounded_up(self.gap.excess)} more than "
                f"the best trajectory found ({self.gap.episodes} episodes). This is not the gap to the optimum."
            )
            if self.gap.unsolved:
                gap += f" The optimiser failed from {self.gap.unsolved} of those starts."
        return {
            f"Episodes ({self.grade})": f"{self.episodes:,} fresh ones, of which {self.violations:,} failed. Starts "
            f"are {self.starts}. The simulator is {self.simulator}.",
            "Gap": gap,
        }
