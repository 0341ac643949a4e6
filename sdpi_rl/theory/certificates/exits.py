"""Where the jump chain can go under any policy: the chance of leaving a box."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from sdpi_rl.problem import Box, Problem
from sdpi_rl.scheme.arguments import equation_of
from sdpi_rl.scheme.tube import grow_tube
from sdpi_rl.scheme.tube_speeds import sampled_speeds
from sdpi_rl.theory.certificates.residuals import recorded_drift
from sdpi_rl.theory.certificates.speeds import enclosed_speeds
from sdpi_rl.theory.certificates.verified import require_verifiable
from sdpi_rl.theory.tails import poisson_tail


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
