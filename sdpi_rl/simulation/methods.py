"""Two ways to take a step with the control held: explicit, and linearly implicit for stiff dynamics."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from sdpi_rl.devices import beside
from sdpi_rl.problem import Problem

_OF_MOTION, _OF_SIZE = 1e-3, 1e-5  # the error allowed in a step. The estimates are an order lower, and so pessimistic.
_SHIFT = 1e-7  # of a coordinate's size, for the Jacobian


class Trial(NamedTuple):
    """One step of B trajectories."""

    x: Tensor
    cost: Tensor
    error: Tensor | None = None  # (B,), as a multiple of what is allowed
    slopes: tuple[Tensor, Tensor] | None = None  # f at both ends


def discounted(problem: Problem, t: Tensor, cost: Tensor) -> Tensor:
    """A cost paid at time t, in terms of t = 0."""
    return cost * (-problem.discount * t).exp() if problem.discount else cost


def _admitted(problem: Problem, x: Tensor) -> Tensor:
    return x if problem.state_limits is None else problem.state_limits.project(x)


def _relative(problem: Problem, error: Tensor, x: Tensor, moved: Tensor) -> Tensor:
    size = x.abs() + beside(problem.domain.half_width, x)
    return (error.abs() / (_OF_MOTION * (moved - x).abs() + _OF_SIZE * size + 1e-300)).amax(1)


def runge_kutta(
    problem: Problem, t: Tensor, x: Tensor, u: Tensor, dt: float | Tensor, substeps: int = 1, checked: bool = True
) -> Trial:
    """The classical fourth-order method. Its error is estimated from f at the end, if `checked`."""
    dt = dt / substeps
    span = dt[:, None] if isinstance(dt, Tensor) else dt
    cost, error, k1 = torch.zeros_like(t), torch.zeros_like(t), problem.dynamics(t, x, u)
    first = k1
    for left in reversed(range(substeps)):
        middle, end = t + dt / 2, t + dt
        k2 = problem.dynamics(middle, x2 := x + span / 2 * k1, u)
        k3 = problem.dynamics(middle, x3 := x + span / 2 * k2, u)
        k4 = problem.dynamics(end, x4 := x + span * k3, u)
        times = torch.cat([t, middle, middle, end])
        rates = problem.running_cost(times, torch.cat([x, x2, x3, x4]), u.repeat(4, 1))
        c1, c2, c3, c4 = discounted(problem, times, rates).view(4, -1)
        cost = cost + dt / 6 * (c1 + 2 * (c2 + c3) + c4)
        t, before, x = end, x, _admitted(problem, x + span / 6 * (k1 + 2 * (k2 + k3) + k4))
        k1 = problem.dynamics(t, x, u) if left or checked else k4
        if checked:
            error = error.maximum(_relative(problem, span / 6 * (k4 - k1), before, x))
    return Trial(x, cost, error, (first, k1))


def _field(problem: Problem, y: Tensor, u: Tensor) -> Tensor:
    """The rate of y = [t, x, cost]."""
    t, x = y[:, 0], y[:, 1:-1]
    cost = discounted(problem, t, problem.running_cost(t, x, u))
    return torch.cat([torch.ones_like(y[:, :1]), problem.dynamics(t, x, u), cost[:, None]], 1)


def linearised(problem: Problem, t: Tensor, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """y = [t, x, 0] (B, n), its rate, and that rate's Jacobian (B, n, n) by differences, in one call."""
    y = torch.cat([t[:, None], x, 0 * t[:, None]], 1)
    count, size = y.shape
    sizes = y.abs() + torch.nn.functional.pad(beside(problem.domain.half_width, x), (1, 1), value=problem.duration)
    shifts = _SHIFT * sizes.where(sizes > 0, _SHIFT)
    rates = _field(
        problem, torch.cat([y[None], y + shifts.diag_embed().transpose(0, 1)]).flatten(0, 1), u.repeat(size + 1, 1)
    )
    rates = rates.view(size + 1, count, size)
    return y, rates[0], ((rates[1:] - rates[0]).permute(1, 2, 0) / shifts[:, None]).nan_to_num(0.0, 0.0, 0.0)


def rosenbrock(problem: Problem, t: Tensor, x: Tensor, u: Tensor, dt: Tensor) -> Trial:
    """RODAS3 (Sandu et al., 1997): third order, and stable however stiff the dynamics are."""
    y, rate, jacobian = linearised(problem, t, x, u)
    h = dt[:, None]
    factors = torch.linalg.lu_factor_ex((2 / h).expand_as(y).diag_embed() - jacobian)

    def stage(right: Tensor) -> Tensor:
        return torch.linalg.lu_solve(factors.LU, factors.pivots, right[:, :, None])[:, :, 0]

    k1 = stage(rate)
    k2 = stage(rate + 4 * k1 / h)
    k3 = stage(_field(problem, y + 2 * k1, u) + (k1 - k2) / h)
    k4 = stage(_field(problem, y + 2 * k1 + k3, u) + (k1 - k2 - 8 / 3 * k3) / h)
    end = y + 2 * k1 + k3 + k4
    return Trial(_admitted(problem, end[:, 1:-1]), end[:, -1], _relative(problem, k4[:, 1:-1], x, end[:, 1:-1]))
