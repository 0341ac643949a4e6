"""The closed loop: a policy acts, its control is held for a step, and the policy acts again."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from sdpi_rl import limits
from sdpi_rl.problem import Problem
from sdpi_rl.simulation.integrator import stable_substeps, step, time_grid

Policy = Callable[[Tensor, Tensor], Tensor]
"""Physical time (B,) and state (B, d) -> control (B, m)."""
Law = Callable[[int, Tensor, Tensor], Tensor]
"""The same, with the number of the step first."""
Disturbance = Callable[[Tensor, Tensor, Tensor, Tensor, Tensor], Tensor]
"""A step's t, dt, first state, last state and cost -> the state (B, d) that the next step starts from."""

DIVERGED = 1e30  # a state this large ends its trajectory, before its powers overflow


@dataclass(frozen=True)
class Rollout:
    """B closed-loop trajectories of n steps."""

    times: Tensor  # (n + 1,), or (n + 1, B) where they differ
    states: Tensor  # (n + 1, B, d), periodic coordinates wrapped; frozen once a trajectory diverges
    controls: Tensor  # (n, B, m)
    costs: Tensor  # (B,), the terminal cost included; infinite where diverged
    diverged: Tensor  # (B,) booleans


def follow(
    problem: Problem,
    law: Law,
    x: Tensor,
    times: Tensor | Sequence[float],
    substeps: int = 1,
    *,
    disturb: Disturbance | None = None,
    checked: bool = True,
) -> Rollout:
    """Follow `law` from x (B, d) through `times`, (n + 1,) or (n + 1, B). It is differentiable."""
    times = torch.as_tensor(times, dtype=x.dtype, device=x.device)
    size = len(times) * x.numel()
    what = "The size of the rollout, steps x episodes x states,"
    limits.require_at_most(what, size, limits.MAX_ROLLOUT_VALUES, "Use fewer episodes or a larger dt.")
    clocks = times.view(len(times), -1).expand(-1, len(x)).contiguous()
    states, controls = [x := problem.wrap(x)], []
    total, alive = x.new_zeros(len(x)), torch.ones_like(x[:, 0], dtype=torch.bool)
    for k, (t, dt) in enumerate(zip(clocks, clocks.diff(dim=0))):
        controls.append(u := law(k, t, x))
        moved, cost = step(problem, t, x, u, dt, substeps)
        if disturb is not None:
            moved = disturb(t, dt, x, moved, cost)
        alive = alive & (moved.abs().amax(1) < DIVERGED) & (cost.isfinite() | (disturb is not None))
        states.append(x := torch.where(alive[:, None], problem.wrap(moved), x))
        total = total + cost
    total = total + problem.terminal_cost(x)
    alive = alive & total.isfinite()
    return Rollout(times, torch.stack(states), torch.stack(controls), total.where(alive, math.inf), ~alive)


@torch.no_grad()
def rollout(problem: Problem, policy: Policy, x: Tensor, dt: float, refine: int = 1) -> Rollout:
    """Follow `policy` from x (B, d) at t = 0 to the horizon. `refine` multiplies the Runge-Kutta substeps."""
    times, substeps = time_grid(problem.horizon, dt), refine * stable_substeps(problem, dt)
    return follow(problem, lambda k, t, x: policy(t, x), x, times, substeps)
