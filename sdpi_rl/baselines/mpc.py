"""Model predictive control."""

from __future__ import annotations

import bisect
import math

from torch import Tensor

from sdpi_rl.baselines.planner import Planner
from sdpi_rl.checks import positive_number, whole_number
from sdpi_rl.problem import Problem
from sdpi_rl.trajectories.guesses import track
from sdpi_rl.trajectories.search import descend, is_small, solve


class MPC(Planner):
    """Optimise over a receding window that ends in the terminal cost, apply the first control, and repeat.

    Args:
        lookahead: the window's length. By default 15 time constants of the fastest mode, and at least T / 2.
        intervals: about how many pieces the window's control has. The first is one step of the environment.
        iterations: of the optimiser at each step, starting from the previous plan. A state far from that plan
            is solved afresh. Problems too large for a Riccati equation plan once an interval.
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
        super().__init__(problem, dt, seed)
        if lookahead is None:
            lookahead = max(problem.horizon / 2, 15 / max(problem.fastest_rate, 1e-300))
        self._steps = math.ceil(min(positive_number("lookahead", lookahead), problem.horizon) / dt)
        self._stride = math.ceil(self._steps / whole_number("intervals", intervals))
        self._iterations = whole_number("iterations", iterations)

    def _act(self, times: list[float], x: Tensor) -> Tensor:
        small, place = is_small(self._smoothed.problem), self._locate(times[0], x)
        near = place is not None and place[1] < 0.3
        if near and not small and place is not None and place[0] == 0 and times[0] > self._grid.times[0]:
            return self._plan.controls[0]
        # Later knots stay at fixed times, so that the previous plan is a good guess at the next.
        window, passed = times[: self._steps + 1], len(self._times) - len(times)
        knots = {*window[: 2 if small else 1], *window[-passed % self._stride :: self._stride], window[-1]}
        grid, before, plan = self._smoothed.grid(sorted(knots)), self._grid, self._smooth_plan
        if plan is None or not near:
            return self._adopt(grid, solve(grid, x, seed=self._seed))
        if small:
            guess = track(grid, x, before, plan)
        else:
            guess = grid.simulate(x, lambda k, x: plan.controls[bisect.bisect(before.times[1:-1], grid.times[k])])
        return self._adopt(grid, descend(grid, guess, self._iterations))
