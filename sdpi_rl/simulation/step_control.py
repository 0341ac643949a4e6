"""Integration across one held step in as many pieces as its error needs, each trajectory by itself."""

from __future__ import annotations

import torch
from torch import Tensor

from sdpi_rl.problem import Problem
from sdpi_rl.simulation.methods import discounted, linearised, rosenbrock, runge_kutta

_MOST_IMPLICIT = 64  # states; above this a dense Jacobian costs more than short explicit steps
_MOST_ATTEMPTS = 100  # a trajectory that chatters about a jump in f would need no end of them
_FAR, _FAR_ATTEMPTS = 100, 10  # a state this many times the domain's size may be running away ever faster
_ESCAPE_GROWTH, _ESCAPE_STEP = 30, 1e-4  # a state that grows so much, in ever shorter steps, is on its way to infinity
_RESOLVED = 0.3  # the step times the fastest rate, below which an error is not due to that rate
_SAFETY, _SHRINK, _GROW = 0.8, 0.1, 5.0


def is_stiff(problem: Problem, t: Tensor, x: Tensor, moved: Tensor, u: Tensor, dt: Tensor) -> Tensor:
    """Whether f has a mode too fast for a step of `dt` (B,), at its first state x or its last one: (B,)."""
    blew_up = ~moved.isfinite().all(1)
    if problem.dim > _MOST_IMPLICIT:
        return blew_up | ((moved - x).abs().amax(1) > x.abs().amax(1) + problem.domain.half_width.max().to(x))
    ends = torch.cat([x, moved.where(~blew_up[:, None], x)])
    jacobian = linearised(problem.lenient, t.repeat(2), ends, u.repeat(2, 1))[2][:, 1:-1, 1:-1].clamp(-1e100, 1e100)
    return blew_up | (torch.linalg.eigvals(jacobian).abs().amax(1).view(2, -1).amax(0) * dt > _RESOLVED)


def integrate(problem: Problem, t: Tensor, x: Tensor, u: Tensor, dt: Tensor, longest: Tensor) -> tuple[Tensor, Tensor]:
    """The state and the cost after `dt` (B,), in steps of at most `longest`. NaN where it cannot be followed."""
    method = rosenbrock if problem.dim <= _MOST_IMPLICIT else runge_kutta
    x, cost, left, size = x.clone(), torch.zeros_like(t), dt.clone(), longest.clone()
    escaped = _ESCAPE_GROWTH * (x.abs() + problem.domain.half_width.to(x)).amax(1).clamp(min=1)
    usual = max(1.0, float((problem.domain.center.abs() + problem.domain.half_width).max()))
    is_far = x.abs().amax(1) > _FAR * usual
    for attempt in range(_MOST_ATTEMPTS):
        if not len(rows := (left > 1e-12 * dt).nonzero()[:, 0]):
            return x, cost
        # Towards the last attempts, the steps are made long enough to arrive.
        least = left[rows] * min(1.0, 2.0 ** ((attempt + 1 - _MOST_ATTEMPTS) / 5))
        if attempt + 1 >= _FAR_ATTEMPTS:  # a far one that the remaining attempts would not bring home arrives now
            is_lost = is_far[rows] & (size[rows] * (_MOST_ATTEMPTS - attempt) < left[rows])
            least = left[rows].where(is_lost, least)
        h = size[rows].maximum(least).minimum(left[rows])
        trial = method(problem.lenient, now := (t + dt - left)[rows], x[rows], u[rows], h)
        assert trial.error is not None
        error = trial.error.nan_to_num(torch.inf)
        taken = (error <= 1) | (h <= least)
        if (is_forced := taken & (error > 1)).any():
            # The method's own cost may then be anything, even negative where L is not.
            ends = torch.cat([now, now + h]), torch.cat([x[rows], trial.x])
            rates = discounted(problem, ends[0], problem.lenient.running_cost(*ends, u[rows].repeat(2, 1)))
            trial = trial._replace(cost=(h * rates.view(2, -1).mean(0)).where(is_forced, trial.cost))
        x[rows[taken]] = trial.x[taken]
        cost[rows] += trial.cost.where(taken, 0.0)
        x[(x.abs().amax(1) > escaped) & (size < _ESCAPE_STEP * dt)] = torch.nan
        left[rows] -= h * taken
        left = left.where(x.isfinite().all(1), 0.0)
        size[rows] = (h * (_SAFETY * error ** (-1 / 3)).clamp(_SHRINK, _GROW)).minimum(longest[rows])
    return x, cost
