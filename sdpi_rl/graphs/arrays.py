"""Programs run by NumPy on a batch, in either precision. Each vector has a batch axis, of length 1 for a constant."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from sdpi_rl.graphs.program import Program


def _gather(*arguments: Any) -> np.ndarray:
    *vectors, index = arguments
    batch = max(map(len, vectors))
    return np.concatenate([np.broadcast_to(vector, (batch, vector.shape[1])) for vector in vectors], 1)[:, index]


def _sum(x: np.ndarray, width: int) -> np.ndarray:
    return x.reshape(len(x), -1, width).sum(2)


def _matmul(a: np.ndarray, b: np.ndarray, sizes: tuple[int, int, int]) -> np.ndarray:
    n, k, m = sizes
    return (a.reshape(-1, n, k) @ b.reshape(-1, k, m)).reshape(-1, n * m)


def _take(table: np.ndarray, index: np.ndarray, layout: tuple[np.ndarray, int]) -> np.ndarray:
    rows, width = layout
    return np.take_along_axis(table, rows * width + index.astype(np.int64), 1)


_BACK_END: dict[str, Callable[..., np.ndarray]] = {
    **{name: getattr(np, name) for name in ("abs", "sign", "floor", "square", "sqrt", "exp", "log", "sin", "cos")},
    **{name: getattr(np, name) for name in ("tanh", "add", "remainder", "where")},
    "neg": np.negative,
    "atan": np.arctan,
    "asinh": np.arcsinh,
    "erf": special.erf,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "maximum": np.fmax,
    "minimum": np.fmin,
    "lt": lambda a, b: (a < b).astype(a.dtype),
    "le": lambda a, b: (a <= b).astype(a.dtype),
    "float32": lambda x: x,
    "gather": _gather,
    "sum": _sum,
    "norm": lambda x, width: np.sqrt(_sum(x * x, width)),
    "matmul": _matmul,
    "take": _take,
}


def rounded(values: np.ndarray, precision: str) -> np.ndarray:
    """Constants in `precision`. A guard such as 1e-300 stays above zero, and a finite number stays finite."""
    if precision == "float64":
        return values
    limits = np.finfo(precision)
    within = np.sign(values) * np.abs(values).clip(limits.tiny, limits.max)
    return np.where(np.isfinite(values), within, values).astype(precision)


def interpreted(program: Program, precision: str = "float64") -> Callable[..., np.ndarray]:
    """A function from inputs (B, ...) to the flat results (B, n), which rounds every step to `precision`."""
    steps = {
        number: step._replace(data=rounded(step.data, precision)) if step.primitive == "constant" else step
        for number, step in program.steps.items()
    }
    run = functools.partial(Program(steps, program.output, program.shape).run, _BACK_END | {"constant": np.atleast_2d})

    def call(*inputs: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            result = run([np.asarray(array, precision).reshape(len(array), -1) for array in inputs])
        return np.broadcast_to(result, (len(inputs[0]), result.shape[1])).copy()

    return call
