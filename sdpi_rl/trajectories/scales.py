"""Typical sizes of a problem's states and controls, found without optimising."""

from __future__ import annotations

import torch
from torch import Tensor

from sdpi_rl.problem import Problem
from sdpi_rl.simulation.integrator import step


def state_scale(problem: Problem) -> Tensor:
    """A typical size of each coordinate, (d,): the domain's, or the distance it can travel if that is a point."""
    half_width = problem.domain.half_width
    if (half_width > 0).all():
        return half_width
    t, x, u = problem.probe(32, problem.domain, torch.Generator().manual_seed(0))
    span = min(problem.duration, 1 / max(problem.fastest_rate, 1e-300))
    travel = 2 * (step(problem, t * 0, x, u, span / 2, 4)[0] - x).abs().nan_to_num(0.0, 0.0).median(0).values
    return half_width.where(half_width > 0, travel.where(travel > 1e-12 * travel.max(), 1.0))


def control_scale(problem: Problem) -> Tensor:
    """A typical size of each control, (m,)."""
    half_width = problem.typical_controls.bounds.half_width
    return half_width.where(half_width > 0, 1.0)


def ranges(problem: Problem, name: str) -> Tensor:
    """The furthest that each column of the function called `name` gets from zero over the domain."""
    if (function := problem.functions.get(name)) is None:
        return torch.zeros(0, dtype=torch.float64)
    point = problem.probe(256, problem.domain, torch.Generator().manual_seed(0))
    sizes = function(*function.own(*point)).detach().abs().amax(0)
    return sizes.where(sizes > 0, 1.0)


def cost_scale(problem: Problem) -> float:
    """The size of an episode's cost, if its states stayed in the domain and its controls were random. It may be 0."""
    t, x, u = problem.probe(64, problem.domain, torch.Generator().manual_seed(0))
    return float(
        (problem.duration * problem.running_cost(t, x, u).abs() + problem.terminal_cost(x).abs()).detach().mean()
    )
