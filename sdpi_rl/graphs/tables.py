"""Round the corners of interpolated tables, on which Newton's method zigzags, however the interpolation is written.

A table's argument z is whatever is compared with its knots, or rounded down, to find an index. With k the nearest knot,

    f(z) = f(min(z, k)) + f(max(z, k)) - f(k),

and rounding that min and max rounds the corner. Outside a narrow band about each knot nothing changes.
"""

from __future__ import annotations

from collections import defaultdict

import casadi as ca
import numpy as np

from sdpi_rl.graphs.casadi import look_up
from sdpi_rl.graphs.scalars import Node, Scalars

BAND = 0.1  # of the shorter cell beside a knot, to either side
MOST_ARGUMENTS = 3  # of one table: each triples its size
_SAME = 1e-6  # of the mean cell: knots of two tables that are this close are one


def _knots(scalars: Scalars) -> dict[Node, list[float]]:
    """What the tables are read at, and the knots of each. No knots stands for the integers."""
    knots: dict[Node, list[float]] = defaultdict(list)
    floored = set()
    finds_index: set[Node] = set()
    for node in reversed(scalars.nodes):
        if node.table is None and node not in finds_index:
            continue
        finds_index.update(operand for operand in node.operands if not operand.has_slope)
        sloped = [operand for operand in node.operands if operand.has_slope]
        constants = [float(operand.exact) for operand in node.operands if operand.operation == ca.OP_CONST]
        if sloped and node.operation == ca.OP_FLOOR:
            floored.add(sloped[0])
        elif sloped and constants and np.isfinite(constants).all():
            knots[sloped[0]] += constants
    return {
        node: [] if node in floored else knots[node] for node in scalars.nodes if node in floored or knots[node][1:]
    }


def _nearest_knot(z: ca.SX, knots: list[float]) -> tuple[ca.SX, ca.SX]:
    """The knot nearest to z, and the half-width of its band."""
    if not knots:
        return ca.floor(z + 0.5), ca.SX(BAND)
    places = np.sort(knots)
    places = places[np.diff(places, prepend=-np.inf) > _SAME * np.ptp(places) / len(places)]
    cells = np.diff(places)
    index = ca.sum1(ca.DM(places[:-1] + cells / 2) < z)
    shorter = np.minimum(np.append(cells, cells[-1]), np.append(cells[0], cells))
    return look_up(places, index), look_up(BAND * shorter, index)


class _Argument:
    """What a table is read at. While the table is being rewritten, `sloped` and `indexing` stand for it."""

    def __init__(self, z: ca.SX, knots: list[float]) -> None:
        self.z = z
        self.sloped = ca.SX.sym("sloped")
        self.indexing = ca.SX.sym("indexing")
        self._knot, band = _nearest_knot(z, knots)
        side = 2 * (z >= self._knot) - 1
        distance = side * (z - self._knot) / band
        # With this, min and max have two continuous derivatives.
        self._shift = side * band * ca.if_else(distance < 1, (1 - distance) ** 3 * (3 + distance) / 16, 0)
        self._across = self._knot - side * band

    def put_into(self, formula: ca.SX, sloped: ca.SX, indexing: ca.SX) -> ca.SX:
        return ca.substitute(formula, ca.vertcat(self.sloped, self.indexing), ca.vertcat(sloped, indexing))

    def rounded(self, formula: ca.SX) -> ca.SX:
        own = self.put_into(formula, self.z + self._shift, self.z)
        other = self.put_into(formula, self._knot - self._shift, self._across)
        return own + other - self.put_into(formula, self._knot, self._across)


class _Rounding:
    """A rule that rounds each table's value just before it meets a variable that is not one of its arguments."""

    def __init__(self, knots: dict[Node, list[float]]) -> None:
        self._knots = knots
        self._arguments: dict[Node, _Argument] = {}
        self._open: dict[Node, tuple[Node, ...]] = {}  # nodes that vary through these arguments alone
        self._looked_up: set[Node] = set()

    def __call__(self, node: Node, operands: list[ca.SX]) -> ca.SX:
        through = tuple(dict.fromkeys(each for operand in node.operands for each in self._open.get(operand, ())))
        is_open = 0 < len(through) <= MOST_ARGUMENTS and all(
            operand in self._open or not operand.has_slope for operand in node.operands
        )
        if not is_open:
            operands = list(map(self.closed, node.operands, operands))
        elif not node.has_slope:
            operands = list(map(self._for_index, node.operands, operands))
        value = node.applied(operands)
        if is_open:
            self._open[node] = through
            if node.table is not None or self._looked_up.intersection(node.operands):
                self._looked_up.add(node)
        if node not in self._knots:
            return value
        self._arguments[node] = _Argument(self.closed(node, value), self._knots[node])
        self._open[node] = (node,)
        self._looked_up.discard(node)
        return self._arguments[node].sloped

    def _for_index(self, node: Node, value: ca.SX) -> ca.SX:
        for each in self._open.get(node, ()) if node.has_slope else ():
            argument = self._arguments[each]
            value = argument.put_into(value, argument.indexing, argument.indexing)
        return value

    def closed(self, node: Node, value: ca.SX) -> ca.SX:
        """A node's rewritten value, in the expression's own symbols again."""
        for each in self._open.get(node, ()):
            argument = self._arguments[each]
            if node.has_slope and node in self._looked_up:
                value = argument.rounded(value)
            else:
                value = argument.put_into(value, argument.z, argument.z)
        return value


def rounded_tables(expression: ca.SX, inputs: ca.SX, variables: ca.SX) -> ca.SX:
    """A column `expression` of the symbols `inputs`, without the corners that tables give it in `variables`."""
    scalars = Scalars(expression, inputs, variables)
    if not (knots := _knots(scalars)):
        return expression
    rounding = _Rounding(knots)
    return ca.cse(ca.vertcat(*map(rounding.closed, scalars.results, scalars.rewritten(rounding))))
