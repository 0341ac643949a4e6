"""Which policy is being evaluated, and when it is improved."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from sdpi_rl.problem.promotion import call_promoted
from sdpi_rl.solver.settings import Settings
from sdpi_rl.solver.solution import Solution
from sdpi_rl.values.base import Query


class FrozenPolicy:
    """The policy pi_n: greedy for the value as it was at the last improvement, and the default outside Q_L."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.iteration = 0
        self.every_step = settings.iterations is None or settings.residual != "policy"
        self.is_greedy = self.every_step and settings.policy_box is None and settings.residual != "unsafe-continuous"
        self.count = settings.iterations or 1
        self.theta: Tensor | None = None

    def __call__(self, solution: Solution, tau: Tensor, x: Tensor, gradient: Tensor) -> Tensor:
        """The controls (B, m), given the present value's `gradient` (B, d)."""
        settings = self.settings
        model = solution.model
        h = solution.equation.h
        if self.every_step:
            u = solution.greedy(tau, x, gradient)
        elif self.theta is not None:
            u = solution.greedy(tau, x, Query(model, tau, x, h).stencil(self.theta).gradient)
        elif settings.initial_policy == "greedy":
            g = model.terminal(x, h)
            u = solution.greedy(tau, x, (g.up - g.down) / (2 * h))
        else:
            return self._default(solution, tau, x)
        if settings.policy_box is None:
            return u
        return torch.where(settings.policy_box.contains(x)[:, None], u, self._default(solution, tau, x))

    def _default(self, solution: Solution, tau: Tensor, x: Tensor) -> Tensor:
        problem = solution.problem
        given = self.settings.default_policy
        shape = len(x), problem.controls.dim
        u = x.new_zeros(shape) if given is None else call_promoted(given, problem.horizon - tau, x)
        if not isinstance(u, Tensor) or u.shape != shape:
            raise ValueError(f"default_policy(t, x) must return a tensor of shape (B, {shape[1]}), got {u!r}.")
        return problem.controls.project(u.to(x))

    def share_done(self, progress: float) -> float:
        """How far the present evaluation has come, from 0 to 1."""
        return max(0.0, progress * self.count - self.iteration)

    def is_due(self, progress: float) -> bool:
        """Whether the present evaluation is complete."""
        return self.share_done(progress) >= 1 - 1e-9

    def improve(self, solution: Solution, progress: float) -> bool:
        """Freeze the greedy policy of the present value when an evaluation is complete. Says whether it did."""
        if not self.is_due(progress):
            return False
        self.iteration = math.floor(progress * self.count + 1e-9)
        self.theta = solution.model.theta
        return True

    @property
    def is_last(self) -> bool:
        """Whether this is the last evaluation. Residuals of different policies cannot be compared."""
        return self.every_step or self.iteration >= self.count - 1
