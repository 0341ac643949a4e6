"""Where the jump chain can go under any policy: the chance of leaving a box."""

from __future__ import annotations

import dataclasses
import warnings
from typing import Any

import numpy as np
import torch

from sdpi_rl.problem import Box, Problem
from sdpi_rl.scheme.arguments import equation_of
from sdpi_rl.scheme.envelope import largest_speeds
from sdpi_rl.scheme.tube import grow_tube
from sdpi_rl.scheme.tube_speeds import sampled_speeds
from sdpi_rl.theory.certificates.candidate import unwrapped
from sdpi_rl.theory.certificates.envelope import TOLERANCE
from sdpi_rl.theory.certificates.records import record
from sdpi_rl.theory.certificates.residuals import require_verifiable
from sdpi_rl.theory.certificates.speeds import enclosed_speeds
from sdpi_rl.theory.tails import poisson_tail


def exit_bound(problem: Problem, region: Box, h: float, N: Any, verify: bool = False) -> float:
    """The most likely that any policy takes the jump chain from the domain out of `region` within the horizon.

    It is the smaller of `poisson_tail` and a bound that knows the drift. That one is proved with `verify`, for up to
    two states; otherwise it rests on sampled speeds. Periodic coordinates never leave.
    """
    equation = equation_of(problem, h, N)
    domain = problem.domain
    moves = ~problem.is_periodic
    if not isinstance(region, Box) or region.dim != problem.dim:
        raise ValueError(f"region must be a Box in {problem.dim} dimensions, got {region!r}.")
    if not moves.any():
        return 0.0
    reach = 2 * equation.N * problem.horizon
    inside = problem.confine(
        region.low.clamp(domain.low - reach, domain.low), region.high.clamp(domain.high, domain.high + reach)
    )
    if (largest_speeds(problem, inside, torch.Generator().manual_seed(0)) > 2 * equation.N * (1 + TOLERANCE)).any():
        warnings.warn("|f| exceeds 2N in the region, so this chance is for a clipped drift. Raise N.", stacklevel=2)
    speeds = sampled_speeds(equation, np.random.default_rng(0))
    if verify:
        require_verifiable(problem)
        plain = dataclasses.replace(equation, problem=unwrapped(problem))
        speeds = enclosed_speeds(
            record("dynamics", plain.drift, "txu", problem, plain.N.device), problem.controls.bounds
        )
    tube = grow_tube(equation, (0.3, 0.1, *10.0 ** -np.array([2, 3, 4, 6, 9, 12, 16, 30])), 1, speeds, verify)
    low, high = map(torch.from_numpy, tube.boxes)
    fits = ((low > region.low) & (high < region.high))[:, moves].all(1).numpy()
    margin = float(torch.minimum(domain.low - region.low, region.high - domain.high)[moves].min().clamp(min=0))
    return min(
        [poisson_tail(margin, problem.horizon, h, equation.N[moves]) * (1 + 1e-6), 1.0, *tube.tails[fits].tolist()]
    )
