"""Two ways to take a step with the control held: explicit, and exponential for stiff dynamics. Both are of order 4."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from sdpi_rl.problem import Problem

_HAIR = 1e-9  # of a step
_OF_CURVATURE = 0.02  # of the slopes' second difference, which shows an input too fast for the step

Phi = Callable[[int, Tensor], Tensor]
"""k and v -> phi_k(h A) v, where phi_1(z) = (exp(z) - 1) / z and phi_(k+1)(z) = (phi_k(z) - 1 / k!) / z."""


class Trial(NamedTuple):
    """One step of B trajectories. Without `checked` the error is zero."""

    x: Tensor  # (B, d), perhaps beyond the state limits
    cost: Tensor  # (B,)
    error: Tensor  # (B, d), an estimate that is an order lower than the method, and so pessimistic
    first: Tensor  # (B, d): the path's tangent at the start, per share of the step
    last: Tensor  # and at the end


class LinearPart(Protocol):
    """A matrix A near df/dx, which acts on vectors (B, d) in coordinates of its own."""

    def encode(self, v: Tensor) -> Tensor: ...

    def decode(self, v: Tensor) -> Tensor: ...

    def times(self, v: Tensor) -> Tensor: ...

    def phis(self, h: Tensor | float) -> tuple[Phi, Phi]:
        """For half of a step of h, and for all of it."""


def discounted(problem: Problem, t: Tensor, cost: Tensor) -> Tensor:
    """A cost paid at time t, in terms of t = 0."""
    return cost * (-problem.discount * t).exp() if problem.discount else cost


def within_limits(problem: Problem, x: Tensor) -> Tensor:
    """States stopped at the walls of the state limits."""
    return x if problem.state_limits is None else problem.state_limits.project(x)


def _stage_times(t: Tensor, h: float | Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A step's start, middle and end. The ends lie a hair inside, for an input that jumps between two steps."""
    return t + _HAIR * h, t + h / 2, t + (1 - _HAIR) * h


def _cost_rates(problem: Problem, times: list[Tensor], states: list[Tensor], u: Tensor) -> Tensor:
    """The running cost at several points of each path, in one call: (K, B)."""
    t = torch.cat(times)
    rates = problem.running_cost(t, torch.cat(states), u.repeat(len(times), 1))
    return discounted(problem, t, rates).view(len(times), -1)


def runge_kutta(problem: Problem, t: Tensor, x: Tensor, u: Tensor, h: float | Tensor, checked: bool) -> Trial:
    """The classical method."""
    span = h[:, None] if isinstance(h, Tensor) else h
    start, middle, end = _stage_times(t, h)
    k1 = problem.dynamics(start, x, u)
    k2 = problem.dynamics(middle, x2 := x + span / 2 * k1, u)
    k3 = problem.dynamics(middle, x3 := x + span / 2 * k2, u)
    k4 = problem.dynamics(end, x4 := x + span * k3, u)
    inner = k2 + k3
    moved = x + span / 6 * (k1 + 2 * inner + k4)
    c1, c2, c3, c4 = _cost_rates(problem, [start, middle, middle, end], [x, x2, x3, x4], u)
    cost = h / 6 * (c1 + 2 * (c2 + c3) + c4)
    if not checked:
        return Trial(moved, cost, x.new_zeros(()), span * k1, span * k4)
    k5 = problem.dynamics(end, moved, u)
    error = span * ((k4 - k5).abs() / 6).maximum(_OF_CURVATURE * (k1 - inner + k4).abs())
    return Trial(moved, cost, error, span * k1, span * k5)


def exponential(
    problem: Problem, linear: LinearPart, t: Tensor, x: Tensor, u: Tensor, h: float | Tensor, checked: bool
) -> Trial:
    """Krogstad's exponential Runge-Kutta method (2005). It follows the `linear` part of f exactly, however fast.

    The path is the parabola through the step's middle, since a fast mode makes the slopes at its ends mislead.
    """
    span = h[:, None] if isinstance(h, Tensor) else h
    start, middle, end = _stage_times(t, h)
    half, whole = linear.phis(h)

    def remainder(time: Tensor, move: Tensor) -> tuple[Tensor, Tensor]:
        """The state after `move`, and what the linear part leaves of f there."""
        state = x + linear.decode(move)
        return state, linear.encode(problem.dynamics(time, state, u)) - linear.times(move)

    n1 = linear.encode(problem.dynamics(start, x, u))
    to_middle = span / 2 * half(1, n1)
    to_end = span * whole(1, n1)
    _, n2 = remainder(middle, to_middle)
    _, n3 = remainder(middle, to_middle + span * half(2, n2 - n1))
    _, n4 = remainder(end, to_end + 2 * span * whole(2, n3 - n1))
    # Over the step, the remainder is n1 + slope s + curvature s^2 / 2.
    slope = 2 * (n2 + n3) - 3 * n1 - n4
    curvature = 4 * (n1 - n2 - n3 + n4)
    halfway = linear.decode(to_middle + span * (half(2, slope) / 4 + half(3, curvature) / 8))
    by_curvature = span * whole(3, curvature)
    move = to_end + span * whole(2, slope) + by_curvature
    if checked:
        moved, n5 = remainder(end, move)
        correction = span * (4 * whole(3, n5 - n4) - whole(2, n5 - n4))
        error = linear.decode(correction).abs().maximum(_OF_CURVATURE * linear.decode(by_curvature).abs())
    else:
        moved = x + linear.decode(move)
        error = x.new_zeros(())
    c1, c2, c3 = _cost_rates(problem, [start, middle, end], [x, x + halfway, moved], u)
    chord = moved - x
    return Trial(moved, h / 6 * (c1 + 4 * c2 + c3), error, 4 * halfway - chord, 3 * chord - 4 * halfway)
