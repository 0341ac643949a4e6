"""Faults put between a policy and an environment that is played through `env.step`."""

from __future__ import annotations

import collections
import time
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from sdpi_rl.auditing.margins.search import Fault, Outcome
from sdpi_rl.baselines.episodes import Episode


def _holds_floats(space: gym.Space) -> bool:
    return isinstance(space, gym.spaces.Box) and np.issubdtype(space.dtype, np.floating)


class _FaultyEnv(gym.Wrapper):
    """An environment with one fault. A delayed action is zero at first, or the first one where none means zero."""

    def __init__(self, env: gym.Env, fault: Fault, number: int, ranges: np.ndarray) -> None:
        super().__init__(env)
        self._fault = fault
        self._random = np.random.default_rng(number)
        self._noise = fault.of("sensor_noise") * ranges
        self._delay = round(fault.of("delay"))
        self._sent: collections.deque[Any] = collections.deque()
        signs = self._random.choice([-1.0, 1.0], env.action_space.shape or ())
        self._signs = fault.sign * signs * np.ravel(signs)[0]

    def _read(self, observation: Any) -> Any:
        if not self._noise.any():
            return observation
        errors = self._random.normal(scale=self._noise).reshape(np.shape(observation))
        return (observation + errors).astype(self.observation_space.dtype)

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(**arguments)
        return self._read(observation), info

    def step(self, action: Any) -> Any:
        space: Any = self.action_space
        if not self._sent:
            self._sent.extend([np.zeros_like(action) if _holds_floats(space) else action] * self._delay)
        self._sent.append(action)
        action = self._sent.popleft()
        if _holds_floats(space) and space.is_bounded():
            error = self._fault.of("gain") * action + self._fault.of("bias") * (space.high - space.low) / 2
            action = (action + self._signs * error).clip(space.low, space.high).astype(space.dtype)
        observation, *rest = self.env.step(action)
        return self._read(observation), *rest


class SteppedBench:
    """A `Bench` around `play(env, number)`, which gave the `sound` episodes in `seconds_each`."""

    dt = 1.0  # delays are counted in steps

    def __init__(
        self, play: Callable[[gym.Env, int], Episode], env: gym.Env, sound: list[Episode], seconds_each: float
    ) -> None:
        self._play = play
        self._env = env
        self._seconds_each = seconds_each
        seen = np.array([observation for episode in sound for observation in episode.observations])
        self._ranges = np.ptp(np.nan_to_num(seen, posinf=0.0, neginf=0.0), axis=0)
        self.starts = len(sound)
        self.steps = max(len(episode.actions) for episode in sound)
        self.kinds = ["delay"]
        if _holds_floats(env.action_space) and env.action_space.is_bounded():  # type: ignore[attr-defined]
            self.kinds += ["gain", "bias"]
        if _holds_floats(env.observation_space):
            self.kinds.append("sensor_noise")

    def seconds(self, episodes: int) -> float:
        """They are played one after another."""
        return episodes * self._seconds_each

    def run(self, faults: Sequence[Fault], numbers: np.ndarray, deadline: float) -> Outcome:
        """An episode for each fault and number."""
        played = []
        for fault, number in zip(faults, numbers.tolist()):
            if time.thread_time() > deadline:
                raise TimeoutError
            played.append(self._play(_FaultyEnv(self._env, fault, number, self._ranges), number % self.starts))
        costs = np.array([episode.cost for episode in played])
        failed = np.array([episode.breach > 1 for episode in played]) | ~np.isfinite(costs)
        return Outcome(costs, failed, np.ones_like(failed))
