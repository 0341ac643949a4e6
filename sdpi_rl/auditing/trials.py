"""What one policy did on the audit's initial states."""

from __future__ import annotations

import statistics
import time
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor

from sdpi_rl.baselines.episodes import Episode
from sdpi_rl.problem import Box, Problem
from sdpi_rl.simulation.closed_loop import Policy, Rollout


@dataclass
class Trial:
    """A policy's costs, and how it came by them. A figure that was not measured is None."""

    costs: np.ndarray  # (B,), infinite where diverged
    times: np.ndarray  # (n + 1,), of the episode that the page shows
    states: np.ndarray  # (n + 1, d)
    controls: np.ndarray  # (n, m)
    saturation: float | None  # the share of control values on a limit
    seconds_per_action: float | None = None
    training_seconds: float | None = None
    env_steps: int | None = None
    halved_costs: np.ndarray | None = None  # (B,), with the integrator's step halved
    left_region: int | None = None  # trajectories that left the region where the policy was trained

    def add_training(self, policy: Any) -> None:
        """Record what the policy says its training took."""
        self.training_seconds = getattr(policy, "training_seconds", None)
        steps = getattr(policy, "env_steps", getattr(policy, "num_timesteps", None))
        self.env_steps = None if steps is None else int(steps)


def telling_episode(costs: np.ndarray) -> int:
    """The episode to draw: the costliest, where the policy has most to do, or the first that diverged."""
    return int(costs.argmax())


def from_rollout(problem: Problem, run: Rollout, shown: int, region: Any = None) -> Trial:
    """The trial of a batched rollout. `region` is where the policy was trained, if it knows."""
    states, controls = (part[:, shown].numpy().copy() for part in (run.states, run.controls))
    saturated = sum(int(problem.controls.saturated(u).sum()) for u in run.controls)
    trial = Trial(run.costs.numpy(), run.times.numpy(), states, controls, saturated / run.controls.numel())
    if isinstance(region, Box):
        low, high = region.low.cpu(), region.high.cpu()
        outside = ((run.states.amin(0) < low) | (run.states.amax(0) > high)) & ~problem.is_periodic
        trial.left_region = int((outside.any(1) | run.diverged).sum())
    return trial


def from_episodes(episodes: list[Episode], space: gym.Space, shown: int) -> Trial:
    """The trial of episodes played through `env.step`."""
    actions = np.concatenate([episode.actions for episode in episodes])
    saturation = None
    if isinstance(space, gym.spaces.Box) and space.is_bounded():
        saturation = float(Box(space.low.ravel(), space.high.ravel()).saturated(torch.tensor(actions)).double().mean())
    one = episodes[shown]
    return Trial(
        np.array([episode.cost for episode in episodes]),
        np.arange(len(one.observations), dtype=np.float64),
        np.array(one.observations),
        np.array(one.actions),
        saturation,
        sum(episode.seconds_acting for episode in episodes) / len(actions),
    )


@torch.no_grad()
def time_per_action(law: Policy, run: Rollout) -> float:
    """The median time to answer for one state, over the first steps of a recorded trajectory."""

    def timed(t: Tensor, x: Tensor) -> float:
        clock = time.perf_counter()
        law(t, x)
        return time.perf_counter() - clock

    return statistics.median(timed(run.times[k : k + 1], run.states[k, :1]) for k in range(min(15, len(run.controls))))
