"""A `Problem` as a Gymnasium environment, one episode at a time or many in a batch."""

from __future__ import annotations

from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
import torch
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from torch import Tensor

from sdpi_rl.checks import positive_number, whole_number
from sdpi_rl.envs.rendering import draw
from sdpi_rl.problem import Finite, Problem
from sdpi_rl.simulation.integrator import default_dt, stable_substeps, step, time_grid

_METADATA = {"render_modes": ["rgb_array"], "render_fps": 30}


class _Episodes:
    """A batch of episodes on one clock."""

    def __init__(self, problem: Problem, dt: float | None, count: int, render_mode: str | None) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"The environment needs an sdpi_rl.Problem, got {problem!r}.")
        if render_mode not in (None, "rgb_array"):
            raise ValueError(f'render_mode must be None or "rgb_array", got {render_mode!r}.')
        self.problem, self.count, self.keeps_path = problem, count, render_mode is not None
        self.dt = default_dt(problem) if dt is None else positive_number("dt", dt)
        self.times = time_grid(problem.horizon, self.dt)
        self.substeps = stable_substeps(problem, min(self.dt, problem.horizon))
        self.clock = 0
        self.path: list[Tensor] = []

        domain = problem.domain
        far_from_zero = (domain.center.abs() > 1e3 * domain.half_width) & (domain.half_width > 0)
        self.dtype: np.dtype[Any] = np.dtype("float64" if far_from_zero.any() else "float32")
        # Gymnasium's checker objects to infinite bounds.
        low, high = (np.append(np.full(problem.dim, 1e30 * sign), end) for sign, end in ((-1, 0), (1, 1)))
        self.observation_space = gym.spaces.Box(low.astype(self.dtype), high.astype(self.dtype), dtype=self.dtype)
        self.action_space: gym.Space = (
            gym.spaces.Discrete(len(problem.controls.points))
            if isinstance(problem.controls, Finite)
            else gym.spaces.Box(-1.0, 1.0, (problem.controls.dim,), np.float32)
        )

    @property
    def over(self) -> bool:
        return self.clock == len(self.times) - 1

    def reset(self, random: np.random.Generator, options: dict[str, Any] | None) -> np.ndarray:
        problem = self.problem
        if options and options.get("state") is not None:
            given = options["state"]
            start = np.array(given.tolist() if isinstance(given, Tensor) else given, dtype=np.float64)
            if start.shape not in ((problem.dim,), (self.count, problem.dim)) or not np.isfinite(start).all():
                raise ValueError(f'options["state"] must be {problem.dim} finite numbers, got {given!r}.')
            x = torch.from_numpy(start).expand(self.count, -1)
            if problem.state_limits is not None and not problem.state_limits.contains(problem.wrap(x)).all():
                raise ValueError(f'options["state"] {given!r} is outside the {problem.state_limits} of limits.')
        else:
            x = problem.sample_starts(self.count, torch.Generator().manual_seed(int(random.integers(2**62))))
        self.clock, self.path = 0, [problem.wrap(x)]
        return self.observe()

    def observe(self) -> np.ndarray:
        observation = np.empty((self.count, self.problem.dim + 1), self.dtype)
        observation[:, :-1] = self.path[-1].numpy()
        observation[:, -1] = 1 - self.times[self.clock] / self.problem.horizon
        return observation

    def controls(self, actions: Any) -> Tensor:
        controls, array = self.problem.controls, np.array(actions, dtype=np.float64)
        if isinstance(controls, Finite):
            if array.size != self.count or not np.isin(array, np.arange(len(controls.points))).all():
                raise ValueError(f"An action must lie in {self.action_space}, got {actions!r}.")
            return controls.from_action(torch.from_numpy(array).long().reshape(self.count))
        if array.size != self.count * controls.dim or np.isnan(array).any():
            raise ValueError(f"An action must be {controls.dim} number(s) in [-1, 1], got {actions!r}.")
        return controls.from_action(torch.from_numpy(array).reshape(self.count, -1))

    @torch.no_grad()
    def advance(self, actions: Any) -> np.ndarray:
        """Take one step, and return the rewards."""
        if not self.path or self.over:
            raise gym.error.ResetNeeded("There is no episode under way: call reset() before step().")
        problem, u, (now, then) = (
            self.problem,
            self.controls(actions),
            self.times[self.clock : self.clock + 2],
        )
        arguments = u.new_full((self.count,), now), self.path[-1], u, then - now, self.substeps
        x, cost = step(problem, *arguments)
        if then == problem.horizon:
            cost = cost + problem.terminal_cost(x)
        if not (x.abs().max() < 1e30 and cost.sum().isfinite()):
            if not (x.abs() > 1e30).any():
                step(problem.strict(), *arguments)  # raises, naming the function and the point
                problem.strict().terminal_cost(x)
            raise FloatingPointError(f"The state diverged at t={then:g}. Use a smaller dt, or state_limits.")
        self.clock += 1
        self.path = [*(self.path if self.keeps_path else []), problem.wrap(x)]
        return -cost.numpy()

    def frame(self, index: int) -> np.ndarray:
        if not self.path:
            raise gym.error.ResetNeeded("Call reset() before render().")
        return draw(self.problem, self.times[: self.clock + 1], torch.stack([x[index] for x in self.path]))


