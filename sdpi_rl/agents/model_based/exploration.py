"""Collect steps: at random, or around a policy."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.agents.model_based.foreign_env import ForeignSystem
from sdpi_rl.agents.model_based.own_env import OwnSystem
from sdpi_rl.agents.model_based.stepping import Experience, Stepper
from sdpi_rl.problem import ControlSet, Finite
from sdpi_rl.randomness import uniform
from sdpi_rl.simulation.closed_loop import Policy

System = OwnSystem | ForeignSystem

_LONGEST_HOLD = 40  # steps: longer holds would leave too few changes of control
_JITTER = 0.3  # around a policy: the size of the added control, or for finite controls the chance of a random one


def _random_signal(controls: ControlSet, count: int, longest: int, generator: torch.Generator) -> Callable[[], Tensor]:
    """Random controls, each held for 1 to `longest` steps, so that both fast and slow modes are stirred."""
    held = controls.sample(count, generator)
    left = torch.zeros(count)

    def draw() -> Tensor:
        nonlocal held, left
        fresh = controls.sample(count, generator)
        if not isinstance(controls, Finite):  # stretched, since optimal controls are often at a limit
            fresh = controls.project(fresh + 0.5 * (fresh - controls.bounds.center))
        held = torch.where(left[:, None] < 1, fresh, held)
        left = torch.where(left < 1, longest ** uniform((count,), generator), left) - 1
        return held

    return draw


@torch.no_grad()
def collect(
    stepper: Stepper,
    system: System,
    policy: Policy | None,
    budget: int,
    generator: torch.Generator,
    jitter: float = _JITTER,
) -> Experience:
    """Spend at most `budget` steps, from new episodes. The steps of each copy stay together and in order."""
    controls = system.controls
    count = stepper.count
    steps = budget // stepper.count
    longest = min(_LONGEST_HOLD, max(1, budget // 25)) if policy is None else 3
    signal = _random_signal(controls, count, longest, generator)
    parts = []
    kept = []
    stepper.reset()
    for _ in range(steps):
        u = signal()
        if policy is not None:
            planned = system.follow(policy, stepper.observations, stepper.index)
            if isinstance(controls, Finite):
                u = torch.where(uniform((count, 1), generator) < jitter, u, planned)
            else:
                u = controls.project(planned + jitter * (u - controls.bounds.center))
        try:
            step, real = stepper.step(system.action(u), u.numpy())
        except FloatingPointError:  # exploring may blow an unstable system up
            stepper.reset()
            continue
        parts.append(step)
        kept.append(real)
        if system.should_restart(step, budget, policy is None):
            stepper.reset()
    if not parts:
        raise FloatingPointError("The environment diverged on every step. Use a smaller dt, or state_limits.")
    by_copy = np.arange(len(parts) * count).reshape(-1, count).T.ravel()
    return Experience.joined(parts).take(by_copy[np.concatenate(kept)[by_copy]])
