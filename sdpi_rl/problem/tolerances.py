"""The excess that still counts as none, for each constraint and each condition of the target.

For a function g that must stay at or below zero, take points z = (x, u) on its boundary, g = 0. There

    tolerance = 0.1% of |dg/dz * size|,  and at most 1% of the deepest breach and of the widest margin.

A coordinate's size is its magnitude there, held between 3% and 100% of its span: the domain's half-width, or the
distance from the domain's centre if that is more. The margin is the room inside, such as a target's half-width.
The points are found by Newton's method, from samples, and the smallest of their tolerances is taken.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from sdpi_rl.problem.definition import Definition
from sdpi_rl.problem.functions import BatchedFunction

_OF_SCALE = 1e-3
_OF_DEPTH = 1e-2
_LEAST_SIZE = 0.03  # of the span, for a limit at or near zero
_ROUNDING = 1e-9  # of a function's typical value: the tolerance where no boundary with a slope is found
_NEWTON_STEPS = 48
_STUCK = 1e-4  # the share of Newton's step below which a point is given up
_DEPTHS = 4.0 ** -torch.arange(12, dtype=torch.float64)  # that are tried in turn, as shares of the first
_SAMPLES = 2048
_TELLING = 4  # samples nearest to a boundary, and as many furthest beyond it, from which it is looked for
_POINTS = 20  # those, and others at random
_MOST_NUMBERS = 2**22  # in a batch of points and their values


class _Points(NamedTuple):
    """Points, each of which is examined for one column of the function."""

    t: Tensor  # (n,)
    z: Tensor  # (n, d + m): the state and the control
    column: Tensor  # (n,)

    def rows(self, rows: Tensor) -> _Points:
        return _Points(self.t[rows], self.z[rows], self.column[rows])


class _Conditions:
    """The columns of `constraints` or of `target`, as functions of z = (x, u)."""

    def __init__(self, problem: Definition, function: BatchedFunction) -> None:
        self.problem = problem
        self.function = function
        controls = problem.typical_controls.bounds
        self.center = torch.cat([problem.domain.center, controls.center])
        self.half_width = torch.cat([problem.domain.half_width, controls.half_width])
        self.unit = self.half_width.where(self.half_width > 0, 1 + self.center.abs())
        self.unit[problem.moving : problem.dim] = 0  # a parameter never moves

    def __call__(self, t: Tensor, z: Tensor) -> Tensor:
        """All the columns, (n, k)."""
        dim = self.problem.dim
        return self.function(*self.function.own(t, z[:, :dim], z[:, dim:]))

    def sample(self, count: int) -> tuple[Tensor, Tensor]:
        """Times and points in and around the domain. Some are at the ends of the horizon and of the parameters."""
        t, x, u = self.problem.probe(count, self.problem.domain, torch.Generator().manual_seed(0))
        t[0::16] = 0
        t[1::16] = self.problem.duration
        moving = self.problem.moving
        x[2::4, moving:] = self.problem.domain.low[moving:]
        x[3::4, moving:] = self.problem.domain.high[moving:]
        x[::3, :moving] += 2 * (x - self.problem.domain.center)[::3, :moving]
        return t, torch.cat([self.problem.admit(x), u], 1)

    def value_and_slope(self, points: _Points) -> tuple[Tensor, Tensor]:
        """Each point's own column (n,), and its gradient (n, d + m)."""
        with torch.enable_grad():
            z = points.z.clone().requires_grad_()
            value = self(points.t, z).gather(1, points.column[:, None])[:, 0]
            (slope,) = torch.autograd.grad(value.sum() + 0 * z.sum(), z)
        return value.detach(), slope.nan_to_num(0.0, 0.0, 0.0)

    def scale(self, z: Tensor, slope: Tensor) -> Tensor:
        """How much the function changes when each coordinate moves by its size, (n,)."""
        span = self.half_width.maximum((z - self.center).abs())
        span = span.where(span > _ROUNDING * self.unit, self.unit)
        size = z.abs().clamp(_LEAST_SIZE * span, span)
        return (slope * size.where(self.unit > 0, 0.0)).norm(dim=1)

    def at_level(self, points: _Points, level: Tensor) -> tuple[_Points, Tensor]:
        """The points moved to where their columns equal `level` (n,), and their scales: 0 where they did not arrive."""
        dim = self.problem.dim
        z = points.z.clone()
        value, slope = self.value_and_slope(points)
        damping = torch.ones_like(value)
        units = self.unit.repeat(len(z), 1)
        for attempt in range(_NEWTON_STEPS + 1):
            scale = self.scale(z, slope)
            # Just outside, where even a function like relu(x - 1) has its slope.
            near = _OF_SCALE * scale.clamp(max=level.abs().where(level != 0, torch.inf))
            miss = value - level - near / 2
            arrived = miss.abs() < near / 2
            rows = (~arrived & (scale > 0) & (damping > _STUCK)).nonzero()[:, 0]
            if attempt == _NEWTON_STEPS or not len(rows):
                break
            direction = slope[rows] * units[rows] ** 2
            moved = z[rows] - (damping * miss)[rows, None] * direction / (direction * slope[rows]).sum(1, keepdim=True)
            moved = moved.where(moved.isfinite(), z[rows])
            moved[:, dim:] = self.problem.controls.bounds.project(moved[:, dim:])
            new_value, new_slope = self.value_and_slope(points.rows(rows)._replace(z=moved))
            units[rows] *= torch.where(new_slope * slope[rows] < 0, 0.5, 1.0)  # which ends a zigzag in a narrow valley
            is_closer = ((new_value - value[rows] + miss[rows]).abs() < miss[rows].abs()) & new_slope.any(1)
            damping[rows] = (damping[rows] * torch.where(is_closer, 2.0, 0.3)).clamp(max=1)
            taken = rows[is_closer]
            z[taken] = moved[is_closer]
            value[taken] = new_value[is_closer]
            slope[taken] = new_slope[is_closer]
        return points._replace(z=z), scale.where(arrived, 0.0)

    def depth(self, boundary: _Points, first: Tensor) -> Tensor:
        """The first of the levels `first` (n,) times `_DEPTHS` that is reached from each point, or infinity.

        A margin, which is a negative level, counts only where it breaks no other condition.
        """
        depth = torch.full_like(first, torch.inf)
        held = self(boundary.t, boundary.z) <= 0
        for share in _DEPTHS:
            rows = depth.isinf().nonzero()[:, 0]
            if not len(rows):
                break
            level = share * first[rows]
            points, scale = self.at_level(boundary.rows(rows), level)
            breaks_another = (held[rows] & (self(points.t, points.z) > 0)).any(1)
            reached = (scale > 0) & ((level > 0) | ~breaks_another)
            depth[rows[reached]] = level[reached].abs()
        return depth


