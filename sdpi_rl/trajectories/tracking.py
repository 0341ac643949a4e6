"""Plans played on the environment's steps, with feedback to hold them on course."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.problem import Finite
from sdpi_rl.trajectories.feedback import local_feedback
from sdpi_rl.trajectories.optimiser import Optimiser
from sdpi_rl.trajectories.plans import Plans


class Tracker:
    """The law `(k, t, x) -> u` that follows `plans` through the steps that `times` (n + 1,) bound.

    With `Finite` controls it carries what rounding left over into the next step, so that the mean is the plan's.
    It takes that over from the tracker `before` it.
    """

    def __init__(self, optimiser: Optimiser, plans: Plans, times: Tensor, before: Tracker | None = None) -> None:
        self.problem, self.plans, self.times = optimiser.problem, plans, times.cpu()
        model, now = optimiser.model, self.times.numpy()
        states = [np.hstack([plan.at(now), np.tile(plan.parameters, (len(now), 1))]) for plan in plans.rows]
        decisions = [plan.decisions[plan.interval(now[:-1] + 1e-3 * optimiser.dt)] for plan in plans.rows]
        self.states = torch.from_numpy(np.stack(states, 1)).nan_to_num()
        self.controls = torch.from_numpy(model.controls(np.stack(decisions, 1))).nan_to_num()
        self.feedback = local_feedback(optimiser, plans, self.times[:-1, None].expand(-1, len(plans)))
        self.owed: Tensor = torch.zeros_like(self.controls[0]) if before is None else before.owed

    def __call__(self, k: int, t: Tensor, x: Tensor) -> Tensor:
        controls, gap = self.problem.controls, self.problem.difference(x, self.states[k].to(x))
        wanted = self.controls[k].to(x) + (self.feedback.gains[k].to(x) @ gap[:, :, None])[:, :, 0].nan_to_num()
        if not isinstance(controls, Finite):
            return controls.project(wanted)
        wanted = controls.bounds.project(wanted) + self.owed.to(x)
        u = controls.project(wanted)
        self.owed = wanted - u
        return u
