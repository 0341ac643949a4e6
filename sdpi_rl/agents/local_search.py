"""A check on a finished policy: how much a short search from its own controls saves. It never feeds back."""

from __future__ import annotations

import torch

from sdpi_rl.problem import Finite, Problem
from sdpi_rl.simulation.closed_loop import Rollout
from sdpi_rl.trajectories.model import MOST_VARIABLES
from sdpi_rl.trajectories.search import optimise

_PATHS = 16
_MOST_SAVING = 0.05


@torch.no_grad()
def search_faults(problem: Problem, path: Rollout, scale: float) -> list[str]:
    """A fault if nearby controls beat `path` by a clear share of `scale`, the cost that control can affect.

    A value can agree with its own policy's cost while both are poor, which no comparison of the two reveals.
    Like every baseline, the search runs on the CPU.
    """
    if isinstance(problem.controls, Finite) or problem.dim + problem.controls.dim > MOST_VARIABLES:
        return []
    count = 1 if (path.states[0] == path.states[0, 0]).all() else _PATHS
    costs, dt = path.costs[:count].cpu(), float(path.times[1])
    found = optimise(problem, path.states[0, :count].cpu(), dt, [path.controls[:, :count].cpu()], search=False).costs
    before, after = float(costs.mean()), float(found.mean())
    if not before - after > _MOST_SAVING * scale:
        return []
    return [f"a short search from the policy's own controls lowers the mean cost from {before:.4g} to {after:.4g}"]
