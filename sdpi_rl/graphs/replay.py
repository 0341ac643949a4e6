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

# These turn a Python number into a tensor on every call, which takes as long as the arithmetic.
_WRAPPING = ("add.Tensor", "sub.Tensor", "mul.Tensor", "div.Tensor")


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


class _Planner:
    """Follows a graph on examples. One that writes into its tensors is not `pure`, and is replayed as it stands."""

    def __init__(self, pure: bool) -> None:
        self.pure, self.required = pure, list[_Call]()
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
        if self.pure and not any(isinstance(leaf, _Call) for leaf in tree_leaves((args, kwargs))):
            return result
        if operation.__name__ in _WRAPPING and type(args[1]) in (int, float) and result.dtype == torch.float64:
            args = [args[0], torch.tensor(args[1], dtype=torch.float64), *args[2:]]
        function = functools.partial(_with_keywords, operation.op, tuple(kwargs)) if kwargs else operation.op
        call = _Call(function, (*kwargs.values(), *args), result)
        if not self.pure or result is None:
            self.required.append(call)
        if isinstance(result, list | tuple):
            return [_Call(operator.getitem, (call, i), part) for i, part in enumerate(result)]
        return None if result is None else call


class Replay:
    """The function that `graph` records, for arguments like `examples`, with any batch size and on any device."""

    def __init__(self, graph: Graph, examples: Sequence[Tensor]) -> None:
        self.graph, self._examples = graph, [example.detach().cpu() for example in examples]
        pure = not any(name.partition(".")[0].endswith("_") or "out" in kwargs for name, _, kwargs in graph.nodes)
        planner = _Planner(pure)
        with torch.inference_mode(False), torch.no_grad():
            inputs = [_Call(None, (), example.clone()) for example in self._examples]
            batch: Any = _Call(Tensor.size, (inputs[0], 0), len(examples[0]))
            own = inputs if pure else [_Call(torch.clone, (call,), call.sample) for call in inputs]
            planner.required += [] if pure else own
            output = graph.interpret(own, batch, torch.device("cpu"), planner.apply)
        self._slots: list[Any] = [None] * len(inputs)
        self._steps: list[tuple[Callable[..., Any], Callable[[list[Any]], Any], int]] = []
        places = {id(call): i for i, call in enumerate(inputs)}
        for call in [*planner.required, output]:
            self._output = self._place(call, places)
        self._on_device = {torch.device("cpu"): self._slots}

    def _place(self, item: Any, places: dict[int, int]) -> int:
        """The slot that holds `item`, after adding the steps that compute it."""
        waiting = [item]
        while waiting:
            top = waiting[-1]
            parts = top.arguments if isinstance(top, _Call) else top if isinstance(top, list) else ()
            if missing := [part for part in parts if id(part) not in places]:
                waiting += reversed(missing)
            elif id(waiting.pop()) not in places:
                places[id(top)] = len(self._slots)
                self._slots.append(None if parts else top)
                if slots := [places[id(part)] for part in parts]:
                    fetch = operator.itemgetter(*slots if len(slots) > 1 else [slice(slots[0], slots[0] + 1)])
                    self._steps.append((getattr(top, "function", _listed), fetch, places[id(top)]))
        return places[id(item)]

    def __call__(self, *inputs: Tensor) -> Tensor:
        device = inputs[0].device
        slots = (self._on_device.get(device) or self._move_to(device)).copy()
        slots[: len(inputs)] = inputs
        for function, fetch, slot in self._steps:
            slots[slot] = function(*fetch(slots))
        return slots[self._output]

    def _move_to(self, device: torch.device) -> list[Any]:
        with torch.inference_mode(False):
            moved = [item.to(device) if isinstance(item, Tensor) else item for item in self._slots]
        self._on_device[device] = [device if isinstance(item, torch.device) else item for item in moved]
        return self._on_device[device]

    def __reduce__(self) -> tuple[Any, ...]:
        return Replay, (self.graph, self._examples)
