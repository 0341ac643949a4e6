"""Beam search over sequences of `Finite` controls, guided by the value of the relaxed problem."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from sdpi_rl.agents.baselines.trajectory.paths import Paths, Transcription, difference
from sdpi_rl.agents.baselines.trajectory.riccati import Sweep

_CANDIDATES = 192  # for each initial state at each step


def _thinned(score: Tensor, gap: Tensor, keep: int) -> Tensor:
    """The `keep` best candidates of each row, taking the best of every small cell of states before any second.

    score is (B, C) and gap (B, C, d). Without the cells the beam fills up with near copies of one sequence.
    """
    order = score.argsort(1)
    gap = gap.take_along_dim(order[:, :, None], 1)
    leaders = gap[:, : max(2, keep // 2)]
    cell = (leaders.amax(1, keepdim=True) - leaders.amin(1, keepdim=True)).clamp(min=1e-12)
    cells = (gap / cell * (keep / 3) ** (1 / gap.shape[2])).floor()
    # Square roots of distinct numbers mix a cell's indices into one label.
    label, place = (cells * (torch.arange(gap.shape[2]).to(gap) + math.pi).sqrt()).sum(2).sort(stable=True)
    repeated = torch.zeros_like(order).scatter(1, place[:, 1:], (label.diff() == 0).long())
    return order.gather(1, repeated.argsort(dim=1, stable=True)[:, :keep])


@torch.no_grad()
def search(grid: Transcription, points: Tensor, relaxed: Paths, value: Sweep) -> Paths:
    """The best sequence of `points` (K, m) found from each of the relaxed paths' initial states."""
    problem, count, choices = grid.problem, len(relaxed.costs), len(points)
    x, spent = relaxed.states[0, :, None], points.new_zeros(count, 1)
    survivors = []
    for k in range(grid.steps):
        u = points.repeat(spent.numel(), 1)
        moved, cost = grid.advance(k, x.flatten(0, 1).repeat_interleave(choices, 0), u)
        x, spent = moved.view(count, -1, problem.dim), spent.repeat_interleave(choices, 1) + cost.view(count, -1)
        gap = difference(problem, x, relaxed.states[k + 1, :, None]) / grid.x_scale.to(x)
        ahead = (gap * (value.slope[k + 1, :, None] + gap @ value.curvature[k + 1] / 2)).sum(2)
        if k == grid.steps - 1:
            ahead = problem.terminal_cost(moved).view(count, -1)
        kept = _thinned((spent + ahead).nan_to_num(math.inf), gap, max(4, _CANDIDATES // choices))
        x, spent = x.take_along_dim(kept[:, :, None], 1), spent.gather(1, kept)
        survivors.append(kept)
    rank, plan = survivors[0].new_zeros(count, 1), []
    for kept in reversed(survivors):
        candidate = kept.gather(1, rank)
        plan.append(points[candidate[:, 0] % choices])
        rank = candidate // choices
    return grid.simulate(relaxed.states[0], lambda k, x: plan[-1 - k])
