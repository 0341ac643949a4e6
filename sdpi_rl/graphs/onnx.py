"""Programs as ONNX models. Each vector gains a batch axis, which has length 1 for a constant."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sdpi_rl.graphs.program import Program

_OPSET = 18  # old enough for runtimes from 2023 on
_IR_VERSION = 8
_FLOAT, _INT64, _BOOL, _DOUBLE = 1, 7, 9, 11  # ONNX's codes for types
_SAME = {
    **{name: name.capitalize() for name in ("neg", "abs", "sign", "floor", "sqrt", "exp", "log", "sin", "cos", "tanh")},
    **{name: name.capitalize() for name in ("add", "sub", "mul", "div", "pow")},
    "maximum": "Max",
    "minimum": "Min",
}
_ERF_NODES = 32  # Gauss's rule is then exact to rounding
_ERF_REACH = 6.0  # further out erf is 1


class _Writer:
    """A back end whose vectors are names. Runtimes have atan, asinh and erf in float32 only, so those are rebuilt."""

    def __init__(self, batched: str) -> None:
        self.nodes: list[tuple[str, list[str], str, dict[str, Any]]] = []
        self.constants: dict[str, np.ndarray] = {}
        self.column = self.node("Concat", self.node("Shape", batched, end=1), [1], axis=0)  # the shape (B, 1)

    def node(self, kind: str, *inputs: Any, **attributes: Any) -> str:
        names = [item if isinstance(item, str) else self.literal(item) for item in inputs]
        self.nodes.append((kind, names, f"v{len(self.nodes)}", attributes))
        return self.nodes[-1][2]

    def literal(self, value: Any) -> str:
        name = f"c{len(self.constants)}"
        array = np.asarray(value)
        self.constants[name] = array.astype(np.int64 if array.dtype.kind == "i" else np.float64)
        return name

    def batched(self, x: str) -> str:
        return self.node("Expand", x, self.column)

    def cast(self, x: str, *types: int) -> str:
        return functools.reduce(lambda z, to: self.node("Cast", z, to=to), types, x)

    def clamp(self, x: str, reach: float) -> str:
        return self.node("Max", self.node("Min", x, reach), -reach)

    def gather(self, *arguments: Any) -> str:
        *parts, index = arguments
        joined = parts[0] if len(parts) == 1 else self.node("Concat", *map(self.batched, parts), axis=1)
        return self.node("Gather", joined, index, axis=1)

    def sum(self, x: str, width: int) -> str:
        return self.node("ReduceSum", self.node("Reshape", x, [0, -1, width]), [2], keepdims=0)

    def matmul(self, a: str, b: str, sizes: tuple[int, int, int]) -> str:
        n, k, m = sizes
        right = self.constants[b].reshape(k, m) if b in self.constants else self.node("Reshape", b, [0, k, m])
        return self.node("Reshape", self.node("MatMul", self.node("Reshape", a, [0, n, k]), right), [0, n * m])

    def take(self, table: str, index: str, layout: tuple[np.ndarray, int]) -> str:
        places = self.node("Add", self.cast(index, _INT64), layout[0] * layout[1])
        if table in self.constants:
            return self.node("Gather", self.constants[table][0], places)
        return self.node("GatherElements", self.batched(table), self.batched(places), axis=1)

    def remainder(self, a: str, b: str) -> str:
        node = self.node
        left = node("Mod", a, b, fmod=1)
        return node("Where", node("Less", node("Mul", left, node("Sign", b)), 0.0), node("Add", left, b), left)

    def atan(self, x: str) -> str:
        node = self.node
        x = self.clamp(x, 1e30)
        rough = self.cast(node("Atan", self.cast(x, _FLOAT)), _DOUBLE)
        sin = node("Sin", rough)
        cos = node("Cos", rough)
        miss = node("Div", node("Sub", node("Mul", x, cos), sin), node("Add", cos, node("Mul", x, sin)))
        return node("Add", rough, miss)

    def asinh(self, x: str) -> str:
        node = self.node
        root = node("Sqrt", node("Add", node("Mul", x, x), 1.0))
        return node("Mul", node("Sign", x), node("Log", node("Add", node("Abs", x), root)))

    def erf(self, x: str) -> str:
        node = self.node
        x = self.clamp(x, _ERF_REACH)
        points, weights = np.polynomial.legendre.leggauss(_ERF_NODES)
        heights = node("Exp", node("Mul", node("Unsqueeze", node("Mul", x, x), [2]), -((points + 1) ** 2) / 4))
        return node("Mul", x, node("MatMul", heights, weights / math.sqrt(math.pi)))

    def back_end(self) -> dict[str, Callable[..., str]]:
        node = self.node
        return {
            **{primitive: functools.partial(node, kind) for primitive, kind in _SAME.items()},
            **{name: getattr(self, name) for name in ("gather", "sum", "matmul", "take", "atan", "asinh", "erf")},
            "remainder": self.remainder,
            "constant": lambda values: self.literal(values[None]),
            "square": lambda x: node("Mul", x, x),
            "norm": lambda x, width: node("Sqrt", self.sum(node("Mul", x, x), width)),
            "float32": lambda x: self.cast(x, _FLOAT, _DOUBLE),
            "lt": lambda a, b: self.cast(node("Less", a, b), _DOUBLE),
            "le": lambda a, b: self.cast(node("LessOrEqual", a, b), _DOUBLE),
            "where": lambda flag, a, b: node("Where", self.cast(flag, _BOOL), a, b),
        }


def to_onnx(program: Program, inputs: dict[str, Sequence[int]], output: str) -> bytes:
    """The model, for named inputs of these shapes after the batch axis. It is float32 at its edges, float64 inside."""
    from onnx import helper, numpy_helper

    writer = _Writer(next(iter(inputs)))
    flat = [writer.node("Flatten", writer.cast(name, _DOUBLE), axis=1) for name in inputs]
    result = writer.node("Reshape", writer.batched(program.run(writer.back_end(), flat)), [0, *program.shape])
    writer.nodes.append(("Cast", [result], output, {"to": _FLOAT}))
    used = {name for _, names, _, _ in writer.nodes for name in names}
    graph = helper.make_graph(
        [helper.make_node(kind, names, [name], **attributes) for kind, names, name, attributes in writer.nodes],
        "policy",
        [helper.make_tensor_value_info(name, _FLOAT, ["B", *shape]) for name, shape in inputs.items()],
        [helper.make_tensor_value_info(output, _FLOAT, ["B", *program.shape])],
        [numpy_helper.from_array(array, name) for name, array in writer.constants.items() if name in used],
    )
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", _OPSET)], ir_version=_IR_VERSION)
    return model.SerializeToString()
