"""Noisy closed-loop paths of the present policy."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from sdpi_rl.problem.functions import checked_together
from sdpi_rl.randomness import normal, uniform
from sdpi_rl.simulation.closed_loop import follow
from sdpi_rl.simulation.integrator import stable_substeps
from sdpi_rl.solver.solution import Solution

_STATE_NOISE = 0.25  # of the states' spread, over a whole path
_CONTROL_NOISE = 0.12  # of the control set
_GRADING = 1.3  # steps shorten towards the horizon, where a held control costs the most
_PER_TIME_SCALE = 2.5  # steps; with fewer, the held control lags and misleads the anchors
_PER_FASTEST_MODE = 5  # likewise
_FEWEST_STEPS = 32
_MOST_STEPS = 200
_LEASH = 3  # widths of the region, where a path ends
_FAR = 100  # widths of the region, where its last step is cut off
_QUIET = 4  # one path in this many runs without noise, to show what the policy really costs
_CROSSING = 0.7  # of the largest speed, which few paths keep up across the region
_SHAKE_LASTS = 0.02  # of the horizon at most, so that a shaken control never amounts to another policy


class NoisyPaths(NamedTuple):
    """n steps of B paths, each (n, B, ...)."""

    tau: Tensor
    x: Tensor
    moved: Tensor  # where the step ended, before the noise was added
    cost: Tensor
    inside: Tensor  # whether the path had not yet left the leash


def quiet_paths(count: int) -> int:
    """How many of `count` paths, the first ones, run without noise."""
    return count // _QUIET


def fastest_rate(solution: Solution) -> float:
    """The dynamics' own fastest rate, or how often a coordinate can cross half the region if that is more."""
    crossing = (2 * solution.equation.N.cpu() / solution.region.half_width).nan_to_num(0.0, 0.0).max()
    return max(_CROSSING * float(crossing), solution.problem.fastest_rate, 1e-300)


def roll(
    solution: Solution,
    tau: Tensor,
    x: Tensor,
    trained: float,
    spread: Tensor,
    diffusion: Tensor | float,
    generator: torch.Generator,
) -> NoisyPaths:
    """Follow the policy from tau (B,) and x (B, d) to the horizon. Beyond `trained`, that time's policy is used.

    Noise in the state, in proportion to `spread` (d,), and in the control thickens each path into a tube, as do
    the scheme's own `diffusion` N h and any process noise. A path ends where it leaves the leash.
    """
    problem = solution.problem
    region = solution.region
    count = len(x)
    reach = float(tau.max())
    time_scale = solution.model.frame.time_scale
    steps = math.ceil(reach * max(_PER_TIME_SCALE / time_scale, _PER_FASTEST_MODE * fastest_rate(solution)))
    steps = min(_MOST_STEPS, max(_FEWEST_STEPS, steps))
    substeps = stable_substeps(problem, _GRADING * reach / steps)
    loudness = uniform((count, 1), generator)
    loudness[: quiet_paths(count)] = 0
    kick = ((_STATE_NOISE * loudness * spread) ** 2 / max(reach, time_scale) + 2 * diffusion * (loudness > 0)).sqrt()
    shake = _CONTROL_NOISE * loudness**2 * math.sqrt(min(time_scale, reach, _SHAKE_LASTS * problem.horizon))
    leash, far = (problem.around(region, factor) for factor in (_LEASH, _FAR))

    taus = tau * (1 - torch.arange(steps + 1, dtype=tau.dtype, device=tau.device)[:, None] / steps) ** _GRADING
    inside = torch.ones_like(tau, dtype=torch.bool)
    path = []

    def law(k: int, t: Tensor, x: Tensor) -> Tensor:
        return solution.greedy(taus[k], x, solution.model.slope(taus[k].clamp(max=trained), x))

    def disturb(t: Tensor, dt: Tensor, x: Tensor, moved: Tensor, cost: Tensor) -> Tensor:
        nonlocal inside
        works = (moved.sum(1) + cost).isfinite()
        moved = far.project(problem.wrap(moved.where(works[:, None], x)))
        path.append((x, moved, cost.where(works, 0.0), inside))
        inside = inside & works & leash.contains(moved)
        pushes = problem.dynamics(t.repeat(2), x.repeat(2, 1), problem.controls.sample(2 * count, generator))
        noise = shake * (pushes[:count] - pushes[count:]) + kick * normal(tuple(x.shape), generator)
        if (sigma := solution.equation.noise) is not None:
            noise = noise + sigma(t, x) * (loudness > 0) * normal(tuple(x.shape), generator)
        return leash.project(problem.wrap(moved + dt[:, None].sqrt() * noise))

    # A step that overflows ends its path. Only a fault at a sampled state is the problem's own.
    with checked_together():
        follow(problem.lenient, law, x, problem.horizon - taus, substeps, disturb=disturb, checked=False)
    return NoisyPaths(taus[:-1], *(torch.stack(part) for part in zip(*path)))
