"""The closed loop: a policy acts, its control is held for a step, and the policy acts again."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from sdpi_rl import limits
from sdpi_rl.problem import Problem
from sdpi_rl.simulation.integrator import stable_substeps, step, time_grid

Policy = Callable[[Tensor, Tensor], Tensor]
"""Physical time (B,) and state (B, d) -> control (B, m)."""


@dataclass(frozen=True)
class Rollout:
    """B closed-loop trajectories of n steps."""

    times: Tensor  # (n + 1,)
    states: Tensor  # (n + 1, B, d), periodic coordinates wrapped; frozen once a trajectory diverges
    controls: Tensor  # (n, B, m)
    costs: Tensor  # (B,), the terminal cost included; infinite where diverged
    diverged: Tensor  # (B,) booleans


@torch.no_grad()
def rollout(problem: Problem, policy: Policy, x: Tensor, dt: float, refine: int = 1) -> Rollout:
    """Follow `policy` from x (B, d) at t = 0 to the horizon. `refine` multiplies the Runge-Kutta substeps."""
    times = time_grid(problem.horizon, dt)
    limits.require_at_most(
        "The size of the rollout, steps x episodes x states,",
        len(times) * x.numel(),
        limits.MAX_ROLLOUT_VALUES,
        "Use fewer episodes or a larger dt.",
    )
    substeps = refine * stable_substeps(problem, dt)
    states = x.new_empty(len(times), *x.shape)
    controls = x.new_empty(len(times) - 1, len(x), problem.controls.dim)
    states[0] = x = problem.wrap(x)
    total, alive = x.new_zeros(len(x)), torch.ones_like(x[:, 0], dtype=torch.bool)
    for k in range(len(times) - 1):
        t = x.new_full((len(x),), times[k])
        controls[k] = u = policy(t, x)
        moved, cost = step(problem, t, x, u, times[k + 1] - times[k], substeps)
        alive = alive & cost.isfinite() & (moved.abs().amax(1) < 1e30)
        states[k + 1] = x = torch.where(alive[:, None], problem.wrap(moved), x)
        total = total + cost
    total = total + problem.terminal_cost(x)
    alive = alive & total.isfinite()
    return Rollout(x.new_tensor(times), states, controls, total.where(alive, math.inf), ~alive)
