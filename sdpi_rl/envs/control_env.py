"""A `Problem` as a Gymnasium environment, one episode at a time or many in a batch."""

from __future__ import annotations

import copy
from typing import Any, ClassVar, Self

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from sdpi_rl import limits
from sdpi_rl.checks import whole_number
from sdpi_rl.envs.episodes import Episodes, simulated
from sdpi_rl.problem import Problem
from sdpi_rl.simulation.plant import Plant

_METADATA = {"render_modes": ["rgb_array"], "render_fps": 30}
_ONE = np.ones(1, dtype=bool)


class _Simulator:
    """What both environments hold."""

    render_mode: str | None

    def _set_up(
        self,
        problem: Problem,
        count: int,
        dt: float | None,
        render_mode: str | None,
        episode_time: float | None,
        plant: Plant | None,
    ) -> Episodes:
        if render_mode not in (None, "rgb_array"):
            raise ValueError(
                f'render_mode must be None or "rgb_array", got {render_mode!r}. For a window or a list of frames, '
                "wrap that in Gymnasium's HumanRendering or RenderCollection, as gym.make does."
            )
        joined, self.dt = simulated(problem, dt, episode_time)
        limits.require_at_most("num_envs times the states", count * joined.dim, limits.MAX_ENV_VALUES, "Use fewer.")
        self.problem = problem.posed
        self.episode_time = joined.duration
        self.render_mode = render_mode
        self.plant = plant
        self.control_episodes = Episodes(joined, self.dt, count, keeps_paths=render_mode is not None, plant=plant)
        return self.control_episodes

    # A problem's functions are often lambdas, which plain pickle refuses. A copy need not go through any pickle.

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        memo[id(self)] = other = object.__new__(type(self))
        vars(other).update(copy.deepcopy(vars(self), memo))
        return other


class ControlEnv(_Simulator, gym.Env):
    """A `Problem` as a Gymnasium environment whose return is exactly minus the cost J.

    Observation: `[x, p, tau / T]`, where p are any parameters and tau is the time to go. An infinite horizon has
    no clock. It is float32, unless the domain is so far from zero that float32 would blur it.
    Action: `Box(-1, 1)` mapped onto the control set, or `Discrete` for `Finite` controls. A control with an
    infinite limit is its own action.
    Reward: minus the discounted cost of the step, with the control held. The last includes the terminal cost.
    Info: "cost" is the step's worst excess over the constraints, and on the last step over the target too.
    Start: drawn by the problem, or set by `reset(options={"state": x0, "parameters": p})`.
    End: `terminated` at T, or in the target with `stop_at_target`. An infinite horizon is `truncated` after
    `episode_time`, by default long enough to settle. `dt` defaults to an episode's 200th, or less for fast
    dynamics, and the last step is shorter when it does not divide the episode.
    Plant: how the real thing differs from the problem. Its readings then stand for x in the observation, and p holds
    only the known parameters. Its faults and its noise are drawn at each reset.
    """

    metadata: ClassVar[dict[str, Any]] = _METADATA  # type: ignore[misc]

    def __init__(
        self,
        problem: Problem,
        dt: float | None = None,
        render_mode: str | None = None,
        episode_time: float | None = None,
        plant: Plant | None = None,
    ) -> None:
        episodes = self._set_up(problem, 1, dt, render_mode, episode_time, plant)
        self.observation_space = episodes.observation_space
        self.action_space = episodes.action_space

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self.control_episodes.reset(_ONE, self.np_random, options)
        return self.control_episodes.observe()[0], {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        episodes = self.control_episodes
        reward, violation = (part.item() for part in episodes.advance(_ONE, action))
        return episodes.observe()[0], reward, episodes.terminated.item(), episodes.truncated.item(), {"cost": violation}

    def render(self) -> Any:
        return None if self.render_mode is None else self.control_episodes.frames()[0]


class ControlVectorEnv(_Simulator, VectorEnv):
    """`num_envs` copies of `ControlEnv`, stepped as one batch. A copy that ends is reset by the next step."""

    metadata: ClassVar[dict[str, Any]] = _METADATA | {"autoreset_mode": AutoresetMode.NEXT_STEP}  # type: ignore[misc]

    def __init__(
        self,
        problem: Problem,
        num_envs: int = 1,
        dt: float | None = None,
        render_mode: str | None = None,
        episode_time: float | None = None,
        plant: Plant | None = None,
    ) -> None:
        self.num_envs = whole_number("num_envs", num_envs)
        episodes = self._set_up(problem, self.num_envs, dt, render_mode, episode_time, plant)
        self.single_observation_space = episodes.observation_space
        self.single_action_space = episodes.action_space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start every copy anew, or those where `options["reset_mask"]` is true."""
        rows = np.asarray((options or {}).get("reset_mask", [True] * self.num_envs))
        if rows.dtype != bool or rows.shape != (self.num_envs,):
            raise ValueError(f'options["reset_mask"] must be {self.num_envs} booleans, got {rows!r}.')
        super().reset(seed=seed)
        self.control_episodes.reset(rows, self.np_random, options)
        return self.control_episodes.observe(), {}

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        episodes = self.control_episodes
        over = episodes.over
        rewards, violations = episodes.advance(~over, actions)
        if over.any():
            episodes.reset(over, self.np_random, None)
        info = {"cost": violations, "_cost": ~over}
        return episodes.observe(), rewards, episodes.terminated.copy(), episodes.truncated.copy(), info

    def render(self) -> Any:
        return None if self.render_mode is None else self.control_episodes.frames()
