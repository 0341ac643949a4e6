"""From a recorded graph to the program of primitives for one sample."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from sdpi_rl.graphs import operations
from sdpi_rl.graphs.graph import Graph, TraceError
from sdpi_rl.graphs.pointwise import trunc, truth
from sdpi_rl.graphs.program import Builder, Program
from sdpi_rl.graphs.symbols import Symbol, constant, elementwise


def _cast(x: Symbol, dtype: torch.dtype) -> Symbol:
    if dtype == torch.bool:
        x = truth(x)
    elif dtype == torch.float32 and x.dtype not in (torch.bool, dtype):
        x = elementwise("float32", x)
    elif dtype in (torch.int32, torch.int64) and x.dtype.is_floating_point:
        x = trunc(x)
    elif dtype not in (x.dtype, torch.float64, torch.int32, torch.int64) and x.dtype != torch.bool:
        raise TraceError(f"a cast to {dtype}")
    return Symbol(x.builder, x.addresses.clone(), dtype)


class _Lowering:
    """One replay of a graph on symbols. What does not depend on the inputs is left to torch."""

    def __init__(self) -> None:
        self.builder = Builder()
        self.zero = constant(self.builder, 0.0)  # at address 0, which is what torch pads with
        self.written: dict[int, tuple[Tensor, Symbol]] = {}  # by memory: plain tensors that a symbol was written into

    def current(self, tensor: Tensor) -> Tensor | Symbol:
        if not tensor.numel() or (entry := self.written.get(tensor.untyped_storage().data_ptr())) is None:
            return tensor
        return entry[1].moved(lambda whole: whole.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset()))

    def writable(self, tensor: Tensor | Symbol) -> Symbol:
        """A plain tensor turned into a symbol, with everything that shares its memory."""
        if isinstance(tensor, Tensor):
            memory = tensor.untyped_storage()
            whole = tensor.as_strided((memory.nbytes() // tensor.element_size(),), (1,), 0)
            self.written[memory.data_ptr()] = whole, self.zero.lift(whole)
            return self.zero.lift(self.current(tensor))
        return tensor

    def apply(self, operation: operations.Operation, args: list[Any], kwargs: dict[str, Any]) -> Any:
        args, kwargs = tree_map_only(Tensor, self.current, (args, kwargs))
        name = operations.name_of(operation)
        target = operations.written(operation, args, kwargs)
        if name in operations.SHAPED and args and isinstance(args[0], Symbol):
            args[0] = torch.zeros(args[0].shape, dtype=args[0].dtype)
        if not any(isinstance(leaf, Symbol) for leaf in tree_leaves((args, kwargs))):
            result = operation(*args, **kwargs)
            return result.zero_() if "empty" in name else result  # or stale memory would reach an exported file
        kwargs.pop("out", None)
        args, kwargs = tree_map_only(Tensor, self.zero.lift, (args, kwargs))
        try:
            if name in operations.MOVES:
                return self.move(name, operation, args, kwargs)
            result = self.compute(name, args, kwargs)
        except (RuntimeError, TypeError) as error:
            raise TraceError(f"this form of the operation {name}") from error
        if target is not None:
            target = self.writable(target)
            target.addresses.copy_(_cast(result, target.dtype).addresses)
            return target
        return tree_map_only(Symbol, lambda z: z.moved(lambda addresses: addresses.clone()), result)

    def move(self, name: str, operation: operations.Operation, args: list[Any], kwargs: dict[str, Any]) -> Any:
        if name == "constant_pad_nd" and len(args) > 2:
            args[2] = int(self.zero.lift(args[2]).addresses)
        dtypes = {leaf.dtype for leaf in tree_leaves(args) if isinstance(leaf, Symbol)}
        dtype = dtypes.pop() if len(dtypes) == 1 else torch.float64
        moved = operation(*tree_map_only(Symbol, lambda z: z.addresses, args), **kwargs)
        return tree_map_only(Tensor, lambda addresses: Symbol(self.builder, addresses, dtype), moved)

    def compute(self, name: str, args: list[Any], kwargs: dict[str, Any]) -> Any:
        if name == "_to_copy":
            return _cast(args[0], kwargs.get("dtype") or args[0].dtype)
        if name in ("copy", "fill", "zero"):
            source = self.zero.lift(args[1] if name != "zero" else 0.0)
            return source.moved(lambda addresses: addresses.expand(args[0].shape))
        values = [arg for arg in args[name == "where" :] if isinstance(arg, Symbol | int | float)]
        flags = all(arg.dtype == torch.bool if isinstance(arg, Symbol) else type(arg) is bool for arg in values)
        name = operations.ON_FLAGS.get(name, name) if flags else name
        if name not in operations.RULES:
            raise TraceError(f"the operation {name}")
        result = operations.RULES[name](*args, **kwargs)
        if name in operations.FLAGS or (flags and name in ("where", "masked_fill")):
            return Symbol(self.builder, result.addresses, torch.bool)
        return result


def to_program(graph: Graph, shapes: Sequence[Sequence[int]], variables: Sequence[int] = ()) -> Program:
    """The graph for one sample, whose inputs have `shapes` without the batch axis.

    The constants numbered `variables` become further inputs.
    The message of a `TraceError` names what has no primitives, such as "the operation lgamma".
    """
    lowering = _Lowering()
    inputs = [lowering.zero.step("input", [], k, (1, *shape)) for k, shape in enumerate(shapes)]
    constants: list[Any] = list(graph.constants)
    for k, number in enumerate(variables, len(inputs)):
        constants[number] = lowering.zero.step("input", [], k, constants[number].shape)
    with torch.no_grad():
        result = replace(graph, constants=constants).interpret(inputs, 1, torch.device("cpu"), lowering.apply)
    result = lowering.zero.lift(lowering.current(result) if isinstance(result, Tensor) else result)
    return lowering.builder.finish(result.addresses.numpy(), tuple(result.shape[1:]))
