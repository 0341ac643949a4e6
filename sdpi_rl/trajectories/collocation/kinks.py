"""Rewrite abs, min, max, sign and square roots, on which Newton's method stalls.

A kink that the optimiser presses down on is replaced exactly: in a cost by a slack variable that lies above both
branches, and in a constraint by one constraint for each branch. Any other kink is rounded, as are the corners of
tables. What has no slope anyway, such as a table's index, is left as it is.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from sdpi_rl.graphs.scalars import Node, Scalars
from sdpi_rl.graphs.tables import rounded_tables
from sdpi_rl.trajectories.collocation.arrays import Batched, typical

ROUNDING = 1e-3  # of a kink's typical argument: wider changes the optimum, and narrower takes many more iterations
SHARP = 1e-5  # the same in a constraint, whose edge must not move
JUMP = 2e-2  # the same for the sign function, as in dry friction
MOST_PIECES = 32  # a sum of k kinks splits into 2^k constraints
FAITHFUL = 0.1  # of an expression's mean size: one that rounding changes by more, on average, keeps its kinks
SIGNS = {ca.OP_FABS: 1, ca.OP_FMAX: 1, ca.OP_FMIN: -1, ca.OP_SQRT: 0, ca.OP_SIGN: 0}


@dataclass(frozen=True)
class Kink:
    """`symbol` stands for max(*branches) if `sign` is 1, their min if it is -1, and else a square root or a jump."""

    symbol: ca.SX
    sign: int
    branches: tuple[ca.SX, ...]
    jumps: bool = False  # the sign function

    @property
    def exact(self) -> ca.SX:
        if self.sign:
            return ca.fmax(*self.branches) if self.sign > 0 else ca.fmin(*self.branches)
        return ca.sign(self.gap) if self.jumps else ca.sqrt(self.gap)

    @property
    def gap(self) -> ca.SX:
        """What is zero at the kink."""
        return self.branches[0] - self.branches[1] if self.sign else self.branches[0]

    def rounded(self, size: float, width: float = ROUNDING) -> ca.SX:
        if self.jumps:
            return self.gap / ca.hypot(self.gap, JUMP * size)
        if not self.sign:
            return self.gap / ca.sqrt(ca.fabs(self.gap) + width**2 * size)
        return (sum(self.branches) + self.sign * self.gap**2 / ca.hypot(self.gap, width * size)) / 2


def _lift(scalars: Scalars) -> tuple[ca.SX, list[Kink]]:
    """The expression with a symbol for each kink, and the kinks from the innermost out."""
    kinks: list[Kink] = []

    def lifted(node: Node, operands: list[ca.SX]) -> ca.SX:
        if not node.has_slope:
            return node.exact
        if node.operation not in SIGNS:
            return node.applied(operands)
        branches = (operands[0], -operands[0]) if node.operation == ca.OP_FABS else tuple(operands)
        kinks.append(Kink(ca.SX.sym("kink"), SIGNS[node.operation], branches, node.operation == ca.OP_SIGN))
        return kinks[-1].symbol

    return ca.vertcat(ca.SX(0, 1), *scalars.rewritten(lifted)), kinks


def without_levels(drift: ca.SX, inputs: Sequence[ca.SX]) -> ca.SX:
    """`drift`, with a ramp for the staircase of each control that acts only in whole levels, and so has no slope."""

    def ramp(node: Node, operands: list[ca.SX]) -> ca.SX:
        if node.operation == ca.OP_FLOOR and node.operands[0].has_slope:
            return operands[0] - 0.5
        return node.exact if node.operation == ca.OP_CALL else node.applied(operands)

    for control in ca.vertsplit(inputs[-1]):
        scalars = Scalars(drift, ca.vertcat(*inputs), control)
        if not any(row.has_slope for row in scalars.results):
            drift = ca.vertcat(*scalars.rewritten(ramp))
    return drift


def _squared(constraint: ca.SX, root: Kink) -> ca.SX:
    """A constraint that compares a square root with a positive number, such as a ball, with both sides squared."""
    slope = ca.jacobian(constraint, root.symbol)
    offset = ca.substitute(constraint, root.symbol, 0)
    if not (slope.is_constant() and offset.is_constant() and float(ca.evalf(ca.densify(slope * offset))) < 0):
        return constraint
    return (offset - slope**2 * root.gap / offset) / 2


class Kinks:
    """The kinks of one expression of t, x, p and w, which are the `inputs`, judged on `samples` of them."""

    def __init__(self, inputs: Sequence[ca.SX], expression: ca.SX, samples: Sequence[np.ndarray]) -> None:
        _, x, _, w = inputs
        symbols = ca.vertcat(*inputs), ca.vertcat(x, w)
        self._lifted, self._kinks = _lift(Scalars(rounded_tables(expression, *symbols), *symbols))
        self._sizes: np.ndarray = np.zeros(0)
        self._pressed: np.ndarray = np.zeros(0, dtype=bool)
        if self._kinks:
            self._sizes, self._pressed = self._measure(inputs, samples)
        exact, rounded = Batched(inputs, [expression, self.rounded()])(*samples)
        errors, sizes = (np.abs(part).sum(0, where=np.isfinite(exact)) for part in (rounded - exact, exact))
        if not (errors <= FAITHFUL * sizes)[sizes > 0].all():
            self._lifted = expression
            self._kinks = []

    def _measure(self, inputs: Sequence[ca.SX], samples: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The typical size of each kink's argument, and whether making the expression small always presses on it."""
        slopes: list[ca.SX] = []
        outer = ca.sum1(self._lifted)
        for kink in reversed(self._kinks):
            slopes.insert(0, kink.sign * ca.jacobian(outer, kink.symbol))
            outer = ca.substitute(outer, kink.symbol, kink.exact)
        parts = [self._exact(ca.vertcat(*part)) for part in ([kink.gap for kink in self._kinks], slopes)]
        gaps, pressure = Batched(inputs, parts)(*samples)
        return typical(gaps), np.asarray((pressure > 0).any(0) & ~(pressure < 0).any(0))

    def _exact(self, expression: ca.SX) -> ca.SX:
        for kink in reversed(self._kinks):
            expression = ca.substitute(expression, kink.symbol, kink.exact)
        return expression

    def rounded(self) -> ca.SX:
        """The expression with every kink rounded."""
        expression = self._lifted
        for kink, size in reversed(list(zip(self._kinks, self._sizes))):
            expression = ca.substitute(expression, kink.symbol, kink.rounded(size))
        return expression

    def pieces(self) -> ca.SX:
        """Smooth expressions whose largest is the scalar expression."""
        pieces = [self._lifted]
        for kink, size, pressed in reversed(list(zip(self._kinks, self._sizes, self._pressed))):
            values = kink.branches if pressed and 2 * len(pieces) <= MOST_PIECES else (kink.rounded(size, SHARP),)
            pieces = [piece if kink.sign or kink.jumps else _squared(piece, kink) for piece in pieces]
            pieces = [
                ca.substitute(piece, kink.symbol, value)
                for piece in pieces
                for value in (values if ca.depends_on(piece, kink.symbol) else values[:1])
            ]
        return ca.vertcat(*pieces)

    def with_slacks(self) -> tuple[ca.SX, ca.SX, ca.SX, ca.SX]:
        """The slacks (of size about 1), the scalar cost in them, what must be <= 0, and the slacks' least values."""
        rows = self._lifted
        slacks = ca.SX(0, 1)
        least = ca.SX(0, 1)
        for kink, size, pressed in reversed(list(zip(self._kinks, self._sizes, self._pressed))):
            value = kink.rounded(size)
            if pressed:
                slack = ca.SX.sym("slack")
                slacks = ca.vertcat(slacks, slack)
                least = ca.vertcat(least, kink.sign * kink.symbol / size)
                rows = ca.vertcat(rows, *(kink.sign * branch / size - slack for branch in kink.branches))
                value = kink.sign * size * slack
            rows = ca.substitute(rows, kink.symbol, value)
        return slacks, rows[0], rows[1:, 0], self._exact(least)
