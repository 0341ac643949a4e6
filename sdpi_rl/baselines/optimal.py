"""The open-loop optimum as an agent."""

from __future__ import annotations

from torch import Tensor

from sdpi_rl.baselines.planner import Planner
from sdpi_rl.trajectories.search import solve


class Optimal(Planner):
    """The first control of the best trajectory found from (t, x) to the horizon. It is a local optimum.

    While the state stays on the last plan, that plan is followed without solving again.
    """

    name = "optimal"

    def _act(self, times: list[float], x: Tensor) -> Tensor:
        if (place := self._locate(times[0], x)) and place[1] < 1e-4:
            return self._plan.controls[place[0]]
        grid = self._smoothed.grid(times)
        return self._adopt(grid, solve(grid, x, seed=self._seed))
