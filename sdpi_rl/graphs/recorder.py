"""Watch one call of a torch function, and write down its operations.

A record is true only if no value that depends on the inputs leaves torch, where it could steer Python unseen.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from sdpi_rl.graphs import operations
from sdpi_rl.graphs.operations import TraceError

NAMED = (torch.dtype, torch.layout, torch.memory_format)

# These hand out a tensor's values or its memory without any operation that the dispatcher sees.
_EXITS = frozenset(
    """__array__ __deepcopy__ __dlpack__ __format__ __reduce_ex__ __repr__ _typed_storage apply_ const_data_ptr
    data_ptr map2_ map_ numpy share_memory_ storage tolist untyped_storage""".split()  # noqa: SIM905
)
_TO_PYTHON = frozenset({"__bool__", "__complex__", "__float__", "__index__", "__int__", "item"})
_FROM_LISTS = frozenset({"tensor", "as_tensor", "asarray", "new_tensor", "new"})
_SIZES = frozenset({"__len__", "__iter__", "nbytes", "nelement", "numel", "shape", "size", "stride", "unbind"})
_RESHAPING = ("view", "_unsafe_view", "expand")
_BRANCHES = "it branches on a tensor's value, or makes a Python number of it (use torch.where)"


class Record(NamedTuple):
    """The parts of a `Graph`, at one batch size."""

    nodes: list[Any]
    output: Any
    constants: list[Tensor]


def _tensors(tree: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


def _memory(tensor: Tensor) -> int:
    with torch._C.DisableTorchFunction():  # noqa: SLF001 (or the guard below would refuse its own question)
        return tensor.untyped_storage().data_ptr() or id(tensor)


class _Recorder(TorchDispatchMode):
    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.names = {id(tensor): {"value": i} for i, tensor in enumerate(inputs)}
        self.values = list(inputs)
        self.kept = list(inputs)  # alive, so that no id or memory is reused
        self.nodes: list[Any] = []
        self.constants: list[Tensor] = []
        self.varying = set(map(_memory, inputs))  # memory whose contents depend on the inputs
        self.exposed: set[int] = set()  # memory that can be read from outside torch
        self.ragged: set[int] = set()  # tensors whose shape depends on the inputs
        self.refusal: TraceError | None = None

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch would take two seconds to import its compiler, only to switch it off

    def refuse(self, reason: str) -> NoReturn:
        self.refusal = TraceError(reason)  # remembered, in case the function catches it
        raise self.refusal

    def varies(self, tree: Any) -> bool:
        return any(_memory(tensor) in self.varying for tensor in _tensors(tree))

    def encode(self, item: Any) -> Any:
        if isinstance(item, Tensor):
            if id(item) not in self.names:
                if self.varies(item):
                    self.refuse("it computes something outside torch")
                self.names[id(item)] = {"constant": len(self.constants)}
                self.constants.append(torch.empty(item.shape, dtype=item.dtype, device="cpu").copy_(item))
                self.kept.append(item)
                self.exposed.add(_memory(item))
            return self.names[id(item)]
        if isinstance(item, list | tuple):
            return [self.encode(part) for part in item]
        if isinstance(item, NAMED):
            return {"torch": str(item).removeprefix("torch.")}
        return {"device": 0} if isinstance(item, torch.device) else item

    def reshape_selection(self, func: Any, selection: Tensor, shape: list[int], *rest: Any) -> Tensor:
        """A shape that counts what a mask selected cannot be replayed.

        But torch itself drops leading axes of length one from a value to be assigned, which changes nothing.
        """
        if len(shape) >= selection.ndim or list(selection.shape) != [1] * (selection.ndim - len(shape)) + shape:
            self.refuse(_BRANCHES)
        result = func(selection, shape, *rest)
        self.names[id(result)] = self.names[id(selection)]
        self.kept.append(result)
        self.ragged.add(id(result))
        return result

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = operations.name_of(func)
        varies = name not in operations.SHAPED and self.varies((args, kwargs))
        if name in ("_local_scalar_dense", "equal", "allclose", "is_nonzero"):
            return self.refuse(_BRANCHES) if varies else func(*args, **kwargs)
        if name not in operations.ALLOWED or name in operations.TORCH_ONLY:
            with self:  # tensors made in inference mode arrive before torch has broken up its composite operations
                if (result := func.decompose(*args, **kwargs)) is not NotImplemented:
                    return result
        if name not in operations.ALLOWED:
            self.refuse(_BRANCHES if name == "nonzero" else f"the operation {name} is not supported")
        ragged = name != "index_put" and any(id(tensor) in self.ragged for tensor in _tensors(args))
        if ragged and name in _RESHAPING and -1 not in args[1]:
            return self.reshape_selection(func, *args)
        if func is torch.ops.aten.squeeze.default:  # which would drop a batch of one as well
            func = torch.ops.aten.squeeze.dims
            args = (args[0], [i for i, n in enumerate(args[0].shape) if n == 1])
        node = [func.__name__, self.encode(args), {key: self.encode(z) for key, z in kwargs.items()}]
        result = func(*args, **kwargs)
        self.nodes.append(node)
        ragged |= name == "index" and self.varies([z for z in _tensors(args[1]) if z.dtype == torch.bool])
        for tensor in _tensors(result):
            self.names[id(tensor)] = {"value": len(self.values)}
            self.values.append(tensor)
            self.varying.update([_memory(tensor)] if varies else [])
            self.ragged.update([id(tensor)] if ragged else [])
        if varies and self.varying & self.exposed:
            self.refuse("it writes into a tensor that lives outside the call")
        return result


class _Guard(TorchFunctionMode):
    def __init__(self, recorder: _Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        recorder = self.recorder
        name = getattr(func, "__name__", "")
        kwargs = kwargs or {}
        is_replaced = name == "__set__" and func.__self__ is Tensor.data
        name = getattr(func.__self__, "__name__", "") if name in ("__get__", "__set__") else name
        if name in _EXITS or is_replaced:
            if recorder.varies(args):
                recorder.refuse(f"it takes a tensor's values out of torch, by {name.strip('_')}")
            recorder.exposed.update(map(_memory, _tensors(args)))
        listed = [item for item in (*args, *kwargs.values()) if isinstance(item, list | tuple)]
        if (
            (name in _TO_PYTHON and recorder.varies(args))
            or (name in _FROM_LISTS and recorder.varies(listed))
            or (name in _SIZES and args and id(args[0]) in recorder.ragged)
        ):
            recorder.refuse(_BRANCHES)
        return func(*args, **kwargs)


def record(function: Callable[..., Tensor], inputs: Sequence[Tensor]) -> Record:
    """What `function(*inputs)` does."""
    recorder = _Recorder(inputs)
    try:
        with recorder, _Guard(recorder):
            result = function(*inputs)
    except Exception as error:  # it has just run unwatched, so the fault is the recording's
        raise recorder.refusal or TraceError(f"it fails while it is watched ({error})") from None
    if recorder.refusal is not None:
        raise recorder.refusal
    return Record(recorder.nodes, recorder.encode(result), recorder.constants)
