"""Doing nothing."""

from __future__ import annotations

from typing import Any

import gymnasium as gym
import numpy as np
from torch import Tensor

from sdpi_rl.agents.base import Agent
from sdpi_rl.baselines.episodes import single_env
from sdpi_rl.errors import NotApplicable
from sdpi_rl.problem import Problem


class Zero(Agent):
    """The admissible control nearest to zero."""

    name = "zero"

    def __init__(self, problem: Problem, dt: float) -> None:
        self.problem = problem

    def act(self, t: Tensor, x: Tensor) -> Tensor:
        return self.problem.controls.project(x.new_zeros(len(x), self.problem.controls.dim))


class ZeroAction:
    """The same for an environment with no `Problem`: the action nearest to zero."""

    name = "zero"

    def __init__(self, env: Any) -> None:
        space = single_env(env).action_space
        if not isinstance(space, gym.spaces.Box):
            raise NotApplicable(f"no action of {space} is known to mean doing nothing")
        self._action = np.zeros(space.shape, space.dtype).clip(space.low, space.high)

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, None]:
        """The action for one observation."""
        return self._action.copy(), None
