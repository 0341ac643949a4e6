"""A graph made quick to call in torch: what is constant is computed once, and what is repeated or unused not again."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from sdpi_rl.graphs import operations
from sdpi_rl.graphs.graph import Graph
from sdpi_rl.graphs.operations import Operation

# Torch's Python functions of these names take the same arguments as the operations, and are called a third faster.
_DIRECT = frozenset(
    """abs add addmm amax amin atan atan2 bmm cat clamp cos div exp floor ge gt index_select le log lt maximum mean
    minimum mm mul mv neg permute pow reciprocal relu reshape roll rsqrt rsub select sigmoid sign sin split_with_sizes
    sqrt squeeze stack sub sum t tan tanh transpose unbind unsqueeze where""".split()  # noqa: SIM905
)
# These turn a Python number into a tensor on every call, which takes as long as the arithmetic.
_WRAPPING = ("add.Tensor", "sub.Tensor", "mul.Tensor", "div.Tensor", "rsub.Scalar")
_CPU = torch.device("cpu")


@dataclass(eq=False)
class _Call:
    """A value of the replay, `function(*arguments)`, or an input. `sample` is what it was on the examples."""

    function: Callable[..., Any] | None
    arguments: tuple[Any, ...]
    sample: Any

    def __rmul__(self, factor: int) -> _Call:
        return self if factor == 1 else _Call(operator.mul, (self, factor), self.sample * factor)

    def __add__(self, term: int) -> _Call:
        return self if term == 0 else _Call(operator.add, (self, term), self.sample + term)


def _listed(*items: Any) -> list[Any]:
    return list(items)


def _with_keywords(function: Callable[..., Any], names: tuple[str, ...], *values: Any) -> Any:
    return function(*values[len(names) :], **dict(zip(names, values)))


def _varies(tree: Any) -> bool:
    return any(isinstance(leaf, _Call) for leaf in tree_leaves(tree))


def _quickest(operation: Operation, args: list[Any], result: Any) -> tuple[Callable[..., Any], list[Any]]:
    """A function and its arguments that give the same numbers as the operation."""
    name = operation.overloadpacket.__name__
    if name in ("add", "sub", "rsub") and len(args) > 2:  # Python takes the third by keyword only
        return operation.op, args
    if operation.__name__ == "pow.Tensor_Scalar" and args[1] == 2 and result.dtype == args[0].sample.dtype:
        return torch.mul, [args[0], args[0]]
    if operation.__name__ in _WRAPPING and type(args[1]) in (int, float) and result.dtype == torch.float64:
        args = [args[0], torch.tensor(args[1], dtype=torch.float64)]
    return getattr(torch, name) if name in _DIRECT else operation.op, args


class _Planner:
    """Follows a graph on examples. One that writes into its tensors is not `pure`, and is replayed as it stands."""

    def __init__(self, pure: bool) -> None:
        self.pure = pure
        self.required = list[_Call]()
        self.seen: dict[tuple[Operation, str], tuple[Any, Any]] = {}

    def apply(self, operation: Operation, args: list[Any], kwargs: dict[str, Any]) -> Any:
        name = operations.name_of(operation)
        if name in ("alias", "detach") or (self.pure and name == "clone"):
            return args[0]  # so a replay's slopes are those of its values
        key = operation, repr(tree_map_only((_Call, Tensor), lambda z: (id(z),), (args, kwargs)))
        if not self.pure or key not in self.seen:
            self.seen[key] = self.plan(operation, args, kwargs), args  # the arguments are kept, so no id is reused
        return self.seen[key][0]

    def plan(self, operation: Operation, args: list[Any], kwargs: dict[str, Any]) -> Any:
        samples, named = tree_map_only(_Call, lambda call: call.sample, (args, kwargs))
        result = operation(*samples, **named)
        if not _varies((args, kwargs)) and self.pure:
            return result
        if kwargs or not _varies(args):
            call = _Call(functools.partial(_with_keywords, operation.op, (*kwargs,)), (*kwargs.values(), *args), result)
        else:
            function, args = _quickest(operation, args, result)
            call = _Call(function, tuple(args), result)
        if not self.pure or result is None:
            self.required.append(call)
        if isinstance(result, list | tuple):
            return [_Call(operator.getitem, (call, i), part) for i, part in enumerate(result)]
        return None if result is None else call


def _parts(item: Any) -> Sequence[Any]:
    """What an item is computed from. A list of plain numbers is a constant."""
    if isinstance(item, list) and any(isinstance(part, _Call | Tensor) for part in item):
        return item
    return item.arguments if isinstance(item, _Call) else ()


def _in_order(wanted: list[Any]) -> list[Any]:
    """All that `wanted` needs, each after its own parts."""
    ordered: dict[int, Any] = {}
    waiting = wanted[::-1]
    while waiting:
        if missing := [part for part in _parts(waiting[-1]) if id(part) not in ordered]:
            waiting += reversed(missing)
        else:
            ordered.setdefault(id(waiting[-1]), waiting.pop())
    return list(ordered.values())


class Replay:
    """The function that `graph` records, for arguments like `examples`, with any batch size and on any device."""

    def __init__(self, graph: Graph, examples: Sequence[Tensor]) -> None:
        self.graph = graph
        self._examples = [example.detach().cpu() for example in examples]
        pure = not any(name.partition(".")[0].endswith("_") or "out" in kwargs for name, _, kwargs in graph.nodes)
        planner = _Planner(pure)
        with torch.inference_mode(False), torch.no_grad():
            inputs = [_Call(None, (), example.clone()) for example in self._examples]
            own = inputs if pure else [_Call(torch.clone, (call,), call.sample) for call in inputs]
            batch: Any = _Call(Tensor.size, (inputs[0], 0), len(examples[0]))
            output = graph.interpret(own, batch, _CPU, planner.apply)
        self._steps: list[tuple[Callable[..., Any], Callable[[list[Any]], Any], int]] = []
        self._lay_out(_in_order([*inputs, *planner.required, output]), output)

    def _lay_out(self, items: list[Any], output: Any) -> None:
        """Give each item a slot. A result takes that of one that is no longer needed, which frees its memory."""
        last_user = {id(part): item for item in items for part in _parts(item)} | {id(output): None}
        slots: list[Any] = []
        places: dict[int, int] = {}
        free: list[int] = []
        for item in items:
            parts = _parts(item)
            free += {places[id(part)] for part in parts if _parts(part) and last_user[id(part)] is item}
            places[id(item)] = free.pop() if parts and free else len(slots)
            slots += [None if isinstance(item, _Call) or parts else item] * (places[id(item)] == len(slots))
            if sources := [places[id(part)] for part in parts]:
                fetch = operator.itemgetter(*sources if len(sources) > 1 else [slice(sources[0], sources[0] + 1)])
                self._steps.append((getattr(item, "function", _listed), fetch, places[id(item)]))
        self._output = places[id(output)]
        self._slots = {_CPU: slots}

    def __call__(self, *inputs: Tensor) -> Tensor:
        device = inputs[0].device
        slots = (self._slots.get(device) or self._move_to(device)).copy()
        slots[: len(inputs)] = inputs
        for function, fetch, slot in self._steps:
            slots[slot] = function(*fetch(slots))
        return slots[self._output]

    def _move_to(self, device: torch.device) -> list[Any]:
        with torch.inference_mode(False):
            moved = [item.to(device) if isinstance(item, Tensor) else item for item in self._slots[_CPU]]
        self._slots[device] = [device if isinstance(item, torch.device) else item for item in moved]
        return self._slots[device]

    def __deepcopy__(self, memo: dict[int, Any]) -> Replay:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Replay, (self.graph, self._examples)
