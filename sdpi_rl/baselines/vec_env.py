"""A `Problem` as a Stable-Baselines3 vector environment, stepped as one batch and scaled for learning."""

from __future__ import annotations

from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.vec_env import VecEnv

from sdpi_rl.baselines.neural import Features, reach
from sdpi_rl.envs.control_env import ControlVectorEnv
from sdpi_rl.simulation.integrator import final_cost, time_grid
from sdpi_rl.simulation.plant import Plant


class ScaledVecEnv(VecEnv):
    """`ControlVectorEnv` with `features` for observations, and rewards that sum to `(offset + g(x0) - J) / scale`.

    The terminal cost g is paid as it changes, step by step. That leaves the best policy as it is, and spares the
    critic from carrying one late reward back through the whole episode. Each action is held for `repeat`
    steps, because the effect of one short step is lost in the critic's error.
    """

    def __init__(
        self, features: Features, count: int, dt: float, repeat: int, offset: float, scale: float, plant: Plant | None
    ) -> None:
        self._problem = features.problem.narrowed(reach(features.problem))
        self._features = features
        self._env = ControlVectorEnv(self._problem, count, dt, plant=plant)
        self._repeat = repeat
        self.env_steps = 0
        self._offset = offset / (len(time_grid(features.problem.horizon, dt)) - 1)
        self._scale = scale
        observations = gym.spaces.Box(-np.inf, np.inf, (features.size,), np.float32)
        super().__init__(count, observations, self._env.single_action_space)

    @torch.no_grad()
    def _observe(self, observations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The features and g."""
        problem = self._problem
        seen = torch.from_numpy(observations).double()
        t = problem.horizon * (1 - seen[:, -1])
        x = seen[:, :-1]
        if (plant := self._env.control_episodes.plant) is not None:
            x = plant.joined(x)
        return self._features(t, x)[:, 0].numpy(), final_cost(problem, t, x).numpy()

    def reset(self) -> np.ndarray:
        seen, self._paid = self._observe(self._env.reset(seed=self._seeds[0])[0])
        self._reset_seeds()
        return seen

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        rewards = np.zeros(self.num_envs)
        for _ in range(self._repeat):
            observations, reward, ended = self._env.step(self._actions)[:3]
            rewards += reward + self._offset
            self.env_steps += self.num_envs
            if ended[0]:
                break
        seen, owed = self._observe(observations)
        rewards = (rewards + self._paid - owed * ~ended) / self._scale
        self._paid = owed
        if not ended[0]:
            return seen, rewards, ended, [{} for _ in seen]
        return self.reset(), rewards, ended, [{"terminal_observation": row} for row in seen]

    def close(self) -> None:
        self._env.close()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self._env, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        setattr(self._env, attr_name, value)

    def env_method(self, method_name: str, *arguments: Any, indices: Any = None, **keywords: Any) -> list[Any]:
        result = getattr(self._env, method_name)(*arguments, **keywords)
        return [result for _ in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
