"""The best sequence of `Finite` controls near a plan that blends them, by beam search."""

from __future__ import annotations

import itertools
import math

import torch
from torch import Tensor

from sdpi_rl.problem import Finite
from sdpi_rl.simulation.integrator import advance, final_cost, stable_substeps
from sdpi_rl.simulation.tolerances import missed
from sdpi_rl.trajectories.guesses.beam_search import thinned
from sdpi_rl.trajectories.tracking import Tracker

CANDIDATES = 192  # that compete at each step, for each start
FOCUS = 0.3  # the share of them whose box is divided into cells


@torch.no_grad()
def rounded(tracker: Tracker, unit: float) -> Tensor:
    """Controls (n, B, m), chosen with the plans' value as the cost still to come. `unit` is a typical cost."""
    problem, times, value = tracker.problem, tracker.times.tolist(), tracker.feedback
    assert isinstance(problem.controls, Finite)
    points, count = problem.controls.points, len(tracker.plans)
    substeps = stable_substeps(problem, times[1] - times[0])
    x, spent, survivors = tracker.states[0, :, None], points.new_zeros(count, 1), []
    for k, (now, then) in enumerate(itertools.pairwise(times)):
        states = x.flatten(0, 1).repeat_interleave(len(points), 0)
        t = states.new_full((len(states),), now)
        step = advance(problem, t, states, points.repeat(spent.numel(), 1), then - now, substeps)
        x, cost = problem.wrap(step.x).view(count, -1, problem.dim), step.cost + unit * step.breach
        spent = spent.repeat_interleave(len(points), 1) + cost.view(count, -1)
        if then == times[-1]:
            miss = missed(problem, step.x).breach
            ahead = (final_cost(problem, t + then - now, step.x) + unit * miss).view(count, -1)
        else:
            gap = problem.difference(x, tracker.states[k + 1, :, None])[..., : problem.moving]
            ahead = (gap * (value.value_slope[k + 1, :, None] + gap @ value.value_curvature[k + 1] / 2)).sum(2)
            ahead = math.exp(-problem.discount * then) * ahead
        kept = thinned(
            (spent + ahead).nan_to_num(math.inf), x[..., : problem.moving], max(4, CANDIDATES // len(points)), FOCUS
        )
        x, spent = x.take_along_dim(kept[:, :, None], 1), spent.gather(1, kept)
        survivors.append(kept)
    place, controls = survivors[0].new_zeros(count, 1), []
    for kept in reversed(survivors):
        candidate = kept.gather(1, place)
        controls.append(points[candidate[:, 0] % len(points)])
        place = candidate // len(points)
    return torch.stack(controls[::-1])
