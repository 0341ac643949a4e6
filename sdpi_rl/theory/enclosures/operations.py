"""The primitives of a program, on Taylor models of the shape (cells, entries). A constant has one row."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from sdpi_rl.theory.enclosures import series
from sdpi_rl.theory.enclosures.functions import concatenate, kink, maximum, minimum, power, smooth, step, where
from sdpi_rl.theory.enclosures.taylor import Taylor

exp, log, sin, cos, tanh, atan = (
    functools.partial(smooth, getattr(series, name)) for name in ("exp", "log", "sin", "cos", "tanh", "atan")
)


class Unsupported(ValueError):
    """A function uses an operation, or a form of one, that has no enclosure."""


def _refused(what: str, x: Taylor) -> Taylor:
    raise Unsupported(what)


def _transposed(x: Taylor) -> Taylor:
    return x.rearranged(lambda part: part.swapaxes(-1, -2))


def _is_constant(x: Taylor) -> bool:
    return x.shape[0] == 1 and len(x.coefficients) == 1 and not x.error.any()


def _power(a: Taylor, b: Taylor) -> Taylor:
    if _is_constant(b) and (b.coefficients == b.coefficients.flat[0]).all():
        return power(a.broadcast(np.broadcast_shapes(a.shape, b.shape)), float(b.coefficients.flat[0]))
    return exp(b * log(a))


def _asinh(x: Taylor) -> Taylor:
    side = np.where(x.coefficients[0] < 0, -1.0, 1.0)  # it is odd, and its formula cancels on the left
    return log(x * side + power(power(x, 2) + 1.0, 0.5)) * side


def _gather(*arguments: Any) -> Taylor:
    *parts, index = arguments
    if len(parts) > 1:
        cells = max(part.shape[0] for part in parts)
        parts = [_transposed(concatenate([_transposed(part.broadcast((cells, part.shape[1]))) for part in parts]))]
    return parts[0].rearranged(lambda part: part.take(index, -1))


def _matmul(a: Taylor, b: Taylor, sizes: tuple[int, int, int]) -> Taylor:
    n, k, m = sizes
    a = a.reshape(-1, n, k)
    b = b.reshape(-1, k, m)
    if _is_constant(b):
        product = a @ b.coefficients[0, 0]
    elif _is_constant(a):
        product = _transposed(_transposed(b) @ a.coefficients[0, 0].T)
    else:
        product = (a[..., None] * b[:, None]).sum(-2)
    return product.reshape(-1, n * m)


def _norm(x: Taylor, width: int) -> Taylor:
    x = x.reshape(x.shape[0], -1, width)
    root = power(power(x, 2).sum(-1), 0.5)
    # At the origin the root's slope is unbounded, but a norm changes no faster than its argument.
    steepness = Taylor.constant(x.basis, (x.size + x.error)[1:]).sum(-1).span.high
    error = np.concatenate([root.error[:1], np.fmin(root.error[1:], (steepness + root.size[1:]) * (1 + 1e-12))])
    return Taylor(x.basis, root.coefficients, error, root.known, root.varies)


def _take(table: Taylor, index: Taylor, layout: tuple[np.ndarray, int]) -> Taylor:
    rows, width = layout
    result = _gather(table, rows * width)
    for k in range(1, width):
        result = where(step(lambda z: z > 0, index - (k - 0.5)), _gather(table, rows * width + k), result)
    return result


BACK_END: dict[str, Callable[..., Taylor]] = {
    **{name: getattr(operator, name) for name in ("neg", "add", "sub", "mul")},
    **{name: functools.partial(step, getattr(np, name)) for name in ("floor", "sign")},
    "exp": exp,
    "log": log,
    "sin": sin,
    "cos": cos,
    "tanh": tanh,
    "atan": atan,
    "asinh": _asinh,
    "pow": _power,
    "maximum": maximum,
    "minimum": minimum,
    "where": where,
    "gather": _gather,
    "matmul": _matmul,
    "norm": _norm,
    "take": _take,
    "div": lambda a, b: a * power(b, -1),
    "remainder": lambda a, b: a - step(np.floor, a * power(b, -1)) * b,
    "abs": lambda x: kink(x, -1.0),
    "square": lambda x: power(x, 2),
    "sqrt": lambda x: power(x, 0.5),
    "lt": lambda a, b: step(lambda z: z > 0, b - a),
    "le": lambda a, b: step(lambda z: z >= 0, b - a),
    "sum": lambda x, width: x.reshape(x.shape[0], -1, width).sum(-1),
    "erf": functools.partial(_refused, "the operation erf"),
    "float32": functools.partial(_refused, "a cast to float32"),
}
"""All but `constant`, which needs a basis."""
