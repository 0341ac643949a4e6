"""What a certificate is about: a value function, and the semi-discrete equation it should solve."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from sdpi_rl.problem import Box, Problem
from sdpi_rl.problem.minimisers import Minimiser
from sdpi_rl.scheme.envelope import extension_shift, scheme_drift
from sdpi_rl.scheme.stencil import Stencil, shifted_blocks
from sdpi_rl.theory.arguments import per_coordinate

Value = Callable[[Tensor, Tensor], Tensor]
"""Time-to-go (B,) and state (B, d) -> (B,)."""


@dataclass(frozen=True)
class Equation:
    """The semi-discrete Bellman equation of `problem` with shifts h (d,) and envelope N (d,)."""

    problem: Problem
    h: Tensor
    N: Tensor
    drift_error: Tensor | None = None
    """For learned dynamics, how far each f_i may be from the model's: (d,)."""

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """f with the solver's bounded extension, so that |f_i| <= 2 N_i."""
        shifted = self.problem.dynamics(t, x, u) + extension_shift(self.problem, t, x, self.N)
        return scheme_drift(self.problem, x, shifted, self.N)

    def tensor(self, values: Any) -> Tensor:
        """Numbers as float64 on the equation's device."""
        return torch.as_tensor(values, dtype=torch.float64, device=self.N.device).contiguous()


def equation_of(problem: Problem, h: float, N: Any) -> Equation:
    """A user's equation, checked, on the CPU."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an sdpi_rl.Problem, got {problem!r}.")
    shifts = per_coordinate("h", h, problem.dim).cpu().clone()
    return Equation(problem, shifts, per_coordinate("N", N, problem.dim).cpu().clone())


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
    euclidean_error: float = 0.0
    diagnosis: str = ""


def candidate_of(agent: Any) -> Candidate:
    """The candidate of a trained `SDPI` or `GridSolver`."""
    if (solution := getattr(agent, "_solution", None)) is not None:
        model, report = solution.model.on(agent.problem), getattr(agent, "model_report", None)
        error = None if report is None else solution.scheme.N.new_tensor(report.componentwise_error)

        def unwrapped_value(problem: Problem) -> Value:
            other = copy.copy(model)
            other.problem = problem
            return other

        return Candidate(
            Equation(agent.problem, solution.scheme.h, solution.scheme.N, error),
            model.values,
            model.stencil,
            solution.minimiser,
            solution.region,
            unwrapped_value,
            0.0 if report is None else report.euclidean_error,
            getattr(agent, "diagnosis", ""),
        )
    if getattr(agent, "_values", None) is not None:
        problem, grid = agent.problem, agent._scheme
        if agent.allow_non_monotone:
            raise ValueError(
                "A grid solved with allow_non_monotone=True has no certificate: the theory needs |f| <= 2N."
            )

        def value(tau: Tensor, x: Tensor) -> Tensor:
            return agent.cost_to_go(problem.horizon - tau, x)

        equation = Equation(problem, grid.h, torch.as_tensor(agent.N, dtype=torch.float64).expand(problem.dim))
        return Candidate(equation, value, differenced(problem, value), grid.minimiser, agent.region)
    if hasattr(agent, "learn") and hasattr(agent, "value"):
        raise RuntimeError("The agent has not been trained: call learn(env) first.")
    raise TypeError(f"certify needs a trained SDPI or GridSolver, which hold a value function; got {agent!r}.")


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
