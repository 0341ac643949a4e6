"""Constraints and a target as costs, for methods that cannot keep them."""

from __future__ import annotations

import math

from torch import Tensor

from sdpi_rl.problem import Problem
from sdpi_rl.trajectories.scales import cost_scale, ranges


def penalised(problem: Problem, weight: float, margin: float) -> Problem:
    """`problem` with costs only. Coming within `margin` of a constraint's edge costs `weight` typical costs times
    the square of the excess, both as shares of its range. An infinite horizon that has a target becomes finite."""
    if not problem.is_constrained:
        return problem
    price = weight * (cost_scale(problem) or 1.0)
    sizes = {name: ranges(problem, name) for name in ("constraints", "target")}

    def penalty(name: str, *arguments: Tensor) -> Tensor | float:
        if name not in problem.functions:
            return 0.0
        values = problem.functions[name](*arguments)
        return price * (values / sizes[name].to(values) + margin).relu().square().sum(1)

    endless = problem.is_endless and problem.target is None
    return problem.replace(
        running_cost=lambda t, x, u: problem.running_cost(t, x, u) + penalty("constraints", t, x, u) / problem.duration,
        terminal_cost=None if endless else lambda x: problem.terminal_cost(x) + penalty("target", x),
        horizon=math.inf if endless else problem.duration,
        constraints=None,
        target=None,
        stop_at_target=False,
    )
