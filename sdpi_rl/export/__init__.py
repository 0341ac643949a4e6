"""A feedback law for use outside Python: as C, as ONNX, or as CasADi functions."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import casadi
from torch import Tensor

from sdpi_rl.export.c import write_c
from sdpi_rl.export.onnx import write_onnx
from sdpi_rl.graphs.graph import TraceError
from sdpi_rl.policies.greedy import GreedyPolicy
from sdpi_rl.policies.lowered import Lowered
from sdpi_rl.solver.result import Result

__all__ = ["export", "to_casadi"]

_MOST_WRITTEN_OUT = 300_000  # numbers in an SX function; a larger one takes many seconds to build and differentiate


@contextlib.contextmanager
def _explaining(result: Result) -> Iterator[None]:
    try:
        yield
    except TraceError as error:
        minimiser, reason = result.solution.minimiser, str(error)
        if isinstance(result.policy, GreedyPolicy) and not minimiser.exportable:
            reason = f"its {minimiser.kind} minimiser iterates until it converges ({reason})"
        raise ValueError(f"This policy cannot be exported, because {reason}. Deploy agent.control instead.") from error


def _lowered(result: Result, function: Callable[[Tensor, Tensor], Tensor]) -> Lowered:
    solution = result.solution
    return Lowered.of(function, result.problem, solution.region, solution.model.device)


def export(result: Result, path: str | os.PathLike[str]) -> None:
    """Write the feedback law: as C with a header if `path` ends in ".c", and otherwise as ONNX.

    Nothing is written unless the translation matches the policy on sampled states.
    """
    path = Path(path)
    if path.suffix.lower() in (".h", ".cpp", ".cc", ".cxx"):
        raise ValueError(f'For C, give a name that ends in ".c", such as {path.stem}.c. Its header is written too.')
    with _explaining(result):
        lowered = _lowered(result, result.policy)
        if path.suffix.lower() == ".c":
            write_c(lowered, result.problem, result.dt, path)
        else:
            write_onnx(lowered, path)


def to_casadi(result: Result) -> tuple[casadi.Function, casadi.Function]:
    """The control and the value, as functions of (t, x), or of (t, x, p) if the problem has parameters."""
    problem, functions = result.problem, []
    sizes = {"t": 1, "x": problem.moving} | (
        {"p": problem.dim - problem.moving} if problem.moving < problem.dim else {}
    )
    for name, output, function in (("control", "u", result.policy), ("value", "V", result.value)):
        with _explaining(result):
            lowered = _lowered(result, function)
            kind: Any = casadi.SX if lowered.program.work <= _MOST_WRITTEN_OUT else casadi.MX
            joined = lowered.to_casadi(name, kind)
        t, *state = inputs = [kind.sym(symbol, size) for symbol, size in sizes.items()]
        functions.append(casadi.Function(name, inputs, [joined(t, casadi.vertcat(*state))], list(sizes), [output]))
    return functions[0], functions[1]
