"""Interval arithmetic on float64 arrays, rounded outward.

NumPy rounds to nearest, so every result is widened by far more than its rounding error instead. NaN means "unknown":
it spreads through every operation, and no comparison with it is ever decided.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

ROUNDING = 2.0**-44
"""The relative widening: 512 roundings. It covers one elementary function, or a sum of up to 256 products."""
UNDERFLOW = 1e-100
"""The absolute widening. It is far above what underflow loses, so that no slow subnormal numbers arise."""


def down(x: Any) -> Any:
    """A number below the exact result that x was rounded from. Rounding keeps the sign, and so does this."""
    return np.where(np.signbit(x), x * (1 + ROUNDING) - UNDERFLOW, np.maximum(x * (1 - ROUNDING) - UNDERFLOW, 0.0))


def up(x: Any) -> Any:
    """A number above the exact result that x was rounded from."""
    return -down(-x)


def sum_rounding(terms: int) -> float:
    """The relative widening for a sum of this many products."""
    return ROUNDING * (1 + terms / 256)


class Interval(NamedTuple):
    """The real numbers from `low` to `high`, elementwise."""

    low: Any
    high: Any

    @staticmethod
    def outward(low: Any, high: Any) -> Interval:
        """The interval whose ends are each one rounded operation away from `low` and `high`."""
        return Interval(down(low), up(high))

    @property
    def magnitude(self) -> Any:
        """The largest |x|."""
        return np.maximum(np.abs(self.low), np.abs(self.high))

    @property
    def mignitude(self) -> Any:
        """The smallest |x|."""
        return np.maximum(np.maximum(self.low, -self.high), 0.0) + 0.0

    def ball(self) -> tuple[Any, Any]:
        """A midpoint and a radius that hold the interval."""
        middle = 0.5 * self.low + 0.5 * self.high
        return middle, up(np.maximum(self.high - middle, middle - self.low))

    def plus(self, other: Interval) -> Interval:
        return Interval.outward(self.low + other.low, self.high + other.high)

    def negated(self) -> Interval:
        return Interval(0.0 - self.high, 0.0 - self.low)

    def times(self, other: Interval) -> Interval:
        a = self.low * other.low
        b = self.low * other.high
        c = self.high * other.low
        d = self.high * other.high
        low = np.minimum(np.minimum(a, b), np.minimum(c, d))
        # A minimum of zeros may pick either sign, so the sign of an underflow is settled from the factors.
        low = np.where((self.low >= 0) & (other.low >= 0), down(np.abs(low)), down(low) - UNDERFLOW)
        return Interval(low, up(np.maximum(np.maximum(a, b), np.maximum(c, d))) + UNDERFLOW)

    def scaled(self, factor: Any) -> Interval:
        """The product with a float, which may itself be the result of a few roundings."""
        return self.times(Interval(factor, factor))

    def total(self, axis: Any) -> Interval:
        """The sum along `axis`."""
        low, high = self.low.sum(axis), self.high.sum(axis)
        slack = sum_rounding(self.low.size // max(1, low.size))
        return Interval(low - slack * np.abs(self.low).sum(axis), high + slack * np.abs(self.high).sum(axis))
