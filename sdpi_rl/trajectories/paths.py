"""Batches of trajectories on a time grid, and how to simulate them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from sdpi_rl.problem import Problem
from sdpi_rl.simulation.integrator import stable_substeps, step


@dataclass
class Paths:
    """B trajectories of n steps."""

    states: Tensor  # (n + 1, B, d)
    controls: Tensor  # (n, B, m)
    costs: Tensor  # (B,), infinite where diverged

    def __getitem__(self, rows: Tensor | slice) -> Paths:
        return Paths(self.states[:, rows], self.controls[:, rows], self.costs[rows])

    def __setitem__(self, rows: Tensor | slice, other: Paths) -> None:
        self.states[:, rows], self.controls[:, rows] = other.states, other.controls
        self.costs[rows] = other.costs

    def best_rows(self, count: int) -> Tensor:
        """Given blocks of `count` rows that share their initial states, the cheapest row for each."""
        return self.costs.view(-1, count).argmin(0) * count + torch.arange(count, device=self.costs.device)


def join(*parts: Paths) -> Paths:
    """One batch holding a copy of every part."""
    return Paths(
        torch.cat([part.states for part in parts], 1),
        torch.cat([part.controls for part in parts], 1),
        torch.cat([part.costs for part in parts]),
    )


def difference(problem: Problem, x: Tensor, y: Tensor) -> Tensor:
    """x - y, the short way round in periodic coordinates."""
    gap = x - y
    if problem.periodic:
        gap = gap - problem.period.to(gap) * (gap * problem.frequency.to(gap)).round()
    return gap


def state_scale(problem: Problem) -> Tensor:
    """A typical size of each coordinate, (d,): the domain's, or the distance it can travel if that is a point."""
    half_width = problem.domain.half_width
    if (half_width > 0).all():
        return half_width
    t, x, u = problem.probe(32, problem.domain, torch.Generator().manual_seed(0))
    span = min(problem.horizon, 1 / max(problem.fastest_rate, 1e-300))
    travel = 2 * (step(problem, t * 0, x, u, span / 2, 4)[0] - x).abs().nan_to_num(0.0, 0.0).median(0).values
    return half_width.where(half_width > 0, travel.where(travel > 1e-12 * travel.max(), 1.0))


class Transcription:
    """The problem with its control held between `times`, as the environment holds it."""

    def __init__(self, problem: Problem, times: list[float]) -> None:
        self.problem, self.times, self.steps = problem, times, len(times) - 1
        self.dt = max(then - now for now, then in itertools.pairwise(times))
        self.substeps = stable_substeps(problem, self.dt)
        self.wary = False  # whether to reject paths that the integrator does not resolve
        half_width = problem.controls.bounds.half_width
        self.x_scale, self.u_scale = state_scale(problem), half_width.where(half_width > 0, 1.0)

    def coarsened(self, least: int, most: int) -> Transcription:
        """The same span in fewer steps: enough to follow the fastest mode, and about `least` to `most`."""
        wanted = 1.5 * (self.times[-1] - self.times[0]) * self.problem.fastest_rate
        stride = max(1, int(self.steps / min(most, max(least, wanted))))
        return Transcription(self.problem, [*self.times[:-1:stride], self.times[-1]])

    def resolves(self, paths: Paths) -> Tensor:
        """Whether halving the integrator's step leaves every step of a path much as it is: (B,)."""
        times, x, u = paths.states.new_tensor(self.times), paths.states[:-1].flatten(0, 1), paths.controls.flatten(0, 1)
        t, dt = (column.repeat_interleave(len(paths.costs)) for column in (times[:-1], times.diff()))
        once, twice = (step(self.problem, t, x, u, dt, n * self.substeps)[0] for n in (1, 2))
        close = (once - twice).abs() <= 0.02 * (self.x_scale.to(x) + (once - x).abs())
        return close.all(1).view(self.steps, -1).all(0)

    def advance(self, k: int, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """Step k from x (B, d) under u (B, m): the next state and the cost (B,)."""
        now, then = self.times[k : k + 2]
        return step(self.problem, x.new_full((len(x),), now), x, u, then - now, self.substeps)

    @torch.no_grad()
    def simulate(self, x: Tensor, law: Callable[[int, Tensor], Tensor]) -> Paths:
        """Follow `law(k, x) -> u` from x (B, d). Controls are projected onto the control set."""
        controls = self.problem.controls
        paths = Paths(
            x.new_empty(self.steps + 1, *x.shape),
            x.new_empty(self.steps, len(x), controls.dim),
            x.new_zeros(len(x)),
        )
        paths.states[0] = x
        for k in range(self.steps):
            paths.controls[k] = u = controls.project(law(k, x).nan_to_num())
            x, cost = self.advance(k, x, u)
            paths.states[k + 1] = x = x.nan_to_num(1e30).clamp(-1e30, 1e30)
            paths.costs += cost
        total = paths.costs + self.problem.terminal_cost(x)
        paths.costs = total.where(total.isfinite() & (x.abs().amax(1) < 1e30), math.inf)
        if self.wary:
            paths.costs[~self.resolves(paths)] = math.inf
        return paths
