"""Torch's operations along axes, in primitives: reductions, look-ups and layers."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch

from sdpi_rl.graphs.pointwise import Rule, power, truth
from sdpi_rl.graphs.symbols import Symbol, exp, join, log, matmul, maximum, minimum, sqrt, take, total, where

Axes = int | Sequence[int] | None


def _folded(combine: Callable[[Symbol, Symbol], Symbol], x: Symbol) -> Symbol:
    """`combine` over the last axis, half against half."""
    while half := x.shape[-1] // 2:
        x = join([combine(x[..., :half], x[..., half : 2 * half]), x[..., 2 * half :]])
    return x[..., 0]


def _reduction(over_last: Callable[[Symbol], Symbol]) -> Rule:
    """A reduction of the last axis, given torch's arguments."""

    def reduce(x: Symbol, dim: Axes = None, keepdim: bool = False, dtype: Any = None) -> Symbol:
        rank = len(x.shape)
        axes = sorted(axis % rank for axis in ([dim] if isinstance(dim, int) else dim or range(rank)) if rank)
        rest = [size for axis, size in enumerate(x.shape) if axis not in axes]
        moved = x.movedim(axes, list(range(len(rest), rank)))
        result = over_last(moved.reshape(*rest, math.prod(moved.shape[len(rest) :])))
        return (
            result.reshape(*(1 if axis in axes else size for axis, size in enumerate(x.shape))) if keepdim else result
        )

    return reduce


def _first_least(x: Symbol) -> Symbol:
    """The position of the least entry along the last axis. Neighbours meet, so that a tie goes to the first."""
    places = x.lift(torch.arange(x.shape[-1]).expand(x.shape))
    while end := x.shape[-1] // 2 * 2:
        later = x[..., 1:end:2] < x[..., :end:2]
        x, places = (join([where(later, z[..., 1:end:2], z[..., :end:2]), z[..., end:]]) for z in (x, places))
    return places[..., 0]


_sum = _reduction(total)
_mean = _reduction(lambda x: total(x) / x.shape[-1])
_amax, _amin, _prod = (_reduction(functools.partial(_folded, how)) for how in (maximum, minimum, operator.mul))
_argmin = _reduction(_first_least)
_argmax = _reduction(lambda x: _first_least(-x))


def _extreme(values: Rule, positions: Rule, pair: Rule) -> Rule:
    def extreme(x: Symbol, dim: Any = None, keepdim: bool = False) -> Any:
        if isinstance(dim, Symbol):
            return pair(x, dim)
        return values(x) if dim is None else (values(x, dim, keepdim), positions(x, dim, keepdim))

    return extreme


def _norm(x: Symbol, ord: float = 2, dim: Axes = None, keepdim: bool = False, dtype: Any = None) -> Symbol:
    if ord == 2:
        return _reduction(lambda rows: total(rows, "norm"))(x, dim, keepdim)
    if math.isinf(ord):
        return (_amax if ord > 0 else _amin)(abs(x), dim, keepdim)
    return power(_sum(power(abs(x), ord), dim, keepdim), 1 / ord) if ord else _sum(truth(x), dim, keepdim)


def _variance(x: Symbol, dim: Axes = None, correction: float | None = None, keepdim: bool = False) -> Symbol:
    lost = 1 if correction is None else correction
    return _reduction(lambda z: total(power(z - _mean(z, -1, True), 2)) / (z.shape[-1] - lost))(x, dim, keepdim)


def _logsumexp(x: Symbol, dim: Axes, keepdim: bool = False) -> Symbol:
    return log(_sum(exp(x - _amax(x, dim, True)), dim, keepdim)) + _amax(x, dim, keepdim)


def _scan(combine: Callable[[Symbol, Symbol], Symbol], x: Symbol, dim: int, dtype: Any = None) -> Symbol:
    x = x.movedim(dim, -1)
    reach = 1
    while reach < x.shape[-1]:
        x = join([x[..., :reach], combine(x[..., reach:], x[..., :-reach])])
        reach = 2 * reach
    return x.movedim(-1, dim)


def _sort(x: Symbol, dim: int = -1, descending: bool = False, stable: Any = None) -> tuple[Symbol, Symbol]:
    x = x.movedim(dim, -1)
    key = -x if descending else x
    places = torch.arange(x.shape[-1])
    own = key[..., :, None]
    other = key[..., None, :]
    rank = total(
        where(places[None] < places[:, None], other <= own, where(places[None] > places[:, None], other < own, 0))
    )
    order = total((abs(rank[..., None, :] - places[:, None]) < 0.5) * places)
    return take(x[..., None, :], order).movedim(-1, dim), order.movedim(-1, dim)


def _topk(x: Symbol, k: int, dim: int = -1, largest: bool = True, sorted: bool = True) -> tuple[Symbol, ...]:
    return tuple(part[..., :k].movedim(-1, dim) for part in _sort(x.movedim(dim, -1), -1, largest))


