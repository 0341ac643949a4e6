"""Beam search over sequences of a few control values. Unlike a gradient, it can leave a local optimum."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from sdpi_rl.trajectories.paths import Paths, Transcription, difference
from sdpi_rl.trajectories.riccati import Sweep


def _thinned(score: Tensor, x: Tensor, keep: int, focus: float) -> Tensor:
    """The `keep` best candidates of each row, taking the best of every cell of states before any second.

    score is (B, C) and x (B, C, d). The cells divide the box around the best share `focus` of the candidates.
    Without them the beam fills up with near copies of one sequence.
    """
    order = score.argsort(1)
    x = x.take_along_dim(order[:, :, None], 1)
    leaders = x[:, : max(2, int(focus * x.shape[1]))]
    extent = (leaders.amax(1, keepdim=True) - leaders.amin(1, keepdim=True)).clamp(min=1e-12)
    cells = ((x - x[:, :1]) / extent * keep ** (1 / x.shape[2])).floor()
    # Square roots of distinct numbers mix a cell's indices into one label.
    label, place = (cells @ (torch.arange(x.shape[2]).to(x) + math.pi).sqrt()).sort(stable=True)
    repeated = torch.zeros_like(order).scatter(1, place[:, 1:], (label.diff() == 0).long())
    return order.gather(1, repeated.argsort(dim=1, stable=True)[:, :keep])


@torch.no_grad()
def _search(
    grid: Transcription, start: Tensor, points: Tensor, ahead: Callable[[int, Tensor], Tensor], size: int, focus: float
) -> Paths:
    """`ahead(k, x (B, C, d))` estimates the cost still to come, and `size` candidates compete at each step."""
    problem, count, choices = grid.problem, len(start), len(points)
    x, spent, survivors = start[:, None], points.new_zeros(count, 1), []
    for k in range(grid.steps):
        moved, cost = grid.advance(k, x.flatten(0, 1).repeat_interleave(choices, 0), points.repeat(spent.numel(), 1))
        x = problem.wrap(moved).view(count, -1, problem.dim)
        spent = spent.repeat_interleave(choices, 1) + cost.view(count, -1)
        rest = problem.terminal_cost(moved).view(count, -1) if k == grid.steps - 1 else ahead(k + 1, x)
        kept = _thinned((spent + rest).nan_to_num(math.inf), x, max(4, size // choices), focus)
        x, spent = x.take_along_dim(kept[:, :, None], 1), spent.gather(1, kept)
        survivors.append(kept)
    rank, plan = survivors[0].new_zeros(count, 1), []
    for kept in reversed(survivors):
        candidate = kept.gather(1, rank)
        plan.append(points[candidate[:, 0] % choices])
        rank = candidate // choices
    return grid.simulate(start, lambda k, x: plan[-1 - k])


def near(grid: Transcription, points: Tensor, relaxed: Paths, value: Sweep) -> Paths:
    """The best sequence of `points` (K, m) found near the relaxed paths, guided by their value model."""

    def ahead(k: int, x: Tensor) -> Tensor:
        gap = difference(grid.problem, x, relaxed.states[k, :, None]) / grid.x_scale.to(x)
        return (gap * (value.slope[k, :, None] + gap @ value.curvature[k] / 2)).sum(2)

    return _search(grid, relaxed.states[0], points, ahead, 192, 0.3)


def afar(grid: Transcription, start: Tensor, points: Tensor, focus: float) -> Paths:
    """The best sequence of `points` (K, m) found by spreading over the states that `start` (B, d) can reach."""
    problem = grid.problem

    def ahead(k: int, x: Tensor) -> Tensor:
        flat, left = x.flatten(0, 1), 1 - k / grid.steps
        rate = problem.running_cost(flat.new_full((len(flat),), grid.times[k]), flat, points[:1].expand(len(flat), -1))
        return (min(left, 0.1) * problem.horizon * rate + (1 - left) * problem.terminal_cost(flat)).view(len(x), -1)

    return _search(grid, start, points, ahead, 900, focus)
