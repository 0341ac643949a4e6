"""What each arithmetic operation of torch means on Taylor models. Tensor arguments arrive as models."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sdpi_rl.theory.enclosures import series
from sdpi_rl.theory.enclosures.functions import kink, maximum, minimum, power, smooth, step, where
from sdpi_rl.theory.enclosures.taylor import Taylor

exp, log, sin, cos, tanh, atan = (
    functools.partial(smooth, getattr(series, name)) for name in ("exp", "log", "sin", "cos", "tanh", "atan")
)


class Unsupported(ValueError):
    """A function uses an operation, or a form of one, that has no enclosure."""


def _multiply(a: Taylor, b: Any) -> Taylor:
    return power(a, 2) if a is b else a * b


def _divide(a: Taylor, b: Any, rounding_mode: str | None = None) -> Taylor:
    quotient = a * power(a.aligned(b)[1], -1)
    return quotient if rounding_mode is None else step(getattr(np, rounding_mode), quotient)


def _modulo(rounding_mode: str, a: Any, b: Any) -> Taylor:
    a, b = a.aligned(b) if isinstance(a, Taylor) else b.aligned(a)[::-1]
    return a - _divide(a, b, rounding_mode) * b


def _power(a: Any, b: Any) -> Taylor:
    if not isinstance(b, Taylor):
        return power(a, float(b))
    if not b.varies and (b.known.low == b.known.low.flat[0]).all() and (b.known.high == b.known.low).all():
        a, b = b.aligned(a)[::-1]
        return power(a.broadcast(np.broadcast_shapes(a.shape, b.shape)), float(b.known.low.flat[0]))
    return exp(b * log(b.aligned(a)[1]))


def _clamp(x: Taylor, min: Any = None, max: Any = None) -> Taylor:
    x = x if min is None else maximum(x, min)
    return x if max is None else minimum(x, max)


def _above(a: Taylor, b: Any) -> Taylor:
    return step(lambda z: z > 0, a - b)


def _at_least(a: Taylor, b: Any) -> Taylor:
    return step(lambda z: z >= 0, a - b)


def _equal(a: Taylor, b: Any) -> Taylor:
    return _at_least(a, b) * _at_least(-a, -b)


def _sigmoid(x: Taylor) -> Taylor:
    return tanh(x * 0.5) * 0.5 + 0.5


def _softplus(x: Taylor, beta: float = 1.0, threshold: float = 20.0) -> Taylor:
    return where(_above(x * beta, threshold), x, _divide(log(exp(x * beta) + 1.0), beta))


def _reduction(combine: Callable[[Taylor, Taylor], Taylor] | None) -> Callable[..., Taylor]:
    """A reduction by `combine`, or a sum, with torch's arguments."""

    def reduce(x: Taylor, dim: int | Sequence[int] | None = None, keepdim: bool = False, dtype: Any = None) -> Taylor:
        listed = [dim] if isinstance(dim, int) else dim or range(len(x.shape))
        for axis in sorted((axis % len(x.shape) for axis in listed), reverse=True):
            kept = (*x.shape[:axis], 1, *x.shape[axis + 1 :])
            slices = (x[(*(slice(None),) * axis, i)] for i in range(x.shape[axis]))
            x = x.sum(axis) if combine is None else functools.reduce(combine, slices)
            x = x.reshape(*kept) if keepdim else x
        return x

    return reduce


_sum, _largest, _smallest = _reduction(None), _reduction(maximum), _reduction(minimum)


def _extreme(reduce: Callable[..., Taylor]) -> Callable[..., Any]:
    """torch's max or min along an axis. The positions that come with the values are unknown."""

    def extreme(x: Taylor, dim: int | None = None, keepdim: bool = False) -> Any:
        values = reduce(x, dim, keepdim)
        return values if dim is None else (values, values * np.nan)

    return extreme


