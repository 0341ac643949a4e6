"""A frozen policy's equation on one batch: the weighted least-squares problem that an optimiser steps on."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from sdpi_rl.agents.solver.solution import Solution
from sdpi_rl.values.base import Query

Improvement = Callable[[Solution, Tensor, Tensor, Tensor], Tensor]
"""The controls (B, m) to evaluate, from the solution, tau (B,), x (B, d) and the present gradient (B, d)."""

ALPHA, CW, HUBER = 1.0, 1.0, 0.0


class Fit:
    """The residual at points (tau, x) under the controls of `policy`.

    With `refreeze` the controls are chosen again at every trial, which makes it the Bellman residual.
    """

    def __init__(
        self, solution: Solution, tau: Tensor, x: Tensor, policy: Improvement, refreeze: bool, viscous: bool
    ) -> None:
        self.solution, self.tau, self.x, self.policy = solution, tau, x, policy
        self.refreeze, self.viscous = refreeze, viscous
        self.query = Query(solution.model, tau, x, solution.scheme.h)
        stencil = self.query.stencil()
        self.controls = policy(solution, tau, x, stencil.gradient)
        self.equation = solution.freeze(tau, x, self.controls, viscous)
        self.residual = self.equation.residual(stencil)
        floor = solution.model.frame.offset * solution.model.sites
        self.cost_rate = (self.equation.cost - floor).abs() + (stencil.rate - floor).abs()
        self.weights = torch.ones_like(self.residual)

    def balance(self, by_cost: bool, robust: bool = True) -> None:
        """Weigh each residual by the local cost scale, so that costly far states do not drown the cheap near ones."""
        if by_cost:
            self.weights = (CW + self.cost_rate / self.cost_rate.mean().clamp(min=1e-300)) ** -ALPHA
        self.errors = (self.weights * self.residual).abs()
        if HUBER and robust and by_cost:
            limit = HUBER * self.errors.median().clamp(min=1e-300)
            self.weights = self.weights * (limit / self.errors.maximum(limit)).sqrt()

    def trial(self, theta: Tensor) -> Tensor:
        """The weighted residual (B,) at other parameters."""
        stencil, equation = self.query.stencil(theta), self.equation
        if self.refreeze:
            controls = self.policy(self.solution, self.tau, self.x, stencil.gradient.nan_to_num(0.0, 0.0, 0.0))
            equation = self.solution.freeze(self.tau, self.x, controls, self.viscous)
        return self.weights * equation.residual(stencil)

    def jacobian(self, scale: Tensor) -> Tensor:
        """(B, P), of `scale` times the weighted residual. Call it before any trial."""
        return self.query.jacobian(self.equation.seeds(scale * self.weights))

    def gradient(self) -> Tensor:
        """(P,), of half the sum of squared weighted residuals."""
        return self.query.pullback(self.equation.seeds(self.weights**2 * self.residual))
