"""One way to step a single environment, a Gymnasium vector env or a Stable-Baselines3 one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv


@dataclass(frozen=True)
class Experience:
    """n real steps. A reset is never among them."""

    observations: np.ndarray  # (n, k)
    controls: np.ndarray  # (n, m)
    outcomes: np.ndarray  # (n, k): the observation after the step, before any reset
    rewards: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray
    index: np.ndarray  # how many steps of its episode came before

    @classmethod
    def joined(cls, parts: list[Experience]) -> Experience:
        """The parts, one after another."""
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts))))

    def take(self, rows: np.ndarray) -> Experience:
        """The steps at these indices, or under this mask."""
        return Experience(*(values[rows] for values in vars(self).values()))


class Stepper:
    """Steps `count` copies at once, resets those that end, and counts every step it asks for in `spent`."""

    def __init__(self, env: Any, seed: int) -> None:
        self.env = env
        self.spent = 0
        self._seed: int | None = seed
        self._is_vector = isinstance(env, VectorEnv)
        self._is_baselines = not self._is_vector and hasattr(env, "step_async")
        if not (self._is_vector or self._is_baselines or isinstance(env, gym.Env)):
            raise TypeError(f"Learning from steps needs a Gymnasium environment, got {env!r}.")
        self.count: int = env.num_envs if self._is_vector or self._is_baselines else 1
        prefix = "single_" * self._is_vector
        self.observation_space: gym.spaces.Box = getattr(env, f"{prefix}observation_space")
        self.action_space: gym.Space = getattr(env, f"{prefix}action_space")

    def _rows(self, observations: Any) -> np.ndarray:
        return np.array(observations, dtype=np.float64).reshape(self.count, -1)

    def reset(self) -> None:
        """Begin a new episode in every copy. Only the first reset is seeded."""
        if self._is_baselines and self._seed is not None:
            self.env.seed(self._seed)
        self.observations = self._rows(self.env.reset() if self._is_baselines else self.env.reset(seed=self._seed)[0])
        self.index, self._resetting = np.zeros(self.count, dtype=int), np.zeros(self.count, dtype=bool)
        self._seed = None

    def step(self, actions: np.ndarray, controls: np.ndarray) -> tuple[Experience, np.ndarray]:
        """One row per copy, and which rows are real: some vector envs spend a step on each reset."""
        self.spent += self.count
        real = ~self._resetting
        finals = None
        if self._is_baselines:
            after, rewards, done, infos = self.env.step(actions)
            truncated = np.array([info.get("TimeLimit.truncated", False) for info in infos])
            terminated = done & ~truncated
            finals = [info.get("terminal_observation") for info in infos]
        else:
            after, rewards, terminated, truncated, info = self.env.step(actions if self._is_vector else actions[0])
            finals = info.get("final_obs") if self._is_vector else None
        terminated, truncated = (np.array(flags, dtype=bool).reshape(-1) for flags in (terminated, truncated))
        done = terminated | truncated
        outcomes = self._rows(after)
        following = self._rows(after)
        self._resetting = np.zeros_like(done)
        if finals is not None:
            for k in np.flatnonzero(done):
                outcomes[k] = np.nan if finals[k] is None else finals[k]
        elif done.any() and not self._is_vector:
            following = self._rows(self.env.reset()[0])
        elif done.any() and self.env.metadata.get("autoreset_mode") == AutoresetMode.DISABLED:
            following = self._rows(self.env.reset(options={"reset_mask": done})[0])
        else:
            self._resetting = done
        rewards = np.array(rewards, dtype=np.float64).reshape(self.count)
        step = Experience(self.observations, controls, outcomes, rewards, terminated, truncated, self.index)
        self.observations, self.index = following, np.where(done | ~real, 0, self.index + 1)
        return step, real & np.isfinite(outcomes).all(1) & np.isfinite(self._rows(step.observations)).all(1)
