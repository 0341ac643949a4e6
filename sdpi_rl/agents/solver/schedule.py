"""Continuation: how h shrinks and the horizon grows over a stage, and how a time limit compresses both."""

from __future__ import annotations

import time
from dataclasses import dataclass

import torch
from torch import Tensor

from sdpi_rl.problem import Box
from sdpi_rl.values.clock import Clock

FIRST_H, LAST_H = 0.03, 3e-5  # as shares of the region's half-width
SETTLED = 0.6  # h is final from this share of a stage on
GROWN = 0.3  # and the horizon from this one


def shifts(progress: float, region: Box, asked: float | None, first: float) -> Tensor:
    """h (d,). It falls geometrically, each coordinate in its own units, and ends as one number for all."""
    half_width = region.half_width.where(region.half_width > 0, 1.0)
    last = LAST_H * half_width if asked is None else torch.full_like(half_width, asked)
    if progress >= SETTLED:
        return torch.full_like(last, asked or float(f"{last.min():.1e}"))
    return (first * half_width).maximum(last).log().lerp(last.log(), progress / SETTLED).exp()


def reach(progress: float, clock: Clock) -> float:
    """The largest time to go that is trained. Short ones come first, so that rollouts meet a trained policy."""
    grown = float(clock.time_at(torch.tensor(progress / GROWN, dtype=torch.float64)))
    return clock.horizon if progress >= GROWN else max(grown, min(clock.scale, clock.horizon))


@dataclass
class Pace:
    """Progress through one stage: by steps, unless the deadline would be missed that way."""

    steps: int
    deadline: float | None
    step: int = 0
    progress: float = 0.0
    hurried: bool = False

    def __post_init__(self) -> None:
        self.started = self.last = time.perf_counter()

    def advance(self) -> None:
        self.step += 1
        now, gain = time.perf_counter(), 1 / self.steps
        if self.deadline is not None and self.step > 2:
            typical = (now - self.started) / self.step
            needed = (1 - self.progress) * typical / max(self.deadline - now, typical)
            # Early steps are a poor guide, so a generous limit changes nothing.
            self.hurried = self.hurried or needed > gain * (1 if self.step > 10 else 3)
            gain = max(gain, needed) if self.hurried else gain
        self.progress = 1.0 if self.step >= self.steps else min(1.0, self.progress + gain)
