"""A limit on the memory of a graph from a file. Each operation is sized before it runs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map_only

from sdpi_rl.graphs import operations, pointwise
from sdpi_rl.graphs.operations import Operation, TraceError

MOST_NUMBERS = 2**25
"""What a graph may compute for every `STATES` states, beyond a few copies of its constants: 256 MB."""
STATES = 8  # a problem is probed with no more when it is made
_COPIES = 4  # which casts and transposes make
_OVERHEAD = 128  # the memory of a tensor with no entries, in numbers
_BROADCASTING = {*pointwise.FLAGS, *pointwise.NUMBERS, *operations.ON_FLAGS, *operations.CASTS}


def _entries(shape: Sequence[int]) -> int:
    return math.prod(max(1, size) for size in shape)


def _rough_size(name: str, leaves: list[Any]) -> float:
    """At least the entries of the result, which is no larger than the product of all that it is made from."""
    shapes = [leaf.shape for leaf in leaves if isinstance(leaf, Tensor)]
    if name in _BROADCASTING:
        return math.prod(max(1, *(s[-k] for s in shapes if len(s) >= k)) for k in range(1, 1 + max(map(len, shapes))))
    if name in ("cat", "stack"):
        return sum(map(_entries, shapes))
    if name in ("mm", "addmm", "bmm", "baddbmm"):
        return _entries((*shapes[-2][:-1], *shapes[-1][-1:])) + sum(map(_entries, shapes[:-2]))
    if name == "arange":
        return math.prod(1 + abs(leaf) + 1 / abs(leaf) for leaf in leaves if isinstance(leaf, int | float) and leaf)
    size = math.prod(map(_entries, shapes)) * math.prod(1 + abs(leaf) for leaf in leaves if isinstance(leaf, int))
    return size**2 if name in ("eye", "diag_embed") else size


def _exact_size(name: str, operation: Operation, args: list[Any], kwargs: dict[str, Any]) -> int:
    """The entries of the result, by torch's own shape rules, which take seconds to load. A mask selects everything."""
    args, kwargs = tree_map_only(Tensor, lambda z: torch.empty(z.shape, dtype=z.dtype, device="meta"), (args, kwargs))
    if name in ("index", "index_put"):
        indices: list[Tensor | None] = []
        for index in args[1]:
            is_mask = index is not None and index.dtype in (torch.bool, torch.uint8)
            indices += [index.new_empty(index.numel(), dtype=torch.long)] * index.ndim if is_mask else [index]
        return max(args[0].numel(), torch.ops.aten.index(args[0], indices).numel())
    result = operation(*args, **kwargs | ({"device": "meta"} if name in operations.SHAPED else {}))
    return sum(tensor.numel() for tensor in tree_leaves(result) if tensor is not None)


class Meter:
    """Runs operations for a batch of `states`, and raises a `TraceError` before one that would pass the limit."""

    def __init__(self, states: int, constants: Sequence[Tensor]) -> None:
        held = sum(z.numel() for z in set(constants))  # a file may list one tensor many times
        self.left = MOST_NUMBERS * max(1, states // STATES) + _COPIES * held

    def _require(self, numbers: float) -> None:
        if not numbers <= self.left:
            raise TraceError(f"it computes more than the limit of {MOST_NUMBERS:,} numbers for every {STATES} states")

    def apply(self, operation: Operation, args: list[Any], kwargs: dict[str, Any]) -> Any:
        name = operations.name_of(operation)
        for i, parameter in enumerate(operation._schema.arguments):  # noqa: SLF001 (torch has no public signature)
            given = tree_leaves(args[i] if i < len(args) else kwargs.get(parameter.name))
            if "Tensor" not in str(parameter.type) and any(isinstance(leaf, Tensor) for leaf in given):
                raise TraceError(f"it computes the {parameter.name} of {name}, which must be a plain number")
        if name in ("unbind", "split"):
            axis = args[1 + (name == "split") :] or [kwargs.get("dim", 0)]
            self._require(_OVERHEAD * args[0].shape[axis[0]])
        elif not operation.is_view and not _rough_size(name, tree_leaves((args, kwargs))) <= self.left:
            with torch._C.DisableTorchFunction(), _disable_current_modes():  # noqa: SLF001 (unseen by any recorder)
                self._require(_exact_size(name, operation, args, kwargs))
        result = operation(*args, **kwargs)
        is_view = operation.is_view and (name != "reshape" or args[0].is_contiguous())
        is_new = not is_view and not (args and result is args[0])
        for tensor in tree_leaves(result):
            size = 0 if tensor is None else tensor.numel()
            self._require(size)  # a view takes no memory, but whatever reads it does
            self.left -= _OVERHEAD + size * is_new
        return result
