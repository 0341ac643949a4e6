"""A function recorded and reduced to primitives, with the points that a back end is checked on.

Any policy whose call can be recorded can be lowered. One that has more to say about it has these two attributes:

- `float32_forms`: policies that act as it does and keep their accuracy in float32, the best first.
- `export_obstacle`: why it cannot be recorded, in a user's terms, or None.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np
import torch
from torch import Tensor

from sdpi_rl.devices import beside
from sdpi_rl.graphs.casadi import expression
from sdpi_rl.graphs.graph import TraceError, trace
from sdpi_rl.graphs.lowering import to_program
from sdpi_rl.graphs.program import Program
from sdpi_rl.problem import Box, Problem
from sdpi_rl.simulation.closed_loop import Policy

_MOST_POINTS = 128  # to check on
_MOST_NUMBERS = 4096  # a long chain has fewer points, each with many controls
_TOLERANCE = 1e-6  # of each output's size
SINGLE_TOLERANCE = 1e-4  # where torch, or the back end, rounds to float32 on the way
_AGREEING = 0.98  # of the outputs. Where two controls tie, as on a switching surface, either is right.


class MismatchError(TraceError):
    """A translation was made, but does not act as its original does."""


def float32_forms(policy: Policy) -> list[Policy]:
    """What to lower in place of `policy` for float32, the best first."""
    return getattr(policy, "float32_forms", [policy])


def export_obstacle(policy: Policy) -> str | None:
    """What is known to keep `policy` from being lowered."""
    return getattr(policy, "export_obstacle", None)


def point_count(problem: Problem) -> int:
    """How many points a translation is checked on."""
    return max(4, min(_MOST_POINTS, _MOST_NUMBERS // problem.dim))


def told(problem: Problem, hidden: Sequence[int]) -> list[int]:
    """The coordinates of a joined state that are not `hidden`."""
    return [i for i in range(problem.dim) if i not in hidden]


def as_deployed(function: Policy, problem: Problem, hidden: Sequence[int] = ()) -> Policy:
    """`function` of any time, and of a state without the parameters `hidden`, which get the middle of their range.

    Time is held to the horizon, or ignored if that is infinite.
    """
    order = np.argsort([*told(problem, hidden), *hidden]).tolist()
    middle = problem.domain.center[list(hidden)]

    def deployed(t: Tensor, x: Tensor) -> Tensor:
        if hidden:
            x = torch.cat([x, beside(middle, x).expand(len(x), -1)], 1)[:, order]
        return function(torch.zeros_like(t) if problem.is_endless else t.clamp(0, problem.horizon), x)

    return deployed


def check_points(problem: Problem, region: Box, device: torch.device, hidden: Sequence[int] = ()) -> list[Tensor]:
    """Random t and x for a function `as_deployed`."""
    t, x, _ = problem.probe(point_count(problem), region, torch.Generator().manual_seed(0))
    return [t.to(device), x[:, told(problem, hidden)].to(device)]


def require_close(results: np.ndarray, expected: np.ndarray, allowed: np.ndarray) -> None:
    """Raise a `MismatchError` unless nearly all `results` (B, n) are within `allowed` (n,) of those `expected`."""
    errors = np.abs(results - expected)
    shares = (errors <= allowed).mean(0)
    if not (shares.mean() >= _AGREEING and shares.min() > 0.5 and np.isfinite(results).all()):
        raise MismatchError(f"its translation differs from it by up to {errors.max():.2g}")


@dataclass(frozen=True)
class Lowered:
    """`program` maps the batches `inputs` to what the function gave there, `expected` (B, n)."""

    program: Program
    inputs: list[np.ndarray]
    expected: np.ndarray

    @staticmethod
    def of(
        function: Policy, problem: Problem, region: Box, device: torch.device, hidden: Sequence[int] = ()
    ) -> Lowered:
        """A function of time and state, `as_deployed`."""
        return Lowered.at(as_deployed(function, problem, hidden), check_points(problem, region, device, hidden))

    @staticmethod
    @torch.inference_mode(False)
    @torch.no_grad()
    def at(
        function: Callable[..., Tensor], points: Sequence[Tensor], original: Callable[..., Tensor] | None = None
    ) -> Lowered:
        """Any batched function, to be checked against the `original` that it stands for, or else against itself.

        A `TraceError` says what stands in the way.
        """
        points = [z.float().double() for z in points]  # which a float32 input can hold
        graph = trace(function, points, sizes=(2, 3), tolerance=SINGLE_TOLERANCE)
        try:
            program = to_program(graph, [z.shape[1:] for z in points])
        except TraceError as error:
            raise TraceError(f"it uses {error}") from error
        expected = (original or function)(*points).reshape(len(points[0]), -1)
        return Lowered(program, [z.cpu().numpy() for z in points], expected.double().cpu().numpy())

    def check(self, results: np.ndarray, tolerance: float = _TOLERANCE) -> None:
        """Raise a `MismatchError` unless a back end's `results` at the inputs are the function's."""
        if any(step.primitive == "float32" for step in self.program.steps.values()):
            tolerance = SINGLE_TOLERANCE
        sizes = np.abs(self.expected).max(0)
        require_close(results, self.expected, tolerance * np.maximum(sizes, min(1, sizes.max())))

    def to_casadi(self, name: str, kind: Any = casadi.MX) -> casadi.Function:
        """A checked function of the inputs. `MX` keeps loops and matrix products, and `SX` writes out every number."""
        columns = [z.reshape(len(z), -1).T for z in self.inputs]
        symbols = [kind.sym(f"input{k}", len(z)) for k, z in enumerate(columns)]
        function = casadi.Function(name, symbols, [expression(self.program, *symbols)])
        self.check(function(*columns).full().T)
        return function
