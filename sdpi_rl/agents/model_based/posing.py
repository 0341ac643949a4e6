"""The two ways to pose a foreign env's task: with a target or a constraint, or with costs alone."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.agents.model_based.rewards import Task
from sdpi_rl.problem import Box, Problem

_FEWEST_STEPS_AHEAD, _TIME_CONSTANTS_AHEAD = 50, 12  # enough for a swing-up; a longer horizon is harder to fit
_FASTEST_LOOP = 2.5  # its time constant, in steps
_SLOW, _SPARE = 0.9, 1.25  # the time allowed for a target: this quantile of the episodes' lengths, times this
_ROOM = 1.5  # times the range of the states seen: how far a plan may go where a cost stands in for a constraint


def with_endings(
    problem: Problem, task: Task, first: np.ndarray, lengths: np.ndarray, dt: float, has_clock: bool
) -> Problem:
    """`problem` with the task's target and constraint.

    `first` (n, d) are the states where episodes began, and `lengths` the steps taken by those that ended early.
    """
    starts = Box(first.min(0), first.max(0))
    problem = problem.replace(**task.endings, starts=lambda count, _, generator: starts.sample(count, generator))
    if has_clock:
        return problem
    limit = problem.horizon  # it cannot be seen coming, so it acts as a discount
    needed = dt * round(_SPARE * np.quantile(lengths, _SLOW)) if problem.stop_at_target else limit
    return problem.replace(horizon=math.inf, discount=1 / limit).lasting(min(limit, needed))


def with_costs_alone(problem: Problem, task: Task, dt: float, has_clock: bool) -> tuple[Problem, list[str]]:
    """`problem` as the paper's algorithm can solve it, and notes on what was changed. With no clock it recedes."""
    if "constraints" in task.endings:  # what follows a failure never happens, so the plan need not go there
        room, free = problem.around(problem.domain, _ROOM), problem.is_periodic
        problem = problem.replace(state_limits=Box(room.low.where(~free, -math.inf), room.high.where(~free, math.inf)))
    problem = problem.replace(running_cost=lambda t, x, u: task.cost(t, x, u) + sum(cost(x) for cost in task.stand_ins))
    if not has_clock:
        ahead = max(_FEWEST_STEPS_AHEAD, _TIME_CONSTANTS_AHEAD / max(dt * problem.fastest_rate, 1e-9))
        problem = problem.replace(horizon=min(problem.horizon, dt * round(ahead)))
    problem, notes = _with_effort_priced(problem, dt)
    return problem, ["No trajectories were optimised, so costs stand in for the early ends."] * bool(
        task.endings
    ) + notes


def _with_effort_priced(problem: Problem, dt: float) -> tuple[Problem, list[str]]:
    """The problem with a quadratic cost added on controls that are nearly free, and a note if there are any.

    A nearly free control asks for a feedback faster than a held action can follow. So each must cost at least
    as much as the displacement that it causes in a few steps, which limits the loop to that speed.
    """
    controls, cost = problem.controls, problem.running_cost.function
    if not isinstance(controls, Box):
        return problem, []
    t, x, _ = problem.probe(256, problem.domain, torch.Generator().manual_seed(0))
    u, shortfalls = controls.center.expand(len(x), -1), []
    for push in controls.half_width.diag():
        shift = _FASTEST_LOOP * dt * (problem.dynamics(t, x, u + push) - problem.dynamics(t, x, u - push)) / 2
        moving = problem.running_cost(t, x + shift, u) + problem.running_cost(t, x - shift, u)
        pushing = problem.running_cost(t, x, u + push) + problem.running_cost(t, x, u - push)
        shortfalls.append((moving - pushing).median().clamp(min=0) / 2)
    prices = torch.stack(shortfalls) / controls.half_width.square().clamp(min=1e-300)
    if not prices.any():
        return problem, []

    def priced(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return cost(t, x, u) + (u - controls.center.to(u)).square() @ prices.to(u)

    amounts = ", ".join(f"{price:.3g}" for price in prices.tolist())
    return problem.replace(running_cost=priced), [f"Added to L, to suit held actions: ({amounts}) times u^2."]