def _mean(x: Taylor, *args: Any, **kwargs: Any) -> Taylor:
    total = _sum(x, *args, **kwargs)
    return _divide(total, float(np.prod(x.shape) // np.prod(total.shape)))


def _norm(x: Taylor, ord: float = 2, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Taylor:
    if ord not in (1, 2, np.inf):
        raise Unsupported(f"the norm of order {ord}")
    size = (_largest if ord == np.inf else _sum)(kink(x, -1.0), dim, keepdim)
    if ord != 2 or np.prod(size.shape) == np.prod(x.shape):
        return size
    root = power(_sum(power(x, 2), dim, keepdim), 0.5)
    # At the origin the root's slope is unbounded, but a norm changes no faster than its argument.
    steepness = _sum(Taylor.constant(x.basis, (x.size + x.error)[1:]), _past_first(dim, x), keepdim).span.high
    error = np.concatenate([root.error[:1], np.fmin(root.error[1:], (steepness + root.size[1:]) * (1 + 1e-12))])
    return Taylor(x.basis, root.coefficients, error, root.known, root.varies)


def _past_first(dim: Any, x: Taylor) -> list[int]:
    return [axis % len(x.shape) + 1 for axis in dim or range(len(x.shape))]


def _is_exact(x: Taylor) -> bool:
    return len(x.coefficients) == 1 and not x.error.any()


def _matmul(a: Taylor, b: Taylor) -> Taylor:
    if len(b.shape) == 1:
        return (a * b).sum(-1)
    if len(b.shape) == 2 and _is_exact(b):
        return a @ b.coefficients[0]
    return (a[..., None] * b[..., None, :, :]).sum(-2)


def _scaled(x: Any, factor: float) -> Any:
    if factor != 1 and not isinstance(x, Taylor):
        raise Unsupported("a scalar operand together with alpha=")
    return x if factor == 1 else x * factor


def _added_product(c: Taylor, a: Taylor, b: Taylor, beta: float = 1, alpha: float = 1) -> Taylor:
    return _scaled(c, beta) + _scaled(_matmul(a, b), alpha)


PREDICATES: dict[str, Callable[..., Any]] = {
    "gt": _above,
    "ge": _at_least,
    "lt": lambda a, b: _above(-a, -b),
    "le": lambda a, b: _at_least(-a, -b),
    "eq": _equal,
    "ne": lambda a, b: -_equal(a, b) + 1.0,
}
"""From numbers to flags, which are models with the values 0 and 1."""

CONNECTIVES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("bitwise_and", "logical_and", "mul", "minimum"), lambda a, b: a * b),
    **dict.fromkeys(("bitwise_or", "logical_or", "add", "maximum"), lambda a, b: -((-a + 1.0) * (-b + 1.0)) + 1.0),
    **dict.fromkeys(("bitwise_not", "logical_not"), lambda a: -a + 1.0),
    "all": _smallest,
    "any": _largest,
}
"""From flags to flags."""

ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": lambda a, b, alpha=1: a + _scaled(b, alpha),
    "sub": lambda a, b, alpha=1: -_scaled(b, alpha) + a,
    "rsub": lambda a, b, alpha=1: -_scaled(a, alpha) + b,
    "neg": lambda x: -x,
    "mul": _multiply,
    "div": _divide,
    "addcmul": lambda c, a, b, value=1: c + _scaled(_multiply(a, b), value),
    "addcdiv": lambda c, a, b, value=1: c + _scaled(_divide(a, b), value),
    "lerp": lambda a, b, weight: a + (b - a) * weight,
    "reciprocal": lambda x: power(x, -1),
    "pow": _power,
    "sqrt": lambda x: power(x, 0.5),
    "rsqrt": lambda x: power(x, -0.5),
    "hypot": lambda a, b: power(power(a, 2) + power(b, 2), 0.5),
    "exp": exp,
    "expm1": lambda x: exp(x) - 1.0,
    "log": log,
    "log1p": lambda x: log(x + 1.0),
    "sin": sin,
    "cos": cos,
    "tan": lambda x: _divide(sin(x), cos(x)),
    "atan": atan,
    "tanh": tanh,
    "sinh": lambda x: (exp(x) - exp(-x)) * 0.5,
    "cosh": lambda x: (exp(x) + exp(-x)) * 0.5,
    "sigmoid": _sigmoid,
    "silu": lambda x: x * _sigmoid(x),
    "softplus": _softplus,
    "abs": lambda x: kink(x, -1.0),
    "relu": lambda x: kink(x, 0.0),
    "leaky_relu": lambda x, negative_slope=0.01: kink(x, 0.0) - kink(-x, 0.0) * negative_slope,
    "maximum": maximum,
    "minimum": minimum,
    "clamp": _clamp,
    "clamp_min": maximum,
    "clamp_max": minimum,
    "hardtanh": lambda x, min_val=-1.0, max_val=1.0: _clamp(x, min_val, max_val),
    **{name: functools.partial(step, getattr(np, name)) for name in ("floor", "ceil", "round", "trunc", "sign")},
    "sgn": functools.partial(step, np.sign),
    "floor_divide": lambda a, b: _divide(a, b, "floor"),
    "remainder": functools.partial(_modulo, "floor"),
    "fmod": functools.partial(_modulo, "trunc"),
    "where": where,
    "masked_fill": lambda x, mask, value: where(mask, value, x),
    "fill": lambda x, value: x.aligned(value)[1].broadcast(x.shape),
    "zero": lambda x: Taylor.constant(x.basis, np.zeros(x.shape)),
    "sum": _sum,
    "mean": _mean,
    "prod": _reduction(_multiply),
    "amax": _largest,
    "amin": _smallest,
    "max": _extreme(_largest),
    "min": _extreme(_smallest),
    "linalg_vector_norm": _norm,
    **dict.fromkeys(("mm", "bmm", "mv", "dot"), _matmul),
    **dict.fromkeys(("addmm", "addmv", "baddbmm"), _added_product),
}
