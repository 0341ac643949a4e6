"""Model predictive control."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from sdpi_rl.baselines.planner import FAR, Planner
from sdpi_rl.checks import positive_number, whole_number
from sdpi_rl.problem import Problem
from sdpi_rl.simulation.closed_loop import Rollout
from sdpi_rl.trajectories import shooting
from sdpi_rl.trajectories.collocation.local import QUICK
from sdpi_rl.trajectories.optimiser import Optimiser
from sdpi_rl.trajectories.tracking import Tracker, steps_from

_TIME_CONSTANTS = 15  # of the fastest mode, in the default window
_MARGINS = 2e-4, 0.05  # for the path and the target: room for the error of the mesh
_ACCURACY = replace(QUICK, rounds=1, playable=True)
_ASTRAY = 1e-2  # of the states' scale: further from the plan than this, feedback does not stand in for a solve
_FIRST_ITERATIONS = 180  # of L-BFGS, for a new plan
_ITERATIONS = 3  # for each of `iterations`


class MPC(Planner):
    """Optimise over a receding window that ends as the problem does, apply the first control, and repeat.

    One state is solved at every step. A batch is solved once an interval, with the plans' feedback in between.

    Args:
        lookahead: the window's length. By default 15 time constants of the fastest mode, and at least half an
            episode; with a target, all of it.
        intervals: into how many the window is divided.
        iterations: of L-BFGS, times 3, where IPOPT cannot serve. It then plans once an interval.
    """

    name = "mpc"

    def __init__(
        self,
        problem: Problem,
        dt: float,
        seed: int = 0,
        lookahead: float | None = None,
        intervals: int = 20,
        iterations: int = 1,
    ) -> None:
        if lookahead is None:
            least = problem.duration / (2 if problem.target is None else 1)
            lookahead = max(least, _TIME_CONSTANTS / max(problem.fastest_rate, 1e-300))
        self._steps = math.ceil(min(positive_number("lookahead", lookahead), problem.duration) / dt - 1e-9)
        self._stride = math.ceil(self._steps / whole_number("intervals", intervals))
        self._iterations = whole_number("iterations", iterations)
        super().__init__(problem, dt, seed)
        self._tracker: Tracker | None = None
        self._plan: Rollout | None = None

    def _act(self, t: float, x: Tensor) -> Tensor:
        window = steps_from(self.problem, self._dt, t)[: self._steps + 1]
        return self._shoot(window, x) if self._optimiser is None else self._solve(self._optimiser, window, x)

    def _solve(self, optimiser: Optimiser, window: Tensor, x: Tensor) -> Tensor:
        t = float(window[0])
        tracker = self._tracker
        self._step, distance = (0, math.inf) if tracker is None else self._locate(t, x, tracker.times, tracker.states)
        if tracker is None or distance > _ASTRAY or self._step >= (self._stride if len(x) > 1 else 1):
            warm = tracker.plans if tracker is not None and distance < FAR else None
            plans = optimiser.solve(
                x, t, warm, search=warm is None, margin=_MARGINS, accuracy=_ACCURACY, window=float(window[-1]) - t
            )
            self._tracker = Tracker(optimiser, plans, window[: self._stride + 2], tracker if warm else None)
            self._step = 0
        assert self._tracker is not None
        return self._tracker(self._step, window[:1].expand(len(x)), x)

    def _shoot(self, window: Tensor, x: Tensor) -> Tensor:
        problem = self.problem
        plan = self._plan
        self._step, distance = (
            (0, math.inf) if plan is None else self._locate(float(window[0]), x, plan.times, plan.states)
        )
        if plan is None or distance > _ASTRAY or self._step >= self._stride:
            guess = x.new_zeros(len(window) - 1, len(x), problem.controls.dim)
            iterations = _FIRST_ITERATIONS
            if plan is not None and distance < FAR:
                guess = plan.controls[(self._step + torch.arange(len(guess))).clamp(max=len(plan.controls) - 1)]
                iterations = _ITERATIONS * self._iterations
            plan = shooting.play(problem, x, window, shooting.improve(problem, x, window, guess, iterations))
            self._plan = plan
            self._step = 0
        return plan.controls[self._step].clone()
