"""Replay a recorded function on Taylor models.

An enclosed tensor is replayed as a real tensor of addresses into a pool of models. So torch itself does the indexing,
the views and the writes through views, and only arithmetic needs a new meaning.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from sdpi_rl.graphs.graph import Graph, TraceError, trace
from sdpi_rl.theory.enclosures.functions import concatenate
from sdpi_rl.theory.enclosures.monomials import Monomials
from sdpi_rl.theory.enclosures.operations import ARITHMETIC, CONNECTIVES, PREDICATES, Unsupported
from sdpi_rl.theory.enclosures.taylor import Taylor

_INDEXING = {"gather", "index", "index_put", "index_select"}
_MOVING = _INDEXING | set(
    """_unsafe_view alias cat clone constant_pad_nd copy detach diag_embed diagonal expand flip permute
    reflection_pad1d repeat replication_pad1d reshape roll select select_backward slice slice_backward
    split split_with_sizes squeeze stack t transpose tril triu unbind unfold unsqueeze""".split()  # noqa: SIM905
)
_SHAPE_ONLY = {"empty_like", "full_like", "ones_like", "zeros_like", "new_empty", "new_full", "new_ones", "new_zeros"}


class _Replay:
    """The pool of one replay. Addresses of numbers are float64, and those of flags int64. Address 0 holds zero."""

    def __init__(self, basis: Monomials) -> None:
        self.basis, self.blocks, self.starts = basis, [Taylor.constant(basis, [0.0])], [0, 1]
        self.storages: dict[int, Tensor] = {}  # those that hold addresses; kept alive, so that no pointer is reused
        self.recent: dict[int, tuple[Tensor, int, Taylor]] = {}

    def holds(self, item: Any) -> bool:
        return isinstance(item, Tensor) and item.numel() > 0 and item.untyped_storage().data_ptr() in self.storages

    def mark(self, addresses: Tensor) -> Tensor:
        self.storages[addresses.untyped_storage().data_ptr()] = addresses
        return addresses

    def store(self, model: Taylor, flags: bool = False) -> Tensor:
        self.blocks.append(model)
        self.starts.append(self.starts[-1] + int(np.prod(model.shape)))
        addresses = torch.arange(*self.starts[-2:], dtype=torch.int64 if flags else torch.float64).view(model.shape)
        self.recent[id(addresses)] = addresses, addresses._version, model
        return self.mark(addresses)

    def load(self, tensor: Tensor) -> Taylor:
        if not self.holds(tensor):
            return Taylor.constant(self.basis, tensor.detach().double().numpy().copy())
        if id(tensor) in self.recent and self.recent[id(tensor)][1] == tensor._version:
            return self.recent[id(tensor)][2]
        addresses = tensor.numpy().astype(np.int64).reshape(-1)
        owners = np.searchsorted(self.starts, addresses, side="right") - 1
        used = np.flatnonzero(np.bincount(owners))
        sizes = np.diff(self.starts)[used]
        parts = [self.blocks[k].reshape(-1) for k in used]
        positions = addresses - np.array(self.starts)[owners] + (sizes.cumsum() - sizes)[np.searchsorted(used, owners)]
        pool = parts[0] if len(parts) == 1 else concatenate(parts)
        model = pool.rearranged(lambda part: part.take(positions, 1).reshape(len(part), *tensor.shape))
        self.recent[id(tensor)] = tensor, tensor._version, model
        return model

    def addresses(self, tensor: Tensor) -> Tensor:
        return tensor if self.holds(tensor) else self.store(self.load(tensor), tensor.dtype == torch.bool)

    def make_writable(self, tensor: Tensor) -> None:
        """Turn a plain tensor, and everything that shares its memory, into addresses."""
        if self.holds(tensor):
            return
        if tensor.dtype != torch.float64:
            raise Unsupported(f"writing into a {tensor.dtype} tensor")
        whole = tensor.as_strided((tensor.untyped_storage().nbytes() // 8,), (1,), 0)
        self.mark(whole.copy_(self.addresses(whole)))

    def apply(self, operation: Any, args: list[Any], kwargs: dict[str, Any]) -> Any:
        recorded = operation.overloadpacket.__name__
        name, tensors = recorded.rstrip("_"), [z for z in tree_leaves((args, kwargs)) if isinstance(z, Tensor)]
        if name in _SHAPE_ONLY or not any(map(self.holds, tensors)):
            return operation(*args, **kwargs)
        if recorded != name:
            self.make_writable(args[0])
            self.recent.clear()
        if name in _MOVING:
            return self.move(name, operation, args, kwargs)
        if name == "_to_copy" and kwargs.get("dtype", torch.float64) == torch.float64:
            return self.store(self.load(args[0]), "dtype" not in kwargs and args[0].dtype == torch.int64)
        on_flags = all(z.dtype == (torch.int64 if self.holds(z) else torch.bool) for z in tensors)
        flags = name in PREDICATES or (name in CONNECTIVES and on_flags and len(tensors) > (name in ARITHMETIC))
        function = (PREDICATES | CONNECTIVES if flags else ARITHMETIC).get(name)
        models, named = tree_map_only(Tensor, self.load, (args, kwargs))
        if function is None or operation._overloadname == "other" or not _accepts(function, models, named):
            raise Unsupported(f"the operation {name}" if name != "_to_copy" else f"a cast to {kwargs['dtype']}")
        result = function(*models, **named)
        if recorded != name:
            return args[0].copy_(self.store(result))
        return [self.store(z) for z in result] if isinstance(result, tuple) else self.store(result, flags)

    def move(self, name: str, operation: Any, args: list[Any], kwargs: dict[str, Any]) -> Any:
        if name not in _INDEXING:
            args = tree_map_only(Tensor, self.addresses, args)
        elif any(map(self.holds, tree_leaves(args[1:3] if name != "index_put" else args[1]))):
            raise Unsupported(f"{name} at positions that depend on the input")
        elif name == "index_put":
            if any(args[3:]) or kwargs.get("accumulate"):
                raise Unsupported("index_put with accumulate")
            args = [self.addresses(args[0]), args[1], self.addresses(args[2])]
        if name == "constant_pad_nd" and len(args) > 2:
            args = [*args[:2], self.store(Taylor.constant(self.basis, args[2])).item()]
        return tree_map_only(Tensor, self.mark, operation(*args, **kwargs))


def _accepts(function: Callable[..., Any], args: Sequence[Any], kwargs: dict[str, Any]) -> bool:
    try:
        return not kwargs or bool(inspect.signature(function).bind(*args, **kwargs))
    except TypeError:
        return False


class Enclosure:
    """A batched torch function, recorded on `examples` (at least 12 rows each) and callable on Taylor models.

    The result holds the exact real value of the recorded operations at every point of every row's cube.
    """

    def __init__(self, name: str, function: Callable[..., Tensor], examples: Sequence[Tensor]) -> None:
        self.name = name
        function(*examples)  # so that a cache filled on the first call is not recorded
        try:
            self.graph: Graph = trace(function, examples)
        except TraceError as error:
            raise Unsupported(
                f"verify=True cannot read {name}: {error}. Leave verify out for a sampled grade."
            ) from error

    def __call__(self, *inputs: Taylor) -> Taylor:
        replay = _Replay(inputs[0].basis)
        try:
            with np.errstate(all="ignore"), torch.no_grad():
                stored = [replay.store(model) for model in inputs]
                return replay.load(self.graph.interpret(stored, len(stored[0]), torch.device("cpu"), replay.apply))
        except Unsupported as error:
            raise Unsupported(
                f"verify=True has no enclosure for {error}, which {self.name} uses. "
                "Write it with other operations, or leave verify out for a sampled grade."
            ) from error
