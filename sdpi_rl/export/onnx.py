"""The feedback law as an ONNX file."""

from __future__ import annotations

import importlib.util
import logging
import os
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from sdpi_rl.atomic_files import replacing
from sdpi_rl.graphs.graph import Graph, TraceError, trace
from sdpi_rl.solver.solution import Solution

_ATEN = torch.ops.aten
# onnxruntime has these in float32 only. Each is rewritten in operations it has in float64, or else cast.
_REWRITTEN: dict[Any, Any] = {
    _ATEN.tan.default: lambda x: x.sin() / x.cos(),
    _ATEN.sinh.default: lambda x: (x.exp() - (-x).exp()) / 2,
    _ATEN.cosh.default: lambda x: (x.exp() + (-x).exp()) / 2,
    _ATEN.relu.default: lambda x: x.clamp(min=0),
    _ATEN.silu.default: lambda x: x / (1 + (-x).exp()),
    _ATEN.softplus.default: lambda x, beta=1, threshold=20: x.clamp(min=0) + (1 + (-beta * x.abs()).exp()).log() / beta,
    _ATEN.linalg_vector_norm.default: lambda x, ord=2, dim=None, keepdim=False: (
        (x.abs() ** ord).sum(dim, keepdim=keepdim) ** (1 / ord) if ord < 1e9 else x.abs().amax(dim, keepdim)
    ),
    _ATEN.tanh_backward.default: lambda seed, y: seed * (1 - y * y),
}
_CAST = {"asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh", "erf", "gelu", "elu", "convolution"}


def _portable(operation: Any, args: list[Any], kwargs: dict[str, Any]) -> Any:
    if operation in _REWRITTEN:
        return _REWRITTEN[operation](*args, **kwargs)
    if operation.overloadpacket.__name__ in _CAST:
        return operation(*(a.float() if isinstance(a, Tensor) else a for a in args), **kwargs).double()
    return operation(*args, **kwargs)


class _Feedback(torch.nn.Module):
    """float32 at the edges, as runtimes expect, and float64 inside, as the differences need."""

    def __init__(self, graph: Graph) -> None:
        super().__init__()
        self.graph = graph

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self.graph.interpret([t.double(), x.double()], x.shape[0], x.device, _portable).float()


def export_onnx(solution: Solution, path: str | os.PathLike[str]) -> None:
    """Write the feedback law, after checking it in onnxruntime against `solution.control`."""
    if not all(importlib.util.find_spec(name) for name in ("onnx", "onnxscript", "onnxruntime")):
        raise ImportError('ONNX export needs the "onnx" extra. In the sdpi-rl folder, run: pip install ".[onnx]"')
    import onnxruntime

    problem, minimiser = solution.problem, solution.minimiser
    if not minimiser.exportable:
        raise ValueError(
            f"This policy cannot be exported: its {minimiser.kind} minimiser for {problem.controls.dim} controls "
            "iterates until it converges, which an ONNX graph cannot. Deploy agent.control instead."
        )
    count = max(4, min(256, 8192 // problem.dim))
    t, x, _ = problem.probe(count, solution.region, torch.Generator(solution.model.device).manual_seed(0))
    t, x = t.float(), x.float()
    try:
        graph = trace(solution.control, [t.double(), x.double()], sizes=(2, 3), tolerance=1e-5)
    except TraceError as error:
        raise ValueError(f"This policy cannot be exported, because {error}.") from error

    with replacing(Path(path)) as temporary, warnings.catch_warnings(action="ignore"):
        logging.getLogger("torch.onnx").setLevel(logging.ERROR)
        batch, inputs = torch.export.Dim("B"), (t.cpu(), x.cpu())
        try:
            program = torch.onnx.export(
                _Feedback(graph).eval(),
                inputs,
                input_names=["t", "x"],
                output_names=["u"],
                dynamic_shapes=({0: batch}, {0: batch}),
                dynamo=True,
                verbose=False,
            )
            assert program is not None
            temporary.write_bytes(program.model_proto.SerializeToString())
            session = onnxruntime.InferenceSession(temporary, providers=["CPUExecutionProvider"])
            (exported,) = session.run(None, {name: value.numpy() for name, value in zip("tx", inputs)})
        except Exception as error:
            raise ValueError(f"This policy cannot be exported: ONNX lacks one of its operations. {error}") from error
        with torch.no_grad():
            expected = solution.control(t.double(), x.double()).cpu()
        error_size = (torch.from_numpy(exported) - expected).abs() / problem.controls.bounds.half_width.clamp(min=1)
        # Where two controls tie, as on a switching surface, either is right.
        if not (error_size.amax(1) <= 1e-4).double().mean() >= 0.98:
            raise ValueError(f"The exported policy differs from agent.control by {error_size.max():.2g}; not written.")
