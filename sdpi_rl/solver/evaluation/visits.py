"""Where a given policy goes, and what it really costs from there."""

from __future__ import annotations

import torch
from torch import Tensor

from sdpi_rl.problem import Problem
from sdpi_rl.randomness import choose, normal, uniform
from sdpi_rl.simulation.closed_loop import Policy, Rollout, as_law, follow
from sdpi_rl.simulation.integrator import stable_substeps
from sdpi_rl.simulation.sampled_plant import SampledPlant
from sdpi_rl.solver.evaluation.fits import Visits
from sdpi_rl.solver.prediction import costs_to_go
from sdpi_rl.solver.validation import Validation

_RESTARTS = 384  # more rollouts: from fresh starts, and from beside the policy's own paths
_PUSH = 0.5  # of the states' spread at that time
_LEAST_PUSH = 0.02  # of their whole range
_VISITS = 40_000


def beside_paths(problem: Problem, run: Rollout, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Times (count,) on the grid of `run`, and states (count, d) beside its paths then, half with new parameters."""
    states = run.states[:, ~run.diverged]
    row = choose(states.shape[1], count, generator)
    lasting = (run.times[:, None] < run.ends[~run.diverged]).sum(0).clamp(min=1)
    k = (lasting[row] * uniform((count,), generator) ** 2).long()
    offsets = problem.difference(states, states[:, :1])
    whole = problem.difference(states, states[:1, :1]).flatten(0, 1)
    spread = _PUSH * offsets.std(1, correction=0)[k] + _LEAST_PUSH * (whole.amax(0) - whole.amin(0))
    x = states[k, row] + uniform((count, 1), generator) * spread * normal((count, problem.dim), generator)
    x[:, problem.moving :] = states[k, row, problem.moving :]
    x[::2, problem.moving :] = problem.sample_starts(len(x[::2]), generator)[:, problem.moving :]
    t = torch.zeros_like(x[:, 0]) if problem.is_endless else run.times[k]
    return t, problem.admit(x)


def visits_of(policy: Policy, validation: Validation, run: Rollout, generator: torch.Generator) -> Visits:
    """Points of `run`, which `policy` made on `validation`, and of rollouts from beside it. Not all may diverge."""
    problem = validation.problem
    t, x = beside_paths(problem, run, _RESTARTS, generator)
    if len(run.costs) > 1:
        t[::2] = 0.0
        x[::2] = problem.sample_starts(len(x[::2]), generator)
    substeps = stable_substeps(problem, validation.dt)
    plant = None
    if validation.plant is not None:
        plant = SampledPlant(problem, validation.plant, validation.dt).draw(len(x), generator)
    law = as_law(problem, policy, x, len(run.times))
    beside = follow(problem, law, x, run.times[:, None].maximum(t), substeps, plant=plant)
    usual = costs_to_go(problem, run)[:, ~run.diverged]
    # On a path that ran away, the cost says nothing about the states nearby.
    ceiling = usual.max() + 2 * (usual.max() - usual.min()) + 0.2 * usual.max().abs()
    parts = [_points(problem, each, ceiling) for each in (run, beside)]
    tau, x, to_go, chances = (torch.cat(part) for part in zip(*parts))
    drawn = torch.multinomial(chances, _VISITS, True, generator=generator)
    least = float(to_go.min())
    scale = float(to_go[drawn].mean()) - least or abs(least) or 1.0
    return Visits(tau[drawn], x[drawn], to_go[drawn], x, scale, trained=problem.duration, least_terminal=least)


def _points(problem: Problem, run: Rollout, ceiling: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """tau (n,), x (n, d), the cost to go (n,) and the chance of being drawn (n,), along the sound paths of `run`."""
    times = run.times.view(len(run.times), -1).expand(-1, len(run.costs))
    to_go = costs_to_go(problem, run)
    is_sound = ~run.diverged & (to_go.amax(0) <= ceiling)
    if problem.stop_at_target and (is_sound & ~run.failed).any():
        is_sound = is_sound & ~run.failed
    kept = is_sound & (times.diff(dim=0) > 0) & (times[:-1] <= run.ends)
    if not kept.any():
        return times[:-1][kept], run.states[:-1][kept], to_go[kept], to_go[kept]
    # By time, by distance and by cost alike, since most of the time is spent at rest. Users ask most about starts.
    moves = problem.difference(run.states[1:], run.states[:-1]).abs()
    distance = (moves / moves[kept].mean(0).clamp(min=1e-300)).norm(dim=2)
    cost = (run.step_costs - run.step_costs[kept].quantile(0.01)).abs()
    is_start = times[:-1] == times[0]
    measures = torch.stack([torch.ones_like(cost), distance, cost, is_start.double()])[:, kept]
    chances = (measures / measures.sum(1, keepdim=True).clamp(min=1e-300)).sum(0) * len(run.costs)
    return problem.duration - times[:-1][kept], run.states[:-1][kept], to_go[kept], chances
