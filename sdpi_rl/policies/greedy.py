"""The feedback law that a value function defines."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from sdpi_rl.problem import Box, Problem
from sdpi_rl.problem.minimisers import Minimiser
from sdpi_rl.values import ValueModel

_REACH = 9  # widths of the region. Further out, h is lost in rounding and powers overflow.


@dataclass(frozen=True)
class GreedyPolicy:
    """u = argmin f . DV + L, where D is the centred difference over h (d,), and V was fitted in `region`."""

    kind: ClassVar[str] = "greedy"

    problem: Problem
    model: ValueModel
    h: Tensor
    region: Box
    minimiser: Minimiser

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        """Physical time (B,) and state (B, d) -> control (B, m)."""
        x = self.within_reach(x)
        return self.minimiser(self.problem, t, x, self.model.gradient(self.problem.duration - t, x, self.h))

    def within_reach(self, x: Tensor) -> Tensor:
        """States held to a few widths of the region."""
        return self.problem.wrap(x).clamp(*self._reach)

    @functools.cached_property
    def _reach(self) -> tuple[Tensor, Tensor]:
        box = self.problem.around(self.region, _REACH)
        return box.low.to(self.h), box.high.to(self.h)
