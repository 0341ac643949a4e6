"""Where to train for a certificate: the tubes that hold the jump chain under any policy, with sampled speeds."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.problem import Box, Problem
from sdpi_rl.scheme.arguments import equation_of
from sdpi_rl.scheme.envelope import largest_speeds, shared_by_sites
from sdpi_rl.scheme.equation import Equation
from sdpi_rl.scheme.tube import Tube, grow_tube
from sdpi_rl.scheme.tube_speeds import sampled_speeds

_TRAINED_TAIL = 1e-3  # beyond this tube, the residual counts a thousand times less


def ladder(dim: int) -> tuple[tuple[float, ...], int]:
    """The tails of a certificate's tubes, and its number of slabs: fewer where each sample is dear."""
    return ((0.3, 0.03, 1e-3, 1e-5, 1e-8, 1e-12), 32) if dim <= 2 else ((0.03, 1e-3, 1e-12), 16 if dim <= 32 else 4)


def sampled_tube(
    equation: Equation, random: np.random.Generator, deadline: float = np.inf, drift_error: Tensor | None = None
) -> Tube:
    """The certificate's tubes, with sampled speeds."""
    return grow_tube(
        equation, *ladder(equation.problem.dim), sampled_speeds(equation, random), False, deadline, drift_error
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
