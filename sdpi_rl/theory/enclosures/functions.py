"""Functions of Taylor models: smooth ones, kinks and jumps."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sdpi_rl.theory.enclosures import series
from sdpi_rl.theory.enclosures.intervals import ROUNDING, UNDERFLOW, Interval, up
from sdpi_rl.theory.enclosures.taylor import Taylor, leibniz, rounded, truncated_product


def select(mask: np.ndarray, a: Taylor, b: Taylor) -> Taylor:
    """`a` where `mask` and `b` elsewhere, for models with equally many axes."""
    if a.shape == b.shape == np.shape(mask) and (mask.all() or not mask.any()):
        return a if mask.all() else b
    count = max(len(a.coefficients), len(b.coefficients))
    known = Interval(*(np.where(mask, first, second) for first, second in zip(a.span, b.span)))
    coefficients = np.where(mask, a.padded(count), b.padded(count))
    error = np.where(mask, a.error, b.error)
    return Taylor(a.basis, coefficients, error, known, a.varies | b.varies)


def concatenate(models: Sequence[Taylor]) -> Taylor:
    """Models joined along their first axis."""
    count = max(len(z.coefficients) for z in models)
    known = Interval(*(np.concatenate(ends) for ends in zip(*(z.known for z in models))))
    coefficients = np.concatenate([z.padded(count) for z in models], 1)
    varies = int(np.bitwise_or.reduce([z.varies for z in models]))
    return Taylor(models[0].basis, coefficients, np.concatenate([z.error for z in models], 1), known, varies)


def _unknown(x: Taylor, span: Interval, slope: Any) -> Taylor:
    """Some function of x with values in `span` and Lipschitz constant `slope`, which is infinite for a jump."""
    model = Taylor.spanning(x.basis, span)
    steepness = (x.size + x.error)[1:]
    if x.basis.slopes:
        for j in range(x.basis.variables):
            model.error[1 + j] = np.where(slope == 0, 0.0, up(slope * steepness[j])) if x.varies >> j & 1 else 0.0
    else:
        model.error[1:] = model.error[0] * steepness / (steepness.sum(0) + UNDERFLOW)
    return Taylor(x.basis, model.coefficients, model.error, span, x.varies)


def smooth(function: series.Series, x: Taylor) -> Taylor:
    """function(x), by its Taylor series about x's constant term; or by its range, where that is tighter."""
    basis = x.basis
    span = x.span
    center = x.coefficients[0]
    values = function(0, span)
    flat = _unknown(x, values, function(1, span).magnitude if basis.slopes else 0.0)
    if not x.varies:
        return flat
    offset = Taylor(basis, np.concatenate([0 * x.coefficients[:1], x.coefficients[1:]]), x.error, span)
    coefficients = np.zeros((len(basis) if len(x.coefficients) > 1 else 1, *x.shape))
    error = np.zeros_like(x.error)
    coefficients[0], radius = function(0, Interval(center, center)).ball()
    error[0] = rounded(radius, np.abs(coefficients[0]))
    term = offset
    for k in range(1, basis.order + 1):
        factor, radius = function(k, Interval(center, center)).ball()
        coefficients[: len(term.coefficients)] += factor * term.coefficients
        error += np.abs(factor) * term.error + (radius + ROUNDING * np.abs(factor)) * (term.size + term.error)
        if k < basis.order:
            product, dropped = truncated_product(
                basis, term.coefficients, term.graded, offset.coefficients, offset.graded
            )
            spill = dropped + leibniz(term.error, offset.size + offset.error) + leibniz(term.size, offset.error)
            term = Taylor(basis, product, rounded(spill, leibniz(term.size, offset.size)), span)
    # Lagrange's remainder, and that of the derivative's series.
    reach = Interval(np.minimum(span.low, center), np.maximum(span.high, center))
    distance = up(np.maximum(reach.high - center, center - reach.low))
    rest = function(basis.order + 1, reach).magnitude * up(distance**basis.order)
    error[0] += rest * distance
    error[1:] += (basis.order + 1) * rest * (offset.size + offset.error)[1:]
    expanded = Taylor(basis, coefficients, error * (1 + ROUNDING) + UNDERFLOW, values, x.varies)
    # The slack keeps the expansion on a nearly constant argument, where both remainders are only rounding.
    return select(error[0] <= flat.error[0] + 1e-11 * np.abs(coefficients[0]), expanded, flat)


