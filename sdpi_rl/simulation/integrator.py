"""Fourth-order Runge-Kutta integration of the state and the cost, with the control held over each step."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from sdpi_rl import limits
from sdpi_rl.checks import positive_number
from sdpi_rl.problem.problem import Problem


def default_dt(problem: Problem) -> float:
    """A step that resolves the fastest mode, with 200 to 2,000 steps in an episode."""
    return problem.horizon / min(2000, max(200, math.ceil(2 * problem.horizon * problem.fastest_rate)))


def time_grid(horizon: float, dt: float) -> list[float]:
    """0, dt, 2 dt, ..., horizon. The last step is shorter when dt does not divide the horizon."""
    steps = horizon / positive_number("dt", dt)
    limits.require_at_most("The number of steps, horizon / dt,", steps, limits.MAX_STEPS, "Use a larger dt.")
    return [k * dt for k in range(max(1, math.ceil(steps - 1e-7)))] + [horizon]


def stable_substeps(problem: Problem, dt: float) -> int:
    """How many Runge-Kutta steps a held control needs, so that stiff dynamics stay stable."""
    return min(1000, max(1, math.ceil(dt * problem.fastest_rate / 1.5)))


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
