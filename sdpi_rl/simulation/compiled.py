"""The integrator's inner functions as machine code, for small frozen problems on the CPU.

The C is written from a record of the torch function itself, so there is no second integrator. Torch runs wherever the C
cannot, and now and then beside it: code that ever disagrees is dropped.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.graphs import c
from sdpi_rl.graphs.graph import TraceError, trace
from sdpi_rl.graphs.lowering import to_program
from sdpi_rl.problem import Problem
from sdpi_rl.problem.frozen import frozen
from sdpi_rl.simulation.methods import runge_kutta

_MOST_STATES = 32
_MOST_WORK = 30  # numbers for each operation. With more, as in a neural network, torch's own loops are quicker.
_MOST_MATRIX_WORK = 100  # the same for a small matrix in each row, as in a filter, with which torch is slow
_WORTH_RECORDING = 20_000  # episodes times steps
_BUSY_CALLS = 400  # take about as long as compiling does
_ROWS_PER_CALL = 200  # take about as long as a call's own overhead
_CHECK_EVERY = 64  # calls
_AGREEMENT = 1e-6  # of the largest entry of a result

_Result = TypeVar("_Result", bound=tuple[Tensor, ...])


def for_rollout(problem: Problem, x: Tensor, steps: int) -> Problem:
    """The problem, frozen if the rollout from x (B, d) is long enough to gain by being compiled."""
    if problem.record_key or not x.is_cpu or problem.dim > _MOST_STATES or len(x) * steps < _WORTH_RECORDING:
        return problem
    return frozen(problem)


def may_serve(problem: Problem, x: Tensor) -> bool:
    """Whether compiled code can stand in for torch on these states."""
    is_plain = x.is_cpu and x.dtype == torch.float64 and not torch.is_grad_enabled()
    return is_plain and bool(problem.record_key) and problem.dim <= _MOST_STATES


def run(function: Callable[..., _Result], problem: Problem, *tensors: Tensor, **options: Any) -> _Result:
    """`function(problem, *tensors, **options)`, which gives a named tuple of tensors, (B,) or (B, n)."""
    if may_serve(problem, tensors[0]) and options.get("method", runge_kutta) is runge_kutta:
        # Altered copies share what is derived, and may lack some of the functions.
        form = problem.record_key, problem.constraints is None, problem.stop_at_target, *options.values()
        result = problem.derived(_Kernel, function, form)(problem, tensors, options)
        if result is not None:
            return result
    return function(problem, *tensors, **options)


def when_busy(function: Callable[..., _Result], problem: Problem) -> Callable[..., _Result]:
    """`function` of tensors, compiled once it has been called often enough to pay for that. It cannot be recorded."""
    if not problem.record_key or problem.dim > _MOST_STATES:
        return function
    kernel = _Kernel(problem, lambda _, *tensors: function(*tensors), ())
    kernel.most_work = _MOST_MATRIX_WORK
    spent = 0.0

    def call(*tensors: Tensor) -> _Result:
        nonlocal spent
        spent += 1 + len(tensors[0]) / _ROWS_PER_CALL
        is_worthwhile = spent > _BUSY_CALLS and tensors[0].is_cpu and not torch.is_grad_enabled()
        result = kernel(problem, tensors, {}) if is_worthwhile else None
        return function(*tensors) if result is None else result

    return call


class _Kernel:
    """One function of one problem, compiled when it is first called."""

    def __init__(self, problem: Problem, function: Callable[..., Any], form: tuple[Any, ...]) -> None:
        self.function = function
        self.most_work = _MOST_WORK
        self.code: Callable[..., Any] | None = None
        self.calls = 0
        self.kind: Any = None  # of the result
        self.layout: list[tuple[int | slice, bool]] = []  # each field's columns, and whether it holds booleans

    def __reduce__(self) -> tuple[Any, ...]:
        return _Kernel, (None, self.function, ())

    def __call__(self, problem: Problem, tensors: tuple[Tensor, ...], options: dict[str, Any]) -> Any:
        """The result, or None if torch has to give it."""

        def reference(*tensors: Tensor) -> Any:
            return self.function(problem.lenient, *tensors, **options)

        if not self.calls:
            self._compile(reference, tensors)
        self.calls += 1
        if self.code is None:
            return None
        numbers = self.code(*(tensor.detach().numpy() for tensor in tensors))
        if self.calls % _CHECK_EVERY == 1 and not _agree(torch.from_numpy(numbers), _joined(reference(*tensors))):
            self.code = None
        if self.code is None or not np.isfinite(numbers).all():  # torch's NaN is the one that counts
            return None
        fields = (numbers[:, columns] != 0 if is_flag else numbers[:, columns] for columns, is_flag in self.layout)
        return self.kind(*map(torch.from_numpy, fields))

    def _compile(self, reference: Callable[..., Any], tensors: tuple[Tensor, ...]) -> None:
        examples = [tensor[:4].clone() for tensor in tensors]
        result = reference(*examples)
        self.kind = type(result)
        ends = itertools.accumulate(field[0].numel() for field in result)
        for field, end in zip(result, ends):
            columns = end - 1 if field.ndim == 1 else slice(end - field.shape[1], end)
            self.layout.append((columns, field.dtype == torch.bool))
        try:
            graph = trace(lambda *tensors: _joined(reference(*tensors)), examples)
            program = to_program(graph, [example.shape[1:] for example in examples])
            if program.work <= self.most_work * len(graph.nodes):
                self.code = c.compiled(program, len(examples))
        except (TraceError, OSError):
            self.code = None


def _joined(fields: tuple[Tensor, ...]) -> Tensor:
    return torch.cat([(field[:, None] if field.ndim == 1 else field).double() for field in fields], 1)


def _agree(numbers: Tensor, expected: Tensor) -> bool:
    """Whether the rows that are finite in both are the same, but for rounding."""
    rows = (numbers + expected).isfinite().all(1)
    sizes = expected[rows].abs().amax(1, keepdim=True)
    return bool(((numbers - expected)[rows].abs() <= _AGREEMENT * sizes).all())
