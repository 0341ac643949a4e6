"""A policy's episodes, as the states at which its equation is fitted."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from sdpi_rl.problem import Problem
from sdpi_rl.simulation.closed_loop import Rollout
from sdpi_rl.solver.prediction import costs_to_go

_STIFF = 1.5  # the step times the fastest rate, above which a start is too rough to learn from
_LEAST_CHANCE = 0.05  # of a point where nothing is paid, against the mean
_LOW_VALUE = 0.1  # of the mean: below it, errors no longer count in proportion to the value


@dataclass(frozen=True)
class Points:
    """B states on a policy's paths."""

    tau: Tensor
    x: Tensor
    u: Tensor
    to_go: Tensor  # the cost that followed
    spread: Tensor  # (B, d): x less the state of rest, or less the mean of the paths at that time

    @property
    def weights(self) -> Tensor:
        """With these, a residual counts as much as the error of the slope that it shows."""
        heights = self.to_go.abs()
        return (heights / heights.mean().clamp(min=1e-300) + _LOW_VALUE).rsqrt()


class Paths:
    """The episodes of `run` that did not diverge. Points are drawn more often where more is paid."""

    def __init__(self, problem: Problem, run: Rollout, rest: Tensor | None) -> None:
        self.problem = problem
        self.run = run = run.rows(~run.diverged)
        self.to_go = costs_to_go(problem, run)
        self.middles = run.states.mean(1) if rest is None else rest.expand(len(run.states), -1)
        paid = (run.step_costs - run.step_costs.min().clamp(max=0)).sqrt()
        self.chances = paid + _LEAST_CHANCE * paid.mean() + 1e-300
        if problem.fastest_rate * float(run.times[1]) > _STIFF and len(paid) > 1:
            self.chances[0] = 0

    @property
    def time_scale(self) -> float:
        """The mean cost to go over the mean running cost, within what the episodes resolve."""
        dt = float(self.run.times[1])
        ratio = float((self.to_go.mean() / self.run.step_costs.mean()).abs().nan_to_num(0.0))
        return min(self.problem.duration / 2, dt * max(2.0, ratio))

    def draw(self, count: int, generator: torch.Generator) -> Points:
        index = torch.multinomial(self.chances.flatten(), count, replacement=True, generator=generator)
        step = index // self.chances.shape[1]
        row = index % self.chances.shape[1]
        x = self.run.states[step, row]
        tau = self.problem.duration - self.run.times[step]
        spread = self.problem.difference(x, self.middles[step])
        return Points(tau, x, self.run.controls[step, row], self.to_go[step, row], spread)
