"""Seeded episodes of any Gymnasium environment, through `env.step` alone."""

from __future__ import annotations

import inspect
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np

_MAX_STEPS = 100_000


@dataclass
class Episode:
    """One episode. Its cost is minus its return, and infinite if anything in it was not finite."""

    observations: list[np.ndarray]
    actions: list[np.ndarray] = field(default_factory=list)
    cost: float = 0.0
    seconds_acting: float = 0.0


def single_env(env: Any) -> gym.Env:
    """`env`, or the first copy in a vector environment, with its own wrappers."""
    inner = env if isinstance(env, gym.Env) else next(iter(getattr(env, "envs", ())), None)
    if not isinstance(inner, gym.Env):
        raise TypeError(f"env must be a Gymnasium environment or an sdpi_rl.Problem, got {env!r}.")
    return inner


def predicted(policy: Any, observation: Any, state: Any, first: np.ndarray) -> tuple[Any, Any]:
    """One deterministic `predict`. Only a recurrent policy needs to accept `state` and `episode_start`."""
    parameters = inspect.signature(policy.predict).parameters
    offered = {"state": state, "episode_start": first, "deterministic": True}
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        offered = {name: value for name, value in offered.items() if name in parameters}
    answer = policy.predict(observation, **offered)
    if not (isinstance(answer, tuple) and len(answer) == 2):
        raise TypeError(f"predict must return (action, state), as in Stable-Baselines3, but returned {answer!r}.")
    return answer


def play(policy: Any, env: gym.Env, seed: int, normalise: Callable[[Any], Any] | None = None) -> Episode:
    """Follow `policy.predict` from `env.reset(seed=seed)` to the episode's end."""

    def flat(observation: Any) -> np.ndarray:
        return np.asarray(gym.spaces.flatten(env.observation_space, observation), dtype=np.float64)

    observation, state = env.reset(seed=seed)[0], None
    episode = Episode([flat(observation)])
    for k in range(_MAX_STEPS):
        observation = observation if normalise is None else normalise(observation)
        clock = time.perf_counter()
        action, state = predicted(policy, observation, state, np.array([k == 0]))
        episode.seconds_acting += time.perf_counter() - clock
        episode.actions.append(np.asarray(action, dtype=np.float64).ravel())
        if np.isfinite(episode.actions[-1]).all():
            action = int(np.asarray(action).item()) if isinstance(env.action_space, gym.spaces.Discrete) else action
            observation, reward, terminated, truncated, _ = env.step(action)
        else:
            reward = math.nan
        episode.observations.append(flat(observation))
        episode.cost -= float(reward)
        if not (math.isfinite(episode.cost) and np.isfinite(episode.observations[-1]).all()):
            episode.cost = math.inf
            return episode
        if terminated or truncated:
            return episode
    raise ValueError(f"An episode did not end in {_MAX_STEPS:,} steps. Wrap the env in gymnasium.wrappers.TimeLimit.")