def _searchsorted(knots: Symbol, x: Any, out_int32: bool = False, right: bool = False, side: Any = None) -> Symbol:
    knots, x = knots if len(knots.shape) == 1 else knots[..., None, :], knots.lift(x)[..., None]
    return total(knots <= x if right or side == "right" else knots < x)


def _loss(of_error: Rule) -> Rule:
    def loss(x: Symbol, target: Symbol, reduction: int = 1, *width: float) -> Symbol:
        return (lambda z: z, _mean, _sum)[reduction](of_error(x - target, *width))

    return loss


def _huber(error: Symbol, delta: float = 1.0) -> Symbol:
    return where(abs(error) < delta, error * error * 0.5, (abs(error) - 0.5 * delta) * delta)


def _standardised(x: Symbol, dim: Axes, eps: float) -> Symbol:
    return (x - _mean(x, dim, True)) / sqrt(_variance(x, dim, 0, True) + eps)


def _affine(x: Symbol, weight: Symbol | None, bias: Symbol | None, axis: int = -1) -> tuple[Symbol, ...]:
    """A norm layer's result. Torch returns two statistics with it, which only its backward pass reads."""
    y = x.movedim(axis, -1) * (1 if weight is None else weight) + (0 if bias is None else bias)
    return y.movedim(-1, axis), x.lift(math.nan), x.lift(math.nan)


def _batch_norm(x: Symbol, weight: Any, bias: Any, mean: Any, var: Any, training: bool, _: float, eps: float) -> Any:
    if training:
        return _affine(_standardised(x, [0, *range(2, len(x.shape))], eps), weight, bias, 1)
    return _affine(((x.movedim(1, -1) - mean) / sqrt(var + eps)).movedim(-1, 1), weight, bias, 1)


def _convolution(x: Symbol, weight: Symbol, bias: Any, stride: Any, padding: Any, dilation: Any, *rest: Any) -> Symbol:
    transposed, _, groups = rest
    if transposed:
        raise NotImplementedError
    rank = len(weight.shape) - 2
    zero = int(x.lift(0.0).addresses)
    ends = [padding[axis % len(padding)] for axis in reversed(range(rank)) for _ in "lr"]
    windows = torch.nn.functional.pad(x.addresses, ends, value=zero)
    for axis, size in enumerate(weight.shape[2:]):
        gap = dilation[axis % len(dilation)]
        windows = windows.unfold(2 + axis, gap * (size - 1) + 1, stride[axis % len(stride)])[..., ::gap]
    patches = Symbol(x.builder, windows.movedim(1, 1 + rank).flatten(1 + rank).unflatten(-1, (groups, -1)))
    kernels = weight.reshape(groups, weight.shape[0] // groups, -1).movedim(1, 2)
    y = join([matmul(patches[..., group, :], kernels[group]) for group in range(groups)])
    return (y if bias is None else y + bias).movedim(-1, 1)


FLAGS: dict[str, Rule] = {
    "all": lambda x, *axes, **named: _amin(truth(x), *axes, **named),
    "any": lambda x, *axes, **named: _amax(truth(x), *axes, **named),
}

NUMBERS: dict[str, Rule] = {
    "sum": _sum,
    "mean": _mean,
    "prod": _prod,
    "var": _variance,
    "logsumexp": _logsumexp,
    "amax": _amax,
    "amin": _amin,
    "argmax": _argmax,
    "argmin": _argmin,
    "linalg_vector_norm": _norm,
    "sort": _sort,
    "searchsorted": _searchsorted,
    "convolution": _convolution,
    "native_batch_norm": _batch_norm,
    "max": _extreme(_amax, _argmax, maximum),
    "min": _extreme(_amin, _argmin, minimum),
    "std": lambda *args, **named: sqrt(_variance(*args, **named)),
    "topk": _topk,
    "_cdist_forward": lambda a, b, p, mode: _norm(a[..., :, None, :] - b[..., None, :, :], p, -1),
    "cumsum": functools.partial(_scan, operator.add),
    "cumprod": functools.partial(_scan, operator.mul),
    "bucketize": lambda x, knots, **named: _searchsorted(knots, x, **named),
    "_softmax": lambda x, dim, _: exp(x - _logsumexp(x, dim, True)),
    "_log_softmax": lambda x, dim, _: x - _logsumexp(x, dim, True),
    "mse_loss": _loss(lambda error: error * error),
    "huber_loss": _loss(_huber),
    "smooth_l1_loss": _loss(lambda error, beta=1.0: _huber(error, beta) / beta if beta else abs(error)),
    "native_layer_norm": lambda x, shape, weight, bias, eps: _affine(
        _standardised(x, range(-len(shape), 0), eps), weight, bias
    ),
    "native_group_norm": lambda x, weight, bias, batch, channels, size, groups, eps: _affine(
        _standardised(x.reshape(batch, groups, -1), 2, eps).reshape(*x.shape), weight, bias, 1
    ),
}
