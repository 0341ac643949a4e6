"""Trying policies from one fixed set of starts: against each other, and against the best trajectories found."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sdpi_rl.errors import NotApplicable
from sdpi_rl.problem import Problem
from sdpi_rl.simulation.closed_loop import Policy, Rollout, rollout
from sdpi_rl.simulation.plant import Plant
from sdpi_rl.solver.reference import Reference, cost_unit

_STARTS = 128
_CONSTRAINED_STARTS = 1000  # a rare violation takes many to find
_RANDOM_ROWS = 10  # starts from which trajectories are optimised
_WORST_ROWS = 6  # and those where a policy does worst, which so few random ones would miss


def distinct_starts(problem: Problem, count: int, generator: torch.Generator) -> Tensor:
    """`count` initial states, or one if they are all the same."""
    x = problem.sample_starts(count, generator)
    return x[:1] if (x == x[0]).all() else x


def telling_rows(problem: Problem, run: Rollout) -> tuple[Tensor, Tensor]:
    """A stratified sample of the episodes of `run`, with the worst last, and the share of all that each stands for."""
    count = len(run.costs)
    order = (run.violations if problem.is_constrained else run.costs).argsort(descending=True)
    worst = order[:_WORST_ROWS]
    others = order[_WORST_ROWS:].sort().values[:_RANDOM_ROWS]
    shares = run.costs.new_full((len(others) + len(worst),), 1 / count)
    shares[: len(others)] *= (count - len(worst)) / max(1, len(others))
    return torch.cat([others, worst]), shares


@dataclass(frozen=True)
class Trial:
    """How one policy did on `validation`. The gap is NaN where no trajectories were optimised."""

    validation: Validation
    run: Rollout
    gap: float

    @property
    def failures(self) -> float:
        """The share of the episodes that diverged, broke a constraint or missed the target."""
        return float(self.run.failed.double().mean())

    def excess_over(self, other: Trial, tolerated: float = 0.0) -> float:
        """How much more this costs, as a gap. Failing more often, and more than is `tolerated`, is infinitely more."""
        if self.failures != other.failures and max(self.failures, other.failures) > tolerated:
            return math.copysign(math.inf, self.failures - other.failures)
        if self.failures == other.failures == 1:  # then the one that comes nearer to success is the better
            return float((self.run.breaches.median() / other.run.breaches.median()).log().nan_to_num(0.0))
        differences = (self.run.costs - other.run.costs)[~self.run.failed & ~other.run.failed]
        return float(differences.mean().nan_to_num()) / self.validation.unit


class Validation:
    """Starts that no method trains on. The first trial also asks `reference`, if there is one, about a few of them."""

    suits_value = True
    """Whether the value is meant to predict the costs of these episodes."""

    def __init__(
        self,
        problem: Problem,
        dt: float,
        generator: torch.Generator,
        reference: Reference | None,
        count: int | None = None,
        plant: Plant | None = None,
    ) -> None:
        self.problem = problem
        self.dt = dt
        self.reference = reference
        self.plant = plant
        if plant is None:
            count = count or (_CONSTRAINED_STARTS if problem.is_constrained else _STARTS)
            self.starts = distinct_starts(problem, count, generator)
        else:  # equal starts meet different noise
            self.starts = problem.sample_starts(count or _CONSTRAINED_STARTS, generator)
        self.unit = math.nan  # of cost, which a gap is a share of
        self._known: tuple[Tensor, Tensor, Tensor] | None = None  # some rows, their shares and their best costs

    def roll_out(self, policy: Policy) -> Rollout:
        """The episodes of `policy` from the starts."""
        return rollout(self.problem, policy, self.starts, self.dt, plant=self.plant)

    def trial(self, policy: Policy) -> Trial:
        """Roll `policy` out, and measure its gap."""
        run = self.roll_out(policy)
        if math.isnan(self.unit) and not run.diverged.all():
            self._calibrate(policy, run)
        if self._known is None:
            return Trial(self, run, math.nan)
        rows, shares, best = self._known
        excess = run.costs[rows] - best
        # A rollout that breaks a constraint may cost less than the best, which is no merit.
        excess = excess.abs().where(run.failed[rows], excess.clamp(min=0))
        return Trial(self, run, float(excess @ shares) / self.unit)

    def _calibrate(self, policy: Policy, run: Rollout) -> None:
        self.unit = float(run.costs[~run.diverged].abs().mean().nan_to_num()) or 1.0
        if self.reference is None:
            return
        rows, shares = telling_rows(self.problem, run)
        try:
            best = self.reference.best_costs(policy, run.rows(rows))
        except (NotApplicable, TimeoutError):
            return
        if (kept := best.is_feasible).any():
            shares = shares[kept] / shares[kept].sum()
            self._known = rows[kept], shares, best.costs[kept]
            self.unit = cost_unit(self.problem, self.starts[rows[kept]], best.costs[kept], self.dt, shares)
