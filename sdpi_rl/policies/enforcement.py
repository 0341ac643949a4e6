"""Constraints kept at run time: those that the control enters, and those whose rate it sets, such as a speed limit."""

from __future__ import annotations

import torch
from torch import Tensor

from sdpi_rl.devices import beside
from sdpi_rl.estimation import flow
from sdpi_rl.policies.projection import Projection, project
from sdpi_rl.problem import Problem
from sdpi_rl.simulation.integrator import stable_substeps

_PROBES = 64
_PASSES = 2  # of Newton's method. One step is so short that a constraint after it is nearly linear in the control.
_MOST_CONTROLS = 32  # a pass takes m^3 operations


class Enforcement:
    """Moves a control the least that leaves each constraint in `rate_rows` its `backoff` inside after one step.

    From a state that breaks one, the control is that which returns fastest.
    """

    def __init__(self, problem: Problem, dt: float, backoff: tuple[float, ...] = ()) -> None:
        self.problem = problem
        self.dt = dt
        self._direct = problem.derived(Projection.of, dt)
        self.rate_rows = [row for row in problem.derived(_rate_rows, dt) if row not in self._direct.rows]
        self.rows = tuple(sorted([*self._direct.rows, *self.rate_rows]))
        """The columns of the problem's constraints that are enforced."""
        if backoff and len(backoff) != len(self.rate_rows):
            raise ValueError(f"{len(backoff)} margins were given for {len(self.rate_rows)} enforced constraint(s).")
        self._backoff = torch.tensor(backoff or [0.0] * len(self.rate_rows), dtype=torch.float64)
        self._substeps = stable_substeps(problem, dt)

    def __call__(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """The control (B, m) to give at t (B,) and x (B, d), in place of u."""
        if not self.rate_rows:
            return self._direct(t, x, u)
        return project(self.problem, self._excess, t, x, u, max(_PASSES, self._direct.passes))

    def _excess(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        problem = self.problem
        assert problem.constraints is not None
        moved = flow(problem, t, x, u, self.dt, self._substeps)
        later = problem.constraints((t + self.dt).clamp(max=problem.horizon), moved, u)
        excess = later[:, self.rate_rows] + beside(self._backoff, x)
        return torch.cat([excess, self._direct.excess(t, x, u)], 1) if self._direct.rows else excess


@torch.no_grad()
def _rate_rows(problem: Problem, dt: float) -> list[int]:
    """The constraints that a step along f(x, u) was seen to change by another amount for another control."""
    if problem.constraints is None or problem.controls.dim > _MOST_CONTROLS:
        return []
    t, x, u = problem.probe(_PROBES, problem.domain, torch.Generator().manual_seed(0))
    first, second = (problem.constraints(t, x + dt * problem.dynamics(t, x, v), u) for v in (u, u.roll(1, 0)))
    return (first.nan_to_num() != second.nan_to_num()).any(0).nonzero()[:, 0].tolist()
