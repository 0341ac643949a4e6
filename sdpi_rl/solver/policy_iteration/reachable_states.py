"""Where the state can go, when the domain is too narrow to show it.

Around one initial state there is no room to learn the value's slope, and the trained region then grows only as fast
as a poor policy leaves it. Random controls reveal the problem's own distances before any training.
"""

from __future__ import annotations

import itertools

import torch
from torch import Tensor

from sdpi_rl.problem import Problem
from sdpi_rl.randomness import choose, uniform
from sdpi_rl.simulation.closed_loop import DIVERGED
from sdpi_rl.simulation.integrator import stable_substeps, step

_PATHS = 256
_STEPS = 64
_WORSE = 3.0  # a path ends where it is this much worse than its start, in units of the best improvement seen
_NARROW = 0.1  # of the scouted spread
_GRADING = 1.5  # steps are shortest at first, where fast transients would be missed
_MOST_CHANGES = 16  # of the control in an episode; one that changes more often averages out and goes nowhere
_TAIL = 0.02  # the share at each end that is left out of the spread
_KEPT = 4096  # states that are returned


def _random_paths(problem: Problem, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Times (n,) and states (n, B, d), under controls of every size that change from never to often."""
    x = problem.sample_starts(_PATHS, generator)
    controls = problem.controls
    times = problem.horizon * torch.linspace(0, 1, _STEPS + 1, dtype=x.dtype, device=x.device) ** _GRADING
    changes = _MOST_CHANGES ** uniform((_PATHS, 1), generator) / problem.horizon
    u = controls.sample(_PATHS, generator)
    states = [x]
    for now, then in itertools.pairwise(times.tolist()):
        x, _ = step(problem, x.new_full((_PATHS,), now), x, u, then - now, stable_substeps(problem, then - now))
        states.append(x := problem.wrap(x).where(x.abs() < DIVERGED, torch.nan))
        u = u.where(uniform((_PATHS, 1), generator) > changes * (then - now), controls.sample(_PATHS, generator))
    return times, torch.stack(states)


def scout(problem: Problem, device: torch.device) -> Tensor | None:
    """Reachable states (n, d) that are not much worse than the initial ones, or None if the domain is as wide."""
    problem = problem.lenient
    generator = torch.Generator(device).manual_seed(0)
    times, states = _random_paths(problem, generator)
    t = times.repeat_interleave(_PATHS)
    start = states[:1].expand_as(states).flatten(0, 1)
    u = problem.controls.sample(1, generator).expand(len(t), -1)

    def staying(x: Tensor) -> Tensor:
        """The cost of being held at x throughout."""
        return (problem.horizon * problem.running_cost(t, x, u) + problem.terminal_cost(x)).view(-1, _PATHS)

    is_finite = states.isfinite().all(2)
    change = staying(states.flatten(0, 1).where(is_finite.view(-1, 1), start)) - staying(start)
    change = change.where(is_finite & change.isfinite(), torch.inf)
    kept = states[(change > -_WORSE * change.min()).cumsum(0) == 0]
    spread = (kept.quantile(1 - _TAIL, dim=0) - kept.quantile(_TAIL, dim=0)).cpu() / 2
    if not (problem.domain.half_width / spread).nanmedian() < _NARROW:
        return None
    return kept[choose(len(kept), _KEPT, generator)]
