"""States to start training rollouts from."""

from __future__ import annotations

import torch
from torch import Tensor

from sdpi_rl.problem import Problem
from sdpi_rl.problem.locality import count_sites
from sdpi_rl.randomness import choose, normal, uniform


def _random_fields(count: int, sites: int, width: int, generator: torch.Generator) -> Tensor:
    """States of a chain in [-1, 1], (count, sites x width), from white noise to nearly constant."""
    noise = normal((count, sites, width), generator)
    memory = torch.sigmoid(0.5 + 2.5 * normal((count, 1), generator))
    field = [noise[:, 0]]
    for site in range(1, sites):
        field.append(memory * field[-1] + (1 - memory**2).sqrt() * noise[:, site])
    return torch.erf(torch.stack(field, dim=1).flatten(1) / 2**0.5)


class Starts:
    """States in the domain of `problem`, which may be a short copy of the chain `full`."""

    def __init__(self, problem: Problem, full: Problem, device: torch.device, scouted: Tensor | None = None) -> None:
        self.problem, self.full, self.scouted = problem, full, scouted
        self.room = 1.0  # the longest share of the way to a scouted state
        self.center, self.half_width = problem.domain.center.to(device), problem.domain.half_width.to(device)
        if problem.structure is not None:
            self.whole = full.sample_starts(max(8, min(256, 2**18 // full.dim)), torch.Generator(device).manual_seed(0))

    def __call__(self, count: int, generator: torch.Generator) -> Tensor:
        """(count, d): initial states, some of them moved part or all of the way to a `scouted` one."""
        x = self.initial(count, generator)
        if self.scouted is None:
            return x
        way = self.room * (2 * uniform((count, 1), generator) - 0.4).clamp(0, 1)
        return x.lerp(self.scouted[choose(len(self.scouted), count, generator)], way)

    def initial(self, count: int, generator: torch.Generator) -> Tensor:
        """(count, d), stretched a little so that the domain's faces and corners are covered."""
        problem = self.problem
        if problem.structure is None:
            x = problem.domain.sample(count, generator)
            x[::2] = problem.sample_starts(len(x[::2]), generator)
            return problem.admit(self.center + 1.1 * (x - self.center))
        # Pieces of the true initial states, and fields of every smoothness and size, to serve other ones too.
        width, sites, pieces = problem.structure.states_per_site, count_sites(problem), -(-count // 3)
        size = (2 * uniform((count, 1), generator)).clamp(max=1.05)
        x = self.center + self.half_width * size * _random_fields(count, sites, width, generator)
        first = width * choose(count_sites(self.full) - sites + 1, pieces, generator)
        columns = first[:, None] + torch.arange(problem.dim, device=x.device)
        x[::3] = self.whole[choose(len(self.whole), pieces, generator)[:, None], columns]
        return problem.admit(x)
