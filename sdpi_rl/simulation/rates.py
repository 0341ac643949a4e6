"""How many steps a unit of time needs for accuracy. The error estimate of one step cannot tell either of these."""

from __future__ import annotations

import torch

from sdpi_rl.problem import Problem
from sdpi_rl.simulation.jacobians import scaled_jacobians

_TURN = 0.5  # the step times the fastest rate, at which Runge-Kutta errs by 0.05% of the motion
_DRIFT = 3e-3  # the error that a mode may gather over its whole life
_TIMES = 2048  # at which an input is sampled
_MOST_NUMBERS = 2**20  # times by states
_INSTANT = 1e-9  # of the horizon: so short that no jump in time is met


@torch.no_grad()
def of_modes(problem: Problem, duration: float) -> float:
    """The Runge-Kutta steps in a unit of time that keep the phase and the growth of the modes over the domain.

    A mode errs by (h |rate|)^4 / 120 for each radian that it turns, until it has decayed or `duration` is over.
    """
    point = problem.probe(16, problem.domain, torch.Generator().manual_seed(0))
    rates = torch.linalg.eigvals(scaled_jacobians(problem, *point).clamp(-1e100, 1e100))
    radians = rates.abs() / (-rates.real).clamp(min=1 / duration)
    turn = ((120 * _DRIFT / radians) ** 0.25).clamp(max=_TURN)
    return float((rates.abs() / turn).amax(1).quantile(0.9))


@torch.no_grad()
def of_inputs(problem: Problem) -> float:
    """The frequency, in radians, with which the dynamics or the running cost depend on time. 0 if they do not."""
    if problem.is_endless:
        return 0.0
    count = max(2, min(_TIMES, _MOST_NUMBERS // problem.dim))
    t, x, u = problem.probe(count, problem.domain, torch.Generator().manual_seed(0))
    instant = _INSTANT * problem.horizon
    now, soon, other = (
        torch.column_stack([problem.dynamics(time, x, u), problem.running_cost(time, x, u)])
        for time in (t, t + instant, t.roll(1))
    )
    # For sin(w t), the squares of these have the means w^2 / 2 and 1.
    slopes = ((soon - now) / instant).nan_to_num(0.0, 0.0, 0.0).norm(dim=0)
    spreads = (other - now).nan_to_num(0.0, 0.0, 0.0).norm(dim=0)
    is_input = spreads > 1e-6 * now.nan_to_num(0.0, 0.0, 0.0).norm(dim=0)
    return float((2**0.5 * slopes / spreads).where(is_input, 0.0).max())
