"""Where the equation is fitted.

It has no boundary data, so the value at a point is right only if the fit holds along the trajectory from that point.
Most points therefore come from noisy closed-loop rollouts, and the region is whatever those visit.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from sdpi_rl.agents.solver.solution import Solution
from sdpi_rl.agents.solver.survey import random_fields
from sdpi_rl.problem import Box, Problem
from sdpi_rl.problem.envelope import shared_by_sites
from sdpi_rl.problem.integration import stable_substeps, step
from sdpi_rl.problem.locality import count_sites
from sdpi_rl.problem.sets import choose, normal, uniform

Points = tuple[Tensor, Tensor]
"""tau (B,) and x (B, d)."""
Source = Callable[[int, torch.Generator], Points]

NOISE, JITTER, LATE, EPISODES, ADAPT = 0.3, 0.1, 0.5, 256, 2.0


@dataclass(frozen=True)
class Mixture:
    """Shares of a batch. The rest comes from the rollouts."""

    domain: float = 0.15
    region: float = 0.1
    hard: float = 0.25
    """Near the last batch's largest residuals."""
    extra: float = 0.0
    source: Source | None = None
    """Where the `extra` share comes from."""


class Sampler:
    """Draws points for `problem`. On a chain that is a short copy of `full`."""

    def __init__(
        self, problem: Problem, full: Problem, region: Box, mixture: Mixture, generator: torch.Generator
    ) -> None:
        self.problem, self.full, self.mixture, self.generator = problem, full, mixture, generator
        self.region, self.least = region, region
        self.follows_rollouts = mixture.domain + mixture.region + mixture.hard + mixture.extra < 1 - 1e-9
        self.spread = (region.half_width / 2).to(generator.device)
        self.reach = problem.horizon  # the largest tau sampled
        self.visited: Points | None = None
        self.hard: tuple[Tensor, Tensor, Tensor] | None = None
        self.long_starts = full.sample_starts(max(8, min(256, 2**18 // full.dim)), generator)

    def _in_domain(self, count: int) -> Tensor:
        """States in the domain, stretched a little so that its faces and corners are covered."""
        problem, generator = self.problem, self.generator
        center, half_width = (z.to(generator.device) for z in (problem.domain.center, problem.domain.half_width))
        if problem.structure is None:
            x = problem.domain.sample(count, generator)
            x[: count // 2] = problem.sample_starts(count // 2, generator)
            return problem._admit(center + 1.1 * (x - center))
        # Pieces of the true initial states, and fields of every smoothness and size, to serve other ones too.
        width, sites = problem.structure.states_per_site, count_sites(problem)
        size = (2 * uniform((count, 1), generator)).clamp(max=1.05)
        x = center + half_width * size * random_fields(count, sites, width, generator)
        first = width * choose(count_sites(self.full) - sites + 1, count // 3, generator)
        columns = first[:, None] + torch.arange(problem.dim, device=x.device)
        x[: count // 3] = self.long_starts[choose(len(self.long_starts), count // 3, generator)[:, None], columns]
        return problem._admit(x)

    def explore(self, solution: Solution, reach: float) -> None:
        """Roll the present policy out, with noise, from times to go of up to `reach`. The region follows."""
        self.reach = reach
        if not self.follows_rollouts:
            return
        problem, generator, scheme, region = self.problem, self.generator, solution.scheme, self.region
        time_scale = solution.model.frame.time_scale
        crossing = float((2 * scheme.N.cpu() / region.half_width).nan_to_num(0.0, 0.0).max())
        steps = min(200, max(16, math.ceil(reach * 5 * max(problem._fastest_rate, 0.7 * crossing))))
        substeps = stable_substeps(problem, reach / steps)

        count = EPISODES if problem.dim <= 64 else 32
        x = self._in_domain(count)
        tau = reach * uniform((count,), generator).where(uniform((count,), generator) < LATE, 1.0)
        dt, loudness = tau / steps, uniform((count, 1), generator)
        variance = (loudness * NOISE * self.spread) ** 2 / max(reach, time_scale) + 2 * loudness * scheme.N * scheme.h
        kick = (variance * dt[:, None]).sqrt()
        # A poor policy may run away. Its trajectories are cut here, so the region grows only step by step.
        leash = problem._confine(region.low - region.half_width / 2, region.high + region.half_width / 2)
        alive, path = torch.ones_like(tau, dtype=torch.bool), []
        for _ in range(steps):
            u = solution.greedy(tau, x, solution.model.slope(tau, x))
            moved, _ = step(problem, problem.horizon - tau, x, u, dt, substeps)
            share = uniform((count,), generator)
            path.append((tau - share * dt, x.lerp(moved, share[:, None]), dt * alive))
            x = problem._admit(moved + kick * normal(tuple(x.shape), generator))
            alive, x, tau = alive & leash.contains(x), leash.project(x), (tau - dt).clamp(min=0)

        tau, x, duration = (torch.cat(part) for part in zip(*path))
        weight = duration * (1 + time_scale / (tau + time_scale))
        kept = torch.multinomial(weight, min(20_000, 2_000_000 // problem.dim), True, generator=generator)
        self.visited = tau[kept].clamp(min=0), leash.project(problem._admit(x[kept]))
        self._follow(self.visited[1])

    def _follow(self, x: Tensor) -> None:
        problem, region, rank = self.problem, self.region, 1 + len(x) // 1000
        low, high = (sign * shared_by_sites(problem, (sign * x).topk(rank, dim=0).values[-1]).cpu() for sign in (-1, 1))
        margin = 0.05 * (high - low)
        low, high = (low - margin).minimum(self.least.low), (high + margin).maximum(self.least.high)
        # It grows at once and shrinks by halves.
        self.region = problem._confine(low.minimum((low + region.low) / 2), high.maximum((high + region.high) / 2))
        self.spread = shared_by_sites(problem, x.std(0)).maximum((self.least.half_width / 10).to(x))

    def draw(self, count: int, held_out: bool = False) -> Points:
        """A batch. A held-out one leaves out the share that chases residuals."""
        problem, mixture, generator, reach = self.problem, self.mixture, self.generator, self.reach
        hard = 0 if held_out or self.hard is None else int(count * mixture.hard)
        rest = (count - hard) / (1 - mixture.hard)
        domain, extra = int(rest * mixture.domain), int(rest * mixture.extra)
        left = count - hard - domain - extra
        region = int(rest * mixture.region) if self.visited is not None else left

        # Stretched and clamped, so that the largest tau itself is sampled.
        tau = reach * (1.03 * uniform((domain + region,), generator)).clamp(max=1)
        parts = [(tau, torch.cat([self._in_domain(domain), self.region.sample(region, generator)]))]
        if mixture.source is not None:
            parts.append(mixture.source(extra, generator))
        if self.visited is not None:
            tau, x = (
                z[index] for index in [choose(len(self.visited[0]), left - region, generator)] for z in self.visited
            )
            size = 2 * JITTER * uniform((len(x), 1), generator) * self.spread
            parts.append((tau, x + size * normal(tuple(x.shape), generator)))
        if hard and self.hard is not None:
            index = torch.multinomial(self.hard[2], hard, True, generator=generator)
            tau, x = self.hard[0][index], self.hard[1][index]
            # Every scale down to a thin layer, so that a kink is followed as h shrinks.
            size = 0.1 * 0.01 ** uniform((hard, 1), generator) * self.region.half_width.to(x)
            tau = (tau + 0.03 * reach * normal((hard,), generator)).abs().clamp(max=reach)
            parts.append((tau, x + size * normal(tuple(x.shape), generator)))
        self._last_hard = hard
        tau, x = (torch.cat(part) for part in zip(*parts))
        return tau, self.region.project(problem._wrap(x))

    def remember(self, points: Points, errors: Tensor) -> None:
        """Note the residuals of the last batch, for the next one's hard share."""
        chances = (errors / errors.max().clamp(min=1e-300)) ** ADAPT + 1e-30
        chances[len(chances) - self._last_hard :] /= 2  # so that fresh points can displace old ones
        self.hard = (*points, chances)

    def lengthened(self, points: Points, long: Problem, count: int) -> Points:
        """`count` points for a longer chain, whose states are those of `points` laid end to end."""
        assert long.structure is not None
        tau, x = points
        block = long.structure.actuator_period * long.structure.states_per_site
        usable = x[:, : max(block, x.shape[1] // block * block)]
        pieces = usable[choose(len(x), count * math.ceil(long.dim / usable.shape[1]), self.generator)]
        return tau[choose(len(tau), count, self.generator)], pieces.view(count, -1)[:, : long.dim].contiguous()
