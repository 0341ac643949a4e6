"""A check on a finished policy: how much a short search from its own controls saves. It never feeds back."""

from __future__ import annotations

import torch

from sdpi_rl.problem import Finite, Problem
from sdpi_rl.simulation.closed_loop import Rollout
from sdpi_rl.trajectories.paths import Paths
from sdpi_rl.trajectories.reformulation import Smoothed
from sdpi_rl.trajectories.search import descend, is_small

_PATHS, _ITERATIONS = 16, 8
_MOST_SAVING = 0.05


@torch.no_grad()
def search_faults(problem: Problem, path: Rollout, scale: float) -> list[str]:
    """A fault if nearby controls beat `path` by a clear share of `scale`, the cost that control can affect.

    A value can agree with its own policy's cost while both are poor, which no comparison of the two reveals.
    Like every baseline, the search runs on the CPU.
    """
    if isinstance(problem.controls, Finite) or not is_small(problem):
        return []
    count = 1 if (path.states[0] == path.states[0, 0]).all() else _PATHS
    smoothed, costs = Smoothed(problem), path.costs[:count].cpu()
    own = Paths(path.states[:, :count].cpu(), smoothed.encode(path.controls[:, :count].cpu()), costs)
    found = descend(smoothed.grid(path.times.tolist()), own, _ITERATIONS).costs
    before, after = float(costs.mean()), float(found.mean())
    if not before - after > _MOST_SAVING * scale:
        return []
    return [f"a short search from the policy's own controls lowers the mean cost from {before:.4g} to {after:.4g}"]
