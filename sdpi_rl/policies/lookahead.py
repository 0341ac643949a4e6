"""The feedback law that a value function defines when each control is held for a long step."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from sdpi_rl.devices import beside
from sdpi_rl.policies.greedy import GreedyPolicy
from sdpi_rl.problem import Finite, Problem
from sdpi_rl.simulation.integrator import explicit_substeps, step
from sdpi_rl.simulation.methods import runge_kutta

_LEVELS = 5  # tried for each control. A parabola through the best and its neighbours gives those between.


@dataclass(frozen=True)
class LookaheadPolicy:
    """The control with the least cost of one step of `dt`, plus the value of `greedy` after it.

    Like an environment, it looks at the target and the constraints only at the end of a step.
    """

    kind: ClassVar[str] = "lookahead"
    follows_value: ClassVar[bool] = True

    greedy: GreedyPolicy
    dt: float
    failure: float
    """The cost to go from a state that breaks a constraint, or that has missed the target."""

    @property
    def problem(self) -> Problem:
        return self.greedy.problem

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        """Physical time (B,) and state (B, d) -> control (B, m)."""
        return self.best(t, x)[0]

    def tensors(self) -> dict[str, Tensor]:
        """What is saved of it besides the value."""
        return {"failure": torch.tensor(self.failure, dtype=torch.float64)}

    @staticmethod
    def from_tensors(greedy: GreedyPolicy, dt: float, tensors: dict[str, Tensor]) -> LookaheadPolicy:
        """The inverse of `tensors`."""
        if not tensors["failure"].isfinite():
            raise ValueError("its policy is damaged")
        return LookaheadPolicy(greedy, dt, float(tensors["failure"]))

    def best(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The control (B, m), and the cost to go that it promises (B,)."""
        controls = self.problem.controls
        x = self.greedy.within_reach(x)
        if isinstance(controls, Finite):
            options = beside(controls.points, x)
            costs, index = self._costs(t, x, options[:, None].expand(-1, len(x), -1)).min(0)
            return options[index], costs
        action = x.new_zeros(len(x), controls.dim)
        levels = torch.linspace(-1, 1, _LEVELS, device=x.device).to(x)
        # One control at a time. Each but the last is chosen again, once the others are known.
        for j in [*range(controls.dim), *range(controls.dim - 1)]:
            options = action.repeat(_LEVELS, 1, 1)
            options[:, :, j] = levels[:, None]
            costs = self._costs(t, x, controls.from_action(options))
            action[:, j] = _vertex(levels, costs)
            (least, best) = costs.min(0)
            # Next to a cliff of the value a parabola promises far too much, so its vertex is tried too.
            costs = self._costs(t, x, controls.from_action(action)[None])[0]
            action[:, j] = action[:, j].where(costs < least, levels[best])
            costs = costs.minimum(least)
        return controls.from_action(action), costs

    def moved(self, t: Tensor, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Where holding u leads (B, d), its cost in present terms, whether that ends well, and whether it fails."""
        problem = self.problem
        x, cost = step(problem, t, x, u, self.dt, explicit_substeps(problem, self.dt), runge_kutta)
        x = self.greedy.within_reach(x)
        is_over = t > problem.horizon - 1.5 * self.dt
        is_met = torch.ones_like(is_over) if problem.target is None else problem.target(x).amax(1) <= 0
        fails = is_over & ~is_met
        if problem.constraints is not None:
            fails = fails | (problem.constraints(t + self.dt, x, u).amax(1) > 0)
        return x, cost * (problem.discount * t).exp(), is_met & (is_over | problem.stop_at_target), fails

    def _costs(self, t: Tensor, x: Tensor, options: Tensor) -> Tensor:
        """Of holding each of K controls (K, B, m), and going on from there: (K, B)."""
        problem = self.problem
        count = len(options)
        t = (t * (not problem.is_endless)).clamp(max=problem.horizon - self.dt).repeat(count)
        x, cost, is_done, fails = self.moved(t, x.repeat(count, 1), options.flatten(0, 1))
        later = self.greedy.model.values(problem.duration - t - self.dt, x)
        later = later.where(~is_done, problem.terminal_cost(x)).where(~fails, self.failure)
        return (cost + math.exp(-problem.discount * self.dt) * later).view(count, -1)


def _vertex(levels: Tensor, costs: Tensor) -> Tensor:
    """Where between even `levels` (K,) the `costs` (K, B) seem to be least, (B,)."""
    middle = costs.argmin(0).clamp(1, len(levels) - 2)
    below, at, above = costs.gather(0, torch.stack([middle - 1, middle, middle + 1]))
    offset = (below - above) / (2 * (above + below - 2 * at)).clamp(min=1e-300)
    return levels[middle] + offset.clamp(-1, 1) * (levels[1] - levels[0])
