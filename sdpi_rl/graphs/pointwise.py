"""Torch's pointwise operations, in primitives. The arguments have torch's names, and tensors arrive as symbols."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from sdpi_rl.graphs.symbols import (
    Symbol,
    asinh,
    atan,
    cos,
    elementwise,
    erf,
    exp,
    floor,
    log,
    maximum,
    minimum,
    sign,
    sin,
    sqrt,
    symbols,
    tanh,
    where,
)

Rule = Callable[..., Any]


def power(x: Any, exponent: Any) -> Symbol:
    """x ** exponent, without `pow` where a square, a root or a quotient will do."""
    x, exponent = symbols(x, exponent)
    known = exponent.known
    simple = {2: lambda: x * x, 0.5: lambda: sqrt(x), -1: lambda: 1 / x}
    if known is not None and known.ndim == 0 and known.item() in simple:
        return simple[known.item()]()
    return elementwise("pow", x, exponent)


def trunc(x: Symbol) -> Symbol:
    """Rounded towards zero."""
    return floor(x) + (x < 0) * (floor(x) < x)


def _remainder(a: Any, b: Any) -> Symbol:
    return elementwise("remainder", a, b)


def _floor_divide(a: Any, b: Any) -> Symbol:
    """The floor of the exact quotient. 0.5 // 0.1 is 4, although 0.5 / 0.1 rounds to 5."""
    return floor((a - _remainder(a, b)) / b + 0.5)


def _fmod(a: Any, b: Any) -> Symbol:
    a, b = symbols(a, b)
    size = _remainder(abs(a), abs(b))
    return where(a < 0, -size, size)


def equal(a: Any, b: Any) -> Symbol:
    """1 where a = b, and 0 elsewhere."""
    return (a <= b) * (b <= a)


def truth(x: Any) -> Any:
    """1 where x is not zero."""
    if not isinstance(x, Symbol):
        return float(bool(x))
    return x if str(x.dtype) == "torch.bool" else abs(x) > 0


def _round(x: Symbol, decimals: int = 0) -> Symbol:
    x = x * 10.0**decimals
    up = floor(x + 0.5)
    return (up - (up - x >= 0.5) * (up - 2 * floor(up / 2))) / 10.0**decimals  # a tie goes to the even neighbour


def _divide(a: Any, b: Any, rounding_mode: str | None = None) -> Symbol:
    if rounding_mode == "floor":
        return _floor_divide(a, b)
    return a / b if rounding_mode is None else trunc(a / b)


def _clamp(x: Symbol, min: Any = None, max: Any = None) -> Symbol:
    return minimum(maximum(x, -math.inf if min is None else min), math.inf if max is None else max)


def _atan2(y: Symbol, x: Symbol) -> Symbol:
    """The quotient is kept within [-1, 1], so that the slopes are finite on the axes too."""
    steep = abs(y) > abs(x)
    side = where(y < 0, -math.pi, math.pi)
    divisor = where(steep, y, where(abs(x) > 0, x, 1.0))
    return atan(where(steep, -x, y) / divisor) + side * where(steep, 0.5, x < 0)


def _asin(x: Symbol) -> Symbol:
    return 2 * atan(x / (1 + sqrt(1 - x * x)))


def _sigmoid(x: Symbol) -> Symbol:
    return tanh(x * 0.5) * 0.5 + 0.5


def _softplus(x: Symbol, beta: float = 1.0, threshold: float = 20.0) -> Symbol:
    return where(x * beta > threshold, x, log(exp(minimum(x * beta, threshold)) + 1) / beta)


def _logaddexp(a: Symbol, b: Symbol) -> Symbol:
    top = maximum(a, b)
    return top + log(exp(a - top) + exp(b - top))


