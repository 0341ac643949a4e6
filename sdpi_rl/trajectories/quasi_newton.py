"""Projected L-BFGS for a batch of independent problems, each with its own curvature and step length."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from sdpi_rl.problem.sets import ControlSet

_MEMORY = 8  # steps from which the curvature is estimated
_TOLERANCE = 1e-6  # of the cost: a step that gains less is idle
_PATIENCE = 8  # a descent ends when its idle and refused steps count for this much
_IDLE = 4  # what an idle step counts for
_REFUSED = 1  # and a refused one
_RECENT = 3  # steps
_LEVEL = 0.03  # of all that was gained
_NEGLIGIBLE = 2e-4  # of the cost
_FIRST_STEP = 0.3  # in the variables' units


class _Secant(NamedTuple):
    moved: Tensor
    bent: Tensor  # the change of the slope
    inverse: Tensor  # 1 / (moved . bent), or 0 where the step says nothing


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((0, 2), keepdim=True)


def _direction(slope: Tensor, history: list[_Secant], rate: Tensor) -> Tensor:
    """The two-loop recursion."""
    weights = []
    for moved, bent, inverse in reversed(history):
        weights.append(inverse * _dot(moved, slope))
        slope = slope - weights[-1] * bent
    slope = rate * slope
    for (moved, bent, inverse), weight in zip(history, reversed(weights)):
        slope = slope + (weight - inverse * _dot(bent, slope)) * moved
    return -slope


def _has_levelled(totals: list[Tensor]) -> bool:
    if len(totals) <= _RECENT:
        return False
    recent = totals[-1 - _RECENT] - totals[-1]
    return bool(0 < recent < _LEVEL * (totals[0] - totals[-1]) + _NEGLIGIBLE * totals[-1].abs())


def minimise(
    objective: Callable[[Tensor], tuple[Tensor, Tensor]],
    v: Tensor,
    limits: ControlSet,
    units: Tensor,
    iterations: int,
    deadline: float | None = None,
    is_whitened: bool = False,
) -> Tensor:
    """Lower `objective(v) -> costs (B,), slopes`, from v (n, B, m) and within `limits`. `units` broadcasts to v.

    If it `is_whitened`, its Hessian in those units is near the identity. The first step is then Newton's, and a few
    steps that gain little over the whole batch show that little is left.
    """
    costs, slope = objective(v)
    slope = slope * units
    # A cost that is nowhere negative cannot fall by more than itself, which bounds a first step in loose units.
    by_size = _FIRST_STEP / slope.abs().amax((0, 2), keepdim=True).clamp(min=1e-100)
    by_cost = _FIRST_STEP * costs[:, None] / _dot(slope, slope).clamp(min=1e-200)
    rate = by_size.minimum(by_cost.where(by_cost > 0, by_size))
    rate = torch.ones_like(rate) if is_whitened else rate
    totals = [costs.nan_to_num(0.0, 0.0).sum()]
    length = torch.ones_like(rate)
    idle = torch.zeros_like(costs)
    history: list[_Secant] = []
    for _ in range(iterations):
        # Variables that a gradient step would take to a limit just take that step.
        plain = limits.project(v - rate * slope * units)
        is_free = ~limits.saturated(plain)
        newton = _direction(slope * is_free, history, rate) * units
        trial = limits.project(v + length * newton.where(is_free, plain - v))
        trial_costs, trial_slope = objective(trial)
        is_better = trial_costs < costs
        has_gained = costs - trial_costs > _TOLERANCE * costs.abs()
        idle = (idle + torch.where(is_better | (trial_costs == costs), _IDLE, _REFUSED)).where(~has_gained, 0.0)

        taken = is_better[:, None]
        moved = ((trial - v) / units).where(taken, 0.0)
        bent = (trial_slope * units - slope).where(moved != 0, 0.0)
        curvature = _dot(moved, bent)
        is_convex = curvature > 1e-10 * (_dot(moved, moved) * _dot(bent, bent)).sqrt()
        if is_convex.any():
            history = [*history[1 - _MEMORY :], _Secant(moved, bent, (1 / curvature).where(is_convex, 0.0))]
        rate = (curvature / _dot(bent, bent)).where(is_convex, (2 * rate).where(taken, rate))
        length = torch.where(taken, (3 * length).clamp(max=1), length / 4)
        v = trial.where(taken, v)
        slope = (trial_slope * units).where(taken, slope)
        costs = trial_costs.where(is_better, costs)
        totals.append(costs.nan_to_num(0.0, 0.0).sum())
        if is_whitened and _has_levelled(totals):
            break
        if (idle >= _PATIENCE).all() or (deadline is not None and time.perf_counter() > deadline):
            break
    return v
