"""The linear-quadratic problem that is nearest to a problem around one point."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from sdpi_rl.problem import Problem
from sdpi_rl.trajectories.scales import control_scale, state_scale

_STATE_SHIFT = 1e-5  # of a state's scale
_CONTROL_SHIFT = 0.03  # wide, so that a cost on |u| has a curvature
_CHEAPEST = 1e-4  # a full control that is free is taken to cost this share of a state at its scale
_MOST_ROWS = 256  # in one call of the problem's functions


def slope(function: Callable[[Tensor], Tensor], z: Tensor) -> Tensor:
    """The gradient of each row of `function(z) -> (B,)` in its row of z."""
    with torch.enable_grad():
        z = z.detach().requires_grad_()
        return torch.autograd.grad(function(z).sum() + 0 * z.sum(), z)[0]


def secants(function: Callable[[Tensor], Tensor], z: Tensor, shifts: Tensor) -> Tensor:
    """The Jacobian (k, n) of `function((B, n)) -> (B, k)` at z (n,), by centred differences over `shifts` (n,)."""
    rows = [function(z + block) - function(z - block) for block in shifts.diag().split(_MOST_ROWS)]
    return (torch.cat(rows).T / (2 * shifts)).nan_to_num(0.0, 0.0, 0.0)


def _convex(matrix: Tensor, units: Tensor, least: float = 0.0) -> Tensor:
    """The nearest symmetric matrix whose eigenvalues, in these `units`, are at least `least`."""
    scaled = (matrix + matrix.T) / 2 * units.outer(units)
    slack = 1e-8 * scaled.diagonal().abs().max() - least + 1e-150
    if torch.linalg.cholesky_ex(scaled + (slack * torch.ones_like(units)).diag()).info:
        values, vectors = torch.linalg.eigh(scaled)
        scaled = (vectors * values.clamp(min=least)) @ vectors.T
    return scaled / units.outer(units)


def _about(origin: Tensor, value: Tensor, gradient: Tensor, curvature: Tensor) -> Tensor:
    """The matrix of value + gradient . e + e' curvature e, where e = z + origin, as a form in [z, 1]."""
    linear = gradient / 2 + curvature @ origin
    constant = value + (gradient + curvature @ origin) @ origin
    return torch.cat([torch.cat([curvature, linear[:, None]], 1), torch.cat([linear, constant[None]])[None]])


def terminal_form(problem: Problem, x: Tensor, origin: Tensor) -> Tensor:
    """g near x (d,), as a convex form in y = [x - origin, 1]."""
    units = state_scale(problem).to(x)
    hessian = secants(lambda z: slope(problem.terminal_cost, z), x, _STATE_SHIFT * units)
    gradient = slope(problem.terminal_cost, x[None])[0].nan_to_num(0.0, 0.0, 0.0)
    return _about(origin - x, problem.terminal_cost(x[None])[0], gradient, _convex(hessian / 2, units))


@dataclass(frozen=True)
class LinearQuadratic:
    """dy/dt = A y + B v at the cost y'Q y + v'R v, in y = [x - origin, 1]. The control is v plus a linear law.

    That law takes away the cost's cross terms. The discount is part of A.
    """

    A: Tensor
    B: Tensor
    Q: Tensor
    R: Tensor

    @staticmethod
    def around(problem: Problem, t: float, x: Tensor, u: Tensor, origin: Tensor) -> LinearQuadratic:
        """Near the time t, the state x (d,) and the control u (m,). A cost that is not convex there is made so."""
        d = problem.dim
        point = torch.cat([x, u])
        states = state_scale(problem).to(x)
        controls = control_scale(problem).to(x)
        shifts = torch.cat([_STATE_SHIFT * states, _CONTROL_SHIFT * controls])

        def of_point(function: Callable[..., Tensor]) -> Callable[[Tensor], Tensor]:
            return lambda z: function(z.new_full((len(z),), t), z[:, :d], z[:, d:])

        dynamics = of_point(problem.dynamics)
        cost = of_point(problem.running_cost)
        by_state, by_control = secants(dynamics, point, shifts).tensor_split([d], 1)
        drift = dynamics(point[None])[0] + by_state @ (origin - x)
        A = torch.nn.functional.pad(torch.cat([by_state, drift[:, None]], 1), (0, 0, 0, 1))
        B = torch.nn.functional.pad(by_control, (0, 0, 0, 1))

        curvature = secants(lambda z: slope(cost, z), point, shifts) / 2
        gradient = slope(cost, point[None])[0].nan_to_num(0.0, 0.0, 0.0)
        running = (curvature.diagonal()[:d].abs() * states**2).mean()
        at_scale = float(running + problem.terminal_cost((x + states)[None])[0].abs() / (d * problem.duration))
        R = _convex(curvature[d:, d:], controls, _CHEAPEST * (at_scale or 1.0))
        cross = curvature[d:, :d]
        law = torch.linalg.solve(R, torch.cat([cross, gradient[d:, None] / 2], 1))
        Q = _about(
            origin - x,
            cost(point[None])[0] - gradient[d:] @ law[:, d] / 2,
            gradient[:d] - gradient[d:] @ law[:, :d],
            _convex(curvature[:d, :d] - cross.T @ law[:, :d], states),
        )
        law[:, d] += law[:, :d] @ (origin - x)
        A = A - B @ law
        A.diagonal().sub_(problem.discount / 2)
        return LinearQuadratic(A, B, Q, R)

    @property
    def G(self) -> Tensor:
        """B R^-1 B'."""
        return self.B @ torch.linalg.solve(self.R, self.B.T)

    def gain(self, P: Tensor) -> Tensor:
        """The best v is -gain y, where the value is y'P y."""
        return torch.linalg.solve(self.R, self.B.T @ P)
