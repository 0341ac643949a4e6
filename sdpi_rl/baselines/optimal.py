"""The open-loop optimum as an agent."""

from __future__ import annotations

import torch
from torch import Tensor

from sdpi_rl.baselines.planner import FAR, Planner
from sdpi_rl.simulation.closed_loop import Rollout
from sdpi_rl.trajectories.search import optimise

_ON_PLAN = 1e-4  # of the states' scale; actions that pass through float32 stay within it for a while


class Optimal(Planner):
    """The first control of the best trajectory found from (t, x) to the horizon. It is a local optimum.

    While the state stays on the last plan, that plan is followed without solving again.
    """

    name = "optimal"
    _plan: Rollout | None = None

    def _act(self, t: float, x: Tensor) -> Tensor:
        plan = self._plan
        self._step, distance = (0, torch.inf) if plan is None else self._locate(t, x, plan.times, plan.states)
        if plan is None or distance > _ON_PLAN:
            near = plan is not None and distance < FAR and not self.problem.is_endless
            warm = [plan.controls[self._step :]] if plan is not None and near else []
            plan = optimise(
                self.problem, x, self._dt, warm, self._seed, optimiser=self._optimiser, search=distance >= FAR, t=t
            )
            self._plan = plan
            self._step = 0
        return plan.controls[self._step].clone()
