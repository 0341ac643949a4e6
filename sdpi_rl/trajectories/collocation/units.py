"""The units in which a problem's numbers are near 1."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sdpi_rl.trajectories.collocation.arrays import typical
from sdpi_rl.trajectories.collocation.model import Model
from sdpi_rl.trajectories.plan import Plan
from sdpi_rl.trajectories.scales import cost_scale

FURTHEST = 3  # half-widths of the domain: a simulation that travels further may be running away
SHRINK = 1e-3  # the most that a unit falls when it is measured again, so that a state at rest keeps one
ROOMY = 10  # times the largest optimal decision: limits further out say nothing of its size


@dataclass(frozen=True)
class Units:
    """The optimiser works with (x - x_centre) / x, (w - w_centre) / w, and costs divided by `cost`."""

    x_centre: np.ndarray
    x: np.ndarray
    w_centre: np.ndarray
    w: np.ndarray
    cost: float

    @staticmethod
    def guessed(model: Model, better: Sequence[Plan]) -> Units:
        """From the better of some simulations."""
        domain = model.problem.domain
        (low, high) = model.usual
        centre = domain.center.numpy()[: model.moving]
        half_width = domain.half_width.numpy()[: model.moving]
        travel = typical(np.stack([np.ptp(plan.states, axis=0) / 2 for plan in better]), 0.0)
        travel = np.where(half_width > 0, np.minimum(travel, FURTHEST * half_width + np.abs(centre)), travel)
        x = np.maximum(half_width, travel)
        costs = np.array([[plan.cost] for plan in better])
        spread = typical(costs - np.nan_to_num(costs.min()), typical(costs))[0]
        # Every simulation of an unstable system runs away, so the costs over the domain set a limit.
        cost = min(float(spread), ROOMY * cost_scale(model.problem) or np.inf)
        w = np.where(high > low, (high - low) / 2, 1.0)
        return Units(centre, np.where(x > 0, x, 1 + np.abs(centre)), model.feasible((low + high) / 2), w, cost)

    def measured(self, model: Model, plans: Sequence[Plan], saving: float) -> Units:
        """From optimal plans. `saving` is what poor controls cost more than they do, on average."""
        half_width = model.problem.domain.half_width.numpy()[: model.moving]
        travel = np.max([np.ptp(plan.states, axis=0) / 2 for plan in plans], 0)
        x = np.maximum(np.maximum(half_width, travel * (model.period == 0)), SHRINK * self.x)
        effort = np.max([np.abs(plan.decisions - self.w_centre).max(0) for plan in plans], 0)
        size = float(np.mean([np.abs(plan.costs).sum() for plan in plans]))
        cost = min(size, saving) if saving > 0 else size
        w = np.maximum(effort, np.clip(ROOMY * effort, SHRINK * self.w, self.w))
        return replace(self, x=x, w=w, cost=max(cost, SHRINK * self.cost))
