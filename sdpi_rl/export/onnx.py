"""The feedback law as an ONNX file."""

from __future__ import annotations

import importlib.util
from pathlib import Path

import numpy as np

from sdpi_rl.atomic_files import replacing
from sdpi_rl.graphs.onnx import to_onnx
from sdpi_rl.policies.lowered import SINGLE_TOLERANCE, Lowered


def write_onnx(lowered: Lowered, path: Path) -> None:
    """Write the law, after checking it in onnxruntime."""
    if not all(importlib.util.find_spec(name) for name in ("onnx", "onnxruntime")):
        raise ImportError('ONNX export needs the "onnx" extra. In the sdpi-rl folder, run: pip install ".[onnx]"')
    import onnxruntime

    t, x = (z.astype(np.float32) for z in lowered.inputs)
    model = to_onnx(lowered.program, {"t": (), "x": x.shape[1:]}, "u")
    session = onnxruntime.InferenceSession(model, providers=["CPUExecutionProvider"])
    (u,) = session.run(None, {"t": t, "x": x})
    lowered.check(u, SINGLE_TOLERANCE)
    with replacing(path) as temporary:
        temporary.write_bytes(model)
