"""Guesses by beam search over the limits of the controls. Unlike a gradient, it finds how to pump a swing."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np

from sdpi_rl.trajectories.collocation.model import Model
from sdpi_rl.trajectories.plan import Plan

CANDIDATES = 900  # that compete at each step
MOST_LEVELS = 9  # controls tried from each survivor: every mix of rest and the limits, for up to two controls
AHEAD = 0.1  # of the horizon: how long a candidate's running cost is taken to go on

Move = Callable[[float, float, np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""Two times, the states (N, moving), the parameters and the decisions (N, k) -> the later states."""
Prices = Callable[[float, np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""A time, the states, the parameters and the decisions -> the running cost (N,) and the cost of ending there (N,)."""


def _thinned(score: np.ndarray, x: np.ndarray, keep: int, focus: float) -> np.ndarray:
    """The `keep` best candidates, taking the best of every cell of states before any second.

    The cells divide the box around the best share `focus` of them. Without cells the beam fills up with near copies.
    """
    order = score.argsort()
    order = order[np.isfinite(score[order]) & np.isfinite(x[order]).all(1)]
    if not len(order):
        return order
    extent = np.ptp(x[order[: max(2, int(focus * len(x)))]], axis=0).clip(1e-12)
    cells = np.floor((x[order] - x[order[0]]) / extent * keep ** (1 / x.shape[1]))
    labels = cells @ np.sqrt(np.arange(x.shape[1]) + math.pi)  # irrational weights give each cell its own
    leaders = np.sort(np.unique(labels, return_index=True)[1])
    return np.append(order[leaders], np.delete(order, leaders))[:keep]


def explore(
    model: Model, move: Move, prices: Prices, start: np.ndarray, times: np.ndarray, rest: np.ndarray, focus: float
) -> Plan | None:
    """The best sequence found by spreading over the states that `start` can reach, if any stays finite."""
    if 3 ** len(rest) > MOST_LEVELS:
        return None
    levels = np.unique(model.feasible(np.array(list(itertools.product(*zip(rest, *model.usual))))), axis=0)
    x, p = np.split(start[None], [model.moving], axis=1)
    spent = np.zeros(1)
    span = times[-1] - times[0]
    history = []
    for now, then in itertools.pairwise(times):
        w = np.tile(levels, (len(x), 1))
        x = move(now, then, x.repeat(len(levels), 0), p[0], w)
        (rate, final) = prices(then, x, p[0], w)
        left = (times[-1] - then) / span
        spent = spent.repeat(len(levels)) + (then - now) * rate
        score = spent + min(left, AHEAD) * span * rate + (1 - left) * final
        kept = _thinned(score, model.difference(x, start[: model.moving]), CANDIDATES // len(levels), focus)
        if not len(kept):
            return None
        x = x[kept]
        spent = spent[kept]
        history.append((kept, x))
    place = 0
    states = []
    decisions = []
    for kept, x in reversed(history):
        states.append(x[place])
        place, level = divmod(kept[place], len(levels))
        decisions.append(levels[level])
    return Plan(times, np.stack([start[: model.moving], *states[::-1]]), np.stack(decisions[::-1]), p[0])