def _elu(x: Symbol, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Symbol:
    return where(x > 0, x, (exp(minimum(x, 0) * input_scale) - 1) * alpha) * scale


def _gelu(x: Symbol, approximate: str = "none") -> Symbol:
    if approximate == "tanh":
        return x * 0.5 * (1 + tanh(math.sqrt(2 / math.pi) * (x + 0.044715 * power(x, 3))))
    return x * 0.5 * (1 + erf(x / math.sqrt(2)))


def _is_nan(x: Symbol) -> Symbol:
    return 1 - (abs(x) <= math.inf)


def _nan_to_num(x: Symbol, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Symbol:
    most = math.nextafter(math.inf, 0)
    x = where(x > most, most if posinf is None else posinf, where(x < -most, -most if neginf is None else neginf, x))
    return where(_is_nan(x), nan or 0.0, x)


FLAGS: dict[str, Rule] = {
    "lt": lambda a, b: a < b,
    "le": lambda a, b: a <= b,
    "gt": lambda a, b: a > b,
    "ge": lambda a, b: a >= b,
    "eq": equal,
    "ne": lambda a, b: 1 - equal(a, b),
    "isnan": _is_nan,
    "isinf": lambda x: abs(x) >= math.inf,
    "signbit": lambda x: x < 0,
    "logical_not": lambda x: 1 - truth(x),
    "logical_and": lambda a, b: truth(a) * truth(b),
    "logical_or": lambda a, b: 1 - (1 - truth(a)) * (1 - truth(b)),
    "logical_xor": lambda a, b: abs(truth(a) - truth(b)),
}
"""Operations that give flags."""

NUMBERS: dict[str, Rule] = {
    **{rule.args[0]: rule for rule in (where, maximum, minimum, sign, floor, sqrt, exp, log, sin, cos, tanh, atan)},
    "asinh": asinh,
    "erf": erf,
    "abs": abs,
    "sgn": sign,
    "trunc": trunc,
    "round": _round,
    "pow": power,
    "clamp": _clamp,
    "clamp_min": maximum,
    "clamp_max": minimum,
    "fmax": maximum,
    "fmin": minimum,
    "div": _divide,
    "atan2": _atan2,
    "asin": _asin,
    "sigmoid": _sigmoid,
    "softplus": _softplus,
    "elu": _elu,
    "gelu": _gelu,
    "logaddexp": _logaddexp,
    "nan_to_num": _nan_to_num,
    "add": lambda a, b, alpha=1: a + symbols(a, b)[1] * alpha,
    "sub": lambda a, b, alpha=1: a - symbols(a, b)[1] * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "neg": lambda x: -x,
    "mul": lambda a, b: a * b,
    "addcmul": lambda c, a, b, value=1: c + a * b * value,
    "addcdiv": lambda c, a, b, value=1: c + a / b * value,
    "lerp": lambda a, b, weight: a + (b - a) * weight,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: power(x, -0.5),
    "hypot": lambda a, b: sqrt(a * a + b * b),
    "ceil": lambda x: -floor(-x),
    "frac": lambda x: x - trunc(x),
    "floor_divide": _floor_divide,
    "remainder": _remainder,
    "fmod": _fmod,
    "copysign": lambda a, b: where(symbols(a, b)[1] < 0, -abs(a), abs(a)),
    "heaviside": lambda x, values: where(x > 0, 1.0, where(x < 0, 0.0, values)),
    "masked_fill": lambda x, mask, value: where(mask, value, x),
    "deg2rad": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    "exp2": lambda x: power(2.0, x),
    "expm1": lambda x: exp(x) - 1,
    "log1p": lambda x: log(x + 1),
    "log2": lambda x: log(x) / math.log(2),
    "log10": lambda x: log(x) / math.log(10),
    "xlogy": lambda a, b: a * log(where(equal(*symbols(a, b, 0)[::2]), 1.0, b)),
    "logit": lambda x, eps=None: -log(1 / (x if eps is None else _clamp(x, eps, 1 - eps)) - 1),
    "erfc": lambda x: 1 - erf(x),
    "tan": lambda x: sin(x) / cos(x),
    "acos": lambda x: math.pi / 2 - _asin(x),
    "sinc": lambda x: where(abs(x) > 0, sin(math.pi * x) / where(abs(x) > 0, math.pi * x, 1.0), 1.0),
    "sinh": lambda x: (exp(x) - exp(-x)) * 0.5,
    "cosh": lambda x: (exp(x) + exp(-x)) * 0.5,
    "acosh": lambda x: log(x + sqrt(x * x - 1)),
    "atanh": lambda x: log((1 + x) / (1 - x)) * 0.5,
    "relu": lambda x: maximum(x, 0),
    "leaky_relu": lambda x, negative_slope=0.01: maximum(x, 0) + minimum(x, 0) * negative_slope,
    "_prelu_kernel": lambda x, weight: maximum(x, 0) + minimum(x, 0) * weight,
    "hardtanh": lambda x, min_val=-1.0, max_val=1.0: _clamp(x, min_val, max_val),
    "hardsigmoid": lambda x: _clamp(x + 3, 0, 6) / 6,
    "hardswish": lambda x: x * _clamp(x + 3, 0, 6) / 6,
    "hardshrink": lambda x, lambd=0.5: where(abs(x) > lambd, x, 0.0),
    "softshrink": lambda x, lambd=0.5: x - _clamp(x, -lambd, lambd),
    "threshold": lambda x, threshold, value: where(x > threshold, x, value),
    "celu": lambda x, alpha=1.0: _elu(x, alpha, 1, 1 / alpha),
    "silu": lambda x: x * _sigmoid(x),
    "mish": lambda x: x * tanh(_softplus(x, 1, 40)),
    "log_sigmoid_forward": lambda x: (-_softplus(-x, 1, 40), x),
    "tanh_backward": lambda seed, y: seed * (1 - y * y),
    "sigmoid_backward": lambda seed, y: seed * y * (1 - y),
    "silu_backward": lambda seed, x: seed * _sigmoid(x) * (1 + x * (1 - _sigmoid(x))),
    "softplus_backward": lambda seed, x, beta, threshold: seed * where(x * beta > threshold, 1.0, _sigmoid(x * beta)),
    "leaky_relu_backward": lambda seed, x, negative_slope, _: seed * where(x > 0, 1.0, negative_slope),
    "threshold_backward": lambda seed, x, threshold: where(x > threshold, seed, 0.0),
}
"""Operations that give numbers."""
