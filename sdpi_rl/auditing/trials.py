"""What one policy did on the audit's initial states."""

from __future__ import annotations

import statistics
import time
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor

from sdpi_rl.auditing.margins import Margins
from sdpi_rl.auditing.slices import Slices
from sdpi_rl.baselines.episodes import Episode
from sdpi_rl.problem import Box, Problem
from sdpi_rl.simulation.closed_loop import Policy, Rollout
from sdpi_rl.simulation.plant import Plant
from sdpi_rl.simulation.sampled_plant import SampledPlant

_TIMED_STEPS = 15  # enough for a median that one interruption does not move


@dataclass(frozen=True)
class Trial:
    """A policy's costs, and how it came by them. A figure that was not measured is None."""

    costs: np.ndarray  # (B,), infinite where diverged
    violations: np.ndarray  # (B,), the worst excess over the constraints and the target
    breaches: np.ndarray  # (B,), the same in tolerances: above 1, it counts
    times: np.ndarray  # (n + 1,), of the episode that the page shows
    states: np.ndarray  # (n + 1, d)
    controls: np.ndarray  # (n, m)
    saturation: float | None  # the share of control values on a limit
    training_seconds: float | None
    env_steps: int | None
    seconds_per_action: float | None = None
    halved_costs: np.ndarray | None = None  # (B,), with the integrator's step halved
    left_region: int | None = None  # trajectories that left the region where the policy was trained
    estimates: np.ndarray | None = None  # (n, d), of `states`, where the controller does not see them exactly
    unsolved: int | None = None  # only on the open-loop optimum: the starts from which its main optimiser failed
    resting_costs: np.ndarray | None = None
    """Only on the open-loop optimum: the costs (B,) of doing nothing, infinite where that is not allowed."""


@dataclass(frozen=True)
class Evidence:
    """What an audit saw besides the trials. All but the first need a `Problem`."""

    shown: int  # the episode to draw
    problem: Problem | None = None
    dt: float | None = None  # None when the episodes were played through `env.step`
    starts: np.ndarray | None = None  # (B, d)
    recoding: str | None = None  # the wrappers that change observations or actions
    predicted: np.ndarray | None = None  # (B,), the audited agent's own value there
    slices: Slices | None = None
    typical_value: float = 0.0  # the mean size of that value at the problem's own starts
    margins: Margins = field(default_factory=lambda: Margins({}, ""))
    plant: Plant | None = None  # how the environment differs from its model
    differences: tuple[str, ...] = ()  # and from what the audited agent was trained for


def telling_episode(costs: np.ndarray, breaches: np.ndarray) -> int:
    """The episode with the worst violation, or else the costliest, where the policy has most to do."""
    return int((breaches if breaches.max() > 1 else costs).argmax())


def _training(policy: Any) -> tuple[float | None, int | None]:
    """The seconds and the env steps that the policy says its training took."""
    steps = getattr(policy, "env_steps", getattr(policy, "num_timesteps", None))
    return getattr(policy, "training_seconds", None), None if steps is None else int(steps)


def from_rollout(policy: Any, problem: Problem, run: Rollout, shown: int, halved_costs: Tensor | None) -> Trial:
    """The trial of a batched rollout."""
    acting = run.times[:-1, None] < run.ends  # (n, B)
    acting[0] = True
    saturated = sum(int(problem.controls.saturated(u[rows]).sum()) for u, rows in zip(run.controls, acting))
    saturation = saturated / int(acting.sum()) / problem.controls.dim
    steps = int(acting[:, shown].sum())
    left = None
    if isinstance(region := getattr(policy, "region", None), Box):
        outside = (run.states.amin(0) < region.low.cpu()) | (run.states.amax(0) > region.high.cpu())
        left = int(((outside & ~problem.is_periodic).any(1) | run.diverged).sum())
    path = run.times[: steps + 1].minimum(run.ends[shown]), run.states[: steps + 1, shown], run.controls[:steps, shown]
    costs, violations, breaches = (part.numpy().copy() for part in (run.costs, run.violations, run.breaches))
    times, states, controls = (part.numpy().copy() for part in path)
    outcome = costs, violations, breaches, times, states, controls
    halved = None if halved_costs is None else halved_costs.numpy()
    return Trial(*outcome, saturation, *_training(policy), halved_costs=halved, left_region=left)


def from_episodes(policy: Any, episodes: list[Episode], space: gym.Space, shown: int) -> Trial:
    """The trial of episodes played through `env.step`."""
    actions = np.concatenate([episode.actions for episode in episodes])
    saturation = None
    if isinstance(space, gym.spaces.Box) and space.is_bounded():
        saturation = float(Box(space.low.ravel(), space.high.ravel()).saturated(torch.tensor(actions)).double().mean())
    one = episodes[shown]
    return Trial(
        np.array([episode.cost for episode in episodes]),
        np.array([episode.violation for episode in episodes]),
        np.array([episode.breach for episode in episodes]),
        np.arange(len(one.observations), dtype=np.float64),
        np.array(one.observations),
        np.array(one.actions),
        saturation,
        *_training(policy),
        sum(episode.seconds_acting for episode in episodes) / len(actions),
    )


@torch.no_grad()
def time_per_action(law: Policy, plant: SampledPlant, run: Rollout) -> float:
    """The median time to answer for one state, over the first steps of a recorded trajectory."""

    def timed(t: Tensor, x: Tensor) -> float:
        y = torch.cat([plant.measure(x), x[:, plant.known]], 1)
        clock = time.perf_counter()
        law(t, y)
        return time.perf_counter() - clock

    return statistics.median(map(timed, run.times[:-1, None][:_TIMED_STEPS], run.states[:, :1]))
