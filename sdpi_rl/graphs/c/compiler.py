"""C functions built by this machine's compiler, in a private temporary folder, and called on batches."""

from __future__ import annotations

import ctypes
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from sdpi_rl.graphs.c.function import Function
from sdpi_rl.graphs.c.unit import Unit

Batched = Callable[..., np.ndarray]
"""Inputs (B, ...) -> the flat results (B, n)."""
Rows = Callable[..., None]

_DRIVER = """
void {name}_rows(long count, const {real} **in, const long *sizes, {real} *out, {real} *w) {{
  for (long r = 0; r < count; r++) {name}({inputs}, out + r * {size}, w);
}}
"""


def build(source: str, flags: Sequence[str], names: Sequence[str]) -> list[Rows]:
    """The functions `names` of `source`, which each take a count and four pointers.

    Raises `OSError` where no C compiler works.
    """
    compiler = next(filter(None, map(shutil.which, ("cc", "gcc", "clang"))), None)
    if compiler is None:
        raise FileNotFoundError("There is no C compiler called cc, gcc or clang.")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        Path(folder, "source.c").write_text(source, encoding="ascii")
        command = [compiler, "-shared", "-fPIC", "source.c", *flags, "-lm", "-o", "library.so"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace", check=False)
        if done.returncode:
            raise OSError(f"{compiler} failed: {done.stderr[-500:]}")
        library = ctypes.CDLL(str(Path(folder, "library.so")))
    signature = ctypes.CFUNCTYPE(None, ctypes.c_long, *[ctypes.c_void_p] * 4)
    return [signature((name, library)) for name in names]


def load(source: str, unit: Unit, functions: Sequence[Function]) -> list[Batched]:
    """Compile `source`, which defines `functions`, as it is written. Raises `OSError` where no C compiler works."""
    for function in functions:
        inputs = ", ".join(f"in[{k}] + r * sizes[{k}]" for k in range(len(function.inputs)))
        source += _DRIVER.format(name=function.name, real=unit.real, inputs=inputs, size=function.size)
    built = build(source, ["-std=c99", "-O0"], [f"{function.name}_rows" for function in functions])
    return [_batched(rows, unit.precision, len(f.inputs), f.size, f.work) for rows, f in zip(built, functions)]


def _batched(rows: Rows, dtype: str, count: int, size: int, work: int) -> Batched:
    def call(*inputs: np.ndarray) -> np.ndarray:
        arrays = [np.ascontiguousarray(array, dtype) for array in inputs[:count]]
        batch = len(arrays[0])
        pointers = (ctypes.c_void_p * count)(*(array.ctypes.data for array in arrays))
        sizes = (ctypes.c_long * count)(*(array[:1].size for array in arrays))
        out = np.empty((batch, size), dtype)
        workspace = np.empty(work, dtype)
        rows(batch, pointers, sizes, out.ctypes.data, workspace.ctypes.data)
        return out

    return call
