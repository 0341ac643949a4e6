"""Fourth-order Runge-Kutta integration of the state and the cost, with the control held over each step."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from sdpi_rl import limits
from sdpi_rl.problem.problem import Problem
from sdpi_rl.problem.sets import positive_number

Policy = Callable[[Tensor, Tensor], Tensor]
"""Physical time (B,) and state (B, d) -> control (B, m)."""


def default_dt(problem: Problem) -> float:
    """A step that resolves the fastest mode, with 200 to 2,000 steps in an episode."""
    return problem.horizon / min(2000, max(200, math.ceil(2 * problem.horizon * problem._fastest_rate)))


def time_grid(horizon: float, dt: float) -> list[float]:
    """0, dt, 2 dt, ..., horizon. The last step is shorter when dt does not divide the horizon."""
    steps = horizon / positive_number("dt", dt)
    limits.require_at_most("The number of steps, horizon / dt,", steps, limits.MAX_STEPS, "Use a larger dt.")
    return [k * dt for k in range(max(1, math.ceil(steps - 1e-7)))] + [horizon]


def stable_substeps(problem: Problem, dt: float) -> int:
    """How many Runge-Kutta steps a held control needs, so that stiff dynamics stay stable."""
    return min(1000, max(1, math.ceil(dt * problem._fastest_rate / 1.5)))


def step(
    problem: Problem, t: Tensor, x: Tensor, u: Tensor, dt: float | Tensor, substeps: int = 1
) -> tuple[Tensor, Tensor]:
    """Hold u (B, m) for `dt` (a float or (B,)) from t (B,) and x (B, d). Returns the next x and the cost (B,).

    Differentiable. The state stops at the state limits; periodic coordinates are left unwrapped.
    """
    dt = dt / substeps
    span = dt[:, None] if isinstance(dt, Tensor) else dt
    cost = torch.zeros_like(t)
    for _ in range(substeps):
        middle, end = t + dt / 2, t + dt
        k1 = problem.dynamics(t, x, u)
        k2 = problem.dynamics(middle, x2 := x + span / 2 * k1, u)
        k3 = problem.dynamics(middle, x3 := x + span / 2 * k2, u)
        k4 = problem.dynamics(end, x4 := x + span * k3, u)
        stages = torch.cat([t, middle, middle, end]), torch.cat([x, x2, x3, x4]), u.repeat(4, 1)
        c1, c2, c3, c4 = problem.running_cost(*stages).view(4, -1)
        cost = cost + dt / 6 * (c1 + 2 * (c2 + c3) + c4)
        t, x = end, x + span / 6 * (k1 + 2 * (k2 + k3) + k4)
        if problem.state_limits is not None:
            x = problem.state_limits.project(x)
    return x, cost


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
    states[0] = x = problem._wrap(x)
    total, alive = x.new_zeros(len(x)), torch.ones_like(x[:, 0], dtype=torch.bool)
    for k in range(len(times) - 1):
        t = x.new_full((len(x),), times[k])
        controls[k] = u = policy(t, x)
        moved, cost = step(problem, t, x, u, times[k + 1] - times[k], substeps)
        alive = alive & cost.isfinite() & (moved.abs().amax(1) < 1e30)
        states[k + 1] = x = torch.where(alive[:, None], problem._wrap(moved), x)
        total = total + cost
    total = total + problem.terminal_cost(x)
    alive = alive & total.isfinite()
    return Rollout(x.new_tensor(times), states, controls, total.where(alive, math.inf), ~alive)
