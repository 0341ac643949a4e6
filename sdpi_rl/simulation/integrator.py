"""One step of the state and the cost, with the control held: plain, or with its error and its constraints checked."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from sdpi_rl import limits
from sdpi_rl.checks import positive_number
from sdpi_rl.problem import Problem
from sdpi_rl.simulation import events
from sdpi_rl.simulation.methods import Trial, discounted, runge_kutta
from sdpi_rl.simulation.step_control import integrate, is_stiff

_FEWEST_STEPS, _MOST_STEPS = 200, 2000  # in an episode, by default
_STABLE = 1.5  # the step times the fastest rate; Runge-Kutta blows up at 2.8
_MOST_SUBSTEPS = 1000
_MOST_EXPLICIT = 6  # substeps; beyond this the implicit method is quicker


class Step(NamedTuple):
    """What happened in one step of B trajectories."""

    x: Tensor  # (B, d), periodic coordinates unwrapped
    cost: Tensor  # discounted to t = 0
    violation: Tensor  # the worst excess over the constraints, or 0
    breach: Tensor  # the same in tolerances: above 1, a constraint is broken
    elapsed: Tensor  # less than dt where the target was reached
    reached: Tensor  # booleans; always False without `stop_at_target`


def default_dt(problem: Problem) -> float:
    """A step that resolves the fastest mode, with 200 to 2,000 steps in an episode."""
    steps = math.ceil(2 * problem.duration * problem.fastest_rate)
    return problem.duration / min(_MOST_STEPS, max(_FEWEST_STEPS, steps))


def time_grid(horizon: float, dt: float) -> list[float]:
    """0, dt, 2 dt, ..., horizon. The last step is shorter when dt does not divide the horizon."""
    steps = horizon / positive_number("dt", dt)
    limits.require_at_most("The number of steps, horizon / dt,", steps, limits.MAX_STEPS, "Use a larger dt.")
    return [k * dt for k in range(max(1, math.ceil(steps - 1e-7)))] + [horizon]


def stable_substeps(problem: Problem, dt: float) -> int:
    """How many Runge-Kutta steps a held control needs, so that the dynamics stay stable in the domain."""
    return min(_MOST_SUBSTEPS, max(1, math.ceil(dt * problem.fastest_rate / _STABLE)))


def final_cost(problem: Problem, t: Tensor, x: Tensor) -> Tensor:
    """The terminal cost (B,) of ending at t (B,) and x (B, d), discounted to t = 0."""
    return discounted(problem, t, problem.terminal_cost(x))


def step(
    problem: Problem, t: Tensor, x: Tensor, u: Tensor, dt: float | Tensor, substeps: int = 1
) -> tuple[Tensor, Tensor]:
    """Hold u (B, m) for `dt` (a float or (B,)) from t (B,) and x (B, d). Returns the next x and the cost (B,).

    Differentiable, and unchecked. The state stops at the state limits; periodic coordinates are left unwrapped.
    """
    return runge_kutta(problem, t, x, u, dt, substeps, checked=False)[:2]


def advance(
    problem: Problem, t: Tensor, x: Tensor, u: Tensor, dt: float | Tensor, substeps: int = 1, checked: bool = True
) -> Step:
    """`step`, watching the constraints and the target on the way. If `checked`, stiff stretches are redone."""
    dt = dt if isinstance(dt, Tensor) else torch.full_like(t, dt)
    if not checked:
        trial = runge_kutta(problem, t, x, u, dt, substeps, checked=False)
    elif substeps > _MOST_EXPLICIT and (needed := stable_substeps(problem, float(dt.max()))) > _MOST_EXPLICIT:
        trial = Trial(*integrate(problem, t, x, u, dt, dt / max(1, substeps // needed)))
    else:
        trial = _redone_where_stiff(problem, t, x, u, dt, substeps)
    if problem.constraints is None and not problem.stop_at_target:
        none = torch.zeros_like(t)
        return Step(trial.x, trial.cost, none, none, dt, none.bool())
    path = events.Interpolant.of(x, trial.x, dt, trial.slopes if substeps == 1 else None)
    share, reached = events.first_entry(problem, path)
    moved = path(share[None])[0].where(reached[:, None], trial.x) if problem.stop_at_target else trial.x
    return Step(moved, share * trial.cost, *events.violation(problem, t, dt, u, path, share), share * dt, reached)


def _redone_where_stiff(problem: Problem, t: Tensor, x: Tensor, u: Tensor, dt: Tensor, substeps: int) -> Trial:
    trial = runge_kutta(problem, t, x, u, dt, substeps, checked=True)
    assert trial.error is not None and trial.slopes is not None
    if (trial.error <= 1).all():
        return trial
    rows = (~(trial.error <= 1)).nonzero()[:, 0]
    # A jump in f fails the error test too, but shorter steps would chatter about it and gain nothing.
    rows = rows[is_stiff(problem, t[rows], x[rows], trial.x[rows], u[rows], dt[rows] / substeps)]
    if not len(rows):
        return trial
    moved, cost = integrate(problem, t[rows], x[rows], u[rows], dt[rows], dt[rows] / substeps)
    chord = (moved - x[rows]) / dt[rows, None]
    first, last = (slope.index_copy(0, rows, chord) for slope in trial.slopes)
    return Trial(trial.x.index_copy(0, rows, moved), trial.cost.index_copy(0, rows, cost), None, (first, last))
