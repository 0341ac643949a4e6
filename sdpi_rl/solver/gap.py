"""The gap of a finished policy, with its standard error."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch

from sdpi_rl.simulation.closed_loop import Policy, Rollout
from sdpi_rl.solver.reference import cost_unit
from sdpi_rl.solver.task import Task

MOST_GAP = 0.03  # of a run that has converged
_BATCH = 16  # starts at a time
_HURRIED_BATCH = 6  # with `max_seconds`
_MOST_STARTS = 128
_DOUBT_BELOW = 6  # standard errors. The excess has a long tail, which a small sample seldom shows in full.
_DOUBT_ABOVE = 2


@dataclass(frozen=True)
class Gap:
    """The mean excess over the best trajectories found from `count` starts, as a share of their cost."""

    mean: float
    standard_error: float
    count: int
    unsolved: int

    @property
    def is_in_doubt(self) -> bool:
        """Whether more starts could put it on the other side of `MOST_GAP`."""
        return -_DOUBT_BELOW * self.standard_error < self.mean - MOST_GAP < _DOUBT_ABOVE * self.standard_error

    def note(self, on_learned_model: bool) -> str:
        """How it was measured."""
        where = ", on the learned model" if on_learned_model else ""
        spread = f", with a standard error of {100 * self.standard_error:.2g}%" if self.count > 1 else ""
        return (
            f"against the best trajectories found from {self.count} fresh start(s){where}{spread}; "
            f"{self.unsolved} of {self.count} solves failed"
        )


def measure_gap(task: Task, policy: Policy, run: Rollout) -> Gap:
    """From the first starts of `run`, which `policy` made, and from more of them while the verdict is in doubt."""
    size = _BATCH if task.settings.max_seconds is None else _HURRIED_BATCH
    best = run.costs[:0]
    unsolved = 0
    for rows in torch.arange(min(len(run.costs), _MOST_STARTS), device=best.device).split(size):
        found = task.reference.best_costs(policy, run.rows(rows))
        best = torch.cat([best, found.costs])
        unsolved += int(found.is_unsolved.sum())
        count = len(best)
        excess = (run.costs[:count] - best) / cost_unit(task.problem, run.states[0, :count], best, task.dt)
        standard_error = float(excess.std()) / math.sqrt(count) if count > 1 else 0.0
        gap = Gap(float(excess.mean()), standard_error, count, unsolved)
        if not gap.is_in_doubt or task.budget.is_spent(1.0):
            break
    return gap
