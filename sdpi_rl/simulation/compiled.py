"""Policies and the integrator's inner functions as machine code, for small frozen problems on the CPU.

The C is written from a record of the torch function itself, so there is no second integrator. Torch runs wherever the C
cannot, and now and then beside it: code that ever disagrees is dropped.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.graphs.c.records import Compiler
from sdpi_rl.graphs.graph import TraceError
from sdpi_rl.problem import Problem
from sdpi_rl.problem.frozen import frozen
from sdpi_rl.simulation.methods import runge_kutta

_MOST_STATES = 32
_WORTH_RECORDING = 20_000  # episodes times steps
_BUSY_CALLS = 400  # take about as long as compiling does
_ROWS_PER_CALL = 200  # take about as long as a call's own overhead
_CHECK_EVERY = 128  # calls
_AGREEMENT = 1e-6  # of the largest entry of a result

_Result = TypeVar("_Result", bound=Tensor | tuple[Tensor, ...])


def is_long(problem: Problem, x: Tensor, steps: int) -> bool:
    """Whether a rollout from x (B, d) is long enough to gain by being compiled."""
    return x.is_cpu and problem.dim <= _MOST_STATES and len(x) * steps >= _WORTH_RECORDING


def for_rollout(problem: Problem, x: Tensor, steps: int) -> Problem:
    """The problem, frozen if the rollout `is_long`."""
    return frozen(problem) if not problem.record_key and is_long(problem, x, steps) else problem


def may_serve(problem: Problem, x: Tensor) -> bool:
    """Whether compiled code can stand in for torch on these states."""
    is_plain = x.is_cpu and x.dtype == torch.float64 and not torch.is_grad_enabled()
    return is_plain and bool(problem.record_key) and problem.dim <= _MOST_STATES


def run(function: Callable[..., _Result], problem: Problem, *tensors: Tensor, **options: Any) -> _Result:
    """`function(problem, *tensors, **options)`, which gives a named tuple of tensors, (B,) or (B, n)."""
    if may_serve(problem, tensors[0]) and options.get("method", runge_kutta) is runge_kutta:
        # Altered copies share what is derived, and may lack some of the functions.
        form = problem.record_key, problem.constraints is None, problem.stop_at_target, *options.values()
        kernel = problem.derived(_kernel_for, function, form)
        result = kernel(lambda *tensors: function(problem.lenient, *tensors, **options), tensors)
        if result is not None:
            return result
    return function(problem, *tensors, **options)


def quickened(function: Callable[..., _Result], problem: Problem) -> Callable[..., _Result]:
    """`function` of tensors, compiled. It must keep no state, and what is returned cannot be recorded.

    Functions that differ only in their weights, as the policies of one run do, share their code.
    """
    kernel = _Kernel(problem.derived(_compiler_for))

    def call(*tensors: Tensor) -> _Result:
        result = kernel(function, tensors) if may_serve(problem, tensors[0]) else None
        return function(*tensors) if result is None else result

    return call


def is_compilable(policy: Callable[..., Tensor]) -> bool:
    """Whether `policy` says so. It must be immutable, and compute in float64."""
    return getattr(policy, "is_compilable", False)


def when_busy(function: Callable[..., _Result], problem: Problem) -> Callable[..., _Result]:
    """The same, once it has been called often enough to pay for being compiled."""
    quick = quickened(function, problem)
    spent = 0.0

    def call(*tensors: Tensor) -> _Result:
        nonlocal spent
        spent += 1 + len(tensors[0]) / _ROWS_PER_CALL
        return (quick if spent > _BUSY_CALLS else function)(*tensors)

    return call


def _compiler_for(problem: Problem) -> Compiler:
    return Compiler(shares_code=True)


def _kernel_for(problem: Problem, function: Callable[..., Any], form: tuple[Any, ...]) -> _Kernel:
    return _Kernel(Compiler(shares_code=False))


class _Kernel:
    """One function, compiled when it is first called."""

    def __init__(self, compiler: Compiler) -> None:
        self.compiler = compiler
        self.code: Callable[..., np.ndarray] | None = None
        self.calls = 0
        self.largest = 0.0  # of the entries so far, since a control that has come to rest is all rounding
        self.kind: Any = None  # of the result
        self.layout: list[tuple[int | slice, bool]] = []  # each field's columns, and whether it holds booleans

    def __reduce__(self) -> tuple[Any, ...]:
        return _Kernel, (self.compiler,)

    def __call__(self, function: Callable[..., Any], tensors: Sequence[Tensor]) -> Any:
        """The result, or None if torch has to give it."""
        if not self.calls:
            self._compile(function, [tensor[:4].clone() for tensor in tensors])
        self.calls += 1
        if self.code is None:
            return None
        numbers = self.code(*[tensor.numpy(force=True) for tensor in tensors])
        if self.calls % _CHECK_EVERY == 1 and not self._agrees(torch.from_numpy(numbers), _joined(function(*tensors))):
            self.code = None
        if self.code is None or not np.isfinite(numbers).all():  # torch's NaN is the one that counts
            return None
        fields = [torch.from_numpy(numbers[:, at] != 0 if is_flag else numbers[:, at]) for at, is_flag in self.layout]
        return fields[0] if self.kind is Tensor else self.kind(*fields)

    def _compile(self, function: Callable[..., Any], examples: list[Tensor]) -> None:
        result = function(*examples)
        self.kind = type(result)
        fields = _fields(result)
        for field, end in zip(fields, itertools.accumulate(field[0].numel() for field in fields)):
            columns = end - 1 if field.ndim == 1 else slice(end - field.shape[1], end)
            self.layout.append((columns, field.dtype == torch.bool))
        try:
            self.code = self.compiler(lambda *tensors: _joined(function(*tensors)), examples)
        except (TraceError, OSError):
            self.code = None

    def _agrees(self, numbers: Tensor, expected: Tensor) -> bool:
        """Whether the rows that are finite in both are the same, but for rounding."""
        rows = (numbers + expected).isfinite().all(1)
        sizes = expected[rows].abs().amax(1, keepdim=True)
        if len(sizes):
            self.largest = max(self.largest, float(sizes.median()))
        return bool(((numbers - expected)[rows].abs() <= _AGREEMENT * sizes.clamp(min=self.largest)).all())


def _fields(result: Tensor | tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    return (result,) if isinstance(result, Tensor) else result


def _joined(result: Tensor | tuple[Tensor, ...]) -> Tensor:
    return torch.cat([(field[:, None] if field.ndim == 1 else field).double() for field in _fields(result)], 1)
