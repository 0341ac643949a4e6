"""Optimised trajectories as examples of the right control: on each trajectory, and by its own gains around it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.problem import Problem
from sdpi_rl.trajectories.feedback import local_feedback
from sdpi_rl.trajectories.optimiser import Optimiser
from sdpi_rl.trajectories.plan import Plan
from sdpi_rl.trajectories.plans import Plans

_MOST_ROWS = 400  # of a policy's tables in time
_PER_INTERVAL = 4  # examples, where time plays no part


def table_spacing(problem: Problem, dt: float) -> float:
    """The time between the rows of a policy's tables: a whole number of the environment's steps."""
    return dt * math.ceil(problem.duration / dt / _MOST_ROWS - 1e-9)


@dataclass(frozen=True)
class Guides:
    """N points of optimised trajectories. Near each, the best control is u + gains dx."""

    t: Tensor  # (N,)
    x: Tensor  # (N, d)
    u: Tensor  # (N, m)
    gains: Tensor  # (N, m, d)
    progress: Tensor  # (N,): how far along its trajectory a point is, from 0 to 1

    @staticmethod
    def of(optimiser: Optimiser, plans: Plans, is_timeless: bool, device: torch.device) -> Guides:
        """The points of `plans`, which are all solved."""
        dt, parts = optimiser.dt, []
        spacing = table_spacing(optimiser.problem, dt)
        for plan in (plans[[i]] for i in range(len(plans))):
            (row,), knots = plan.rows, plan.times[:, 0].numpy()
            if is_timeless:
                t = np.interp(np.arange((len(knots) - 1) * _PER_INTERVAL) / _PER_INTERVAL, np.arange(len(knots)), knots)
            else:
                t = spacing * np.arange(math.ceil(knots[0] / spacing - 1e-6), knots[-1] / spacing - 1e-6)
            t = t if len(t) else knots[:1]  # a plan that began within the last row of the tables
            x = np.hstack([row.at(t), np.tile(row.parameters, (len(t), 1))])
            gains = local_feedback(optimiser, plan, torch.tensor(t)[:, None]).gains[:, 0]
            u, progress = _smoothed(row, plan.controls[:, 0].numpy(), t, dt), np.linspace(0, 1, len(t))
            parts.append((t, x, u, gains, progress))
        return Guides(*(torch.cat([torch.as_tensor(z) for z in part]).to(device) for part in zip(*parts)))

    def __add__(self, other: Guides) -> Guides:
        return Guides(*(torch.cat(pair) for pair in zip(vars(self).values(), vars(other).values())))


def _smoothed(plan: Plan, controls: np.ndarray, t: np.ndarray, dt: float) -> np.ndarray:
    """What to hold for `dt` from each time t. The plan's longer holds become ramps, but a switch stays a switch."""
    middles = (plan.times[:-1] + plan.times[1:]) / 2
    if len(middles) < 2:
        return controls[plan.interval(t)]
    rates = np.diff(controls, axis=0) / np.diff(middles)[:, None]
    before, after = np.vstack([rates[:1], rates]), np.vstack([rates, rates[-1:]])
    ramp = (
        (before * after > 0)
        * np.sign(after)
        * np.minimum(np.abs(before + after) / 2, 2 * np.minimum(abs(before), abs(after)))
    )
    moments = (t[:, None] + dt * (np.arange(4) + 0.5) / 4).clip(max=plan.times[-1])
    k = plan.interval(moments)
    return (controls[k] + ramp[k] * (moments - middles[k])[:, :, None]).mean(1)
