"""Plans played on the environment's steps, with feedback to hold them on course."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.problem import Finite, Problem
from sdpi_rl.simulation.closed_loop import Rollout, follow
from sdpi_rl.simulation.integrator import stable_substeps, time_grid
from sdpi_rl.trajectories.feedback import local_feedback
from sdpi_rl.trajectories.optimiser import Optimiser
from sdpi_rl.trajectories.plan import Plan
from sdpi_rl.trajectories.plans import Plans


def steps_from(problem: Problem, dt: float, t: float) -> Tensor:
    """The time t, and the environment's later ones."""
    times = torch.tensor(time_grid(problem.duration, dt), dtype=torch.float64)
    return torch.cat([times.new_full((1,), t), times[times > t + 1e-3 * dt]])


def _means(plan: Plan, times: np.ndarray) -> np.ndarray:
    """The plan's mean decision in each step between `times`, since it may switch within one. Its last is held."""
    knots = np.append(plan.times[:-1], max(plan.times[-1], times[-1]))
    integrals = np.cumsum(
        np.diff(knots, prepend=knots[0])[:, None] * np.vstack([plan.decisions[:1], plan.decisions]), 0
    )
    at_times = np.stack([np.interp(times, knots, column) for column in integrals.T], 1)
    return np.diff(at_times, axis=0) / np.diff(times)[:, None]


class Tracker:
    """The law `(k, t, x) -> u` that follows `plans` through the steps that `times` (n + 1,) bound.

    With `Finite` controls it carries what rounding left over into the next step, so that the mean is the plan's.
    It takes that over from the tracker `before` it.
    """

    def __init__(self, optimiser: Optimiser, plans: Plans, times: Tensor, before: Tracker | None = None) -> None:
        self.problem = optimiser.problem
        self.plans = plans
        self.times = times.cpu()
        now = self.times.numpy()
        states = [np.hstack([plan.at(now), np.tile(plan.parameters, (len(now), 1))]) for plan in plans.rows]
        decisions = [_means(plan, now) for plan in plans.rows]
        self.states = torch.from_numpy(np.stack(states, 1)).nan_to_num()
        self.controls = torch.from_numpy(optimiser.model.controls(np.stack(decisions, 1))).nan_to_num()
        self.gains = local_feedback(optimiser, plans, self.times[:-1, None].expand(-1, len(plans))).gains
        self.owed: Tensor = torch.zeros_like(self.controls[0]) if before is None else before.owed

    def __call__(self, k: int, t: Tensor, x: Tensor) -> Tensor:
        controls = self.problem.controls
        gap = self.problem.difference(x, self.states[k].to(x))
        wanted = self.controls[k].to(x) + (self.gains[k].to(x) @ gap[:, :, None])[:, :, 0].nan_to_num()
        for j in self.problem.periodic_controls:
            low, high = float(controls.bounds.low[j]), float(controls.bounds.high[j])
            wanted[:, j] = low + (wanted[:, j] - low) % (high - low)
        if not isinstance(controls, Finite):
            return controls.project(wanted)
        wanted = controls.bounds.project(wanted) + self.owed.to(x)
        u = controls.project(wanted)
        self.owed = wanted - u
        return u


@torch.no_grad()
def replayed(optimiser: Optimiser, plans: Plans, device: torch.device | None = None) -> Rollout:
    """What `plans`, which all begin at one time, cost on the problem's own functions and the environment's steps."""
    problem = optimiser.problem
    tracker = Tracker(optimiser, plans, steps_from(problem, optimiser.dt, float(plans.times[0, 0])))
    return follow(problem, tracker, plans.states[0].to(device), tracker.times, stable_substeps(problem, optimiser.dt))
