"""The feedback law that a value function defines."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from sdpi_rl.problem import Box, Problem
from sdpi_rl.problem.minimisers import Minimiser
from sdpi_rl.values import ValueModel

_REACH = 9  # widths of the region. Further out, h is lost in rounding and powers overflow.
_FLOAT32_SHIFT = 3e-3  # of the region: the least h whose differences keep four digits in float32


@dataclass(frozen=True)
class GreedyPolicy:
    """u = argmin f . DV + L, where D is the centred difference over h (d,), and V was fitted in `region`."""

    kind: ClassVar[str] = "greedy"
    follows_value: ClassVar[bool] = True

    problem: Problem
    model: ValueModel
    h: Tensor
    region: Box
    minimiser: Minimiser
    is_differentiated: bool = False
    """Whether D is the derivative instead, which is the limit of small h."""

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        """Physical time (B,) and state (B, d) -> control (B, m)."""
        x = self.within_reach(x)
        tau = self.problem.duration - t
        gradient = self.model.slope(tau, x) if self.is_differentiated else self.model.gradient(tau, x, self.h)
        return self.minimiser(self.problem, t, x, gradient)

    @property
    def float32_forms(self) -> list[GreedyPolicy]:
        """Small differences are lost in float32. The derivative stands in for them, or failing that, wider ones."""
        least = _FLOAT32_SHIFT * self.region.half_width.to(self.h)
        if (self.h >= least).all():
            return [self]
        return [dataclasses.replace(self, is_differentiated=True), dataclasses.replace(self, h=self.h.maximum(least))]

    @property
    def is_compilable(self) -> bool:
        """Whether machine code pays, and acts as it does. A chain's terms are summed in float32."""
        return self.model.kind == "dense" and self.minimiser.exact and self.minimiser.exportable

    @property
    def export_obstacle(self) -> str | None:
        """Why it cannot be recorded, if its minimiser is the cause."""
        return None if self.minimiser.exportable else f"its {self.minimiser.kind} minimiser iterates until it converges"

    def tensors(self) -> dict[str, Tensor]:
        """Nothing is saved of it besides the value."""
        return {}

    def within_reach(self, x: Tensor) -> Tensor:
        """States held to a few widths of the region."""
        return self.problem.wrap(x).clamp(*self._reach)

    @functools.cached_property
    def _reach(self) -> tuple[Tensor, Tensor]:
        box = self.problem.around(self.region, _REACH)
        return box.low.to(self.h), box.high.to(self.h)
