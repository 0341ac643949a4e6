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
from sdpi_rl.trajectories.plans import Plans

_MOST_ROWS = 400  # of a policy's tables in time
_PER_INTERVAL = 4  # points, where time plays no part
_AT_REST = 6.0  # the weight of the end of an endless run, since an error there lasts for ever


def table_spacing(problem: Problem, dt: float) -> float:
    """The time between the rows of a policy's tables: a whole number of the environment's steps."""
    return dt * math.ceil(problem.duration / dt / _MOST_ROWS - 1e-9)


@dataclass(frozen=True)
class Guides:
    """N points of optimised trajectories. Near each, the best control is u + gains dx."""

    t: Tensor  # (N,)
    time_to_go: Tensor  # (N,)
    x: Tensor  # (N, d)
    u: Tensor  # (N, m)
    gains: Tensor  # (N, m, d)
    weights: Tensor  # (N,)

    @staticmethod
    def of(optimiser: Optimiser, plans: Plans, is_timeless: bool, device: torch.device) -> Guides:
        """The points of `plans`, which are all solved."""
        parts = [_points(optimiser, plans[[i]], is_timeless) for i in range(len(plans))]
        return Guides(*(torch.from_numpy(np.concatenate(part)).to(device) for part in zip(*parts)))

    def __add__(self, other: Guides) -> Guides:
        return Guides(*(torch.cat(pair) for pair in zip(vars(self).values(), vars(other).values())))


def _points(optimiser: Optimiser, plan: Plans, is_timeless: bool) -> tuple[np.ndarray, ...]:
    """The fields of `Guides`, for one plan."""
    problem = optimiser.problem
    (row,) = plan.rows
    knots = row.times
    if is_timeless:
        t = np.interp(np.arange(0, len(knots) - 1, 1 / _PER_INTERVAL), np.arange(len(knots)), knots)
    else:
        spacing = table_spacing(problem, optimiser.dt)
        t = spacing * np.arange(math.ceil(knots[0] / spacing - 1e-6), knots[-1] / spacing - 1e-6)
        t = t if len(t) else knots[:1]  # a plan that began within the last row of the tables
    weights = np.ones_like(t) if optimiser.equilibria is None else 1 + (_AT_REST - 1) * np.linspace(0, 1, len(t)) ** 2
    x = np.hstack([row.at(t), np.tile(row.parameters, (len(t), 1))])
    gains = local_feedback(optimiser, plan, torch.tensor(t)[:, None], is_calm=True).gains[:, 0].numpy()
    controls = plan.controls[:, 0].numpy().copy()
    for i in problem.periodic_controls:
        controls[:, i] = np.unwrap(controls[:, i], period=2 * float(problem.controls.bounds.half_width[i]))
    return t, knots[-1] - t, x, held_controls(knots, controls, t, optimiser.dt), gains, weights


def held_controls(knots: np.ndarray, controls: np.ndarray, t: np.ndarray, dt: float) -> np.ndarray:
    """What to hold for `dt` from each time t. The longer holds between `knots` become ramps, but a switch stays one."""
    middles = (knots[:-1] + knots[1:]) / 2
    rates = np.diff(controls, axis=0) / np.diff(middles)[:, None]
    rates = np.pad(rates, ((1, 1), (0, 0)), "edge" if len(rates) else "constant")
    before, after = rates[:-1], rates[1:]
    steepest = 2 * np.minimum(abs(before), abs(after))
    ramps = np.where(before * after > 0, ((before + after) / 2).clip(-steepest, steepest), 0.0)
    moments = (t[:, None] + dt * (np.arange(4) + 0.5) / 4).clip(max=knots[-1])
    k = np.searchsorted(knots[1:-1], moments, side="right")
    return (controls[k] + ramps[k] * (moments - middles[k])[:, :, None]).mean(1)
