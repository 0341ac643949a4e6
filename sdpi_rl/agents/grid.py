"""The monotone scheme on a tensor grid: a float64 reference in up to three dimensions, and an agent."""

from __future__ import annotations

import itertools
import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from sdpi_rl.agents.base import Agent
from sdpi_rl.checks import positive_number, whole_number
from sdpi_rl.envs.unwrapping import find_plant, find_problem, require_plain_spaces
from sdpi_rl.problem import Box, Problem
from sdpi_rl.problem.frozen import frozen
from sdpi_rl.scheme.envelope import largest_speeds, require_monotone
from sdpi_rl.scheme.noise import noise_of
from sdpi_rl.simulation.closed_loop import Policy
from sdpi_rl.solver.grid import GridScheme


def _memory_bytes() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return 8 << 30


class GridSolver(Agent):
    """Solves the semi-discrete equation with shift `h` on nodes spaced `h` apart, by explicit Euler steps.

    Args:
        h: the shift, and the node spacing. A periodic coordinate gets the nearest spacing that divides its period.
        N: the envelope, a number or one per coordinate. By default the smallest that is monotone on the region.
        region: the grid's box, whose edge values are repeated beyond it. By default the domain, twice as wide.
        courant: the time step, times the total jump rate.
        slices: V is kept at this many equal intervals of time, and interpolated between them.
        allow_non_monotone: accept an N that is too small, and leave the drift unclipped. For experiments only.
    """

    def __init__(
        self,
        h: float,
        N: float | Sequence[float] | None = None,
        *,
        region: Box | None = None,
        courant: float = 0.45,
        slices: int = 20,
        allow_non_monotone: bool = False,
    ) -> None:
        self.h = positive_number("h", h)
        self.courant = positive_number("courant", courant)
        if self.courant > 1:
            raise ValueError(f"courant must be at most 1 for the steps to be monotone, got {courant!r}.")
        self.slices = whole_number("slices", slices)
        self.allow_non_monotone = allow_non_monotone
        self._asked = N, region
        self.values: Tensor | None = None

    def learn(self, env: Any, policy: Policy | None = None) -> Self:
        """Solve the Bellman equation, or with `policy(t, x)` the equation of that frozen policy."""
        started = time.perf_counter()
        scheme = self._prepare(env, every_step=False)
        fixed = None if policy is None else lambda k, t: policy(t, scheme.nodes)
        self.values = scheme.solve(fixed, keep_every=scheme.steps // self.slices)
        self.training_seconds = time.perf_counter() - started
        return self

    def policy_iteration(self, env: Any, iterations: int) -> Iterator[Self]:
        """Exact policy iteration from the control nearest zero. Yields the solver after each evaluation."""
        scheme = self._prepare(env, every_step=True)
        rest = self.problem.controls.project(scheme.nodes.new_zeros(len(scheme.nodes), self.problem.controls.dim))
        policy: Callable[[int, Tensor], Tensor] = lambda k, t: rest  # noqa: E731
        for _ in range(whole_number("iterations", iterations)):
            self.values = values = scheme.solve(policy, keep_every=1)
            yield self
            policy = lambda k, t, values=values: scheme.greedy(t, values[k])  # type: ignore[misc]  # noqa: E731

    def _prepare(self, env: Any, every_step: bool) -> GridScheme:
        if (found := find_problem(env)) is None:
            raise TypeError(f"GridSolver needs a Problem, or an environment built from one; got {env!r}.")
        require_plain_spaces(env, learned=False)
        given = frozen(found[0])
        problem = given.narrowed().strict()
        (asked, region) = self._asked
        if refused := [name for name in problem.features() if name != "a discount"]:
            raise ValueError(f"GridSolver cannot serve a problem with {' or '.join(refused)}. Use SDPI.")
        if problem.dim > 3:
            raise ValueError(f"A grid serves up to 3 states, and this problem has {problem.dim}. Use SDPI.")
        self.dt = found[1]
        self.plant = find_plant(env)
        self.problem = given
        self.region = _grid_box(problem, region)
        if asked is None:
            N = largest_speeds(problem, self.region, torch.Generator().manual_seed(0)) / 2
        else:
            N = torch.tensor(asked, dtype=torch.float64)
            if N.shape not in ((), (problem.dim,)) or not (N.isfinite() & (N >= 0)).all():
                raise ValueError(f"N must be one number or {problem.dim}, finite and not negative; got {asked!r}.")
            N = N.expand(problem.dim)
            if not self.allow_non_monotone:
                require_monotone(problem, N)
        self.N = float(N[0]) if (N[0] == N).all() else N.numpy()

        nodes = math.prod(2 * float(half) / self.h + 1 for half in self.region.half_width)
        kept = 4 * problem.horizon * float(N.sum()) / self.h / self.courant if every_step else self.slices + 1
        needed = 8 * nodes * (kept + 16 * problem.dim + 8)
        if needed > _memory_bytes() / 2:
            raise MemoryError(
                f"A grid of {nodes:.3g} nodes needs about {needed / 2**30:.3g} GiB, over half of this machine's "
                f"{_memory_bytes() / 2**30:.3g} GiB. Use a larger h than {self.h:g}, a smaller region, or SDPI."
            )
        noise = noise_of(problem, self.plant, self.dt)
        self.scheme = GridScheme(
            problem, self.region, self.h, N, self.courant, self.slices, self.allow_non_monotone, noise
        )
        return self.scheme

    def value(self, t: Any, x: Any) -> Any:
        """The cost to go, interpolated linearly. Beyond the region it is the edge's."""
        self._require_solved()
        return self._query(self.cost_to_go, t, x)

    def _require_solved(self) -> Tensor:
        if self.values is None:
            raise RuntimeError("The grid has not been solved: call learn(env) first.")
        return self.values

    def cost_to_go(self, t: Tensor, x: Tensor) -> Tensor:
        values = self._require_solved()
        scheme = self.scheme
        tau = (1 - t / self.problem.horizon) * (len(values) - 1)
        place = torch.cat([tau[:, None], (self.problem.wrap(x) - scheme.nodes[0]) / scheme.h], dim=1)
        sizes = torch.tensor(values.shape)
        wraps = torch.cat([torch.tensor([False]), self.problem.is_periodic])
        place = torch.where(wraps, place, place.clamp(torch.zeros(()), sizes - 1))
        below = place.floor()
        total = torch.zeros_like(t)
        for corner in itertools.product((0, 1), repeat=len(sizes)):
            node = below + torch.tensor(corner)
            index = torch.where(wraps, node % sizes, node.minimum(sizes - 1)).long()
            total += (1 - (place - node).abs()).prod(1) * values[index.unbind(1)]
        return total

    def act(self, t: Tensor, x: Tensor) -> Tensor:
        self._require_solved()
        h = self.scheme.h
        inside = torch.where(self.problem.is_periodic, x, x.clamp(self.region.low + h, self.region.high - h))
        differences = [
            self.cost_to_go(t, inside + shift) - self.cost_to_go(t, inside - shift) for shift in torch.diag(h)
        ]
        return self.scheme.minimiser(self.problem, t, x, torch.stack(differences, dim=1) / (2 * h))


def _grid_box(problem: Problem, region: Box | None) -> Box:
    domain = problem.domain
    region = region or Box(domain.low - domain.half_width, domain.high + domain.half_width)
    if region.dim != problem.dim or not (region.contains(domain.low) and region.contains(domain.high)):
        raise ValueError(f"region {region} must contain the domain {domain}.")
    if not (region.half_width.isfinite() & (region.half_width > 0)).all():
        raise ValueError(f"The grid's region must be finite and have some width, got {region}. Pass region=.")
    return problem.confine(region.low, region.high)
