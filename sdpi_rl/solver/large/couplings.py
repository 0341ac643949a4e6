"""Which states meet in a problem's nonlinear parts, found by probing its functions."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from sdpi_rl.problem import Problem
from sdpi_rl.randomness import normal
from sdpi_rl.trajectories.regulator.linearisation import secants, slope
from sdpi_rl.trajectories.scales import state_scale

_PROBED_VALUES, _FEWEST_PROBES, _MOST_PROBES = 3_000_000, 3, 96  # a probe is a Jacobian and a Hessian
_SPREADS = (1.0, 0.25, 3.0, 0.1)  # of the probes, in the states' scales
_ROUNDING = 1e-7  # of the largest entry
_WIDEST_SITE = 12  # states
_STRONGER = 1.2  # than its strongest tie to any other site, a state is tied to its own
_WEAKEST_EDGE = 0.02  # of a strong one
_MOST_EDGES = 20_000


def _variation(samples: list[Tensor], largest: Tensor) -> Tensor:
    mean = torch.stack(samples).mean(0)
    spread = torch.stack([(each - mean).abs() for each in samples]).mean(0)
    return spread.where(spread > _ROUNDING * largest, 0.0)


def _layouts(states: Tensor) -> Iterator[Tensor]:
    """Ways to list `states` as (sites, width), the widest first: site by site, field by field, or in between."""
    for width in range(min(_WIDEST_SITE, len(states) // 3), 1, -1):
        for blocks in range(1, width + 1):
            if len(states) % width == 0 and width % blocks == 0:
                yield states.view(blocks, -1, width // blocks).transpose(0, 1).flatten(1)


@dataclass(frozen=True)
class Couplings:
    """How much df/dx and the Hessian of L + costate . f vary from point to point, each (d, d), in the states' units."""

    drift: Tensor
    hessian: Tensor

    @staticmethod
    def of(problem: Problem, costate: Tensor, generator: torch.Generator) -> Couplings:
        """`costate` (d,) is a typical size of each of its coordinates."""
        d = problem.dim
        units = state_scale(problem).to(costate)
        centre = problem.domain.center.to(costate)
        drifts = []
        hessians = []
        for k in range(max(_FEWEST_PROBES, min(_MOST_PROBES, _PROBED_VALUES // d**2))):
            # Crowded states bring every pair of agents together, and wide ones reach the walls of a cost.
            size = units * _SPREADS[k % len(_SPREADS)]
            x = centre * (k % 3 == 2) + size * normal((d,), generator)
            x[problem.moving :] = centre[problem.moving :]
            t, _, u = problem.probe(1, problem.domain, generator)
            weights = costate * normal((d,), generator)

            def both(z: Tensor, t: Tensor = t, u: Tensor = u, weights: Tensor = weights) -> Tensor:
                time = t.expand(len(z))
                held = u.expand(len(z), -1)

                def hamiltonian(y: Tensor) -> Tensor:
                    final = problem.terminal_cost(y) / problem.duration
                    return problem.dynamics(time, y, held) @ weights + problem.running_cost(time, y, held) + final

                return torch.cat([problem.dynamics(time, z, held) / units, slope(hamiltonian, z) * units], 1)

            drift, hessian = (secants(both, x, size / 2) * units).chunk(2)
            drifts.append(drift)
            hessians.append(hessian)
        drift = _variation(drifts, drifts[0].abs().max())
        hessian = _variation(hessians, hessians[0].abs().max())
        return Couplings(
            drift[: problem.moving, : problem.moving], (hessian + hessian.T)[: problem.moving, : problem.moving]
        )

    def sites(self) -> Tensor:
        """The states that enter nonlinearly, grouped into nodes or agents: (sites, width). All states if none does."""
        states = self.hessian.any(1).nonzero()[:, 0]
        if not len(states):
            return torch.arange(len(self.hessian), device=states.device)[:, None]
        return next((layout for layout in _layouts(states) if self._holds_together(layout)), states[:, None])

    def _blocks(self, sites: Tensor) -> Tensor:
        """(sites, width, sites, width)."""
        return self.hessian[sites.flatten()][:, sites.flatten()].view(*sites.shape, *sites.shape)

    def _holds_together(self, sites: Tensor) -> bool:
        """Whether the states of a site are linked by ties that are stronger than any to another site."""
        blocks = self._blocks(sites)
        totals = blocks.sum((2, 3)).mean(0).sqrt()
        blocks = blocks / (totals[:, None, None] * totals)
        own = blocks.diagonal(dim1=0, dim2=2)
        within = own.mean(2)
        own.zero_()
        is_tied = within > _STRONGER * blocks.amax(2).mean(0).max()
        links = (is_tied & is_tied.T).double().fill_diagonal_(1)
        return bool(torch.linalg.matrix_power(links, len(links)).all())

    def edges(self, sites: Tensor) -> Tensor:
        """The pairs of sites that meet, (2, J)."""
        strengths = self._blocks(sites).amax((1, 3)).triu(1)
        strong = strengths.amax(1).quantile(0.75)
        pairs = (strengths > _WEAKEST_EDGE * strong).nonzero()
        if len(sites) ** 2 < 4 * len(pairs):  # most meet, so the rest were only missed
            pairs = torch.ones_like(strengths).triu(1).nonzero()
        if len(pairs) > _MOST_EDGES:
            pairs = pairs[strengths[pairs[:, 0], pairs[:, 1]].topk(_MOST_EDGES).indices]
        return pairs.T.contiguous()

    def driven(self) -> Tensor:
        """For each state, the state whose rate it changes most nonlinearly, and itself if that is close: (d,)."""
        own = self.drift.diagonal() + torch.finfo(self.drift.dtype).tiny
        return (self.drift + own.diag()).argmax(0)
