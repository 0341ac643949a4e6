"""What `optimal` and `mpc` share: a controller that plans, follows its plan, and plans again."""

from __future__ import annotations

import bisect
from abc import abstractmethod

import torch
from torch import Tensor

from sdpi_rl.agents.base import Agent
from sdpi_rl.errors import NotApplicable
from sdpi_rl.problem import Problem
from sdpi_rl.simulation.integrator import time_grid
from sdpi_rl.trajectories.optimiser import Optimiser
from sdpi_rl.trajectories.scales import state_scale

FAR = 0.3  # of the states' scale: further from its plan than this, a state is searched from afresh
_SAME_TIME = 1e-3  # of a step, so that a time that passed through float32 stays on its step


class Planner(Agent):
    """Keeps its last plan, so it is quick when called step by step along trajectories, and slow otherwise."""

    def __init__(self, problem: Problem, dt: float, seed: int = 0) -> None:
        self.problem = problem
        self._dt = dt
        self._seed = seed
        self._times = time_grid(problem.duration, dt)
        self._scale = state_scale(problem)
        self._step = 0
        self._optimiser: Optimiser | None = None
        try:
            self._optimiser = Optimiser(problem, dt, seed)
            self._scale = torch.cat([torch.from_numpy(self._optimiser.solver.units.x), self._scale[problem.moving :]])
        except NotApplicable as error:
            if problem.stop_at_target:
                raise NotApplicable(f"stop_at_target needs IPOPT, and {error}") from error

    @abstractmethod
    def _act(self, t: float, x: Tensor) -> Tensor:
        """The control at the time t and the states x (B, d)."""

    def _locate(self, t: float, x: Tensor, times: Tensor, states: Tensor) -> tuple[int, float]:
        """The step of a plan that (t, x) belongs to, and how far x is from the plan there, in scales."""
        steps = [bisect.bisect(times.tolist(), t + _SAME_TIME * self._dt) - 1]
        if self.problem.is_endless:  # there is no clock, but a caller is usually one step further on
            steps = [self._step + 1, self._step]
        distances = {
            k: float((self.problem.difference(x, states[k]) / self._scale).abs().nan_to_num(0.0).max())
            for k in steps
            if 0 <= k < len(times) - 1 and len(x) == states.shape[1]
        }
        return min(distances.items(), key=lambda item: item[1], default=(0, torch.inf))

    @torch.no_grad()
    def act(self, t: Tensor, x: Tensor) -> Tensor:
        t = 0 * t if self.problem.is_endless else t
        u = x.new_empty(len(x), self.problem.controls.dim)
        for moment in t.unique().tolist():
            before = self._times[
                min(bisect.bisect(self._times, moment + _SAME_TIME * self._dt), len(self._times) - 1) - 1
            ]
            # The horizon itself belongs to the last step.
            on_step = min(abs(moment - before), self._times[-1] - moment) < _SAME_TIME * self._dt
            u[t == moment] = self._act(before if on_step else moment, x[t == moment])
        return u
