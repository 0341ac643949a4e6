"""A feedback law for use outside Python: as C, as ONNX, or as CasADi functions."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import casadi
import torch

from sdpi_rl.checks import require_known
from sdpi_rl.export.c import write_c
from sdpi_rl.export.onnx import write_onnx
from sdpi_rl.graphs.graph import TraceError
from sdpi_rl.policies.controller import Feedback
from sdpi_rl.policies.lowered import Lowered, MismatchError, export_obstacle
from sdpi_rl.simulation.closed_loop import Policy
from sdpi_rl.simulation.sampled_plant import SampledPlant
from sdpi_rl.solver.result import Result

__all__ = ["export", "to_casadi"]

_MOST_WRITTEN_OUT = 300_000  # numbers in an SX function; a larger one takes many seconds to build and differentiate


@contextlib.contextmanager
def _explaining(result: Result, precision: str = "float64") -> Iterator[None]:
    try:
        yield
    except TraceError as error:
        if obstacle := export_obstacle(result.policy):
            message = f", because {obstacle} ({error}). Deploy agent.control instead."
        elif precision == "float32" and isinstance(error, MismatchError):
            message = f" in float32, because {error}. Try precision float64."
        else:
            message = f", because {error}. Deploy agent.control instead."
        raise ValueError(f"This policy cannot be exported{message}") from error


def _lowered(result: Result, function: Policy, unknown: Sequence[int]) -> Lowered:
    solution = result.solution
    return Lowered.of(function, result.problem, solution.region, solution.model.device, unknown)


@torch.inference_mode(False)
@torch.no_grad()
def export(
    result: Result, path: str | os.PathLike[str], precision: str = "float64", feedback: Feedback | None = None
) -> None:
    """Write the law: as C with a header if `path` ends in ".c", and otherwise as ONNX.

    The C also holds the controller `feedback`, by default the one for the model itself. Nothing is written unless the
    translation matches the policy on sampled states, and in float32 in closed loop too.
    """
    path = Path(path)
    require_known("precision", [precision], ("float64", "float32"))
    if path.suffix.lower() in (".h", ".cpp", ".cc", ".cxx"):
        raise ValueError(f'For C, give a name that ends in ".c", such as {path.stem}.c. Its header is written too.')
    is_c = path.suffix.lower() == ".c"
    if precision != "float64" and not is_c:
        raise ValueError(f"precision {precision} is for C, such as {path.stem}.c. An ONNX file computes in float64.")
    feedback = feedback or Feedback(result.policy, SampledPlant(result.problem, None, result.dt))
    with _explaining(result, precision):
        if is_c:
            write_c(result, feedback, precision, path)
        else:
            write_onnx(_lowered(result, result.policy, feedback.plant.unknown), path)


def to_casadi(result: Result, unknown: Sequence[int] = ()) -> tuple[casadi.Function, casadi.Function]:
    """The control and the value, as functions of (t, x), or of (t, x, p) if there are parameters but the `unknown`."""
    problem = result.problem
    sizes = {"t": 1, "x": problem.moving}
    if known := problem.dim - problem.moving - len(unknown):
        sizes["p"] = known
    functions = []
    for name, output, function in (("control", "u", result.policy), ("value", "V", result.value)):
        with _explaining(result):
            lowered = _lowered(result, function, unknown)
            kind: Any = casadi.SX if lowered.program.work <= _MOST_WRITTEN_OUT else casadi.MX
            joined = lowered.to_casadi(name, kind)
        t, *state = inputs = [kind.sym(symbol, size) for symbol, size in sizes.items()]
        functions.append(casadi.Function(name, inputs, [joined(t, casadi.vertcat(*state))], list(sizes), [output]))
    return functions[0], functions[1]