def _from_boundary(conditions: _Conditions, starts: _Points, width: int) -> Tensor:
    """The tolerances (k,) of the columns whose boundary is found from `starts`, and infinity for the others."""
    boundary, scales = conditions.at_level(starts, torch.zeros_like(starts.t))
    boundary = boundary.rows(scales > 0)
    enough = scales[scales > 0] * _OF_SCALE / _OF_DEPTH
    unknown = scales.new_full((width,), torch.inf)
    if not len(enough):
        return unknown

    def least(values: Tensor) -> Tensor:
        return unknown.scatter_reduce(0, boundary.column, values, "amin")

    breach = least(conditions.depth(boundary, enough))
    breach = breach.where(breach.isfinite(), least(enough * _DEPTHS[-1]))
    margin = least(conditions.depth(boundary, -enough))  # infinite for an equality, which has none
    return _OF_DEPTH * breach.minimum(margin)


@torch.no_grad()
def tolerances(problem: Definition, name: str) -> Tensor:
    """One positive number for each column of a joined problem's "constraints" or "target"."""
    function = problem.functions[name]
    conditions = _Conditions(problem, function)
    width = function.width
    assert width is not None
    room = max(_POINTS, _MOST_NUMBERS // (len(conditions.center) + width))
    t, z = conditions.sample(min(_SAMPLES, room))
    values = conditions(t, z).nan_to_num(0.0, 0.0, 0.0)
    # Of thousands of conditions, which are then alike, some stand for the rest.
    columns = torch.randperm(width, generator=torch.Generator().manual_seed(0))[: room // _POINTS]
    sloped = values[:, columns].where(values[:, columns] != 0, -torch.inf)
    nearest = sloped.abs().topk(_TELLING, dim=0, largest=False).indices
    highest = sloped.topk(_TELLING, dim=0).indices
    others = torch.arange(_POINTS - 2 * _TELLING)[:, None].expand(-1, len(columns))
    rows = torch.cat([nearest, highest, others]).flatten()
    found = _from_boundary(conditions, _Points(t[rows], z[rows], columns.repeat(_POINTS)), width)[columns]
    typical = values[:, columns].abs().median(0).values
    found = found.where(found.isfinite(), _ROUNDING * typical.where(typical > 0, _ROUNDING))
    return found.min().repeat(width).index_copy(0, columns, found)
