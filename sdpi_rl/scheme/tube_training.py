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

ENVELOPE_TAIL = 1e-5
"""A proof must show |f| <= 2N on a tube that is left with at most this probability."""
_SPARE = 1.08  # on the box and on the speeds: proved tubes are wider than sampled ones, and samples miss the fastest
_MOST_ROUNDS = 12
_MOST_GROWTH = 1000  # beyond this the tubes are too large for any network to fit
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


def _box(problem: Problem, h: float, N: Any, tail: float) -> Box:
    """A box around the first sampled tube that is left with probability `tail` at most."""
    tube = sampled_tube(equation_of(problem, h, N), np.random.default_rng(0))
    low, high = (torch.from_numpy(end[int((tube.tails > tail).sum())]) for end in tube.boxes)
    return problem.confine(-shared_by_sites(problem, -low), shared_by_sites(problem, high))


def sufficient_envelope(
    problem: Problem, N: Tensor, shift: Callable[[Tensor], float], model_error: Tensor | float = 0.0
) -> Tensor | None:
    """An envelope of at least N (d,) with |f_i| <= 2 N_i all over its own tubes, by samples. `shift(N)` is its h.

    A larger N adds noise, which widens the tubes and may call for a larger N again. None when that does not end.
    """
    first = N = N.cpu()
    for _ in range(_MOST_ROUNDS):
        box = problem.around(_box(problem, shift(N), N, ENVELOPE_TAIL), _SPARE)
        speeds = largest_speeds(problem, box, torch.Generator().manual_seed(0))
        needed = _SPARE * (speeds + torch.as_tensor(model_error).cpu()) / 2
        if (needed <= N).all():
            return N
        N = N.maximum(_SPARE * needed)
        if not (_MOST_GROWTH * first >= N).all():
            break
    return None


def certifiable_region(problem: Problem, h: float, N: Any = None) -> Box:
    """A box that no policy leaves with probability above 0.001, by sampled speeds, cut to the state limits.

    Without N, it is for an N that grows to cover the box, for up to three rounds: a larger N widens the box again.
    """
    equation_of(problem, h, 1.0)  # refuses what the theory does not cover
    region = problem.domain
    generator = torch.Generator().manual_seed(0)
    for _ in range(3 if N is None else 1):
        envelope = (largest_speeds(problem, region, generator) / 2).clamp(min=1e-12) if N is None else N
        previous = region
        region = _box(problem, h, envelope, _TRAINED_TAIL)
        if (region.half_width <= 1.05 * previous.half_width).all():
            break
    return region


def certifiable_sampler(problem: Problem, h: float, N: Any) -> Callable[[int, torch.Generator], tuple[Tensor, Tensor]]:
    """`sample(count, generator) -> (tau, x)`, drawing from the certificate's tubes, mostly the inner ones."""
    tube = sampled_tube(equation_of(problem, h, N), np.random.default_rng(0))
    chances = tube.weights(len(tube.tails) - 1) ** 0.5
    center = problem.domain.center.numpy()
    slabs = len(tube.taus) - 1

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
