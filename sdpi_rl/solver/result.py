"""What training produces."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.dynamics.report import ModelReport
from sdpi_rl.policies.greedy import GreedyPolicy
from sdpi_rl.policies.latency import CompiledPolicy
from sdpi_rl.problem import Problem
from sdpi_rl.solver.solution import Solution


@dataclass(frozen=True)
class Result:
    """A policy, its value, and what is known about them. Storage, export, certificates and audits take this."""

    solution: Solution
    policy: GreedyPolicy
    dt: float
    model_report: ModelReport | None = None
    diagnosis: str = "training was stopped before its schedule ended"
    """Why the run cannot be trusted. Empty when it can."""
    unseen_share: float = 0.0
    """Of the policy's time, the share spent where a learned model had no data."""

    @property
    def problem(self) -> Problem:
        return self.solution.problem

    def value(self, t: Tensor, x: Tensor) -> Tensor:
        """The policy's cost to go from physical time t (B,) and x (B, d)."""
        return self.solution.value(t, x)

    @functools.cached_property
    def quick_control(self) -> CompiledPolicy:
        """`policy`, with less overhead for one state at a time."""
        return CompiledPolicy(self.problem, self.policy)

    @functools.cached_property
    def action(self) -> CompiledPolicy:
        """The same, in the environment's action space."""
        return CompiledPolicy(self.problem, lambda t, x: self.problem.controls.to_action(self.policy(t, x)))

    @functools.cached_property
    def known_states(self) -> tuple[np.ndarray, np.ndarray]:
        """The region's ends, with no end where a coordinate wraps, and room for a float32 copy of a state."""
        region = self.solution.region
        slack = torch.where(self.problem.is_periodic, torch.inf, 1e-6 * (region.half_width + region.center.abs()))
        return (region.low - slack).numpy(), (region.high + slack).numpy()
