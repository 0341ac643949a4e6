"""Exact simulation of the jump chain, and the Monte Carlo value of a policy."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from sdpi_rl import limits
from sdpi_rl.checks import positive_number, whole_number
from sdpi_rl.problem import Problem
from sdpi_rl.randomness import uniform
from sdpi_rl.scheme.arguments import equation_of, per_coordinate
from sdpi_rl.theory.arguments import non_negative, probabilities
from sdpi_rl.theory.rates import total_rate

Field = Callable[[Tensor, Tensor], Tensor]
"""A function of time (B,) and state (B, d)."""


@dataclass(frozen=True)
class ChainPaths:
    """What B paths of the chain did."""

    end: Tensor  # (B, d)
    displacement: Tensor  # (B,), the furthest that any coordinate ever was from its start
    cost: Tensor  # (B,), the integral of the running cost
    jumps: Tensor  # (B,)


@dataclass(frozen=True)
class Estimate:
    """A Monte Carlo mean with a normal confidence interval."""

    mean: float
    low: float
    high: float


@torch.no_grad()
def simulate_chain(
    drift: Field, x: Tensor, tau: float, h: float, N: Any, *, running_cost: Field | None = None, seed: int = 0
) -> ChainPaths:
    """Run the chain from each row of x (B, d) for a time `tau`. Both functions get the time-to-go.

    There is no time step: jump times are those of a Poisson process, and the drift is read at them. The running cost
    is read at a uniform time in each stay, which is exact when it does not depend on time and unbiased when it does.
    """
    if not isinstance(x, Tensor) or x.ndim != 2 or not x.numel() or not x.isfinite().all():
        raise ValueError(f"x must be a finite tensor of shape (paths, d), got {x!r}.")
    non_negative(tau=tau)
    x = x.double()
    h = positive_number("h", h)
    N = per_coordinate("N", N, x.shape[1]).to(x)
    rate = total_rate(h, N)
    count = len(x)
    limits.require_at_most("The number of jumps, 2 sum(N) tau / h,", rate * tau, limits.MAX_STEPS, "Use a larger h.")
    generator = torch.Generator(x.device).manual_seed(seed)
    edges = N.cumsum(0)[:-1] / N.sum()
    left, offset = x.new_full((count,), tau), torch.zeros_like(x)  # the offset counts jumps, so it stays exact
    cost, furthest, jumps = x.new_zeros(3, count)
    while left.any():
        wait, which, sign = uniform((3, count), generator)
        stay = torch.minimum(-torch.log1p(-wait) / rate, left)
        state = x + h * offset
        if running_cost is not None:
            cost += stay * running_cost(left - stay * uniform((count,), generator), state)
        left = left - stay
        coordinate = torch.bucketize(which, edges, right=True)[:, None]
        lean = drift(left, state).gather(1, coordinate)[:, 0] / (2 * N[coordinate[:, 0]])
        if not (lean.abs() <= 1 + 1e-12).all():
            raise ValueError(
                f"The drift reached {lean.abs().max():.4g} times 2N, so a jump rate is negative. "
                "Raise N, or clamp the drift to [-2N, 2N]."
            )
        move = torch.where(2 * sign < 1 + lean, 1.0, -1.0).to(x) * (left > 0)
        offset.scatter_add_(1, coordinate, move[:, None])
        furthest = torch.maximum(furthest, offset.gather(1, coordinate)[:, 0].abs())
        jumps += move.abs()
    return ChainPaths(x + h * offset, h * furthest, cost, jumps.long())


def policy_value(
    problem: Problem,
    policy: Field,
    x: Any,
    h: float,
    N: Any,
    *,
    tau: float | None = None,
    paths: int = 10_000,
    confidence: float = 0.95,
    seed: int = 0,
) -> Estimate:
    """The semi-discrete value of `policy(t, x)` at one state x (d,), with `tau` to go (by default the horizon).

    The policy gets physical time, so `agent.control` is one. The drift is the solver's, held within 2N.
    """
    probabilities(confidence=confidence, strict=True)
    start = torch.as_tensor(x, dtype=torch.float64)
    equation = equation_of(problem, h, N, start.device)
    horizon = problem.horizon
    if start.shape != (problem.dim,):
        raise ValueError(f"x must be one state of shape ({problem.dim},), got {tuple(start.shape)}.")
    if tau is not None and not 0 <= tau <= horizon:
        raise ValueError(f"tau must lie in [0, T] = [0, {horizon:g}], got {tau!r}.")

    def under_policy(function: Callable[..., Tensor]) -> Field:
        return lambda left, y: function(horizon - left, y, policy(horizon - left, problem.admit(y)))

    drift = under_policy(equation.drift)
    starts = start.expand(whole_number("paths", paths, 2), -1)
    span = horizon if tau is None else tau
    run = simulate_chain(drift, starts, span, h, N, running_cost=under_policy(problem.running_cost), seed=seed)
    payoff = run.cost + problem.terminal_cost(run.end)
    if not payoff.isfinite().all():
        raise ValueError("A cost was NaN or infinite at a state that the chain visited. Give the problem state_limits.")
    mean = float(payoff.mean())
    margin = NormalDist().inv_cdf((1 + confidence) / 2) * float(payoff.std())
    return Estimate(mean, mean - margin / math.sqrt(paths), mean + margin / math.sqrt(paths))
