"""Tensors whose entries are numbers of a program being written.

A symbol is a real tensor of addresses. So torch itself does the indexing, the views and the writes through views, and
only arithmetic adds steps.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.graphs.program import Builder

_NEUTRAL = {"add": 0.0, "sub": 0.0, "mul": 1.0, "div": 1.0, "pow": 1.0, "maximum": -math.inf, "minimum": math.inf}
_COMMUTING = ("add", "mul", "maximum", "minimum")


def _operator(primitive: str, reflected: bool = False) -> Callable[..., Symbol]:
    return lambda *operands: elementwise(primitive, *(operands[::-1] if reflected else operands))


@dataclass(frozen=True, eq=False)
class Symbol:
    """A tensor of the type `dtype`. Flags and integers are computed as floats."""

    builder: Builder
    addresses: Tensor
    dtype: torch.dtype = torch.float64

    __add__, __sub__, __mul__, __truediv__ = map(_operator, ("add", "sub", "mul", "div"))
    __radd__, __rsub__, __rmul__, __rtruediv__ = (_operator(name, True) for name in ("add", "sub", "mul", "div"))
    __neg__, __abs__, __lt__, __le__ = map(_operator, ("neg", "abs", "lt", "le"))
    __gt__ = _operator("lt", True)
    __ge__ = _operator("le", True)

    @property
    def shape(self) -> torch.Size:
        return self.addresses.shape

    @property
    def known(self) -> Tensor | None:
        """The values, if they do not depend on the inputs."""
        values = self.builder.known(self.addresses.numpy())
        return None if values is None else torch.as_tensor(values).to(self.dtype)

    def moved(self, move: Callable[[Tensor], Tensor]) -> Symbol:
        """The entries that `move` selects or rearranges."""
        return Symbol(self.builder, move(self.addresses), self.dtype)

    def __getitem__(self, index: Any) -> Symbol:
        return self.moved(lambda addresses: addresses[index])

    def reshape(self, *shape: int) -> Symbol:
        return self.moved(lambda addresses: addresses.reshape(shape))

    def movedim(self, source: Any, destination: Any) -> Symbol:
        return self.moved(lambda addresses: addresses.movedim(source, destination))

    def lift(self, value: Any) -> Symbol:
        """A number, a tensor or a symbol, as a symbol of the same program."""
        return value if isinstance(value, Symbol) else constant(self.builder, value)

    def step(self, primitive: str, operands: list[Tensor], data: Any, shape: tuple[int, ...]) -> Symbol:
        """A new step of the same program, on the numbers at the addresses `operands`."""
        addresses = self.builder.add(primitive, [operand.numpy() for operand in operands], data, math.prod(shape))
        return Symbol(self.builder, torch.from_numpy(addresses).reshape(shape))


def constant(builder: Builder, value: Any) -> Symbol:
    """A number or a tensor, as a symbol."""
    tensor = value if isinstance(value, Tensor) else torch.as_tensor(np.asarray(value))
    values = tensor.detach().double().numpy().flatten()
    addresses = builder.add("constant", [], values, values.size)
    return Symbol(builder, torch.from_numpy(addresses).reshape(tensor.shape), tensor.dtype)


def symbols(*values: Any) -> list[Symbol]:
    """All the values as symbols, given that one of them is."""
    return list(map(next(value for value in values if isinstance(value, Symbol)).lift, values))


def _distinct(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct columns of an integer matrix, in order, and which of them each column is."""
    order = np.lexsort(columns[::-1])
    ordered = columns[:, order]
    new = np.concatenate([[True], (ordered[:, 1:] != ordered[:, :-1]).any(0)])
    return ordered[:, new], (new.cumsum() - 1)[order.argsort()]


def elementwise(primitive: str, *values: Any) -> Symbol:
    """A primitive, with broadcasting. Entries with the same operands are computed once, and `x + 0` is not computed."""
    operands = symbols(*values)
    if primitive in _COMMUTING and operands[0].known is not None:
        operands.reverse()
    builder = operands[0].builder
    spread = torch.broadcast_tensors(*(operand.addresses for operand in operands))
    columns = np.stack([addresses.numpy().ravel() for addresses in spread])
    result = columns[0].copy()
    needed = np.ones(columns.shape[1], dtype=bool)
    if primitive == "where" and (flags := builder.known(columns[0])) is not None:
        result = np.where(flags, columns[1], columns[2])
        needed = ~needed
    elif primitive in _NEUTRAL and (second := builder.known(columns[1])) is not None:
        neutral = second == _NEUTRAL[primitive]
        needed = ~neutral if neutral.all() or math.isinf(_NEUTRAL[primitive]) else needed
    elif primitive == "mul" and np.array_equal(*columns):
        primitive = "square"
        columns = columns[:1]
    if needed.any():
        distinct, which = _distinct(columns[:, needed])
        vectors = [row[:1] if (row == row[0]).all() else row for row in distinct]
        result[needed] = builder.add(primitive, vectors, None, distinct.shape[1])[which]
    return Symbol(builder, torch.from_numpy(result).reshape(spread[0].shape))


where, maximum, minimum, sign, floor, sqrt, exp, log, sin, cos, tanh, atan, asinh, erf = (
    functools.partial(elementwise, name)
    for name in "where maximum minimum sign floor sqrt exp log sin cos tanh atan asinh erf".split()  # noqa: SIM905
)


def join(parts: list[Any], dim: int = -1) -> Symbol:
    """`torch.cat`."""
    lifted = symbols(*parts)
    return Symbol(lifted[0].builder, torch.cat([part.addresses for part in lifted], dim))


def total(x: Symbol, primitive: str = "sum") -> Symbol:
    """The sum, or the "norm", along the last axis."""
    if x.shape[-1] == 0:
        return x.lift(torch.zeros(x.shape[:-1], dtype=torch.float64))
    if x.shape[-1] == 1:
        return x[..., 0] + 0 if primitive == "sum" else abs(x[..., 0])
    return x.step(primitive, [x.addresses], x.shape[-1], x.shape[:-1])


def matmul(a: Symbol, b: Symbol) -> Symbol:
    """The product (..., n, k) @ (..., k, m), or with a vector on the right."""
    if len(b.shape) == 1:
        return matmul(a, b[:, None])[..., 0]
    if len(b.shape) > 2 or 0 in (*a.shape, *b.shape):
        return total(a[..., :, None, :] * b.movedim(-1, -2)[..., None, :, :])
    sizes = (math.prod(a.shape[:-1]), *b.shape)
    return a.step("matmul", [a.addresses, b.addresses], sizes, (*a.shape[:-1], b.shape[1]))


def take(options: Symbol, index: Symbol) -> Symbol:
    """`options[..., index]` entry by entry: (..., K) and (...) -> (...), with broadcasting."""
    width = options.shape[-1]
    shape = np.broadcast_shapes(options.shape[:-1], index.shape)
    table, rows = _distinct(options.addresses.reshape(-1, width).numpy().T)
    rows = np.broadcast_to(rows.reshape(options.shape[:-1]), shape).flatten()
    within = minimum(maximum(index, 0), width - 1).addresses.expand(shape)
    taken = options.step("take", [torch.from_numpy(table.T), within], (rows, width), shape)
    return Symbol(options.builder, taken.addresses, options.dtype)
