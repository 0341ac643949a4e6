"""Bounds, targets and set-points, drawn behind one coordinate of a trajectory.

They are read off the problem's functions, by varying that coordinate while the others follow the trajectory.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.problem import Problem

PLAIN_TEXT: Any = {"text.parse_math": False}  # a name with dollar signs is not a formula
LEGEND = "Red is forbidden by a constraint, green is the target, and a dashed line is a set-point."
_TIMES, _LEVELS = 60, 241  # the grid on which marks are looked for
_TARGET_LEVELS = 4001  # more, since a target may be thin
_REACH = 1.0  # marks are looked for this many times the drawn range beyond it
_MARGIN = 0.06  # of the drawn range, left beyond the outermost mark


def _scan(function: Callable[..., Tensor], point: list[Tensor], part: int, i: int, levels: Tensor) -> Tensor:
    """`function` at n points, with coordinate i of its argument `part` set to each level: (n, levels, k)."""
    levels = levels.expand(len(point[0]), -1)
    copies = [z.repeat_interleave(levels.shape[1], 0) for z in point]
    copies[part][:, i] = levels.flatten()
    return function(*copies).reshape(*levels.shape, -1).nan_to_num(torch.inf)


def _excess(values: Tensor) -> np.ndarray | None:
    """The largest of those conditions (n, levels, k) that depend on the level, or None if none does."""
    moved = (values != values[:, :1]).any(1).any(0)
    return values[:, :, moved].amax(2).numpy() if moved.any() else None


def _set_point(problem: Problem, point: list[Tensor], i: int, levels: Tensor) -> np.ndarray | None:
    """The cheapest level at each time, if it is the time or a parameter that moves it."""
    t, x, u = point
    p, low, high = (z[..., problem.moving :] for z in (x, problem.domain.low, problem.domain.high))
    elsewhere = torch.cat([x[:, : problem.moving], torch.where(p - low > high - p, low, high)], 1)
    costs = [_scan(problem.running_cost, z, 1, i, levels)[..., 0] for z in (point, [t.flip(0), elsewhere, u])]
    cheapest, other = (values.argmin(1) for values in costs)
    is_inside = (cheapest > 0) & (cheapest < len(levels) - 1)
    if not (cheapest != other)[is_inside].any():
        return None
    # Looked for again between the levels, or the line would suggest a steady offset.
    near = levels[cheapest, None] + (levels[1] - levels[0]) * torch.linspace(-1, 1, _LEVELS)
    best = _scan(problem.running_cost, point, 1, i, near).argmin(1)
    return near.gather(1, best)[:, 0].where(is_inside, torch.nan).numpy()


@torch.no_grad()
def draw_marks(axes: Any, problem: Problem, times: np.ndarray, x: np.ndarray, u: np.ndarray, index: int) -> bool:
    """Mark the panel of state `index`, or of control `index - moving`, given a path (n,), (n, d) and (n, m).

    The panel is widened to show the marks. Returns whether there are any.
    """
    part, i = (1, index) if index < problem.moving else (2, index - problem.moving)
    rows = np.linspace(0, len(times) - 1, _TIMES).round().astype(int)
    point = [torch.from_numpy(z[rows]) for z in (times, x, u)]
    shown = axes.get_ylim()
    low, high = shown
    if part == 1:
        low, high = min(low, float(problem.domain.low[i])), max(high, float(problem.domain.high[i]))
    low, high = low - _REACH * (high - low), high + _REACH * (high - low)
    if part == 1 and problem.is_periodic[i]:
        low, high = float(problem.domain.low[i]), float(problem.domain.high[i])
    levels = torch.linspace(low, high, _LEVELS, dtype=torch.float64)
    marked = []
    excess = None if problem.constraints is None else _excess(_scan(problem.constraints, point, part, i, levels))
    if excess is not None and (edges := np.diff(excess > 0)).any():
        grid = times[rows], levels.numpy(), excess.T.clip(-1e300, 1e300)
        axes.contourf(*grid, [0, np.inf], colors="tab:red", alpha=0.15)
        # The nearest that each bound comes, so that one that moves far off does not flatten the curve.
        marked += [min(levels.numpy()[1:][edges.any(0)].tolist(), key=lambda level: abs(level - end)) for end in shown]
    if part == 1 and (set_point := _set_point(problem, point, i, levels)) is not None:
        axes.plot(times[rows], set_point, "k--", linewidth=1)
        marked += [np.nanmin(set_point), np.nanmax(set_point)]
    if part == 1 and problem.target is not None:
        levels = torch.linspace(low, high, _TARGET_LEVELS, dtype=torch.float64)
        if (excess := _excess(_scan(problem.target, [point[1][-1:]], 0, i, levels))) is not None:
            inside = levels.numpy()[excess[0] <= max(0, excess[0].min())]
            axes.axhspan(inside[0], inside[-1], facecolor="#2ca02c22", edgecolor="#2ca02c99", zorder=0)
            marked += [np.clip(np.mean(shown), inside[0], inside[-1])]
    low, high = min([shown[0], *marked]), max([shown[1], *marked])
    axes.set_ylim(low - _MARGIN * (high - low) * bool(marked), high + _MARGIN * (high - low) * bool(marked))
    return bool(marked)
