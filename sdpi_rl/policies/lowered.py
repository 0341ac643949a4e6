"""A function of time and state, recorded and reduced to primitives, with the points that a back end is checked on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np
import torch
from torch import Tensor

from sdpi_rl.graphs.casadi import expression
from sdpi_rl.graphs.graph import TraceError, trace
from sdpi_rl.graphs.lowering import to_program
from sdpi_rl.graphs.program import Program
from sdpi_rl.problem import Box, Problem

_POINTS, _MOST_NUMBERS = 128, 4096  # to check on; a long chain has fewer points, each with many controls
_TOLERANCE = 1e-6  # of each output's size
SINGLE_TOLERANCE = 1e-4  # where torch, or the back end, rounds to float32 on the way
_AGREEING = 0.98  # of the outputs. Where two controls tie, as on a switching surface, either is right.


@dataclass(frozen=True)
class Lowered:
    """`program` maps t and x to what the function gave: `expected` (B, n) at `t` (B,) and `x` (B, d)."""

    program: Program
    t: np.ndarray
    x: np.ndarray
    expected: np.ndarray

    @staticmethod
    @torch.inference_mode(False)
    @torch.no_grad()
    def of(
        function: Callable[[Tensor, Tensor], Tensor], problem: Problem, region: Box, device: torch.device
    ) -> Lowered:
        """Time is held to the horizon, or ignored if that is infinite. A `TraceError` says what stands in the way."""

        def timed(t: Tensor, x: Tensor) -> Tensor:
            return function(torch.zeros_like(t) if problem.is_endless else t.clamp(0, problem.horizon), x)

        count = max(4, min(_POINTS, _MOST_NUMBERS // problem.dim))
        probe = problem.probe(count, region, torch.Generator().manual_seed(0))[:2]
        t, x = (z.float().double().to(device) for z in probe)  # points that a float32 input can hold
        graph = trace(timed, [t, x], sizes=(2, 3), tolerance=SINGLE_TOLERANCE)
        try:
            program = to_program(graph, [(), (problem.dim,)])
        except TraceError as error:
            raise TraceError(f"it uses {error}") from error
        return Lowered(program, *(z.double().cpu().numpy() for z in (t, x, timed(t, x).reshape(count, -1))))

    def check(self, results: np.ndarray, tolerance: float = _TOLERANCE) -> None:
        """Raise a `TraceError` unless a back end's `results` at (t, x) are the function's."""
        if any(step.primitive == "float32" for step in self.program.steps.values()):
            tolerance = SINGLE_TOLERANCE
        sizes, errors = np.abs(self.expected).max(0), np.abs(results - self.expected)
        shares = (errors <= tolerance * np.maximum(sizes, min(1, sizes.max()))).mean(0)
        if not (shares.mean() >= _AGREEING and shares.min() > 0.5 and np.isfinite(results).all()):
            raise TraceError(f"its translation differs from it by up to {errors.max():.2g}")

    def to_casadi(self, name: str, kind: Any = casadi.MX) -> casadi.Function:
        """A checked function of (t, x). `MX` keeps loops and matrix products, and `SX` writes out every number."""
        t, x = kind.sym("t"), kind.sym("x", self.x.shape[1])
        function = casadi.Function(name, [t, x], [expression(self.program, t, x)])
        self.check(function(self.t[None], self.x.T).full().T)
        return function
