"""Recorded graphs as CasADi expressions."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import casadi
import numpy as np

from sdpi_rl.graphs.graph import Graph, TraceError
from sdpi_rl.graphs.lowering import to_program
from sdpi_rl.graphs.program import Program

_WHOLE = 2.0**500  # times any number of ordinary size is a whole number


def _gather(*arguments: Any) -> Any:
    *vectors, index = arguments
    return casadi.vec(casadi.vertcat(*vectors)[index.tolist()])


def _sum(x: Any, width: int) -> Any:
    return casadi.mtimes(casadi.DM.ones(1, width), casadi.reshape(x, width, -1)).T


def _matmul(a: Any, b: Any, sizes: tuple[int, int, int]) -> Any:
    n, k, m = sizes  # CasADi is column-major, so these are the transposes
    return casadi.vec(casadi.mtimes(casadi.reshape(b, m, k), casadi.reshape(a, k, n)))


def _take(table: Any, index: Any, layout: tuple[np.ndarray, int]) -> Any:
    rows, width = layout
    if isinstance(index, casadi.MX):
        return casadi.vec(casadi.MX(table).nz[index + casadi.DM(rows * width)])
    return sum(casadi.if_else(index == k, _gather(table, rows * width + k), 0) for k in range(width))


def look_up(entries: Any, place: Any) -> Any:
    """`entries[place]` for an `SX` place, as one call. It takes the same time however long the table is."""
    index = casadi.MX.sym("index")
    entry = casadi.MX(casadi.DM(entries)).nz[index]
    call = casadi.Function("look_up", [index], [entry], {"never_inline": True, "is_diff_in": [False]})
    # CasADi gives such a call a slope of NaN. A floor that changes no digit gives it zero.
    return casadi.floor(call(place) * _WHOLE) / _WHOLE


def _take_by_call(table: Any, index: Any, layout: tuple[np.ndarray, int]) -> Any:
    if not isinstance(table, casadi.DM) or not isinstance(index, casadi.SX):
        return _take(table, index, layout)
    rows, width = layout
    return casadi.vertcat(*(look_up(table[row * width : (row + 1) * width], index[k]) for k, row in enumerate(rows)))


def _remainder(a: Any, b: Any) -> Any:
    left = casadi.fmod(a, b)
    return left + b * (left * b < 0)


BACK_END: dict[str, Callable[..., Any]] = {
    **{name: getattr(casadi, name) for name in ("sign", "floor", "sqrt", "exp", "log", "sin", "cos", "tanh")},
    **{name: getattr(casadi, name) for name in ("atan", "asinh", "erf", "lt", "le")},
    **{name: getattr(operator, name) for name in ("neg", "add", "sub", "mul", "pow")},
    "abs": casadi.fabs,
    "maximum": casadi.fmax,
    "minimum": casadi.fmin,
    "div": operator.truediv,
    "constant": casadi.DM,
    "gather": _gather,
    "sum": _sum,
    "matmul": _matmul,
    "take": _take,
    "remainder": _remainder,
    "square": lambda x: x**2,
    "float32": lambda x: x,
    "where": lambda flag, a, b: casadi.if_else(flag, a, b),
    "norm": lambda x, width: casadi.sqrt(_sum(x**2, width)),
}


def expression(program: Program, *inputs: Any, back_end: dict[str, Callable[..., Any]] = BACK_END) -> Any:
    """The program's result as a dense column. The inputs are columns, all `SX` or all `MX`."""
    kind: Any = casadi.MX if any(isinstance(column, casadi.MX) for column in inputs) else casadi.SX
    return casadi.densify(kind(program.run(back_end, [kind(column) for column in inputs])))


def lower(graph: Graph, *inputs: Any) -> Any:
    """The graph's result for one sample, as an `expression` that reads its tables by `look_up`.

    The inputs are (t, x, u), (t, x) or (x): where there are several, the first is the time, which has no axis.
    """
    shapes = [() if k == 0 and len(inputs) > 1 else (column.numel(),) for k, column in enumerate(inputs)]
    try:
        return expression(to_program(graph, shapes), *inputs, back_end=BACK_END | {"take": _take_by_call})
    except TraceError as error:
        raise TraceError(f"CasADi has no counterpart of {error}") from error
