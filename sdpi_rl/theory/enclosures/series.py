"""Enclosures of the Taylor coefficients f^(k)(x) / k! of the elementary functions, for x in an interval."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from sdpi_rl.theory.enclosures.intervals import ROUNDING, Interval, up

Series = Callable[[int, Interval], Interval]
"""(k, x) -> the k-th coefficient over x. It is NaN where the function may be undefined."""


def exp(k: int, x: Interval) -> Interval:
    return Interval.outward(np.exp(x.low), np.exp(x.high)).scaled(1 / math.factorial(k))


def log(k: int, x: Interval) -> Interval:
    x = _defined(x, x.low > 0)
    return _raised(x, -k).scaled((-1) ** (k - 1) / k) if k else Interval.outward(np.log(x.low), np.log(x.high))


def sin(k: int, x: Interval) -> Interval:
    return _wave(x, k).scaled(1 / math.factorial(k))


def cos(k: int, x: Interval) -> Interval:
    return _wave(x, k + 1).scaled(1 / math.factorial(k))


def atan(k: int, x: Interval) -> Interval:
    angle = Interval.outward(np.arctan(x.low), np.arctan(x.high))
    if k == 0:
        return angle
    # The k-th derivative is (k - 1)! cos(angle)^k sin(k angle + k pi / 2).
    return _raised(_wave(angle, 1), k).times(_wave(angle.scaled(k), k)).scaled(1 / k)


def tanh(k: int, x: Interval) -> Interval:
    t = Interval.outward(np.tanh(x.low), np.tanh(x.high))
    t = Interval(np.maximum(t.low, -1.0), np.minimum(t.high, 1.0))
    if k == 0:
        return t
    coefficients, slope, height = _tanh_polynomial(k)
    middle, radius = t.ball()
    value = polynomial.polyval(middle, coefficients)
    radius = up(slope * radius + ROUNDING * np.abs(coefficients).sum())
    limit = up(height * (1 + ROUNDING - t.mignitude**2))
    return Interval.outward(np.maximum(value - radius, -limit), np.minimum(value + radius, limit))


def power(exponent: float) -> Series:
    """The series of x^exponent. A fractional exponent needs x >= 0, and a negative one x != 0."""

    def series(k: int, x: Interval) -> Interval:
        choose = math.prod((exponent - j) / (j + 1) for j in range(k))
        if k == 0 or choose == 0:
            return _raised(x, exponent) if k == 0 else Interval(0 * x.magnitude, 0 * x.magnitude)
        if Fraction(exponent - k) == Fraction(exponent) - k:
            return _raised(x, exponent - k).scaled(choose)
        return _raised(x, exponent).times(_raised(x, -k)).scaled(choose)

    return series


def _defined(x: Interval, where: np.ndarray) -> Interval:
    return Interval(np.where(where, x.low, np.nan), np.where(where, x.high, np.nan))


def _raised(x: Interval, exponent: float) -> Interval:
    if exponent == 0:
        return Interval(1 + 0 * x.magnitude, 1 + 0 * x.magnitude)
    if exponent < 0:
        x = _defined(x, x.mignitude > 0)
    if not float(exponent).is_integer():
        x = _defined(x, x.low >= 0)
    ends = (x.low, x.high) if exponent % 2 == 1 else (x.mignitude, x.magnitude)
    first, second = (np.copysign(np.abs(end) ** float(exponent), end) for end in ends)
    return Interval.outward(*((first, second) if exponent > 0 else (second, first)))


def _wave(x: Interval, quarters: int) -> Interval:
    """sin(x + quarters pi / 2)."""
    function = (np.sin, np.cos)[quarters % 2]
    sign = 1 - (quarters & 2)
    first = sign * function(x.low)
    second = sign * function(x.high)
    slack = 1e-9 * (1 + x.magnitude)

    def reaches(phase: float) -> np.ndarray:
        start, end = (z / (2 * math.pi) + quarters / 4 - phase for z in x)
        return np.ceil(start - slack) <= end + slack

    low = np.where(reaches(0.75), -1.0, np.maximum(np.minimum(first, second) - ROUNDING, -1.0))
    return Interval(low, np.where(reaches(0.25), 1.0, np.minimum(np.maximum(first, second) + ROUNDING, 1.0)))


@functools.cache
def _tanh_polynomial(k: int) -> tuple[np.ndarray, float, float]:
    """tanh's k-th coefficient as a polynomial T in t = tanh, with bounds on |T'| and |T| / (1 - t^2) over [-1, 1].

    Until the last division all of this is exact, in small dyadic numbers. Chebyshev polynomials are at most 1.
    """
    derivative = np.array([0.0, 1.0])
    for _ in range(k):
        factor = polynomial.polyder(derivative)
        derivative = polynomial.polymul(factor, [1.0, 0.0, -1.0])
    slope, height = (np.abs(chebyshev.poly2cheb(z)).sum() for z in (polynomial.polyder(derivative), factor))
    return derivative / math.factorial(k), slope / math.factorial(k), height / math.factorial(k)
