"""States to start training rollouts from."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from sdpi_rl.devices import beside
from sdpi_rl.problem import Problem
from sdpi_rl.problem.locality import count_sites
from sdpi_rl.randomness import choose, normal, uniform

_SMOOTHNESS = 0.5  # the mean logit of the correlation between neighbouring sites
_VARIETY = 2.5  # and its spread
_STRETCH = 1.1  # times the domain, since a uniform sample seldom comes near its corners
_FEWEST_WHOLE = 8  # full-length starts, kept to cut pieces from
_MOST_WHOLE = 256
_MOST_NUMBERS = 2**18  # in all of them together


def _random_fields(count: int, sites: int, width: int, generator: torch.Generator) -> Tensor:
    """States of a chain in [-1, 1], (count, sites x width), from white noise to nearly constant."""
    noise = normal((count, sites, width), generator)
    memory = torch.sigmoid(_SMOOTHNESS + _VARIETY * normal((count, 1), generator))
    field = [noise[:, 0]]
    for site in range(1, sites):
        field.append(memory * field[-1] + (1 - memory**2).sqrt() * noise[:, site])
    return torch.erf(torch.stack(field, dim=1).flatten(1) / 2**0.5)


@dataclass(frozen=True)
class Starts:
    """States in the domain of `problem`, which may be a short copy of the chain `full`."""

    problem: Problem
    full: Problem
    device: torch.device
    reachable: Tensor | None = None
    room: float = 1.0  # the longest share of the way to a reachable state

    @functools.cached_property
    def _whole(self) -> Tensor:
        count = max(_FEWEST_WHOLE, min(_MOST_WHOLE, _MOST_NUMBERS // self.full.dim))
        return self.full.sample_starts(count, torch.Generator(self.device).manual_seed(0))

    def __call__(self, count: int, generator: torch.Generator) -> Tensor:
        """(count, d): initial states, some of them moved part or all of the way to a `reachable` one."""
        x = self.initial(count, generator)
        if self.reachable is None:
            return x
        way = self.room * uniform((count, 1), generator) ** 2
        return x.lerp(self.reachable[choose(len(self.reachable), count, generator)], way)

    def initial(self, count: int, generator: torch.Generator) -> Tensor:
        """(count, d), stretched a little so that the domain's faces and corners are covered."""
        problem = self.problem
        like = torch.empty(0, dtype=torch.float64, device=self.device)
        center = beside(problem.domain.center, like)
        half_width = beside(problem.domain.half_width, like)
        if problem.structure is None:
            x = problem.domain.sample(count, generator)
            x[::2] = problem.sample_starts(len(x[::2]), generator)
            return problem.admit(center + _STRETCH * (x - center))
        # Pieces of the true initial states, and fields of every smoothness and size, to serve other ones too.
        width = problem.structure.states_per_site
        sites = count_sites(problem)
        pieces = -(-count // 3)
        size = (2 * uniform((count, 1), generator)).clamp(max=_STRETCH)
        x = center + half_width * size * _random_fields(count, sites, width, generator)
        first = width * choose(count_sites(self.full) - sites + 1, pieces, generator)
        columns = first[:, None] + torch.arange(problem.dim, device=x.device)
        x[::3] = self._whole[choose(len(self._whole), pieces, generator)[:, None], columns]
        return problem.admit(x)
