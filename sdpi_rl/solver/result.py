"""What training produces."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.dynamics.report import ModelReport
from sdpi_rl.policies import Law
from sdpi_rl.policies.controller import Safeguards
from sdpi_rl.policies.latency import CompiledPolicy
from sdpi_rl.policies.projection import ProjectedPolicy
from sdpi_rl.problem import Problem
from sdpi_rl.problem.frozen import frozen
from sdpi_rl.solver.solution import Solution


def own_copy(problem: Problem, report: ModelReport | None) -> Problem:
    """`problem` frozen. A record hides the learned models inside it, so it carries their report instead."""
    problem = frozen(problem)
    if report is not None:
        problem.dynamics.function.report = report  # type: ignore[attr-defined]
    return problem


@dataclass(frozen=True)
class Phase:
    """One method's turn in a run."""

    name: str
    reason: str  # why it ended
    seconds: float

    def __str__(self) -> str:
        return f"{self.name.capitalize()} ended after {self.seconds:.1f} s, because {self.reason}."


@dataclass(frozen=True)
class Result:
    """A policy, its value, and what is known about them. Storage, export, certificates and audits take this."""

    problem: Problem
    solution: Solution
    """The value of `policy`. Its own problem has narrower limits on the control, if those given were loose."""
    policy: Law
    dt: float
    model_report: ModelReport | None = None
    diagnosis: str = "training was stopped before its schedule ended"
    """Why the run cannot be trusted. Empty when it can."""
    gap: float | None = None
    gap_note: str = "training has not ended"
    """How the gap was measured, or why it was not."""
    unseen_share: float = 0.0
    """Of the policy's time, the share spent where a learned model had no data."""
    phases: tuple[Phase, ...] = ()
    safeguards: Safeguards = field(default_factory=Safeguards)
    """Of the controller around the policy."""

    def __deepcopy__(self, memo: object) -> Result:
        return self

    @property
    def law(self) -> Law:
        """`policy`, before any projection onto the constraints."""
        return self.policy.policy if isinstance(self.policy, ProjectedPolicy) else self.policy

    def value(self, t: Tensor, x: Tensor) -> Tensor:
        """The policy's cost to go from physical time t (B,) and x (B, d)."""
        return self.solution.value(t, x)

    @functools.cached_property
    def quick_control(self) -> CompiledPolicy:
        """`policy`, with less overhead for one state at a time."""
        return CompiledPolicy(self.problem, self.policy, self.solution.model.device)

    @functools.cached_property
    def action(self) -> CompiledPolicy:
        """The same, in the environment's action space."""
        return CompiledPolicy(self.problem, self._action_at, self.solution.model.device)

    def _action_at(self, t: Tensor, x: Tensor) -> Tensor:
        return self.problem.controls.to_action(self.policy(t, x))

    @functools.cached_property
    def known_states(self) -> tuple[np.ndarray, np.ndarray]:
        """The region's ends, with no end where a coordinate wraps, and room for a float32 copy of a state."""
        region = self.solution.region
        slack = torch.where(self.problem.is_periodic, torch.inf, 1e-6 * (region.half_width + region.center.abs()))
        return (region.low - slack).numpy(), (region.high + slack).numpy()
