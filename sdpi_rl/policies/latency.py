"""A faster call for one state at a time, where Python's overhead per tensor operation is nearly all of the cost."""

from __future__ import annotations

import contextlib
import warnings

import torch
from torch import Tensor

from sdpi_rl.graphs.graph import trace
from sdpi_rl.problem import Problem
from sdpi_rl.simulation.closed_loop import Policy

_CALLS_BEFORE_COMPILING = 3
_MOST_STATES = 64  # above this the arithmetic dominates


class CompiledPolicy:
    """`policy`, with calls for one state replayed in TorchScript's interpreter. The same operations run either way."""

    def __init__(self, problem: Problem, policy: Policy) -> None:
        self.problem, self.policy, self.for_one, self.calls = problem, policy, policy, 0

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        if x.shape[0] != 1 or not x.is_cpu or x.shape[1] > _MOST_STATES or torch.is_grad_enabled():
            return self.policy(t, x)
        self.calls += 1
        if self.calls == _CALLS_BEFORE_COMPILING:
            self._compile()
        return self.for_one(t, x)

    def _compile(self) -> None:
        """A law that branches on its data cannot be traced, and stays as it is."""
        t, x, _ = self.problem.probe(8, self.problem.domain, torch.Generator().manual_seed(0))
        with contextlib.suppress(ValueError, RuntimeError, AttributeError), warnings.catch_warnings(action="ignore"):
            graph = trace(self.policy, [t, x], sizes=(2, 3), tolerance=1e-6)
            compiled = torch.jit.trace(
                lambda t, x: graph.interpret([t, x], 1, x.device), (t[:1], x[:1]), check_trace=False
            )
            # The first calls profile and optimise, which is better done now than in a control loop.
            if all(
                torch.allclose(compiled(t[i, None], x[i, None]), self.policy(t[i, None], x[i, None])) for i in range(8)
            ):
                self.for_one = compiled
