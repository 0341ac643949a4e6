"""A batched torch function recorded as data: a list of whitelisted tensor operations and their constants.

This is how a saved agent carries a user's dynamics and costs without carrying code, and what the verifier
reads to enclose them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

# Beyond these, every deterministic operation that torch tags as pointwise is allowed.
_ALLOWED = frozenset(
    """_adaptive_avg_pool2d _log_softmax _softmax _to_copy _unsafe_view addmm addmv alias all amax amin any arange
    argmax argmin baddbmm bmm bucketize cat clone constant_pad_nd convolution copy cumprod cumsum detach diag_embed
    diagonal dot elu empty empty_like expand eye fill flip floor_divide full full_like gather gelu hardtanh
    huber_loss index index_add index_put index_select leaky_relu lift_fresh linalg_cross linalg_inv_ex
    linalg_vector_norm _linalg_check_errors _linalg_det _linalg_solve_ex linspace log_sigmoid_forward logsumexp
    masked_fill max mean min mm mse_loss mv native_layer_norm new_empty new_full new_ones new_zeros ones ones_like
    permute prod reflection_pad1d repeat replication_pad1d roll scalar_tensor scatter scatter_add searchsorted
    select select_backward slice slice_backward
    smooth_l1_loss softplus sort split split_with_sizes squeeze stack sum t transpose tril triu unbind
    unfold unsqueeze var view where zero zeros zeros_like""".split()  # noqa: SIM905
)
_NAMED = (torch.dtype, torch.layout, torch.memory_format)


class TraceError(ValueError):
    """A function cannot be recorded, or a record is not a valid graph."""


def _operation(name: str) -> Any:
    """The aten overload called `name`, such as "add.Tensor", if it is on the whitelist."""
    base, _, overload = name.partition(".")
    packet = getattr(torch.ops.aten, base.rstrip("_"), None) if not base.startswith("__") else None
    pure = getattr(packet, overload, None)
    tags = getattr(pure, "tags", ())
    pointwise = torch.Tag.pointwise in tags and torch.Tag.nondeterministic_seeded not in tags
    operation = getattr(getattr(torch.ops.aten, base, None), overload, None) if packet is not None else None
    if not isinstance(operation, torch._ops.OpOverload) or not (pointwise or base.rstrip("_") in _ALLOWED):
        raise TraceError(f"the operation {base} is not supported")
    # A view recorded on one memory layout may be replayed on another, and a literal may be written to.
    safer = {
        "view.default": torch.ops.aten.reshape.default,
        "lift_fresh.default": torch.ops.aten.clone.default,
    }
    return safer.get(name, operation)


@dataclass
class Graph:
    """Values are numbered: the inputs first, then each tensor that a node returns, in order.

    A node is `[operation, args, kwargs]`. An argument is a JSON literal, a list, `{"value": i}`,
    `{"constant": i}`, `{"batch": [a, b]}` for the integer a B + b, `{"torch": "float64"}` or `{"device": 0}`.
    """

    nodes: list[Any]
    output: Any
    constants: list[Tensor]
    _operations: list[Any] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        self._operations = [_operation(name) for name, _, _ in self.nodes]

    def __call__(self, *inputs: Tensor) -> Tensor:
        return self.interpret(inputs, len(inputs[0]), inputs[0].device)

    def to_record(self, name: str) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """The graph as JSON, and its constants under keys that start with `name`."""
        constants = {f"{name}.{i}": constant for i, constant in enumerate(self.constants)}
        return {"nodes": self.nodes, "output": self.output, "constants": list(constants)}, constants

    @staticmethod
    def from_record(record: dict[str, Any], tensors: dict[str, Tensor]) -> Graph:
        """The inverse of `to_record`. Operations off the whitelist are refused."""
        return Graph(record["nodes"], record["output"], [tensors[key] for key in record["constants"]])

    def interpret(
        self,
        inputs: Sequence[Any],
        batch: int,
        device: torch.device,
        apply: Callable[[Any, list[Any], dict[str, Any]], Any] | None = None,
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
                return self.constants[content].to(device)
            if kind == "batch":
                return content[0] * batch + content[1]
            if kind == "torch" and isinstance(named := vars(torch).get(content), _NAMED):
                return named
            if kind == "device":
                return device
            raise TraceError(f"the argument {item!r} is not supported")

        for operation, (_, args, kwargs) in zip(self._operations, self.nodes):
            args, kwargs = decode(args), {key: decode(item) for key, item in kwargs.items()}
            result = operation(*args, **kwargs) if apply is None else apply(operation, args, kwargs)
            if result is not None:
                values.extend(result if isinstance(result, list | tuple) else [result])
        return decode(self.output)


class _Recorder(TorchDispatchMode):
    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.values = list(inputs)  # kept alive, so that no id is reused
        self.names = {id(tensor): {"value": i} for i, tensor in enumerate(inputs)}
        self.nodes: list[Any] = []
        self.constants: list[Tensor] = []

    def encode(self, item: Any) -> Any:
        if isinstance(item, Tensor):
            if id(item) not in self.names:
                self.names[id(item)] = {"constant": len(self.constants)}
                self.constants.append(item)
            return self.names[id(item)]
        if isinstance(item, list | tuple):
            return [self.encode(part) for part in item]
        if isinstance(item, _NAMED):
            return {"torch": str(item).removeprefix("torch.")}
        return {"device": 0} if isinstance(item, torch.device) else item

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = f"{func.overloadpacket.__name__}.{func._overloadname}"
        if name.startswith(("_local_scalar_dense", "nonzero", "equal", "is_nonzero")):
            raise TraceError("it branches on a tensor's value (use torch.where)")
        _operation(name)
        self.nodes.append([name, self.encode(args), {k: self.encode(v) for k, v in (kwargs or {}).items()}])
        result = func(*args, **(kwargs or {}))
        for tensor in tree_leaves(result):
            if tensor is not None:
                self.names[id(tensor)] = {"value": len(self.values)}
                self.values.append(tensor)
        return result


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


@torch.no_grad()
def trace(
    function: Callable[..., Tensor],
    examples: Sequence[Tensor],
    sizes: tuple[int, int] = (7, 11),
    tolerance: float = 1e-12,
) -> Graph:
    """Record `function` at two batch `sizes`, and check the record on all the rows of `examples`."""
    expected, records = function(*examples), []  # first, so that anything it caches is not recorded
    for size in sizes:
        inputs = [example[:size].clone() for example in examples]
        with _Recorder(inputs) as recorder:
            output = recorder.encode(function(*inputs))
        records.append([recorder.nodes, output])
    nodes, output = _merge(records[0], records[1], sizes)
    graph = Graph(nodes, output, [torch.empty_like(c, device="cpu").copy_(c) for c in recorder.constants])
    try:
        torch.testing.assert_close(graph(*examples), expected, rtol=tolerance, atol=tolerance, equal_nan=True)
    except (AssertionError, RuntimeError, IndexError) as error:
        raise TraceError("it computes something outside torch") from error
    return graph
