"""What a certificate is about: a value function, and the semi-discrete equation it should solve."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from sdpi_rl.problem import Box, Problem
from sdpi_rl.problem.minimisers import Minimiser
from sdpi_rl.scheme.equation import Equation
from sdpi_rl.scheme.stencil import Stencil, shifted_blocks
from sdpi_rl.solver.result import Result

Value = Callable[[Tensor, Tensor], Tensor]
"""Time-to-go (B,) and state (B, d) -> (B,)."""


@dataclass(frozen=True)
class Candidate:
    """A function W for an equation, and the greedy policy it defines."""

    equation: Equation
    value: Value
    stencil: Callable[[Tensor, Tensor, Tensor], Stencil]
    minimiser: Minimiser
    trained_on: Box | None = None
    unwrapped_value: Callable[[Problem], Value] | None = None
    """W, given the problem without its wrapping. The two must agree over one period."""
    drift_error: Tensor | None = None
    """For learned dynamics, how far each f_i may be from the model's: (d,)."""
    euclidean_error: float = 0.0
    diagnosis: str = ""


def candidate_of(agent: Any) -> Candidate:
    """The candidate of a trained `SDPI` or `GridSolver`."""
    if hasattr(type(agent), "result"):
        return _of_result(agent.result)
    if not hasattr(agent, "allow_non_monotone"):
        raise TypeError(f"certify needs a trained SDPI or GridSolver, which hold a value function; got {agent!r}.")
    if agent.values is None:
        raise RuntimeError("The agent has not been trained: call learn(env) first.")
    if agent.allow_non_monotone:
        raise ValueError("A grid solved with allow_non_monotone=True has no certificate: the theory needs |f| <= 2N.")
    problem, grid = agent.problem, agent.scheme

    def value(tau: Tensor, x: Tensor) -> Tensor:
        return agent.cost_to_go(problem.horizon - tau, x)

    equation = replace(grid.equation, problem=problem)
    return Candidate(equation, value, differenced(problem, value), grid.minimiser, agent.region)


def _of_result(result: Result) -> Candidate:
    solution, report, problem = result.solution, result.model_report, result.problem.lenient
    model = solution.model.on(problem)

    def unwrapped_value(problem: Problem) -> Value:
        other = copy.copy(model)
        other.problem = problem
        return other

    return Candidate(
        # The tubes reach further than training did, so the bounded extension is always applied.
        replace(solution.equation, problem=problem, extends=True),
        model.values,
        model.stencil,
        solution.minimiser,
        solution.region,
        unwrapped_value,
        None if report is None else solution.equation.N.new_tensor(report.componentwise_error),
        0.0 if report is None else report.euclidean_error,
        result.diagnosis,
    )


def differenced(problem: Problem, value: Value) -> Callable[[Tensor, Tensor, Tensor], Stencil]:
    """The stencil of any value function, from its shifted values and a short difference in time."""

    def stencil(tau: Tensor, x: Tensor, h: Tensor) -> Stencil:
        x = problem.wrap(x)
        middle, instant = value(tau, x), 1e-6 * problem.horizon
        before, after = (tau - instant).clamp(min=0), (tau + instant).clamp(max=problem.horizon)
        blocks = [
            value(tau.repeat(2 * block.shape[1]), problem.wrap(block.flatten(0, 2))).view(block.shape[:3])
            for _, block in shifted_blocks(x, h)
        ]
        up, down = (torch.cat(blocks, dim=1) - middle).transpose(1, 2)
        return Stencil(middle, (value(after, x) - value(before, x)) / (after - before), up, down, h)

    return stencil


def unwrapped(problem: Problem) -> Problem:
    """The same functions with no wrapping. Over one period nothing changes, and the seam is no longer a jump."""
    if not problem.periodic:
        return problem
    walls, free = problem.state_limits, problem.is_periodic
    walls = walls and Box(walls.low.masked_fill(free, -math.inf), walls.high.masked_fill(free, math.inf))
    return problem.replace(periodic=None, state_limits=walls)