def power(x: Taylor, exponent: float) -> Taylor:
    """x^exponent."""
    if exponent in (1, 2, 3):
        product = x if exponent == 1 else x * x if exponent == 2 else x * x * x
        return product.within(series.power(exponent)(0, x.span))
    return smooth(series.power(exponent), x)


def kink(x: Taylor, left: float) -> Taylor:
    """max(x, left x) for `left` 0 or -1: a ramp, or |x|. Across the kink it is a chord and what the chord misses."""
    low, high = x.span
    across = ~((low >= 0) | (high <= 0))
    chord = np.where(across, np.clip((high - left * low) / (high - low), left, 1.0), np.where(low >= 0, 1.0, left))
    missed = np.where(across, up(np.maximum((1 - chord) * high, (left - chord) * low)), 0.0)
    slope = np.where(across, np.maximum(1 - chord, chord - left), 0.0)
    known = (
        Interval(x.span.mignitude, x.span.magnitude) if left else Interval(*(np.maximum(z, 0) + 0.0 for z in x.span))
    )
    result = x * chord + _unknown(x, Interval(0 * missed, missed), slope)
    return select(~across & (chord == 0), Taylor.constant(x.basis, np.zeros(x.shape)), result).within(known)


def maximum(a: Taylor, b: Any) -> Taylor:
    a, b = a.aligned(b)
    gap = a - b
    first = (gap.span.low >= 0) | (a.span.low >= b.span.high)
    second = (gap.span.high <= 0) | (a.span.high <= b.span.low)
    result = select(first, a, b)
    if not (first | second).all():
        result = select(first | second, result, b + kink(gap, 0.0))
    return result.within(Interval(*(np.maximum(own, other) for own, other in zip(a.span, b.span))))


def minimum(a: Taylor, b: Any) -> Taylor:
    return -maximum(-a, -b)


def step(function: Callable[[np.ndarray], np.ndarray], x: Taylor) -> Taylor:
    """A non-decreasing, piecewise constant function that floats evaluate exactly, such as floor or x > 0."""
    low, high = (np.where(np.isnan(end), np.nan, function(end)) for end in x.span)
    return _unknown(x, Interval(low, high), np.where(low == high, 0.0, np.inf))


def where(condition: Taylor, a: Any, b: Any) -> Taylor:
    """`a` where the condition is 1 and `b` where it is 0. Where it may be either, a model that holds both."""
    condition, a, b = condition.aligned(a, b)
    yes = condition.span.low > 0.5
    no = condition.span.high < 0.5
    result = select(yes, a, b)
    if (yes | no).all():
        return result
    gap = a - b
    half = up(gap.span.magnitude / 2) + 0 * condition.span.low
    choice = _unknown(condition.broadcast(half.shape), Interval(-half, half), np.inf)
    if a.basis.slopes:  # along a variable that the condition ignores, the remainder is half the gap
        choice.error[1:] += up((gap.size + gap.error)[1:] / 2)
    either = (a + b) * 0.5 + choice
    hull = Interval(np.minimum(a.span.low, b.span.low) + 0 * half, np.maximum(a.span.high, b.span.high) + 0 * half)
    return select(yes | no, result, either.within(hull))


def stack(models: Sequence[Taylor]) -> Taylor:
    """Models of one shape, side by side along a new last axis."""
    return concatenate([z[None] for z in models]).rearranged(lambda part: np.moveaxis(part, 1, -1))
