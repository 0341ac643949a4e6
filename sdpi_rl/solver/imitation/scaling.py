"""The clock and the units in which a fitted policy sees states, controls and constraints, as the guides show them."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from sdpi_rl.policies.fitted import FittedPolicy, embedded
from sdpi_rl.policies.time_to_go import TimeToGo
from sdpi_rl.problem import Problem
from sdpi_rl.randomness import normal
from sdpi_rl.solver.imitation.guides import Guides, table_spacing

_WIDTH = 24  # of both layers; a step's time grows as its fourth power
_ROWS_TO_GO = 64  # of tables in the time to go. With more, their noise becomes gain, since the state picks the row.
_LEAST_SPREAD = 0.01  # of a coordinate's whole range, so that a single path still has a tube around it
_SPARE = 4.0  # units beyond the guides' controls, where the limits are further out than that
_DEAD_ZONE = 0.5  # of a control's unit


def blank_policy(
    problem: Problem, guides: Guides, dt: float, is_timeless: bool, generator: torch.Generator
) -> FittedPolicy:
    """A policy in the guides' units whose output is zero. A timeless one with a target runs by the time to go."""
    x = embedded(problem, guides.x)
    whole = x.amax(0) - x.amin(0)
    least_spread = _LEAST_SPREAD * whole.where(whole > 1e-9 * x.abs().amax(0), x.abs().amax(0).clamp(min=1e-6))
    time_to_go = None
    if is_timeless and problem.stop_at_target:
        time_to_go = TimeToGo.fit(x, guides.time_to_go, least_spread)
        count = _ROWS_TO_GO
        spacing = guides.time_to_go.max() / (count - 1)
        position = count - 1 - time_to_go(x) / spacing
    else:
        spacing = x.new_tensor(table_spacing(problem, dt))
        count = 1 if is_timeless else math.ceil(problem.duration / float(spacing) - 1e-6) + 1
        position = guides.t / spacing
    center, spread = _tube(x, position.round().long().clamp(0, count - 1), count)
    unit, limits = _control_units(problem, guides)
    outputs = len(unit) + len(problem.periodic_controls)
    policy = FittedPolicy(
        problem,
        spacing,
        center,
        spread.hypot(least_spread),
        linear=x.new_zeros(count, 1 + x.shape[1], outputs),
        unit=unit,
        limits=limits,
        dead_zone=_DEAD_ZONE * _is_kinked(problem, guides, unit).to(unit),
        ranges=_constraint_ranges(problem, guides),
        first=unit[:0],  # until the number of inputs is known
        second=normal((1 + _WIDTH, _WIDTH), generator) / math.sqrt(1 + _WIDTH),
        last=x.new_zeros(_WIDTH, outputs),
        time_to_go=time_to_go,
        angles=problem.periodic_controls,
    )
    inputs = policy.features(guides.t[:1], guides.x[:1]).inputs.shape[1]
    return replace(policy, first=normal((inputs, _WIDTH), generator) / math.sqrt(inputs))


def _tube(x: Tensor, row: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The mean and the spread (count, e) of the states x (N, e) in each row."""
    sums = x.new_zeros(count, 1 + x.shape[1]).index_add(0, row, torch.cat([torch.ones_like(x[:, :1]), x], 1))
    # A row that no guide reaches takes its neighbours' mean. The spread is smoothed over 2% of the rows.
    index = torch.arange(count).to(x)
    distance = (index[:, None] - index).abs()
    near = (distance + 0.1) ** -8
    wide = (distance + 0.02 * count) ** -6
    center = near @ sums[:, 1:] / (near @ sums[:, :1])
    squares = torch.zeros_like(center).index_add(0, row, (x - center[row]).square())
    return center, (wide @ squares / (wide @ sums[:, :1])).sqrt()


def _control_units(problem: Problem, guides: Guides) -> tuple[Tensor, Tensor]:
    """Each control's unit (m,), which is not zero even if no guide moves it, and finite limits (2, m)."""
    low, high = guides.u.aminmax(dim=0)
    least = 1e-3 * problem.typical_controls.bounds.half_width.to(low)
    unit = ((high - low) / 2).maximum(least).clamp(min=1e-100)
    bounds = problem.controls.bounds
    limits = bounds.project(torch.stack([low - _SPARE * unit, high + _SPARE * unit]))
    angles = list(problem.periodic_controls)
    unit[angles] = bounds.half_width[angles].to(unit) / math.pi
    limits[:, angles] = torch.stack([bounds.low, bounds.high])[:, angles].to(unit)
    return unit, limits


def _is_kinked(problem: Problem, guides: Guides, unit: Tensor) -> Tensor:
    """Whether the running cost has a kink at zero in each control, (m,) booleans."""
    bounds = problem.controls.bounds
    size = len(unit)
    t = guides.t[:1].expand(3 * size)
    x = guides.x[:1].expand(3 * size, -1)

    def bend(share: float) -> Tensor:
        u = guides.u[0].where(torch.eye(size).to(unit) == 0, share * unit * unit.new_tensor([1, -1, 0])[:, None, None])
        up, down, middle = problem.running_cost(t, x, bounds.project(u.flatten(0, 1))).view(3, size)
        return (up + down - 2 * middle) / share - 1e-9 * middle.abs()

    may_be = (bounds.low < 0) & (bounds.high > 0)
    may_be[list(problem.periodic_controls)] = False
    return may_be.to(unit.device) & (bend(1e-4) > 0.5 * bend(1e-3)) & (bend(1e-4) > 0)


def _constraint_ranges(problem: Problem, guides: Guides) -> Tensor:
    """How far each constraint gets from its bound along the guides, (k,)."""
    if problem.constraints is None:
        return guides.t[:0]
    ranges = problem.constraints(guides.t, guides.x, guides.u).abs().amax(0)
    return ranges.where(ranges > 0, 1.0)
