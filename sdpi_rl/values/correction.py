"""The learned part of a value model on stencils, plain or through an exponential."""

from __future__ import annotations

from typing import Protocol

from torch import Tensor

from sdpi_rl.scheme.stencil import Differences

_HIGHEST = 30.0  # far from its data a network may give anything, which must not overflow


class Correction(Protocol):
    """A model's learned part F, on one batch of stencils."""

    def differences(self, theta: Tensor) -> Differences:
        """F on the stencils, in float64."""

    def jacobian(self, theta: Tensor, seeds: Differences) -> list[Tensor]:
        """Column blocks (B, .) of the derivative of `seeds . differences`, at the last theta evaluated."""


def raised(learned: Tensor, floor: float) -> Tensor:
    """floor + exp(learned) - 1. A fit of `learned` then has the same relative error at every height."""
    return floor + learned.clamp(max=_HIGHEST).expm1()


class Raised:
    """`raised` of a learned part, on one batch of stencils."""

    def __init__(self, inner: Correction, floor: float) -> None:
        self.inner = inner
        self.floor = floor

    def differences(self, theta: Tensor) -> Differences:
        value, rate, up, down = self.inner.differences(theta)
        self.slope = slope = value.clamp(max=_HIGHEST).exp()
        up, down = (slope[:, None] * moves.expm1() for moves in (up, down))
        self.last = Differences(raised(value, self.floor), slope * rate, up, down)
        return self.last

    def jacobian(self, theta: Tensor, seeds: Differences) -> list[Tensor]:
        slope = self.slope
        (_, rate, up, down) = self.last
        on_value = seeds.value * slope + seeds.rate * rate + (seeds.up * up + seeds.down * down).sum(1)
        on_up = seeds.up * (slope[:, None] + up)
        on_down = seeds.down * (slope[:, None] + down)
        return self.inner.jacobian(theta, Differences(on_value, seeds.rate * slope, on_up, on_down))
