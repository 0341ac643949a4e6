"""What `optimal` and `mpc` share: a controller that plans, follows its plan, and plans again."""

from __future__ import annotations

import bisect
from abc import abstractmethod

import torch
from torch import Tensor

from sdpi_rl.agents.base import Agent
from sdpi_rl.problem import Problem
from sdpi_rl.simulation.integrator import time_grid
from sdpi_rl.trajectories.paths import Paths, Transcription, difference
from sdpi_rl.trajectories.reformulation import Smoothed
from sdpi_rl.trajectories.search import admissible


class Planner(Agent):
    """Keeps its last plan, so it is quick when called step by step along trajectories, and slow otherwise."""

    def __init__(self, problem: Problem, dt: float, seed: int = 0) -> None:
        self.problem, self._dt, self._seed = problem, dt, seed
        self._times, self._smoothed = time_grid(problem.horizon, dt), Smoothed(problem)
        self._grid = self._smoothed.grid(self._times)
        self._smooth_plan: Paths | None = None

    @abstractmethod
    def _act(self, times: list[float], x: Tensor) -> Tensor:
        """The control at x (B, d), given the present time followed by the environment's later ones."""

    def _adopt(self, grid: Transcription, paths: Paths) -> Tensor:
        """Keep `paths` of the smoothed problem as the plan, and return its first controls."""
        self._grid, self._smooth_plan = grid, paths
        self._plan = admissible(Transcription(self.problem, grid.times), grid, self._smoothed.decode(paths))
        return self._plan.controls[0].clone()

    def _locate(self, t: float, x: Tensor) -> tuple[int, float] | None:
        """The plan's step at time t, and how far x is from the plan, in scales. None if no plan covers them."""
        times = self._grid.times
        k = bisect.bisect(times, t + 1e-3 * self._dt) - 1
        if self._smooth_plan is None or len(x) != len(self._plan.costs) or not 0 <= k < self._grid.steps:
            return None
        now, then = self._plan.states[k : k + 2]
        expected = now + (t - times[k]) / (times[k + 1] - times[k]) * difference(self.problem, then, now)
        distance = (difference(self.problem, x, expected) / self._grid.x_scale.to(x)).abs().amax(1)
        return k, float(distance.where(self._plan.costs.isfinite(), 0.0).max())

    def act(self, t: Tensor, x: Tensor) -> Tensor:
        u = x.new_empty(len(x), self.problem.controls.dim)
        for moment in t.unique().tolist():
            later = min(bisect.bisect(self._times, moment + 1e-3 * self._dt), len(self._times) - 1)
            # Snap to the grid a time that passed through float32, and the horizon to the last step.
            on_grid = abs(moment - self._times[later - 1]) < 1e-3 * self._dt
            ended = moment > self._times[-1] - 1e-3 * self._dt
            now = self._times[later - 1] if on_grid or ended else moment
            with torch.no_grad():
                u[t == moment] = self._act([now, *self._times[later:]], x[t == moment])
        return u
