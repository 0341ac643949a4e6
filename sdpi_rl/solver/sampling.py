"""Where the equation is fitted.

It has no boundary data, so the value at a point is right only if the fit holds along the trajectory from that point.
Most points therefore come from noisy closed-loop rollouts, and the region is whatever those visit.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from sdpi_rl.problem import Box
from sdpi_rl.randomness import choose, normal, uniform
from sdpi_rl.scheme.envelope import shared_by_sites
from sdpi_rl.solver.exploration import quiet_paths, roll
from sdpi_rl.solver.initial_states import Starts
from sdpi_rl.solver.realised_costs import Visits, read_paths
from sdpi_rl.solver.solution import Solution

Points = tuple[Tensor, Tensor]
"""tau (B,) and x (B, d)."""
Source = Callable[[int, torch.Generator], Points]

_LATE = 0.3  # the share of paths that start with less than the whole time to go
_LIFTED = 0.3  # the share of visited states that are moved to a longer time to go


@dataclass(frozen=True)
class Mixture:
    """Shares of a batch. The rest comes from `paths` rollouts, or from the region when there are none."""

    paths: int = 0
    domain: float = 0.0
    region: float = 0.0
    hard: float = 0.0
    """Near the last batch's largest residuals."""
    extra: float = 0.0
    source: Source | None = None
    """Where the `extra` share comes from."""


class Sampler:
    """Draws batches of points, with tau up to `reach`."""

    def __init__(self, starts: Starts, region: Box, mixture: Mixture, generator: torch.Generator) -> None:
        self.problem, self.starts, self.mixture, self.generator = starts.problem, starts, mixture, generator
        self.region, self.least = region, region
        if starts.scouted is not None:
            low, high = starts.scouted.quantile(starts.scouted.new_tensor([0.01, 0.99]), dim=0).cpu()
            self.region = self.problem.confine(low.minimum(region.low), high.maximum(region.high))
        self.spread = (self.region.half_width / 2).to(generator.device)
        self.reach = self.problem.horizon
        self.visits: Visits | None = None
        self.hard: tuple[Tensor, Tensor, Tensor] | None = None

    def explore(self, solution: Solution, reach: float, diffusion: Tensor | float) -> None:
        """Roll the present policy out from times to go of up to `reach`. The region follows."""
        count, generator = self.mixture.paths, self.generator
        # The fit is weakest at its own edge in time.
        trained = reach if self.reach >= reach else 0.9 * self.reach
        self.reach, self.clock = reach, solution.model.clock
        if not count:
            return
        x, late = self.starts(count, generator), int(_LATE * count)
        # The same quiet starts every time, so that their costs can be compared.
        x[: quiet_paths(count)] = self.starts.initial(
            quiet_paths(count), torch.Generator(generator.device).manual_seed(0)
        )
        tau = torch.cat([x.new_full((count - late,), reach), reach * (1 - uniform((late,), generator))])
        self.visits = read_paths(
            solution, roll(solution, tau, x, trained, self.spread, diffusion, generator), trained, generator
        )
        if len(self.visits.extent) > len(self.visits.x) / 40:
            self._follow(self.visits.extent)

    def _follow(self, x: Tensor) -> None:
        problem, region, rank = self.problem, self.region, 1 + len(x) // 500
        low, high = (sign * shared_by_sites(problem, (sign * x).topk(rank, dim=0).values[-1]).cpu() for sign in (-1, 1))
        margin = 0.05 * (high - low)
        low, high = (low - margin).minimum(self.least.low), (high + margin).maximum(self.least.high)
        # It grows at once and shrinks by halves.
        self.region = problem.confine(low.minimum((low + region.low) / 2), high.maximum((high + region.high) / 2))
        self.spread = shared_by_sites(problem, x.std(0)).maximum((self.least.half_width / 10).to(x))

    def draw(self, count: int, front: float, held_out: bool = False) -> Points:
        """A batch with tau up to `front`. A held-out one leaves out the share that chases residuals."""
        mixture, generator = self.mixture, self.generator
        self.chased = 0 if held_out or self.hard is None else int(count * mixture.hard)
        domain, region, extra = (int(count * share) for share in (mixture.domain, mixture.region, mixture.extra))
        rest = count - self.chased - domain - region - extra
        parts = [self._uniform(domain, region if self.visits else region + rest)]
        parts += [mixture.source(extra, generator)] if mixture.source else []
        parts += [self._near_paths(self.visits, rest)] if self.visits else []
        parts += [self._near_large_residuals(*self.hard)] if self.chased and self.hard else []
        tau, x = (torch.cat(part) for part in zip(*parts))
        tau = torch.where(tau > front, front * (1 - 0.2 * uniform((count,), generator)), tau)
        return tau, self.region.project(self.problem.wrap(x))

    def _uniform(self, in_domain: int, in_region: int) -> Points:
        # Stretched and clamped, so that the largest tau itself is sampled.
        share = (1.03 * uniform((in_domain + in_region,), self.generator)).clamp(max=1)
        tau = self.reach * share
        if self.visits is not None:
            tau[::3] = self.clock.spread_over_scales(share[::3], self.reach)
        x = self.region.sample(in_region, self.generator)
        return tau, torch.cat([self.starts(in_domain, self.generator), x]) if in_domain else x

    def _near_paths(self, visits: Visits, count: int) -> Points:
        generator, reach = self.generator, self.reach
        index, lifted = choose(len(visits.x), count, generator), int(_LIFTED * count)
        tau = (visits.tau[index] - reach / 32 * uniform((count,), generator)).abs()
        # At the longest time to go the paths cover only the domain, which is too thin to fix the policy there.
        tau[:lifted] = reach - (reach - tau[:lifted]) * uniform((lifted,), generator) ** 2
        size = 0.2 * uniform((count, 1), generator) * self.spread
        return tau, visits.x[index] + size * normal((count, self.problem.dim), generator)

    def _near_large_residuals(self, tau: Tensor, x: Tensor, chances: Tensor) -> Points:
        generator, count = self.generator, self.chased
        index = torch.multinomial(chances, count, True, generator=generator)
        # At every scale down to a thin layer, so that a kink is followed as h shrinks.
        size = 0.1 * 0.01 ** uniform((count, 1), generator) * self.region.half_width.to(x)
        tau = (tau[index] + 0.03 * self.reach * normal((count,), generator)).abs().clamp(max=self.reach)
        return tau, x[index] + size * normal((count, self.problem.dim), generator)

    def remember(self, points: Points, errors: Tensor) -> None:
        """Note the residuals of the batch just drawn, for the next one's hard share."""
        if self.mixture.hard:
            # A large share is for the sup norm, and goes more sharply to the largest residuals.
            chances = (errors / errors.max().clamp(min=1e-300)) ** (2 if self.mixture.hard > 0.2 else 1) + 1e-30
            chances[len(chances) - self.chased :] /= 2  # so that fresh points can displace old ones
            self.hard = (*points, chances)
