"""Noisy closed-loop paths of the present policy."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from sdpi_rl.randomness import normal, uniform
from sdpi_rl.simulation.integrator import stable_substeps, step
from sdpi_rl.solver.solution import Solution

_STATE_NOISE = 0.25  # of the states' spread, over a whole path
_CONTROL_NOISE = 0.12  # of the control set
_GRADING = 1.3  # steps shorten towards the horizon, where a held control costs the most


class Paths(NamedTuple):
    """n steps of B paths, each (n, B, ...)."""

    tau: Tensor
    x: Tensor
    moved: Tensor  # where the step ended, before the noise was added
    cost: Tensor
    inside: Tensor  # whether the path had not yet left the leash


def quiet_paths(count: int) -> int:
    """How many of `count` paths, the first ones, run without noise."""
    return count // 4


def fastest_rate(solution: Solution) -> float:
    """The dynamics' own fastest rate, or how often a coordinate can cross half the region if that is more."""
    crossing = (2 * solution.scheme.N.cpu() / solution.region.half_width).nan_to_num(0.0, 0.0).max()
    return max(0.7 * float(crossing), solution.problem.fastest_rate, 1e-300)


def roll(
    solution: Solution,
    tau: Tensor,
    x: Tensor,
    trained: float,
    spread: Tensor,
    diffusion: Tensor | float,
    generator: torch.Generator,
) -> Paths:
    """Follow the policy from tau (B,) and x (B, d) to the horizon. Beyond `trained`, that time's policy is used.

    Noise in the state, in proportion to `spread` (d,), and in the control thickens each path into a tube, as does
    the scheme's own `diffusion` N h. A path ends where it leaves the leash, a box three times as wide as the region.
    """
    problem, region, count = solution.problem, solution.region, len(x)
    reach, time_scale = float(tau.max()), solution.model.frame.time_scale
    steps = min(200, max(32, math.ceil(reach * max(2.5 / time_scale, 5 * fastest_rate(solution)))))
    substeps = stable_substeps(problem, _GRADING * reach / steps)
    loudness = uniform((count, 1), generator)
    loudness[: quiet_paths(count)] = 0
    kick = ((_STATE_NOISE * loudness * spread) ** 2 / max(reach, time_scale) + 2 * diffusion * (loudness > 0)).sqrt()
    shake = _CONTROL_NOISE * loudness**2 * math.sqrt(min(time_scale, reach, problem.horizon / 50))
    leash, far = (problem.around(region, factor) for factor in (3, 100))

    path, inside, start = [], torch.ones_like(tau, dtype=torch.bool), tau
    for now, then in itertools.pairwise((1 - k / steps) ** _GRADING for k in range(steps + 1)):
        tau, dt = start * now, start * (now - then)
        t = problem.horizon - tau
        u = solution.greedy(tau, x, solution.model.slope(tau.clamp(max=trained), x))
        # A step that overflows ends its path. Only a fault at a sampled state is the problem's own.
        moved, cost = step(problem.lenient, t, x, u, dt, substeps)
        works = (moved.sum(1) + cost).isfinite()
        moved, cost = far.project(problem.wrap(moved.where(works[:, None], x))), cost.where(works, 0.0)
        path.append((tau, x, moved, cost, inside))
        one, other = problem.dynamics(t.repeat(2), x.repeat(2, 1), problem.controls.sample(2 * count, generator)).chunk(
            2
        )
        noise = dt[:, None].sqrt() * (shake * (one - other) + kick * normal(tuple(x.shape), generator))
        inside, x = inside & works & leash.contains(moved), leash.project(problem.wrap(moved + noise))
    return Paths(*(torch.stack(part) for part in zip(*path)))
