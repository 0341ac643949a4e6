"""One try at a piece of a step, with what is needed to judge it. Nothing here branches on a tensor's value."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from sdpi_rl.problem import Problem
from sdpi_rl.simulation import events
from sdpi_rl.simulation.jacobians import Jacobians, sizes
from sdpi_rl.simulation.methods import Trial, exponential, runge_kutta, within_limits
from sdpi_rl.simulation.modes import linear_modes

_OF_MOTION = 2.5e-3  # the error allowed in a piece, as a share of how far it goes
_OF_SIZE = 1e-6  # and of the state's size
_BEND = 0.02  # of the state's magnitude: the second difference allowed along an exponential piece
_AT_REST = 1e-3  # of the state's size: a smaller magnitude counts as this
_WATCHED_BEND = 0.004  # of its size, where events are looked for along it
_SMOOTH = 0.25  # a smooth f errs by less than this times h^2 x''
_MOST_JUMP = 0.01  # of the state's size: the largest error that is put down to a jump in f
_INSTANT = 1e-6  # of a piece, for x''

Method = Callable[[Problem, Tensor, Tensor, Tensor, Tensor | float, bool], Trial]
"""The problem, t, x, u, h and whether to estimate the error."""


def by_modes(problem: Problem, t: Tensor, x: Tensor, u: Tensor, h: Tensor | float, checked: bool) -> Trial:
    """The exponential method, with one linear part for all states."""
    return exponential(problem, problem.derived(linear_modes), t, x, u, h, checked)


def by_jacobians(problem: Problem, t: Tensor, x: Tensor, u: Tensor, h: Tensor | float, checked: bool) -> Trial:
    """The exponential method, with each state's own linear part."""
    return exponential(problem, Jacobians(problem, t, x, u), t, x, u, h, checked)


def is_watched(problem: Problem) -> bool:
    """Whether anything can happen inside a step."""
    return problem.constraints is not None or problem.stop_at_target


class Piece(NamedTuple):
    """What a method made of B trajectories. Each field is (B,), but for the last four."""

    cost: Tensor
    violation: Tensor
    breach: Tensor
    error: Tensor  # as a multiple of what is allowed
    bend: Tensor  # likewise: above 1, three points do not describe the path
    is_near: Tensor  # booleans: it may have entered a target that stops it
    x: Tensor  # (B, d), within the state limits
    end: Tensor  # (B, d): this and the two tangents are those of its `events.Path`
    first: Tensor
    last: Tensor


def piece(problem: Problem, t: Tensor, x: Tensor, u: Tensor, h: Tensor, method: Method, checked: bool) -> Piece:
    """Hold u for h (B,) from t and x."""
    trial = method(problem, t, x, u, h, checked)
    path = events.Path(x, trial.x, trial.first, trial.last)
    error = bend = none = torch.zeros_like(t)
    if checked:
        magnitude = x.abs().maximum(trial.x.abs())
        size = sizes(problem, magnitude)
        motion = ((trial.x - x).abs() / size).amax(1)
        error = (trial.error / size).amax(1) / (_OF_MOTION * motion + _OF_SIZE)
        error = error + 0 * trial.x.sum(1)  # NaN if the state is not finite, however a maximum treats that
        if method is not runge_kutta:
            allowed = _BEND * ((magnitude / size).amax(1) + _AT_REST)
            allowed = allowed.clamp(max=_WATCHED_BEND) if is_watched(problem) else allowed
            bend = ((trial.last - trial.first).abs() / size).amax(1) / (4 * allowed)
    is_near = events.zoom(problem, none, none + 1, *path).is_near if problem.stop_at_target else none > 0
    excess = events.violation(problem, t, h, u, path)
    return Piece(trial.cost, *excess, error, bend, is_near, within_limits(problem, trial.x), *path[1:])


class Jump(NamedTuple):
    flag: Tensor  # (B,) booleans


def is_jump(problem: Problem, t: Tensor, x: Tensor, u: Tensor, h: Tensor, method: Method) -> Jump:
    """Whether a piece errs because f jumps in it, as dry friction does: shorter ones would chatter and gain nothing.

    It does if the error is small, and yet more than the acceleration at its two ends accounts for.
    """
    trial = method(problem, t, x, u, h, True)
    times = torch.cat([t, t + h])
    states = torch.cat([x, trial.x])
    controls = u.repeat(2, 1)
    inward = _INSTANT * torch.cat([h, -h])
    rates = problem.dynamics(times, states, controls)
    changes = problem.dynamics(times + inward, states + inward[:, None] * rates, controls) - rates
    smooth_error = _SMOOTH * h[:, None] * changes.abs().view(2, len(t), -1).amax(0) / _INSTANT
    errors = trial.error / sizes(problem, x)
    worst = errors.amax(1, keepdim=True)
    return Jump(((errors >= worst) & (trial.error > smooth_error) & (worst < _MOST_JUMP)).any(1))
