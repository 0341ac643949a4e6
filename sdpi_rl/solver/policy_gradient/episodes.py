"""Where descent gets its rollouts from."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor

from sdpi_rl.policies.fitted import FittedPolicy
from sdpi_rl.policies.projection import Projection
from sdpi_rl.problem import Problem
from sdpi_rl.simulation.closed_loop import Policy, Rollout, rollout
from sdpi_rl.simulation.compiled import quickened
from sdpi_rl.solver.validation import distinct_starts


class Episodes(Protocol):
    most_weight: float
    """Of the barrier, as a share of the cost."""

    def starts(self, count: int) -> Tensor:
        """Fresh initial states, or just one if all episodes would be the same."""

    def simulate(self, policies: Sequence[FittedPolicy], starts: Tensor) -> list[Rollout]:
        """The episodes of each policy from the same starts."""

    def acting(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """The control that acts at t and x, where the law asked for u."""


def side_by_side(policies: Sequence[Policy]) -> Policy:
    """One policy for a batch of equal parts, each of which has its own."""
    count = len(policies)
    return lambda t, x: torch.cat([policy(*part) for policy, *part in zip(policies, t.chunk(count), x.chunk(count))])


def parts(run: Rollout, count: int) -> list[Rollout]:
    """`run` in equal parts."""
    return [run.rows(rows) for rows in torch.arange(len(run.costs), device=run.costs.device).chunk(count)]


class ModelEpisodes:
    """On the model, with the control projected onto the constraints that it enters."""

    most_weight = 1e-3  # failures that outlast this are not for want of a margin

    def __init__(self, problem: Problem, projection: Projection, generator: torch.Generator) -> None:
        self.problem = problem
        self.projection = projection
        self.generator = generator

    def starts(self, count: int) -> Tensor:
        return distinct_starts(self.problem, count, self.generator)

    def simulate(self, policies: Sequence[FittedPolicy], starts: Tensor) -> list[Rollout]:
        law = side_by_side([quickened(self.projection.around(policy), self.problem) for policy in policies])
        run = rollout(self.problem, law, starts.repeat(len(policies), 1), self.projection.dt)
        return parts(run, len(policies))

    def acting(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.projection(t, x, u)
