"""Judging policies by rollouts from the same starts: against each other, and against the best trajectories found."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sdpi_rl.problem import Problem
from sdpi_rl.simulation.closed_loop import Policy, Rollout, follow, rollout
from sdpi_rl.simulation.integrator import stable_substeps, time_grid
from sdpi_rl.simulation.tolerances import tolerance

_LEAST_SAVING = 0.05  # of what is saved over arbitrary controls: where resting is optimal, nothing is saved over that
_LEAST_COST = 0.003  # of the cost of staying at the start: where the best cost is zero, any other is infinitely worse


def distinct_starts(problem: Problem, count: int, generator: torch.Generator) -> Tensor:
    """`count` initial states, or one if they are all the same."""
    x = problem.sample_starts(count, generator)
    return x[:1] if (x == x[0]).all() else x


@torch.no_grad()
def cost_size(problem: Problem, x: Tensor, best: Tensor, dt: float, share: Tensor | None = None) -> float:
    """What a gap is a share of: the size of the `best` costs (B,) from x (B, d), or what control saves if less."""
    rest = problem.controls.project(x.new_zeros(len(x), problem.controls.dim))
    held = torch.cat([rest, problem.typical_controls.sample(len(x), torch.Generator(x.device).manual_seed(0))])
    times, substeps = time_grid(problem.duration, dt), stable_substeps(problem, dt)
    # Left alone, an unstable system runs away, and following it accurately takes long and tells nothing more.
    for checked in (False, True) if substeps == 1 else (True,):
        costs = follow(problem.lenient, lambda *_: held, x.repeat(2, 1), times, substeps, checked=checked).costs.view(
            2, -1
        )
        if costs[0].isfinite().all():
            break
    share = torch.full_like(best, 1 / len(best)) if share is None else share
    (over_rest, over_any), cost = ((costs - best) @ share).abs().tolist(), abs(float(best @ share))
    saving = max(over_rest, _LEAST_SAVING * min(over_any, cost))
    staying = problem.duration * problem.running_cost(0 * best, x, rest) + problem.terminal_cost(x)
    return min(saving, max(cost, _LEAST_COST * float(staying.abs() @ share))) or 1.0


@dataclass(frozen=True)
class Trial:
    """How one policy did on a `Yardstick`."""

    run: Rollout
    failed: Tensor  # (B,): diverged, broke a constraint or missed the target
    gap: float
    size: float

    @staticmethod
    def of(problem: Problem, run: Rollout) -> Trial:
        """With no best trajectories to measure a gap against."""
        return Trial(run, run.diverged | (run.violations > tolerance(problem)), math.nan, 1.0)

    @property
    def failures(self) -> float:
        """The share of the starts that failed."""
        return float(self.failed.double().mean())

    def excess_over(self, other: Trial) -> float:
        """How much more this costs, as a gap. Failing more often counts as infinitely more, and less often as less."""
        if self.failures != other.failures:
            return math.copysign(math.inf, self.failures - other.failures)
        return float((self.run.costs - other.run.costs)[~self.failed & ~other.failed].mean().nan_to_num()) / self.size


@dataclass(frozen=True)
class Yardstick:
    """Initial states (B, d). The `best` cost is known from `rows` (n,), each standing for a `share` of all."""

    problem: Problem
    dt: float
    starts: Tensor
    rows: Tensor
    best: Tensor
    share: Tensor
    size: float

    def trial(self, policy: Policy) -> Trial:
        """Roll `policy` out."""
        return self.read(rollout(self.problem, policy, self.starts, self.dt))

    def read(self, run: Rollout) -> Trial:
        """The trial of a rollout from the starts."""
        failed = Trial.of(self.problem, run).failed
        excess = run.costs[self.rows] - self.best
        # A rollout that breaks a constraint may cost less than the best, which is no merit.
        excess = excess.abs().where(failed[self.rows], excess.clamp(min=0))
        return Trial(run, failed, float(excess @ self.share) / self.size, self.size)
