"""Guesses by beam search over the limits of the controls. Unlike a gradient, it finds how to pump a swing."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.trajectories.collocation.model import Model
from sdpi_rl.trajectories.plan import Plan

CANDIDATES = 900  # that compete at each step
MOST_LEVELS = 9  # controls tried from each survivor: every mix of rest and the limits, for up to two controls
AHEAD = 0.1  # of the horizon: how long a candidate's running cost is taken to go on

Move = Callable[[float, float, np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""Two times, the states (N, moving), the parameters and the decisions (N, k) -> the later states."""
Prices = Callable[[float, np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""A time, the states, the parameters and the decisions -> the running cost (N,) and the cost of ending there (N,)."""


def thinned(score: Tensor, x: Tensor, keep: int, focus: float) -> Tensor:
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


def explore(
    model: Model, move: Move, prices: Prices, start: np.ndarray, times: np.ndarray, rest: np.ndarray, focus: float
) -> Plan | None:
    """The best sequence found by spreading over the states that `start` can reach, if any stays finite."""
    if 3 ** len(rest) > MOST_LEVELS:
        return None
    levels = np.unique(model.feasible(np.array(list(itertools.product(*zip(rest, *model.usual))))), axis=0)
    x, p = np.split(start[None], [model.moving], axis=1)
    spent, span, history = np.zeros(1), times[-1] - times[0], []
    for now, then in itertools.pairwise(times):
        w = np.tile(levels, (len(x), 1))
        x = move(now, then, x.repeat(len(levels), 0), p[0], w)
        (rate, final), left = prices(then, x, p[0], w), (times[-1] - then) / span
        spent = spent.repeat(len(levels)) + (then - now) * rate
        score = np.nan_to_num(
            spent + min(left, AHEAD) * span * rate + (1 - left) * final, nan=math.inf, posinf=math.inf
        )
        wrapped = torch.from_numpy(model.difference(x, start[: model.moving]))
        kept = thinned(torch.from_numpy(score)[None], wrapped[None], CANDIDATES // len(levels), focus)[0].numpy()
        if not len(kept := kept[np.isfinite(score[kept]) & np.isfinite(x[kept]).all(1)]):
            return None
        x, spent = x[kept], spent[kept]
        history.append((kept, x))
    place, states, decisions = 0, [], []
    for kept, x in reversed(history):
        states.append(x[place])
        place, level = divmod(kept[place], len(levels))
        decisions.append(levels[level])
    return Plan(times, np.stack([start[: model.moving], *states[::-1]]), np.stack(decisions[::-1]), p[0])
