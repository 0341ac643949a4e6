"""The range that controls with no limit really need, read from a few optimised trajectories."""

from __future__ import annotations

import torch

from sdpi_rl.problem import Box, Problem
from sdpi_rl.trajectories.shooting import improve

_STARTS = 8
_STEPS = 25
_ITERATIONS = 20
_SPARE = 2.0  # times the largest control found: other starts may need more


@torch.no_grad()
def needed_controls(problem: Problem) -> Box:
    """The bounds of a joined problem's controls, with each infinite one brought in to beyond what is used."""
    limits = problem.controls.bounds
    typical = problem.typical_controls.bounds
    rest = limits.project(torch.zeros_like(limits.low))
    x = problem.sample_starts(_STARTS, torch.Generator().manual_seed(0))
    # Shorter steps at first, where a regulator pushes hardest.
    times = problem.duration * torch.linspace(0, 1, _STEPS + 1, dtype=x.dtype) ** 1.5
    controls = improve(problem, x, times, rest.expand(_STEPS, _STARTS, -1), _ITERATIONS)
    used = (controls - rest).abs().amax((0, 1)).nan_to_num(0.0, 0.0)
    size = (_SPARE * used).where(used > 0, torch.inf)
    low = (rest - size).maximum(typical.low).where(limits.low.isinf(), limits.low)
    high = (rest + size).minimum(typical.high).where(limits.high.isinf(), limits.high)
    return Box(low, high)
