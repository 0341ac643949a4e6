"""A law to hold past a finite horizon. That of the last instant looks no further ahead, and is often unstable."""

from __future__ import annotations

import torch
from torch import Tensor

from sdpi_rl.policies.enforcement import Enforcement
from sdpi_rl.problem import Problem
from sdpi_rl.randomness import uniform
from sdpi_rl.simulation.closed_loop import Policy, Rollout, rollout
from sdpi_rl.solver.task import Task

_SHARES = (0.0, 0.25, 0.5, 0.75, 0.9)  # of the horizon: the times whose laws are tried
_EPISODES = 8
_MOST_STATES = 256
_PUSH = 0.02  # of each state's range, so that an unstable rest does not pass for a stable one
_GROWTH = 1.5  # of the distance from the start, from the second quarter of the trial to the last. A drift gives 2.


def can_go_on(problem: Problem) -> bool:
    """Whether there is a horizon, the problem still means something after it, and it is small enough to try."""
    return not (problem.is_endless or problem.stop_at_target or problem.dim > _MOST_STATES or problem.depends_on_time())


@torch.no_grad()
def stable_hold_time(task: Task, policy: Policy) -> float | None:
    """The time whose law costs least over one more horizon, among those that are stable over it. None if none is.

    Stable means that from where episodes end, the state keeps the constraints and neither drifts nor grows, and the
    cost accrues no faster than it did in the episodes.
    """
    problem = task.problem
    dt = task.dt
    if task.looks_ahead or not can_go_on(problem):
        return None
    generator = torch.Generator(task.generator.device).manual_seed(task.seed)
    episodes = rollout(problem, policy, problem.sample_starts(_EPISODES, generator), dt)
    if episodes.diverged.any():
        return None
    visited = episodes.states.flatten(0, 1)
    ranges = (visited.amax(0) - visited.amin(0))[: problem.moving].clamp(min=1e-100)
    x = _pushed(problem, episodes, _PUSH * ranges * (2 * uniform((_EPISODES, problem.moving), generator) - 1))

    times = problem.horizon * x.new_tensor(_SHARES)
    enforce = Enforcement(problem, dt)

    def held(t: Tensor, x: Tensor) -> Tensor:
        return enforce(t, x, policy(times.repeat_interleave(_EPISODES), x))

    run = rollout(problem.altered(target=None), held, x.repeat(len(times), 1), dt)
    distances = (problem.difference(run.states, run.states[0])[:, :, : problem.moving] / ranges).abs().amax(2)
    _, earlier, _, last = (quarter.amax(0) for quarter in distances.repeat_interleave(2, 0).tensor_split(4))
    is_stable = ~run.failed & (last <= _GROWTH * earlier + 2 * _PUSH) & (last <= 1)
    costs = run.step_costs.sum(0).view(len(times), -1).mean(1)
    usual = episodes.step_costs.sum(0)
    is_stable = is_stable.view(len(times), -1).all(1) & (costs <= usual.mean() + usual.std())
    return float(times[costs.where(is_stable, torch.inf).argmin()]) if is_stable.any() else None


def _pushed(problem: Problem, episodes: Rollout, push: Tensor) -> Tensor:
    """The last states (B, d) moved by `push`, unless that would break a constraint."""
    last = episodes.states[-1]
    x = problem.admit(last + torch.nn.functional.pad(push, (0, problem.dim - problem.moving)))
    if problem.constraints is None:
        return x
    return x.where((problem.constraints(episodes.ends, x, episodes.controls[-1]) <= 0).all(1, keepdim=True), last)
