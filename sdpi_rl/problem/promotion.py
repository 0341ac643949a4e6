"""Run a user's function in its argument's dtype and on its device, whatever constants it closes over.

Shifted differences lose their signal in float32, so casting the argument down is no option. Instead every
constant the function touches (a float32 tensor, a module's weight, a NumPy array, a matrix of integers)
is promoted as it is used.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

from sdpi_rl.devices import beside

_CASTS = (Tensor.float, Tensor.half, Tensor.to, Tensor.type, Tensor.type_as)
_OPERATORS = ("add", "sub", "mul", "truediv", "pow", "matmul", "mod", "and", "or")
_COMPARISONS = ("lt", "le", "gt", "ge")


class _Operand(Tensor):
    """A tensor whose operators accept NumPy arrays, which torch would hand back to NumPy."""

    __torch_function__ = torch.nn.Parameter.__torch_function__  # switched off, as for a parameter
    __array_ufunc__ = None


def _accepting_arrays(name: str) -> Callable[[Tensor, Any], Any]:
    def operator(self: Tensor, other: Any) -> Any:
        return getattr(Tensor, name)(self, torch.tensor(other) if isinstance(other, np.ndarray) else other)

    return operator


for _name in (*_OPERATORS, *(f"r{name}" for name in _OPERATORS), *_COMPARISONS):
    setattr(_Operand, f"__{_name}__", _accepting_arrays(f"__{_name}__"))


class _Promote(TorchFunctionMode):
    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self.like = like
        self.dtype = like.dtype
        self.device = like.device

    def promote(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            value = torch.tensor(value)
        if not isinstance(value, Tensor) or isinstance(value, _Operand):
            return value
        return beside(value, self.like).detach()

    def call(self, func: Any, args: Any, kwargs: Any) -> Any:
        """Integers and booleans may be indices or masks, so they become floats only where torch refuses them."""
        try:
            return func(*args, **kwargs)
        except RuntimeError:
            with contextlib.suppress(RuntimeError, IndexError):
                args, kwargs = tree_map_only(Tensor, lambda z: z.to(self.dtype), (args, kwargs))
                return func(*args, **kwargs)
            raise

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func not in (torch.tensor, Tensor.new_tensor):
            args, kwargs = tree_map(self.promote, (args, kwargs))
        result = self.call(func, args, kwargs)
        if func in _CASTS and isinstance(result, Tensor) and result.is_floating_point():
            result = args[0].to(self.dtype)
        if type(result) is Tensor:
            result = result.to(self.device, self.dtype if result.is_floating_point() else result.dtype)
        for leaf in tree_leaves(result):
            if type(leaf) is Tensor:
                leaf.__class__ = _Operand
        return result


def call_promoted(function: Callable[..., Any], *arguments: Tensor) -> Any:
    """`function(*arguments)` on copies of the arguments, with its constants promoted to match them."""
    operands = [argument.clone() for argument in arguments]
    for operand in operands:
        operand.__class__ = _Operand
    with _Promote(arguments[-1]):
        result = function(*operands)
    return result.clone() if isinstance(result, Tensor) else result
