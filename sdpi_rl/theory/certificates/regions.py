"""Where the jump chain can go under any policy: the chance of leaving a box, and where to train for a certificate."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.problem import Box, Problem
from sdpi_rl.scheme.envelope import largest_speeds, shared_by_sites
from sdpi_rl.theory.certificates.candidate import equation_of
from sdpi_rl.theory.certificates.residuals import recorded_drift
from sdpi_rl.theory.certificates.sampled import sampled_tube
from sdpi_rl.theory.certificates.speeds import enclosed_speeds, sampled_speeds
from sdpi_rl.theory.certificates.tube import Tube, grow_tube
from sdpi_rl.theory.certificates.verified import require_verifiable
from sdpi_rl.theory.tails import poisson_tail

_TRAINED_TAIL = 1e-3  # beyond this tube, the residual counts a thousand times less


def exit_bound(problem: Problem, region: Box, h: float, N: Any, verify: bool = False) -> float:
    """The most likely that any policy takes the jump chain from the domain out of `region` within the horizon.

    It is the smaller of `poisson_tail` and a bound that knows the drift. That one is proved with `verify`, for up to
    two states; otherwise it rests on sampled speeds. Periodic coordinates never leave.
    """
    equation, domain, moves = equation_of(problem, h, N), problem.domain, ~problem.is_periodic
    if not isinstance(region, Box) or region.dim != problem.dim:
        raise ValueError(f"region must be a Box in {problem.dim} dimensions, got {region!r}.")
    if not moves.any():
        return 0.0
    if verify:
        require_verifiable(problem)
    speeds = (
        enclosed_speeds(equation, recorded_drift(equation))
        if verify
        else sampled_speeds(equation, np.random.default_rng(0))
    )
    tube = grow_tube(equation, (0.3, 0.1, *10.0 ** -np.array([2, 3, 4, 6, 9, 12, 16, 30])), 1, speeds, verify)
    low, high = map(torch.from_numpy, tube.boxes)
    fits = ((low > region.low) & (high < region.high))[:, moves].all(1).numpy()
    margin = float(torch.minimum(domain.low - region.low, region.high - domain.high)[moves].min().clamp(min=0))
    return min(
        [poisson_tail(margin, problem.horizon, h, equation.N[moves]) * (1 + 1e-6), 1.0, *tube.tails[fits].tolist()]
    )


def _trained_box(problem: Problem, tube: Tube) -> Box:
    low, high = (torch.from_numpy(end[int((tube.tails > _TRAINED_TAIL).sum())]) for end in tube.boxes)
    return problem.confine(-shared_by_sites(problem, -low), shared_by_sites(problem, high))


def certifiable_region(problem: Problem, h: float, N: Any = None) -> Box:
    """A box that no policy leaves with probability above 0.001, by sampled speeds, cut to the state limits.

    Without N, it is for an N that grows to cover the box, for up to three rounds: a larger N widens the box again.
    """
    region, generator = problem.domain, torch.Generator().manual_seed(0)
    for _ in range(3 if N is None else 1):
        envelope = (largest_speeds(problem, region, generator) / 2).clamp(min=1e-12) if N is None else N
        previous = region
        region = _trained_box(problem, sampled_tube(equation_of(problem, h, envelope), np.random.default_rng(0)))
        if (region.half_width <= 1.05 * previous.half_width).all():
            break
    return region


def certifiable_sampler(problem: Problem, h: float, N: Any) -> Callable[[int, torch.Generator], tuple[Tensor, Tensor]]:
    """`sample(count, generator) -> (tau, x)`, drawing from the certificate's tubes, mostly the inner ones."""
    tube = sampled_tube(equation_of(problem, h, N), np.random.default_rng(0))
    chances = tube.weights(len(tube.tails) - 1) ** 0.5
    center, slabs = problem.domain.center.numpy(), len(tube.taus) - 1

    def sample(count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        random = np.random.default_rng(int(torch.randint(2**62, (), generator=generator, device=generator.device)))
        moment = random.random(count)
        offsets = tube.offsets[
            random.choice(len(chances), count, p=chances / chances.sum()), (slabs * moment).astype(int)
        ]
        low, high = tube.shape.bounding(offsets)
        # Drawn a little too wide and pulled back, so that the edge, where a fit is worst, gets its share.
        spread = 1 + 0.1 / problem.dim
        x = tube.shape.pulled(
            (low + high) / 2 + spread * (random.random(low.shape) - 0.5) * (high - low), offsets, center
        )
        tau, states = (torch.from_numpy(z).to(generator.device) for z in (problem.horizon * moment, x))
        return tau, states

    return sample
