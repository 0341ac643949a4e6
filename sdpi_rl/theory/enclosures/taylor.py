"""Arrays of Taylor models: a polynomial on the cube [-1, 1]^n, plus a remainder with bounded value and slopes.

The slopes are what makes shifted differences cheap. The polynomial is differenced exactly, and the remainder's
divided difference is at most its slope, so nothing is multiplied by 1 / h.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from sdpi_rl.theory.enclosures.intervals import ROUNDING, UNDERFLOW, Interval, sum_rounding
from sdpi_rl.theory.enclosures.monomials import Monomials


def leibniz(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """From bounds (1 + n, ...) on two functions and their partial derivatives, the same for their product."""
    result = a[0] * b
    result[1:] += a[1:] * b[0]
    return result


@dataclass(frozen=True, eq=False)
class Taylor:
    """Functions F = P + R on the cube, one for each element of an array.

    Everything is rounded outward: the error of a floating-point coefficient is moved into the remainder.
    """

    basis: Monomials
    coefficients: np.ndarray  # (C, ...), P's leading coefficients; the rest are zero
    error: np.ndarray  # (1 + n, ...), bounds on |R| and on its Lipschitz constant along each variable
    known: Interval  # holds F; plain interval arithmetic is the tighter on wide cells, and keeps signs
    varies: int = 0  # bit j is clear when no element depends on variable j
    __array_ufunc__ = None

    @staticmethod
    def constant(basis: Monomials, values: Any) -> Taylor:
        """Exact floats."""
        values = np.asarray(values, dtype=np.float64)
        return Taylor(basis, values[None], np.zeros((1 + basis.variables, *values.shape)), Interval(values, values))

    @staticmethod
    def spanning(basis: Monomials, span: Interval, variable: int | None = None) -> Taylor:
        """Unknown constants in `span`; or, given a `variable`, the lines that sweep `span` as it runs over [-1, 1]."""
        middle, radius = span.ball()
        coefficients = np.zeros((1 if variable is None else basis.up_to[1], *middle.shape))
        error = np.zeros((1 + basis.variables, *middle.shape))
        coefficients[0] = middle
        if variable is None:
            error[0] = radius
            return Taylor(basis, coefficients, error, span)
        coefficients[basis.position(variable)] = radius
        return Taylor(basis, coefficients, error, Interval.outward(middle - radius, middle + radius), 1 << variable)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.coefficients.shape[1:]

    @functools.cached_property
    def graded(self) -> np.ndarray:
        """(order + 1, 1 + n, ...): bounds on each degree of P and on its partial derivatives."""
        count = len(self.coefficients)
        grading = self.basis.grading
        sizes = grading[..., :count].reshape(-1, count) @ np.abs(self.coefficients).reshape(count, -1)
        return sizes.reshape(*grading.shape[:2], *self.shape)

    @functools.cached_property
    def size(self) -> np.ndarray:
        """(1 + n, ...): bounds on |P| and on its partial derivatives."""
        return self.graded.sum(0)

    @functools.cached_property
    def span(self) -> Interval:
        """The values of F."""
        squares = self.coefficients[self.basis.is_square[: len(self.coefficients)]]
        middle = self.coefficients[0]
        radius = (self.graded[1:, 0].sum(0) + self.error[0]) * (1 + ROUNDING) + 2 * ROUNDING * self.size[0] + UNDERFLOW
        low, high = middle - radius + np.maximum(squares, 0).sum(0), middle + radius + np.minimum(squares, 0).sum(0)
        # Where F may be undefined `known` is NaN, and stays so. Where only P has overflowed, `known` still holds.
        low, high = (
            np.where(low > self.known.low, low, self.known.low),
            np.where(high < self.known.high, high, self.known.high),
        )
        unknown = np.isnan(low) | np.isnan(high)
        return Interval(np.where(unknown, np.nan, low), np.where(unknown, np.nan, high))

    def padded(self, count: int) -> np.ndarray:
        """The first `count` coefficients, with the zeros written out."""
        missing = count - len(self.coefficients)
        return np.concatenate([self.coefficients, np.zeros((missing, *self.shape))]) if missing else self.coefficients

    def rearranged(self, move: Callable[[np.ndarray], np.ndarray]) -> Taylor:
        """The elements selected or reordered by `move`, which must leave the leading axis of its argument alone."""
        known = Interval(*(move(np.asarray(end)[None])[0] for end in self.known))
        return Taylor(self.basis, move(self.coefficients), move(self.error), known, self.varies)

    def __getitem__(self, index: Any) -> Taylor:
        return self.rearranged(lambda part: part[(slice(None), *(index if isinstance(index, tuple) else (index,)))])

    def reshape(self, *shape: int) -> Taylor:
        return self.rearranged(lambda part: part.reshape(len(part), *shape))

    def aligned(self, *others: Any) -> list[Taylor]:
        """This and the other models or floats, with equally many axes, so that they broadcast."""
        models = [self, *(z if isinstance(z, Taylor) else Taylor.constant(self.basis, z) for z in others)]
        axes = max(len(z.shape) for z in models)
        return [z if len(z.shape) == axes else z.reshape(*(1,) * (axes - len(z.shape)), *z.shape) for z in models]

    def broadcast(self, shape: tuple[int, ...]) -> Taylor:
        wide = self.reshape(*(1,) * (len(shape) - len(self.shape)), *self.shape)
        return wide.rearranged(lambda part: np.broadcast_to(part, (len(part), *shape)))

    def within(self, known: Interval) -> Taylor:
        """The same model, with other knowledge of its values."""
        return Taylor(self.basis, self.coefficients, self.error, known, self.varies)

    def __neg__(self) -> Taylor:
        return Taylor(self.basis, -self.coefficients, self.error, self.known.negated(), self.varies)

    def __add__(self, other: Any) -> Taylor:
        a, b = sorted(self.aligned(other), key=lambda z: -len(z.coefficients))
        coefficients = np.empty((len(a.coefficients), *np.broadcast_shapes(a.shape, b.shape)))
        coefficients[:] = a.coefficients
        coefficients[: len(b.coefficients)] += b.coefficients
        error = rounded(a.error + b.error, a.size + b.size)
        return Taylor(a.basis, coefficients, error, a.known.plus(b.known), a.varies | b.varies)

    def __sub__(self, other: Any) -> Taylor:
        return self + -other

    def __mul__(self, other: Any) -> Taylor:
        a, b = sorted(self.aligned(other), key=lambda z: len(z.coefficients))
        coefficients, dropped = truncated_product(a.basis, a.coefficients, a.graded, b.coefficients, b.graded)
        error = dropped + leibniz(a.size + a.error, b.error) + leibniz(a.error, b.size)
        known = a.span.times(b.span)
        return Taylor(a.basis, coefficients, rounded(error, leibniz(a.size, b.size)), known, a.varies | b.varies)

    __radd__ = __add__
    __rmul__ = __mul__

    def sum(self, axis: int) -> Taylor:
        """The sum along one axis."""
        axis, terms = axis % len(self.shape), self.shape[axis]
        error = rounded(self.error.sum(axis + 1), self.size.sum(axis + 1), terms)
        return Taylor(self.basis, self.coefficients.sum(axis + 1), error, self.span.total(axis), self.varies)

    def __matmul__(self, matrix: np.ndarray) -> Taylor:
        """The product (..., k) @ (k, l) with exact floats."""
        terms = len(matrix)
        weight = np.abs(matrix)

        def times(part: np.ndarray, right: np.ndarray) -> np.ndarray:
            return (part.reshape(-1, terms) @ right).reshape(*part.shape[:-1], right.shape[1])

        error = times(rounded(self.error, self.size, terms), weight) * (1 + sum_rounding(terms)) + UNDERFLOW
        middle, radius = self.span.ball()
        radius = times(rounded(radius, np.abs(middle), terms), weight) * (1 + sum_rounding(terms)) + UNDERFLOW
        middle = times(middle, matrix)
        known = Interval.outward(middle - radius, middle + radius)
        return Taylor(self.basis, times(self.coefficients, matrix), error, known, self.varies)


def rounded(error: np.ndarray, size: Any, terms: int = 0) -> np.ndarray:
    """`error`, widened for its own rounding and for that of coefficients summed from terms of total `size`."""
    slack = sum_rounding(terms)
    return error + slack * (error + size) + UNDERFLOW


def truncated_product(
    basis: Monomials, a: np.ndarray, a_graded: np.ndarray, b: np.ndarray, b_graded: np.ndarray
) -> tuple[np.ndarray, Any]:
    """The coefficients of a product up to the basis's order, and bounds (1 + n, ...) on the degrees left out."""
    if len(a) == 1:
        return a * b, 0.0
    top = int(basis.degree[len(a) - 1] + basis.degree[len(b) - 1])
    result = np.zeros((basis.up_to[min(top, basis.order)], *np.broadcast_shapes(a.shape[1:], b.shape[1:])))
    rows = b.reshape(len(b), -1).any(1)
    first = int(rows.argmax())
    for i in np.flatnonzero(a.reshape(len(a), -1).any(1)):
        if len(targets := basis.products[i][first : len(b)]):
            factors = torch.from_numpy(a[i] * b[first : first + len(targets)])
            torch.from_numpy(result).index_add_(0, torch.from_numpy(targets), factors)
    dropped = 0.0
    tail = 0.0
    for degree in range(1, basis.order + 1 if top > basis.order else 0):
        tail = tail + b_graded[basis.order + 1 - degree]
        dropped = dropped + leibniz(a_graded[degree], tail)
    return result, dropped