class ControlEnv(gym.Env):
    """A `Problem` as a Gymnasium environment whose return is exactly minus the cost J.

    Observation: `[x, tau / T]`, where tau is the time to go. It is float32, unless the domain is so far from
    zero that float32 would blur it.
    Action: `Box(-1, 1)` mapped onto the control set, or `Discrete` for `Finite` controls.
    Reward: minus the cost integrated over the step (RK4, control held); the last one includes the terminal cost.
    Start: drawn by the problem, or set by `reset(options={"state": x0})`.
    End: `terminated` at T. The last step is shorter when `dt` does not divide T. `dt` defaults to T / 200, or
    less for fast dynamics.
    """

    metadata: ClassVar[dict[str, Any]] = _METADATA  # type: ignore[misc]

    def __init__(self, problem: Problem, dt: float | None = None, render_mode: str | None = None) -> None:
        self._episodes = _Episodes(problem, dt, 1, render_mode)
        self.problem, self.dt, self.render_mode = problem, self._episodes.dt, render_mode
        self.observation_space = self._episodes.observation_space
        self.action_space = self._episodes.action_space

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        return self._episodes.reset(self.np_random, options)[0], {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        reward = float(self._episodes.advance(action)[0])
        return self._episodes.observe()[0], reward, self._episodes.over, False, {}

    def render(self) -> Any:
        return None if self.render_mode is None else self._episodes.frame(0)


class ControlVectorEnv(VectorEnv):
    """`num_envs` copies of `ControlEnv`, stepped as one batch. They end together and reset on the next step."""

    metadata: ClassVar[dict[str, Any]] = _METADATA | {"autoreset_mode": AutoresetMode.NEXT_STEP}  # type: ignore[misc]

    def __init__(
        self, problem: Problem, num_envs: int = 1, dt: float | None = None, render_mode: str | None = None
    ) -> None:
        self.num_envs = whole_number("num_envs", num_envs)
        self._episodes = _Episodes(problem, dt, self.num_envs, render_mode)
        self.problem, self.dt, self.render_mode = problem, self._episodes.dt, render_mode
        self.single_observation_space = self._episodes.observation_space
        self.single_action_space = self._episodes.action_space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        return self._episodes.reset(self.np_random, options), {}

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        if self._episodes.over:
            self._episodes.reset(self.np_random, None)
            rewards = np.zeros(self.num_envs)
        else:
            rewards = self._episodes.advance(actions)
        terminated = np.full(self.num_envs, self._episodes.over)
        return self._episodes.observe(), rewards, terminated, np.zeros_like(terminated), {}

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        return tuple(self._episodes.frame(index) for index in range(self.num_envs))
