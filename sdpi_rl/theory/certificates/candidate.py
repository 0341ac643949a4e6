"""What a certificate is about: a value function, and the semi-discrete equation it should solve."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from sdpi_rl.problem import Box, Problem
from sdpi_rl.problem.minimisers import Minimiser
from sdpi_rl.scheme.equation import Equation
from sdpi_rl.scheme.stencil import Stencil, shifted_blocks
from sdpi_rl.theory.certificates.actor import Actor

Value = Callable[[Tensor, Tensor], Tensor]
"""Time-to-go (B,) and state (B, d) -> (B,)."""


@dataclass(frozen=True)
class Candidate:
    """A function W for an equation, and the policy that comes with it."""

    equation: Equation
    value: Value
    stencil: Callable[[Tensor, Tensor, Tensor], Stencil]
    minimiser: Minimiser
    actor: Actor
    trained_on: Box | None = None
    unwrapped_value: Callable[[Problem], Value] | None = None
    """W, given the problem without its wrapping. The two must agree over one period."""
    drift_error: Tensor | None = None
    """For learned dynamics, how far each f_i may be from the model's: (d,)."""
    euclidean_error: float = 0.0
    diagnosis: str = ""
    is_table: bool = False

    @functools.cached_property
    def rest(self) -> Tensor:
        """The control nearest zero, (1, m)."""
        controls = self.equation.problem.controls
        return controls.project(self.equation.N.new_zeros(1, controls.dim))

    @functools.cached_property
    def floor(self) -> float:
        """One value of L. Ranges are taken of L - floor and W - floor tau, so that a constant in L changes none."""
        problem = self.equation.problem
        rest = self.rest
        return float(
            problem.running_cost(rest.new_zeros(1), problem.domain.center.to(rest)[None], rest).nan_to_num(0, 0, 0)
        )


def differenced(problem: Problem, value: Value) -> Callable[[Tensor, Tensor, Tensor], Stencil]:
    """The stencil of any value function, from its shifted values and a short difference in time."""

    def stencil(tau: Tensor, x: Tensor, h: Tensor) -> Stencil:
        x = problem.wrap(x)
        middle = value(tau, x)
        instant = 1e-6 * problem.horizon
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
    walls = problem.state_limits
    free = problem.is_periodic
    walls = walls and Box(walls.low.masked_fill(free, -math.inf), walls.high.masked_fill(free, math.inf))
    return problem.replace(periodic=None, state_limits=walls)
