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

from sdpi_rl.envs.control_env import ControlEnv
from sdpi_rl.envs.layers import layers
from sdpi_rl.envs.wrappers import only_watches

_MAX_STEPS = 100_000


@dataclass
class Episode:
    """One episode. Its cost is minus its return, and infinite if anything in it was not finite."""

    observations: list[np.ndarray]
    actions: list[np.ndarray] = field(default_factory=list)
    cost: float = 0.0
    violation: float = 0.0  # the worst excess over a `Problem`'s constraints and target
    breach: float = 0.0  # the same in tolerances
    seconds_acting: float = 0.0


def single_env(env: Any) -> gym.Env:
    """`env`, or the first copy in a vector environment, with its own wrappers."""
    for layer in layers(env):
        if isinstance(layer, gym.Env):
            return layer
        if isinstance(layer, gym.vector.AsyncVectorEnv):
            return layer.env_fns[0]()
        is_vector_wrapper = hasattr(layer, "num_envs") and "envs" not in vars(layer)
        if is_vector_wrapper and not (only_watches(layer) or hasattr(type(layer), "normalize_obs")):
            raise ValueError(
                f"Episodes are played one at a time, which {type(layer).__name__} cannot do: pass one env."
            )
    raise TypeError(f"env must be a Gymnasium environment or an sdpi_rl.Problem, got {env!r}.")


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


def play(
    policy: Any, env: gym.Env, seed: int, normalise: Callable[[Any], Any] | None = None, options: Any = None
) -> Episode:
    """Follow `policy.predict` from `env.reset(seed=seed)` to the episode's end."""

    def flat(observation: Any) -> np.ndarray:
        return np.asarray(gym.spaces.flatten(env.observation_space, observation), dtype=np.float64)

    observation = env.reset(seed=seed, **({"options": options} if options else {}))[0]
    state = None
    episode = Episode([flat(observation)])
    for k in range(_MAX_STEPS):
        observation = observation if normalise is None else normalise(observation)
        clock = time.perf_counter()
        action, state = predicted(policy, observation, state, np.array([k == 0]))
        episode.seconds_acting += time.perf_counter() - clock
        episode.actions.append(np.asarray(action, dtype=np.float64).ravel())
        if np.isfinite(episode.actions[-1]).all():
            action = int(np.asarray(action).item()) if isinstance(env.action_space, gym.spaces.Discrete) else action
            observation, reward, terminated, truncated, info = env.step(action)
            if isinstance(env.unwrapped, ControlEnv):
                episode.violation = max(episode.violation, info.get("cost", 0.0))
                episode.breach = max(episode.breach, env.unwrapped.control_episodes.breaches.item())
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
