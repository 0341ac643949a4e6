"""Torch's indexing, in primitives, where the positions may depend on the inputs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from sdpi_rl.graphs.pointwise import Rule
from sdpi_rl.graphs.symbols import Symbol, take, total, where


def _fixed(indices: Sequence[Symbol | None]) -> list[Any] | None:
    """The indices as tensors, if none depends on the inputs."""
    known = [index and index.known for index in indices]
    return None if any(index and value is None for index, value in zip(indices, known)) else known


def _is_mask(index: Symbol | None) -> bool:
    return index is not None and index.dtype == torch.bool and index.known is None


def _unmasked(indices: Sequence[Symbol | None]) -> list[Any]:
    """Rows are independent, so what a computed mask selects can only be put back under it. So it may select all."""
    return [
        index.lift(torch.ones(index.shape, dtype=torch.bool)) if index and _is_mask(index) else index
        for index in indices
    ]


def _index(x: Symbol, indices: Sequence[Symbol | None]) -> Symbol:
    indices = _unmasked(indices)
    if (fixed := _fixed(indices)) is not None:
        return x.moved(lambda addresses: torch.ops.aten.index(addresses, fixed))
    used = {axis: index for axis, index in enumerate(indices) if index is not None}
    position: Any = 0
    for axis, index in used.items():
        if index.dtype == torch.bool:
            raise NotImplementedError
        position = where(index < -0.5, index + x.shape[axis], index) + position * x.shape[axis]
    rest = len(x.shape) - len(used)
    options = x.movedim(list(used), list(range(rest, len(x.shape)))).moved(lambda z: z.flatten(rest))
    taken = take(options, position[(..., *[None] * rest)])
    axes = range(len(position.shape))
    first = min(used) if max(used) - min(used) < len(used) else 0  # torch's rule for where the index's axes go
    return taken.movedim(list(axes), [first + axis for axis in axes])


def _gather(x: Symbol, dim: int, index: Symbol, sparse_grad: bool = False) -> Symbol:
    if (fixed := index.known) is not None:
        return x.moved(lambda addresses: addresses.gather(dim, fixed.long()))
    index = index.movedim(dim, -1)
    options = x.movedim(dim, -1)[tuple(slice(size) for size in index.shape[:-1])]
    return take(options[..., None, :], index).movedim(-1, dim)


def _places(x: Symbol) -> Symbol:
    return x.lift(torch.arange(math.prod(x.shape)).view(x.shape))


def _put(x: Symbol, places: Symbol, values: Symbol, accumulate: bool) -> Symbol:
    """x with `values` written or added at `places`, which count x's entries in order."""
    flat = x.reshape(-1)
    values = values.moved(lambda z: z.expand(places.shape).flatten())
    known = places.known
    if known is None:
        hits = abs(_places(flat)[:, None] - places.reshape(1, -1)) < 0.5
        if accumulate:
            return (flat + total(where(hits, values, 0.0))).reshape(*x.shape)
        for k in range(values.shape[0]):
            flat = where(hits[:, k], values[k], flat)
        return flat.reshape(*x.shape)
    addresses = flat.addresses.clone()
    targets = known.flatten().long()
    waiting = torch.arange(known.numel())
    while len(waiting):  # each round serves every place once
        now = _first_of_each(targets[waiting])
        at = targets[waiting[now]]
        new = values[waiting[now]]
        addresses[at] = (Symbol(x.builder, addresses[at]) + new if accumulate else new).addresses
        waiting = waiting[~now]
    return Symbol(x.builder, addresses.view(x.shape), x.dtype)


def _first_of_each(values: Tensor) -> Tensor:
    ordered, order = values.sort(stable=True)
    return (ordered.diff(prepend=ordered[:1] - 1) > 0)[order.argsort()]


def _index_put(x: Symbol, indices: Sequence[Symbol | None], values: Symbol, accumulate: bool = False) -> Symbol:
    result = _put(x, _index(_places(x), indices), values, accumulate)
    axis = 0
    for index in indices:
        axis += len(index.shape) if index and index.dtype == torch.bool else 1
        if index and _is_mask(index):
            result = where(index[(..., *[None] * (len(x.shape) - axis))], result, x)
    return result


def _scatter(x: Symbol, dim: int, index: Symbol, source: Any, accumulate: bool = False) -> Symbol:
    values = source[tuple(map(slice, index.shape))] if isinstance(source, Symbol) else x.lift(source)
    return _put(x, _gather(_places(x), dim, index), values, accumulate)


def _along(x: Symbol, dim: int, index: Symbol) -> list[Symbol | None]:
    return [*[None] * (dim % len(x.shape)), index.reshape(-1)]


NUMBERS: dict[str, Rule] = {
    "index": _index,
    "gather": _gather,
    "index_put": _index_put,
    "scatter": _scatter,
    "scatter_add": lambda x, dim, index, source: _scatter(x, dim, index, source, True),
    "index_select": lambda x, dim, index: _index(x, _along(x, dim, index)),
    "index_add": lambda x, dim, index, source, alpha=1: _index_put(x, _along(x, dim, index), source * alpha, True),
    "index_copy": lambda x, dim, index, source: _index_put(x, _along(x, dim, index), source),
    "index_fill": lambda x, dim, index, value: _index_put(x, _along(x, dim, index), x.lift(value)),
    "take": lambda x, index: _index(x.reshape(-1), [index]),
    "embedding": lambda weight, index, *flags: _index(weight, [index]),
}
