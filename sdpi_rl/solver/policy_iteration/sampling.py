"""Where the equation is fitted.

It has no boundary data, so the value at a point is right only if the fit holds along the trajectory from that point.
Most points therefore come from noisy closed-loop rollouts, and the region is whatever those visit.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sdpi_rl.devices import beside
from sdpi_rl.problem import Box
from sdpi_rl.randomness import choose, normal, uniform
from sdpi_rl.scheme.envelope import shared_by_sites
from sdpi_rl.solver.evaluation.fits import Visits
from sdpi_rl.solver.policy_iteration.exploration import quiet_paths, roll
from sdpi_rl.solver.policy_iteration.initial_states import Starts
from sdpi_rl.solver.policy_iteration.realised_costs import read_paths
from sdpi_rl.solver.solution import Solution
from sdpi_rl.values.clock import Clock

Points = tuple[Tensor, Tensor]
"""tau (B,) and x (B, d)."""
Source = Callable[[int, torch.Generator], Points]

_LATE = 0.3  # the share of paths that start with less than the whole time to go
_LIFTED = 0.3  # the share of visited states that are moved to a longer time to go
_ENOUGH_SOUND = 1 / 40  # of the visits; a region drawn around fewer would be too tight
_OUTLIERS = 500  # one visited state in this many may lie outside the region
_MARGIN = 0.05  # of the region, beyond the visited states, so that their stencils are fitted too
_JITTER = 0.2  # of the states' spread, around a visit: the policy needs V's slope across the path
_NEAREST = 0.001  # of the region, around a large residual: a kink is followed as h shrinks
_FARTHEST = 0.1
_TIME_JITTER = 1 / 32  # of the reach, about one step of a path, so that the times between its steps are fitted too
_AT_THE_EDGE = 0.03  # the share of uniform points at the largest tau itself, where an episode starts
_LEAST_SPREAD = 0.1  # of the least region, so that paths that have all converged are still thickened
_SCOUTED = 0.01, 0.99  # the quantiles of the reachable states that the first region holds
_SHARP_ABOVE = 0.2  # a larger hard share is for a sup norm, and goes more sharply to the largest residuals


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


@dataclass(frozen=True)
class Sampler:
    """Draws batches of points, with tau up to `reach`."""

    starts: Starts
    mixture: Mixture
    generator: torch.Generator
    least: Box  # the region never shrinks below this
    region: Box
    spread: Tensor  # (d,), of the visited states
    reach: float
    clock: Clock | None = None
    visits: Visits | None = None
    hard: tuple[Tensor, Tensor, Tensor] | None = None  # the last batch's points, and the chance of chasing each

    @staticmethod
    def first(starts: Starts, least: Box, mixture: Mixture, generator: torch.Generator) -> Sampler:
        """A sampler over `least` and the reachable states, before any rollout."""
        problem = starts.problem
        region = least
        if starts.reachable is not None:
            low, high = starts.reachable.quantile(starts.reachable.new_tensor(_SCOUTED), dim=0).cpu()
            region = problem.confine(low.minimum(least.low), high.maximum(least.high))
        spread = (region.half_width / 2).to(generator.device)
        return Sampler(starts, mixture, generator, least, region, spread, problem.horizon)

    def explored(self, solution: Solution, reach: float, diffusion: Tensor | float) -> Sampler:
        """After rolling the present policy out from times to go of up to `reach`. The region follows."""
        count = self.mixture.paths
        generator = self.generator
        if not count:
            return replace(self, reach=reach)
        starts = self.starts
        trained = min(reach, self.reach)
        x = starts(count, generator)
        late = int(_LATE * count)
        # The same quiet starts every time, so that their costs can be compared.
        x[: quiet_paths(count)] = starts.initial(quiet_paths(count), torch.Generator(generator.device).manual_seed(0))
        tau = torch.cat([x.new_full((count - late,), reach), reach * (1 - uniform((late,), generator))])
        paths = roll(solution, tau, x, trained, self.spread, diffusion, generator)
        visits = read_paths(solution, paths, trained, generator)
        sampler = replace(self, reach=reach, clock=solution.model.clock, visits=visits)
        return sampler.around(visits.extent) if len(visits.extent) > _ENOUGH_SOUND * len(visits.x) else sampler

    def around(self, x: Tensor) -> Sampler:
        """With the region moved towards the states x (n, d). It grows at once, and shrinks by halves."""
        problem = self.starts.problem
        region = self.region
        rank = 1 + len(x) // _OUTLIERS
        low, high = (sign * shared_by_sites(problem, (sign * x).topk(rank, dim=0).values[-1]).cpu() for sign in (-1, 1))
        margin = _MARGIN * (high - low)
        low, high = (low - margin).minimum(self.least.low), (high + margin).maximum(self.least.high)
        region = problem.confine(low.minimum((low + region.low) / 2), high.maximum((high + region.high) / 2))
        spread = shared_by_sites(problem, x.std(0)).maximum(_LEAST_SPREAD * beside(self.least.half_width, x))
        return replace(self, region=region, spread=spread)

    def _chased(self, count: int) -> int:
        return 0 if self.hard is None else int(count * self.mixture.hard)

    def draw(self, count: int, front: float, held_out: bool = False) -> Points:
        """A batch with tau up to `front`. A held-out one leaves out the share that chases residuals."""
        mixture = self.mixture
        generator = self.generator
        chased = 0 if held_out else self._chased(count)
        domain, region, extra = (int(count * share) for share in (mixture.domain, mixture.region, mixture.extra))
        rest = count - chased - domain - region - extra
        parts = [self._uniform(domain, region if self.visits else region + rest)]
        parts += [mixture.source(extra, generator)] if mixture.source else []
        parts += [self._near_paths(self.visits, rest)] if self.visits else []
        parts += [self._near_large_residuals(*self.hard, chased)] if chased and self.hard else []
        tau, x = (torch.cat(part) for part in zip(*parts))
        tau = tau.clamp(max=front)
        return tau, self.region.project(self.starts.problem.wrap(x))

    def _uniform(self, in_domain: int, in_region: int) -> Points:
        share = ((1 + _AT_THE_EDGE) * uniform((in_domain + in_region,), self.generator)).clamp(max=1)
        tau = self.reach * share
        if self.clock is not None:
            tau[::3] = self.clock.spread_over_scales(share[::3], self.reach)
        x = self.region.sample(in_region, self.generator)
        return tau, torch.cat([self.starts(in_domain, self.generator), x]) if in_domain else x

    def _near_paths(self, visits: Visits, count: int) -> Points:
        generator = self.generator
        reach = self.reach
        index = choose(len(visits.x), count, generator)
        lifted = int(_LIFTED * count)
        tau = (visits.tau[index] - _TIME_JITTER * reach * uniform((count,), generator)).abs()
        # At the longest time to go the paths cover only the domain, which is too thin to fix the policy there.
        tau[:lifted] = reach - (reach - tau[:lifted]) * uniform((lifted,), generator) ** 2
        size = _JITTER * uniform((count, 1), generator) * self.spread
        return tau, visits.x[index] + size * normal(tuple(size.shape), generator)

    def _near_large_residuals(self, tau: Tensor, x: Tensor, chances: Tensor, count: int) -> Points:
        generator = self.generator
        index = torch.multinomial(chances, count, True, generator=generator)
        size = _FARTHEST * (_NEAREST / _FARTHEST) ** uniform((count, 1), generator) * beside(self.region.half_width, x)
        tau = (tau[index] + _TIME_JITTER * self.reach * normal((count,), generator)).abs().clamp(max=self.reach)
        return tau, x[index] + size * normal(tuple(size.shape), generator)

    def remembering(self, points: Points, errors: Tensor) -> Sampler:
        """With the residuals of the batch just drawn, for the next one's hard share."""
        if not self.mixture.hard:
            return self
        chances = (errors / errors.max().clamp(min=1e-300)) ** (2 if self.mixture.hard > _SHARP_ABOVE else 1) + 1e-30
        return replace(self, hard=(*points, chances))
