"""The closed loop: a policy acts, its control is held for a step, and the policy acts again."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from sdpi_rl import limits
from sdpi_rl.problem import Problem
from sdpi_rl.simulation.integrator import advance, final_cost, stable_substeps, time_grid
from sdpi_rl.simulation.tolerances import missed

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
    states: Tensor  # (n + 1, B, d), periodic coordinates wrapped; frozen once a trajectory has ended
    controls: Tensor  # (n, B, m)
    costs: Tensor  # (B,), the terminal cost included; infinite where diverged
    diverged: Tensor  # (B,) booleans
    violations: Tensor  # (B,), the worst excess over the constraints and the target; 0 if none
    ends: Tensor  # (B,), when each episode ended
    step_costs: Tensor  # (n, B), discounted to t = 0 like `costs`
    breaches: Tensor  # (B,), the worst excess in tolerances: above 1, a constraint was broken or the target missed
    failed: Tensor  # (B,) booleans, the one verdict: it diverged, broke a constraint or missed the target

    def rows(self, rows: Tensor) -> Rollout:
        """Some of the trajectories, chosen by indices or by a mask."""
        parts = {name: z[rows] if z.ndim == 1 else z[:, rows] for name, z in vars(self).items() if name != "times"}
        return Rollout(self.times if self.times.ndim == 1 else self.times[:, rows], **parts)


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
    """Follow `law` from x (B, d) through `times`, (n + 1,) or (n + 1, B).

    Without `checked` the integrator's error is not controlled, and the result is differentiable.
    """
    times = torch.as_tensor(times, dtype=x.dtype, device=x.device)
    size = len(times) * x.numel()
    what = "The size of the rollout, steps x episodes x states,"
    limits.require_at_most(what, size, limits.MAX_ROLLOUT_VALUES, "Use fewer episodes or a larger dt.")
    clocks = times.view(len(times), -1).expand(-1, len(x)).contiguous()
    states, controls, costs = [x := problem.wrap(x)], [], []
    worst, ends = x.new_zeros(len(x)), clocks[0]
    breaches = torch.zeros_like(worst)
    going, diverged, reached = worst == 0, worst != 0, worst != 0
    for k, (t, dt) in enumerate(zip(clocks, clocks.diff(dim=0))):
        controls.append(u := law(k, t, x))
        step = advance(problem, t, x, u, dt * going, substeps, checked)
        moved = step.x if disturb is None else disturb(t, dt, x, step.x, step.cost)
        works = (moved.abs().amax(1) < DIVERGED) & (step.cost.isfinite() | (disturb is not None))
        diverged, going = diverged | (going & ~works), going & works
        states.append(x := torch.where(going[:, None], problem.wrap(moved), x))
        costs.append(step.cost.where(going, 0.0))
        if problem.is_constrained:
            worst, ends = worst.maximum(step.violation.where(going, 0.0)), (t + step.elapsed).where(going, ends)
            breaches = breaches.maximum(step.breach.where(going, 0.0))
            reached, going = reached | (going & step.reached), going & ~step.reached
            if problem.stop_at_target and not going.any():
                left = len(clocks) - len(states)
                states, controls, costs = states + [x] * left, controls + [u] * left, costs + [0 * costs[-1]] * left
                break
    ends = ends if problem.is_constrained else clocks[-1]
    total = (step_costs := torch.stack(costs)).sum(0) + final_cost(problem, ends, x)
    if problem.target is not None:
        miss = missed(problem, x)
        worst = worst.maximum(miss.violation.where(~reached, 0.0))
        breaches = breaches.maximum(miss.breach.where(~reached, 0.0))
    diverged = diverged | ~total.isfinite()
    worst = worst.where(~diverged & ~worst.isnan(), math.inf) if problem.is_constrained else worst
    total = total.where(~diverged, math.inf)
    breaches = breaches.where(worst.isfinite(), math.inf)
    failed = diverged | (breaches > 1)
    path = torch.stack(states), torch.stack(controls)
    return Rollout(times, *path, total, diverged, worst, ends, step_costs, breaches, failed)


@torch.no_grad()
def rollout(problem: Problem, policy: Policy, x: Tensor, dt: float, refine: int = 1) -> Rollout:
    """Follow `policy` from x (B, d) at t = 0 to the end. `refine` multiplies the Runge-Kutta substeps."""
    times, substeps = time_grid(problem.duration, dt), refine * stable_substeps(problem, dt)
    return follow(problem, lambda k, t, x: policy(t, x), x, times, substeps)
