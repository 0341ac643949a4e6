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
from sdpi_rl.graphs.program import Program

Batched = Callable[..., np.ndarray]
"""Inputs (B, ...) -> the flat results (B, n)."""

_DRIVER = """
void {name}_rows(long count, const {real} **in, const long *sizes, {real} *out, {real} *w) {{
  for (long r = 0; r < count; r++) {name}({inputs}, out + r * {size}, w);
}}
"""


def compiled(program: Program, inputs: int | None = None, precision: str = "float64") -> Batched:
    """`program` as machine code. Raises `OSError` where no C compiler works.

    It takes as many `inputs` as given, and by default all up to the last that the program reads.
    """
    read = [step.data for step in program.steps.values() if step.primitive == "input"]
    unit = Unit("program", precision)
    function = Function(unit, "program", program, [f"in{k}" for k in range(inputs or 1 + max(read, default=0))])
    return load(unit.source(str(function)), unit, [function])[0]


def load(source: str, unit: Unit, functions: Sequence[Function], optimisation: str = "-O2") -> list[Batched]:
    """Compile `source`, which defines `functions`. Raises `OSError` where no C compiler works."""
    compiler = next(filter(None, map(shutil.which, ("cc", "gcc", "clang"))), None)
    if compiler is None:
        raise FileNotFoundError("There is no C compiler called cc, gcc or clang.")
    for function in functions:
        inputs = ", ".join(f"in[{k}] + r * sizes[{k}]" for k in range(len(function.inputs)))
        source += _DRIVER.format(name=function.name, real=unit.real, inputs=inputs, size=function.size)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        Path(folder, "source.c").write_text(source, encoding="ascii")
        command = [compiler, "-std=c99", optimisation, "-shared", "-fPIC", "source.c", "-lm", "-o", "library.so"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace", check=False)
        if done.returncode:
            raise OSError(f"{compiler} failed: {done.stderr[-500:]}")
        library = ctypes.CDLL(str(Path(folder, "library.so")))
    return [_batched(library, unit.precision, each.name, len(each.inputs), each.size, each.work) for each in functions]


def _batched(library: ctypes.CDLL, dtype: str, name: str, count: int, size: int, work: int) -> Batched:
    rows = getattr(library, f"{name}_rows")
    rows.argtypes = [ctypes.c_long, *[ctypes.c_void_p] * 4]
    rows.restype = None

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
