"""The problem that the paper's algorithm solves in a foreign env: costs alone, over a finite horizon."""

from __future__ import annotations

import torch
from torch import Tensor

from sdpi_rl.problem import Box, Problem

_FEWEST_STEPS_AHEAD, _TIME_CONSTANTS_AHEAD = 50, 12  # enough for a swing-up; a longer horizon is harder to fit
_FASTEST_LOOP = 2.5  # its time constant, in steps


def receding(problem: Problem, dt: float) -> Problem:
    """`problem`, looking only as far ahead as it must, for an agent that has no clock."""
    ahead = max(_FEWEST_STEPS_AHEAD, _TIME_CONSTANTS_AHEAD / max(dt * problem.fastest_rate, 1e-9))
    return problem.replace(horizon=min(problem.horizon, dt * round(ahead)))


def with_effort_priced(problem: Problem, dt: float) -> tuple[Problem, list[str]]:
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
