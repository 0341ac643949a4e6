"""CasADi functions called on batches of NumPy rows, without CasADi's slow conversions."""

from __future__ import annotations

import math
from collections.abc import Sequence

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike


def call(function: ca.Function, *inputs: ArrayLike) -> tuple[list[np.ndarray], dict]:
    """One call on flat inputs: the flat outputs, and the call's statistics."""
    buffer, run = function.buffer()
    arguments = [np.ascontiguousarray(argument, dtype=np.float64).ravel() for argument in inputs]
    results = [np.zeros(function.nnz_out(i)) for i in range(function.n_out())]
    for i, argument in enumerate(arguments):
        if argument.size:
            buffer.set_arg(i, argument.data)  # type: ignore[call-arg, unused-ignore]
    for i, result in enumerate(results):
        if result.size:
            buffer.set_res(i, result.data)  # type: ignore[call-arg, unused-ignore]
    try:
        run()
    except SystemError as error:  # how Python reports a Ctrl-C that CasADi saw, stopped for, and did not pass on
        raise error.__cause__ or error from None
    return results, buffer.stats()


class Batched:
    """A function of column vectors, for arrays whose last axis holds each vector and whose other axes broadcast."""

    def __init__(self, inputs: Sequence[ca.SX], outputs: Sequence[ca.SX]) -> None:
        self.function = ca.Function("batched", list(inputs), [ca.densify(ca.vec(output.T)) for output in outputs])
        self._shapes = [output.shape[:1] if output.shape[1] == 1 else output.shape for output in outputs]

    def __call__(self, *inputs: ArrayLike) -> list[np.ndarray]:
        arrays = [np.atleast_1d(np.asarray(argument, dtype=np.float64)) for argument in inputs]
        batch = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
        spread = (np.broadcast_to(array, (*batch, array.shape[-1])) for array in arrays)
        results, _ = call(self.function.map(math.prod(batch)), *spread)
        return [result.reshape(*batch, *shape) for result, shape in zip(results, self._shapes)]


def typical(values: np.ndarray, otherwise: ArrayLike = 1.0) -> np.ndarray:
    """The median size of the finite nonzero entries in each column of values (N, k), or `otherwise` if it has none."""
    sizes = [np.abs(column[np.isfinite(column) & (column != 0)]) for column in values.T]
    medians = np.array([np.median(size) if len(size) else 0.0 for size in sizes])
    return np.where(medians > 0, medians, otherwise)
