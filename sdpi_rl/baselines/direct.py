"""A policy network trained by backpropagation through rollouts."""

from __future__ import annotations

import math
import os

import torch
from torch import nn

from sdpi_rl.baselines.isolation import single_precision
from sdpi_rl.baselines.neural import Features, NeuralPolicy
from sdpi_rl.baselines.progress import Progress, coarse_stride, require_only, validation_starts
from sdpi_rl.checks import positive_number, whole_number
from sdpi_rl.errors import NotApplicable
from sdpi_rl.problem import Finite, Problem
from sdpi_rl.problem.locality import controls_per_actuator
from sdpi_rl.simulation.closed_loop import follow, rollout
from sdpi_rl.simulation.integrator import stable_substeps, time_grid
from sdpi_rl.trajectories.needed_controls import needed_controls

_CHECKS = 5  # validations in a run
_STEPS = 25, 100  # the least and the most in a training rollout: more cost time, and hardly change the gradient
_EPISODES = 256  # in a batch, at most
_VALUES = 4096  # states times episodes, at most
_STREAM = 0x7EA1_0000  # added to the seed, so that training never sees an audit's initial states


def _untrained(problem: Problem, width: int, seed: int) -> NeuralPolicy:
    structure = problem.structure
    features = Features(problem, max(structure.actuator_period, 4 * structure.interaction_range) if structure else None)
    outputs = controls_per_actuator(problem) if structure else problem.controls.dim
    with torch.random.fork_rng([]), single_precision():
        torch.default_generator.manual_seed(seed)
        hidden = nn.Linear(features.size, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()
        last = nn.Linear(width, outputs)
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)
    span = None if problem.controls.bounds.is_bounded else needed_controls(problem)
    return NeuralPolicy("direct", features, nn.Sequential(*hidden, last), span)


def train_direct(
    problem: Problem,
    dt: float,
    seed: int = 0,
    tensorboard_log: str | os.PathLike[str] | None = None,
    iterations: int = 400,
    max_seconds: float | None = None,
    learning_rate: float = 2e-2,
    width: int = 32,
) -> NeuralPolicy:
    """Minimise the mean rollout cost with Adam. On a chain, all actuators share one network of nearby sites.

    Training ends after `iterations` or `max_seconds`, and the learning rate decays towards whichever is nearer.
    """
    if isinstance(problem.controls, Finite):
        raise NotApplicable("Finite controls have no gradient")
    require_only(problem, "a discount", "parameters", "an infinite horizon")
    iterations = whole_number("iterations", iterations)
    budget = math.inf if max_seconds is None else positive_number("max_seconds", max_seconds)
    policy = _untrained(problem, whole_number("width", width), seed)
    stride = coarse_stride(problem, dt, *_STEPS)
    times = [*time_grid(problem.duration, dt)[:-1:stride], problem.duration]
    substeps = stable_substeps(problem, stride * dt)
    optimiser = torch.optim.Adam(
        policy.network.parameters(), positive_number("learning_rate", learning_rate), (0.9, 0.99)
    )
    starts = validation_starts(problem, seed)
    generator = torch.Generator().manual_seed(seed + _STREAM)
    progress = Progress(
        "direct",
        policy.network,
        lambda: float(rollout(problem, policy.act, starts, dt).costs.mean()),
        tensorboard_log,
    )
    done = 0.0
    iteration = 0
    usual = math.inf
    while done < 1:
        optimiser.param_groups[0]["lr"] = learning_rate * (1 + math.cos(math.pi * done)) / 2
        optimiser.zero_grad()
        with torch.enable_grad():
            x = problem.sample_starts(max(1, min(_EPISODES, _VALUES // problem.dim)), generator)
            follow(problem, lambda k, t, x: policy.act(t, x), x, times, substeps, checked=False).costs.mean().backward()
        size = float(nn.utils.clip_grad_norm_(policy.network.parameters(), 2 * usual))
        if 0 < size < math.inf:
            # Adam's epsilon assumes a cost of size one; the user's may have any unit.
            usual = size if math.isinf(usual) else 0.9 * usual + 0.1 * min(size, 2 * usual)
            optimiser.param_groups[0]["eps"] = 1e-8 * usual
            optimiser.step()
        iteration += 1
        done = max(iteration / iterations, progress.seconds / budget)
        if done * _CHECKS >= len(progress.history) + 1 or done >= 1:
            progress.check(iteration)
    policy.finish(progress)
    if math.isinf(usual):
        raise NotApplicable("no training rollout had a finite, non-zero gradient; the untrained policy may diverge")
    return policy
