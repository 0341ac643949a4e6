"""A faster call for one state at a time, where Python's overhead per tensor operation is nearly all of the cost."""

from __future__ import annotations

import contextlib
import functools
import threading
from typing import Any

import casadi
import numpy as np
import torch
from torch import Tensor

from sdpi_rl.policies.lowered import Lowered
from sdpi_rl.problem import Problem
from sdpi_rl.problem.frozen import require_unchanged
from sdpi_rl.simulation.closed_loop import Policy

# Above these the arithmetic dominates, and torch's is about as fast.
_MOST_STATES = 64
_MOST_WORK = 2_000_000
_CPU = torch.device("cpu")


class _Buffered:
    """A CasADi function of (t, x) that reads and writes fixed arrays, which spares it every conversion."""

    def __init__(self, function: casadi.Function) -> None:
        self.t = np.zeros(1)
        self.x = np.zeros(function.nnz_in(1))
        self.result = np.zeros(function.nnz_out(0))
        self.buffer: Any  # CasADi's own annotations ask for a size, which its methods do not take
        self.buffer, self.evaluate = function.buffer()
        self.buffer.set_arg(0, self.t.data)
        self.buffer.set_arg(1, self.x.data)
        self.buffer.set_res(0, self.result.data)
        self.lock = threading.Lock()

    def __call__(self, t: float, x: np.ndarray) -> np.ndarray:
        with self.lock:
            self.t[0], self.x[:] = t, x
            self.evaluate()
            return self.result.copy()


class CompiledPolicy:
    """`policy` on `device`, with calls for one state run by CasADi. The first of them takes the time to translate it.

    A law that cannot be translated, such as one that branches on its data, is called as it is.
    """

    def __init__(self, problem: Problem, policy: Policy, device: torch.device = _CPU) -> None:
        self.problem = problem
        self.policy = policy
        self.device = device

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        if x.shape[0] == 1 and x.is_cpu and not torch.is_grad_enabled() and self._compiled is not None:
            return torch.from_numpy(self.one(t.item(), x.detach().numpy()[0])[None])
        require_unchanged(self.problem)
        return self.policy(t, x)

    def one(self, t: float, x: np.ndarray) -> np.ndarray:
        """The policy's answer for one time and one state (d,), without the batch axis."""
        if self._compiled is None:
            with torch.inference_mode(False), torch.no_grad():
                inputs = (torch.tensor(z, dtype=torch.float64, device=self.device)[None] for z in (t, x))
                return self(*inputs)[0].cpu().numpy()
        function, shape = self._compiled
        return function(t, x).reshape(shape)

    @functools.cached_property
    def _compiled(self) -> tuple[_Buffered, tuple[int, ...]] | None:
        if self.problem.dim > _MOST_STATES:
            return None
        with contextlib.suppress(ValueError, RuntimeError):
            lowered = Lowered.of(self.policy, self.problem, self.problem.domain, self.device)
            if lowered.program.work <= _MOST_WORK:
                return _Buffered(lowered.to_casadi("policy")), lowered.program.shape
        return None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_compiled"}
