"""A batched torch function recorded as data: a list of tensor operations from one table, and their constants.

This is how a saved agent carries a user's dynamics and costs without carrying code, and what the back ends read.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from sdpi_rl.graphs.operations import Apply, TraceError, look_up
from sdpi_rl.graphs.recorder import NAMED, record
from sdpi_rl.graphs.sizing import Meter

__all__ = ["Graph", "TraceError", "trace"]


@dataclass
class Graph:
    """Values are numbered: the inputs first, then each tensor that a node returns, in order.

    A node is `[operation, args, kwargs]`. An argument is a JSON literal, a list, `{"value": i}`,
    `{"constant": i}`, `{"batch": [a, b]}` for the integer a B + b, `{"torch": "float64"}` or `{"device": 0}`.
    """

    nodes: list[Any]
    output: Any
    constants: list[Tensor]
    sized: set[tuple[int, ...]] | None = field(default=None, repr=False)
    """For a graph from a file, the sizes of input at which it has been found to keep the limit on memory."""

    def __post_init__(self) -> None:
        for name, _, _ in self.nodes:
            look_up(name)

    def __call__(self, *inputs: Tensor) -> Tensor:
        batch = len(inputs[0])
        device = inputs[0].device
        if self.sized is None or (sizes := tuple(z.numel() for z in inputs)) in self.sized:
            return self.interpret(inputs, batch, device)
        result = self.interpret(inputs, batch, device, Meter(batch, self.constants).apply)
        self.sized.add(sizes)
        return result

    def to_record(self, name: str) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """The graph as JSON, and its constants under keys that start with `name`."""
        constants = {f"{name}.{i}": constant for i, constant in enumerate(self.constants)}
        return {"nodes": self.nodes, "output": self.output, "constants": list(constants)}, constants

    @staticmethod
    def from_record(record: dict[str, Any], tensors: dict[str, Tensor]) -> Graph:
        """The inverse of `to_record`. Operations off the table are refused."""
        return Graph(record["nodes"], record["output"], [tensors[key] for key in record["constants"]], set())

    def interpret(
        self,
        inputs: Sequence[Any],
        batch: int,
        device: torch.device,
        apply: Apply | None = None,
    ) -> Any:
        """Replay the graph. `apply(operation, args, kwargs)` gives the operations another meaning."""
        values = list(inputs)

        def decode(item: Any) -> Any:
            if isinstance(item, list):
                return [decode(part) for part in item]
            if not isinstance(item, dict):
                return item
            ((kind, content),) = item.items()
            if kind == "value":
                return values[content]
            if kind == "constant":
                constant = self.constants[content]
                return constant.to(device) if isinstance(constant, Tensor) else constant
            if kind == "batch":
                return content[0] * batch + content[1]
            if kind == "torch" and isinstance(named := vars(torch).get(content), NAMED):
                return named
            if kind == "device":
                return device
            raise TraceError(f"the argument {item!r} is not supported")

        for name, args, kwargs in self.nodes:
            operation = look_up(name)
            args = decode(args)
            kwargs = {key: decode(item) for key, item in kwargs.items()}
            result = operation(*args, **kwargs) if apply is None else apply(operation, args, kwargs)
            if result is not None:
                values.extend(result if isinstance(result, list | tuple) else [result])
        return decode(self.output)


def _merge(first: Any, second: Any, sizes: tuple[int, int]) -> Any:
    """One record from two that were made at different batch sizes."""
    if isinstance(first, list) and isinstance(second, list) and len(first) == len(second):
        return [_merge(a, b, sizes) for a, b in zip(first, second)]
    if first == second:
        return first
    if type(first) is int and type(second) is int and (second - first) % (sizes[1] - sizes[0]) == 0:
        slope = (second - first) // (sizes[1] - sizes[0])
        return {"batch": [slope, first - slope * sizes[0]]}
    raise TraceError("its operations depend on the batch size")


def agree(first: Tensor, second: Tensor, tolerance: float = 0.0) -> bool:
    """Whether two tensors are the same, to `tolerance` times each entry plus the typical one."""
    if first.shape != second.shape or not first.numel():
        return first.shape == second.shape
    typical = float(second.double().abs().nan_to_num(0.0, 0.0).mean())
    return torch.allclose(first.double(), second.double(), tolerance, tolerance * typical, equal_nan=True)


@torch.inference_mode(False)
@torch.no_grad()
def trace(
    function: Callable[..., Tensor],
    examples: Sequence[Tensor],
    sizes: tuple[int, int] = (7, 11),
    tolerance: float = 1e-12,
) -> Graph:
    """Record `function` at two batch `sizes`, and check the record on all the rows of `examples`."""
    expected = function(*(z.clone() for z in examples))  # first, so that anything it caches is not recorded
    rows = torch.arange(sum(sizes), device=examples[0].device).remainder(len(examples[0])).split(list(sizes))
    first, second = (record(function, [z[part] for z in examples]) for part in rows)
    nodes, output = _merge(list(first[:2]), list(second[:2]), sizes)
    graph = Graph(nodes, output, second.constants)
    try:
        replayed = graph(*(z.clone() for z in examples))
    except (RuntimeError, IndexError) as error:
        raise TraceError("it computes something outside torch") from error
    if not (all(map(agree, first.constants, second.constants)) and agree(replayed, expected, tolerance)):
        raise TraceError("it computes something outside torch")
    return graph
