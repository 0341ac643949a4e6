"""Improve trajectories by random pushes. It takes no derivative, so a flat or jumping function does not stop it."""

from __future__ import annotations

import math
import time

import torch
from torch import Tensor

from sdpi_rl.problem import Problem
from sdpi_rl.randomness import normal, uniform
from sdpi_rl.simulation.closed_loop import Rollout, follow
from sdpi_rl.simulation.integrator import stable_substeps
from sdpi_rl.trajectories.scales import control_scale, cost_scale, state_scale

SAMPLES = 32  # for each trajectory in a generation
GENERATIONS = 60
WEAKEST = 0.02  # push, in the controls' scale
STRONGEST = 2.0
PROGRESS = 1e-3  # of the cost: a generation that gains less is idle


def _pushes(steps: int, shape: tuple[int, int], generator: torch.Generator) -> Tensor:
    """Pulses (steps, *shape) of every strength and length, more of them early, where they matter more."""
    strength, length, middle = uniform((3, shape[0], 1), generator)
    is_on = (torch.arange(steps)[:, None, None] - (steps * middle**2).floor()).abs() < steps**length / 2
    return is_on * WEAKEST * (STRONGEST / WEAKEST) ** strength * normal(shape, generator)


def _gain(run: Rollout) -> Tensor:
    """The linear law (d, m) that best explains the controls. Some of it keeps an unstable system near its path."""
    x, u = (z.flatten(0, 1) - z.mean((0, 1)) for z in (run.states[:-1], run.controls))
    return torch.linalg.pinv(x.nan_to_num(), rtol=1e-8) @ u.nan_to_num()


def _pushed(problem: Problem, run: Rollout, pushes: Tensor, feedback: Tensor | float, checked: bool) -> Rollout:
    gain = _gain(run)

    def law(k: int, t: Tensor, x: Tensor) -> Tensor:
        correction = feedback * (problem.difference(x, run.states[k]) @ gain)
        return problem.controls.project(run.controls[k] + pushes[k] + correction)

    substeps = stable_substeps(problem, float(run.times.diff().max()))
    return follow(problem, law, run.states[0], run.times, substeps, checked=checked)


def fair_costs(problem: Problem, rival: Rollout, run: Rollout) -> Tensor:
    """The costs of `rival`, plus a charge for ending away from `run` where the episode cuts off an endless cost."""
    if not problem.is_endless or problem.stop_at_target:
        return rival.costs
    distance = (problem.difference(rival.states[-1], run.states[-1]) / state_scale(problem).to(run.costs)).norm(dim=1)
    charge = run.costs.nan_to_num(0.0, 0.0).abs() * distance + cost_scale(problem) * distance**2
    return rival.costs + math.exp(-problem.discount * problem.duration) * charge


def sample(problem: Problem, first: Rollout, patience: int, seed: int, deadline: float | None = None) -> Rollout:
    """The best descendant of each trajectory, after `patience` idle generations in a row.

    Generations are integrated without error control, for speed, and the result with it.
    """
    generator = torch.Generator().manual_seed(seed)
    steps, count, m = first.controls.shape
    family = torch.arange(count, device=first.costs.device)
    ancestors = first.rows(family.repeat_interleave(SAMPLES))
    reach = state_scale(problem).to(first.costs) + (ancestors.states - ancestors.states[0]).abs().amax(0)
    run = first
    promising = torch.zeros_like(first.controls)
    idle = 0
    for _ in range(GENERATIONS):
        if idle == patience or (deadline is not None and time.perf_counter() > deadline):
            break
        # Each family is the trajectory itself, and others with a push and with some of what gained last time.
        pushes = (_pushes(steps, (count * SAMPLES, m), generator) * control_scale(problem)).to(run.costs)
        feedback, inherited = (3 * uniform((2, count * SAMPLES, 1), generator) - 1).relu().to(run.costs)
        pushes += inherited * promising.repeat_interleave(SAMPLES, 1)
        pushes[:, ::SAMPLES] = 0.0
        tried = _pushed(problem, run.rows(family.repeat_interleave(SAMPLES)), pushes, feedback, checked=False)

        # None may gain by using up a tolerance, or by running off to where the integrator is wrong.
        has_strayed = (problem.difference(tried.states, ancestors.states).abs() > reach).any(2).any(0)
        breaches = tried.breaches.maximum(ancestors.breaches.clamp(max=1)).where(~has_strayed, math.inf).view(count, -1)
        costs = fair_costs(problem, tried, ancestors).view(count, -1)
        costs = costs.where((breaches == breaches.amin(1, keepdim=True)) & breaches.isfinite(), math.inf)
        least, best = costs.min(1)
        has_gained = (costs < costs[:, :1]).scatter(1, best[:, None], False)[:, :, None]
        promising = (pushes.view(steps, count, -1, m) * has_gained).sum(2) / has_gained.sum(1).clamp(min=1).sqrt()
        gained = (costs[:, 0] - least).nan_to_num(0.0, 0.0).sum()
        idle = 0 if gained > PROGRESS * least.nan_to_num(0.0, 0.0).abs().sum() else idle + 1
        if best.any():
            run = tried.rows(SAMPLES * family + best)
    return first if run is first else _pushed(problem, run, torch.zeros_like(promising), 1.0, checked=True)
