"""The units in which a fitted policy sees states, controls and constraints, as the guides show them."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from sdpi_rl.policies.fitted import FittedPolicy, embedded
from sdpi_rl.problem import Problem
from sdpi_rl.randomness import normal
from sdpi_rl.solver.imitation.guides import Guides, table_spacing

_WIDTH = 24  # of both layers; a step's time grows as its fourth power
_LEAST_SPREAD = 0.02  # of a coordinate's whole range, so that a single path still has a tube around it
_SPARE = 4.0  # units beyond the guides' controls, where the limits are further out than that
_DEAD_ZONE = 0.5  # of a control's unit
_LEAST_UNIT = 1e-3  # of a control's typical size, for one that no guide moves


def _constraint_ranges(problem: Problem, guides: Guides) -> Tensor:
    """How far each constraint gets from its bound along the guides, (k,)."""
    if problem.constraints is None:
        return guides.t[:0]
    ranges = problem.constraints(guides.t, guides.x, guides.u).abs().amax(0)
    return ranges.where(ranges > 0, 1.0)


def _is_kinked(problem: Problem, guides: Guides, unit: Tensor) -> Tensor:
    """Whether the running cost has a kink at zero in each control, (m,)."""
    bounds, size = problem.controls.bounds, len(unit)
    t, x = guides.t[:1].expand(3 * size), guides.x[:1].expand(3 * size, -1)

    def bend(share: float) -> Tensor:
        u = guides.u[0].where(torch.eye(size).to(unit) == 0, share * unit * unit.new_tensor([1, -1, 0])[:, None, None])
        up, down, middle = problem.running_cost(t, x, bounds.project(u.flatten(0, 1))).view(3, size)
        return (up + down - 2 * middle) / share - 1e-9 * middle.abs()

    is_inside = (bounds.low < 0) & (bounds.high > 0)
    return (is_inside.to(unit.device) & (bend(1e-4) > 0.5 * bend(1e-3)) & (bend(1e-4) > 0)).to(unit)


def _tube(problem: Problem, guides: Guides, spacing: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The mean and the spread of the guides' embedded states, at `count` times that are `spacing` apart."""
    e, row = embedded(problem, guides.x), (guides.t / spacing).round().long().clamp(max=count - 1)
    sums = e.new_zeros(count, 1 + e.shape[1]).index_add(0, row, torch.cat([torch.ones_like(e[:, :1]), e], 1))
    # A row that no guide reaches takes its neighbours' mean. The spread is smoothed over 2% of the horizon.
    index = torch.arange(count, dtype=e.dtype, device=e.device)
    distance = (index[:, None] - index).abs()
    near, wide = 1 / (distance + 0.1) ** 8, 1 / (distance + 0.02 * count) ** 6
    center = near @ sums[:, 1:] / (near @ sums[:, :1])
    squares = torch.zeros_like(center).index_add(0, row, (e - center[row]).square())
    whole = e.amax(0) - e.amin(0)
    whole = whole.where(whole > 1e-9 * e.abs().amax(0), e.abs().amax(0).clamp(min=1e-6))
    return center, (wide @ squares / (wide @ sums[:, :1]) + (_LEAST_SPREAD * whole / 2).square()).sqrt()


def blank_policy(
    problem: Problem, guides: Guides, dt: float, is_timeless: bool, generator: torch.Generator
) -> FittedPolicy:
    """A policy in the guides' units whose output is zero."""
    spacing, m = guides.t.new_tensor(table_spacing(problem, dt)), problem.controls.dim
    count = 1 if is_timeless else math.ceil(problem.duration / float(spacing) - 1e-6) + 1
    center, spread = _tube(problem, guides, spacing, count)
    low, high = guides.u.amin(0), guides.u.amax(0)
    unit = (
        ((high - low) / 2).maximum(_LEAST_UNIT * problem.typical_controls.bounds.half_width.to(low)).clamp(min=1e-100)
    )
    policy = FittedPolicy(
        problem,
        spacing,
        center,
        spread,
        linear=low.new_zeros(count, 1 + center.shape[1], m),
        unit=unit,
        limits=problem.controls.bounds.project(torch.stack([low - _SPARE * unit, high + _SPARE * unit])),
        dead_zone=_DEAD_ZONE * _is_kinked(problem, guides, unit),
        ranges=_constraint_ranges(problem, guides),
        first=low[:0],  # until the number of inputs is known
        second=low[:0],
        last=low.new_zeros(_WIDTH, m),
    )
    t, x = guides.t[:1], guides.x[:1]
    size = policy.features(t, x).inputs.shape[1]
    first, second = (normal((n, _WIDTH), generator) / math.sqrt(n) for n in (size, 1 + _WIDTH))
    return replace(policy, first=first, second=second)
