"""Angles: controls that turn out to be one, and boxes that reach across the seam of a periodic state."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from sdpi_rl.devices import beside
from sdpi_rl.problem.definition import Definition
from sdpi_rl.problem.sets import Box

_POINTS = 16
_MOST_CONTROLS = 64  # each is probed on its own
_SAME = 2e-3  # of what the control changes, so that limits of 3.1416 pass for pi


@torch.no_grad()
def periodic_controls(problem: Definition) -> tuple[int, ...]:
    """The controls in which every function repeats over the width of their limits, and some function varies."""
    controls = problem.controls
    if not isinstance(controls, Box) or controls.dim > _MOST_CONTROLS:
        return ()
    t, x, u = problem.probe(_POINTS, problem.domain, torch.Generator().manual_seed(0))

    def values(j: int, shift: float) -> Tensor:
        shifted = u.clone()
        shifted[:, j] += shift * (controls.high[j] - controls.low[j])
        return torch.column_stack([f(t, x, shifted) for f in problem.lenient.functions.values() if f.state_index])

    def repeats(j: int) -> bool:
        if not 0 < controls.half_width[j] < torch.inf:
            return False
        here = values(j, 0.0)
        try:
            change = (values(j, 0.382) - here).abs().amax(0)  # no simple fraction, which might be a period too
            mismatch = (values(j, 1.0) - here).abs().amax(0)
        except (IndexError, RuntimeError, ValueError):  # a function may refuse a control beyond its limits
            return False
        return bool(change.any() and (mismatch <= _SAME * change + 1e-12 * here.abs().amax(0)).all())

    return tuple(j for j in range(controls.dim) if repeats(j))


def box_excess(problem: Definition, box: Box) -> Callable[[Tensor], Tensor]:
    """`box.excess` for wrapped states. Where the box reaches across a seam, it takes the turn nearest the box."""
    domain = problem.domain
    is_arc = problem.is_periodic & box.half_width.isfinite()
    sticks_out = (box.low < domain.low) | (box.high > domain.high)
    covers = (box.low <= domain.low) & (box.high >= domain.high)
    crosses = is_arc & sticks_out & ~covers
    if not crosses.any():
        return box.excess
    middle = box.center.where(crosses, 0.0)
    period = problem.period.where(crosses, 0.0)
    frequency = problem.frequency.where(crosses, 0.0)

    def excess(x: Tensor) -> Tensor:
        turns = ((x - beside(middle, x)) * beside(frequency, x) + 0.5).floor()
        return box.excess(x - beside(period, x) * turns)

    return excess
