"""Policy evaluation: one step that lowers the weighted squared residual of a frozen equation."""

from __future__ import annotations

import math
from typing import Protocol

import torch
from torch import Tensor

from sdpi_rl.agents.solver.solution import FrozenEquation
from sdpi_rl.values.base import Query


class Optimiser(Protocol):
    def step(self, query: Query, equation: FrozenEquation, residual: Tensor, weights: Tensor, pace: float) -> None:
        """Replace `query.model.theta`. `residual` (B,) is from the query's last stencil; `pace` falls from 1 to 0."""


def gram(rows: Tensor) -> Tensor:
    """The lower triangle of rows' rows, by blocks: little more than half the work of the full product."""
    size = rows.shape[1]
    block = max(128, math.ceil(size / 8 / 32) * 32)
    product = rows.new_zeros(size, size)
    for start in range(0, size, block):
        torch.mm(rows[:, start:].T, rows[:, start : start + block], out=product[start:, start : start + block])
    return product


class GaussNewton:
    """Levenberg-Marquardt steps on fresh batches.

    The damping halves on success and quadruples on failure. It never falls below `floor` times the mean squared
    residual: a smaller one fits the batch's noise.
    """

    def __init__(self, floor: float) -> None:
        self.floor = floor
        self.damping = 30.0  # in units of the mean squared residual

    def step(self, query: Query, equation: FrozenEquation, residual: Tensor, weights: Tensor, pace: float) -> None:
        model, start = query.model, query.model.theta
        size = (weights * residual).norm()
        if size == 0:
            return
        # Scaled so that the residual has unit norm, which also keeps float32 products in range in any units.
        weights = weights / size
        jacobian, target = query.jacobian(equation.seeds(weights)), weights * residual
        in_samples = jacobian.shape[1] > jacobian.shape[0]
        normal = gram(jacobian.T if in_samples else jacobian)
        right = target if in_samples else (target.to(jacobian) @ jacobian).double()
        # Below this the damping is lost in the rounding of the product.
        noise = 2 * torch.finfo(normal.dtype).eps * normal.diagonal().double()
        for _ in range(6):
            damped = normal.to(torch.float64, copy=True)
            damped.diagonal().add_(noise + self.damping)
            factor, failed = torch.linalg.cholesky_ex(damped)
            if not failed:
                half = torch.linalg.solve_triangular(factor, right[:, None], upper=False)
                step = torch.linalg.solve_triangular(factor.T, half, upper=True)[:, 0]
                step = (step.to(jacobian) @ jacobian).double() if in_samples else step
                # A shorter step is tried before a new factorisation, which costs far more.
                for length in (pace, pace / 3):
                    model.theta = start - length * step
                    if (weights * equation.residual(query.stencil())).norm() < 1:
                        self.damping = max(self.floor, self.damping * (0.5 if length == pace else 2))
                        return
            self.damping = min(4 * self.damping, 1e12)
            noise = 4 * noise
        model.theta = start


class Adam:
    """The paper's optimiser, and the one for models too large for a dense Jacobian."""

    def __init__(self, learning_rate: float) -> None:
        self.learning_rate = learning_rate
        self.adam: torch.optim.Adam | None = None

    def step(self, query: Query, equation: FrozenEquation, residual: Tensor, weights: Tensor, pace: float) -> None:
        model = query.model
        if self.adam is None:
            self.parameters = model.theta.clone()
            self.adam = torch.optim.Adam([self.parameters], self.learning_rate, eps=1e-12)
        unit = model.frame.gain * model.sites / model.problem.horizon
        self.parameters.copy_(model.theta)
        self.parameters.grad = query.pullback(equation.seeds(2 * (weights / unit) ** 2 * residual / len(residual)))
        self.adam.param_groups[0]["lr"] = self.learning_rate * pace
        self.adam.step()
        model.theta = self.parameters.clone()
