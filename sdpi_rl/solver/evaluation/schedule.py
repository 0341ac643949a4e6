"""Continuation: how h shrinks and the horizon grows over a stage, and how a time limit compresses both."""

from __future__ import annotations

import time

import torch
from torch import Tensor

from sdpi_rl.devices import beside
from sdpi_rl.problem import Box

GROWN = 0.5  # the whole horizon is trained from this share of a stage on
SETTLED = 0.7  # and h is final from this one
_LAST = 3e-5  # h, in the units below
_STEPS_PER_CHECK = 14  # between rollouts, which cost as much as several steps
_IN_A_SHORT_STAGE = 9  # steps between them, so that it too has a sound state to go back to
_SHORT_STAGE = 64  # steps
_MOST_CHECKS = 40
_RESOLVED = 1e-11  # of a coordinate's size: float64 keeps five digits of a shift this small
_FIRST_REACH = 0.7  # of the fastest mode's time
_SHORTEST_REACH = 0.01  # of the horizon
_WARM_UP = 8  # steps


def _units(region: Box, N: Tensor, time_scale: float) -> Tensor:
    """The region's half-widths, reduced until a viscosity N h of that size blurs them within `time_scale`."""
    half_width = beside(region.half_width, N)
    half_width = half_width.where(half_width > 0, 1.0)
    return half_width * (half_width / (N * time_scale)).clamp(max=1)


def final_shift(region: Box, N: Tensor, time_scale: float) -> float:
    """An h whose viscosity is negligible in every coordinate, and which rounding does not lose in any."""
    rounding = _RESOLVED * float((region.center.abs() + region.half_width).max())
    return float(f"{max(_LAST * float(_units(region, N, time_scale).min()), rounding):.1e}")


def shifts(progress: float, region: Box, N: Tensor, time_scale: float, asked: float | None, first: float) -> Tensor:
    """h (d,). It falls geometrically from `first` of each coordinate's own unit, and ends as one number for all."""
    unit = _units(region, N, time_scale)
    if progress >= SETTLED:
        return torch.full_like(unit, asked or final_shift(region, N, time_scale))
    last = _LAST * unit if asked is None else torch.full_like(unit, asked)
    return (first * unit).maximum(last).log().lerp(last.log(), progress / SETTLED).exp()


def first_reach(horizon: float, fastest_rate: float) -> float:
    """A time to go so short that the policy greedy for g cannot go far wrong in it."""
    return max(_SHORTEST_REACH * horizon, _FIRST_REACH / fastest_rate)


def reach(progress: float, first: float, horizon: float) -> float:
    """The largest time to go that is trained. Short ones come first, so that rollouts meet a trained policy."""
    return min(horizon, first + horizon * (progress / GROWN) ** 2)


class Pace:
    """Progress through one stage, from 0 to 1: by steps, unless the deadline would be missed that way."""

    def __init__(self, steps: int, deadline: float | None) -> None:
        self.steps = steps
        self.deadline = deadline
        self.started = time.perf_counter()
        self.taken = 0
        self.progress = 0.0
        self.stride = 1 / steps

    def advance(self) -> None:
        """Count one step."""
        self.taken += 1
        if self.deadline is not None:
            now = time.perf_counter()
            typical = (now - self.started) / self.taken
            needed = (1 - self.progress) * typical / max(self.deadline - now, typical)
            # The first steps are slow and a poor guide, so they change nothing while there is time left.
            self.stride = max(1 / self.steps, needed if self.taken > _WARM_UP or now > self.deadline else 0.0)
        self.progress = 1.0 if self.progress + self.stride > 1 - 1e-9 else self.progress + self.stride

    def next_check(self) -> float:
        """The progress at which to roll out and validate next."""
        steps = _IN_A_SHORT_STAGE if self.steps < _SHORT_STAGE else _STEPS_PER_CHECK
        return self.progress + max(self.stride * steps, 1 / _MOST_CHECKS)
