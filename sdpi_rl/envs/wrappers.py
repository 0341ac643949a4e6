"""What wrappers do to observations and actions. It is found by trying them, whatever they are called."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np
import torch

from sdpi_rl.envs import spaces
from sdpi_rl.envs.layers import ask_worker, find_base_env, has_workers, layers

# Modules whose wrappers only watch, limit the time or gather copies. Trying those would start videos and logs.
_WATCHERS = {
    *(f"gymnasium.wrappers.{name}" for name in ("common", "rendering", "vector.common", "vector.rendering")),
    *(f"stable_baselines3.common.{name}" for name in ("monitor", "vec_env.vec_monitor", "vec_env.dummy_vec_env")),
    "stable_baselines3.common.vec_env.vec_video_recorder",
    "gymnasium.vector.sync_vector_env",
}
_STEPS = 8  # of a trial episode: enough to show a delay or a filter, and too few to drive a plant far astray
_SAMPLES = 256  # on which a wrapper's own map is tried: enough to meet a dead band of 2%
_WIDER = 2.0  # than the domain, since trajectories leave it


def only_watches(layer: Any) -> bool:
    """Whether this is one of the libraries' wrappers that are known to change no observation and no action."""
    return type(layer).__module__ in _WATCHERS


def _same(first: Any, second: Any) -> bool:
    """Equal but for float32's rounding."""
    try:
        first = np.asarray(first, np.float64)
        second = np.asarray(second, np.float64)
    except (TypeError, ValueError):  # such as a dictionary of observations
        return False
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-6, atol=1e-7)


def _samples(space: gym.Space, count: int) -> list[Any]:
    space = copy.deepcopy(space)  # the user's own keeps its random stream
    space.seed(0)
    return [space.sample() for _ in range(count)]


class Wrappers:
    """The layers round a `ControlEnv` that might change what a policy sees or does."""

    def __init__(self, env: Any) -> None:
        *outer, base = layers(env)
        self._env = env
        self._workers = base if has_workers(base) else None
        self.suspects = [layer for layer in outer if not only_watches(layer)]
        self._normalisers = [layer for layer in self.suspects if "obs_rms" in vars(layer)]

    def __str__(self) -> str:
        names = [type(layer).__name__ for layer in self.suspects]
        names += [] if self._workers is None else [f"a wrapper in {ask_worker(self._workers, '__str__')}"]
        return " or ".join(names)

    def observations(self, rows: np.ndarray) -> np.ndarray:
        """Plain observations (B, k) through each `ObservationWrapper` and `VecNormalize`."""
        with self._statistics_held():
            for layer in reversed(self.suspects):
                if isinstance(layer, gym.ObservationWrapper):
                    rows = np.array([layer.observation(row) for row in rows.copy()])
                elif hasattr(type(layer), "normalize_obs"):
                    rows = layer.normalize_obs(rows)
        return rows

    def actions(self, rows: np.ndarray) -> np.ndarray:
        """A policy's actions (B, ...) through each `ActionWrapper`."""
        for layer in self.suspects:
            if isinstance(layer, gym.ActionWrapper):
                rows = np.array([layer.action(row) for row in rows.copy()])
        return rows

    @contextlib.contextmanager
    def _statistics_held(self) -> Iterator[None]:
        """Keep `NormalizeObservation` and `VecNormalize` from learning what they are shown here."""
        with contextlib.ExitStack() as stack:
            for layer in self._normalisers:
                switch = "training" if "training" in vars(layer) else "update_running_mean"
                stack.callback(setattr, layer, switch, getattr(layer, switch))
                setattr(layer, switch, False)
            yield

    def maps_change_nothing(self, noise_allowed: bool = False) -> bool:
        """Whether `observations` and `actions` give back what they get. No step is taken."""
        if self._normalisers:
            return False
        if not self.suspects:
            return True
        episodes = find_base_env(self._env).control_episodes
        problem = episodes.problem
        actions = np.array(_samples(episodes.action_space, _SAMPLES))
        t, x, _ = problem.probe(_SAMPLES, problem.around(problem.domain, _WIDER), torch.Generator().manual_seed(0))
        if (plant := episodes.plant) is not None:
            x = torch.cat([plant.measure(x), x[:, plant.known]], 1).detach()
        plain = spaces.observations(problem, t.numpy(), x.numpy(), episodes.observation_space.dtype)
        try:
            seen = self.observations(plain)
            sent = self.actions(actions)
        except (IndexError, KeyError, TypeError, ValueError):  # it expects actions of another kind
            return False
        is_noise = noise_allowed and seen.shape == plain.shape and not _same(seen, self.observations(plain))
        return _same(sent, actions) and (is_noise or _same(seen, plain))

    def maps_tell_all(self) -> bool:
        """Whether a few real steps go as `observations` and `actions` say.

        They do not where a wrapper works inside `step`, skips steps, remembers, is random or is in another process.
        """
        if not self.suspects and self._workers is None:
            return True
        env = self._env
        is_vector = not isinstance(self._env, gym.Env)
        with self._statistics_held():
            seen = env.reset() if is_vector and not isinstance(env, gym.vector.VectorEnv) else env.reset()[0]
            if not self._shows(seen, 0, None):
                return False
            for step, action in enumerate(_samples(getattr(env, "single_action_space", env.action_space), _STEPS), 1):
                seen, _, *ended = env.step(np.array([action] * env.num_envs) if is_vector else copy.copy(action))[:-1]
                if np.any(ended):  # a vector env may have begun anew, and its clock then says nothing
                    return self._shows(seen, None, action)
                if not self._shows(seen, step, action):
                    return False
        return True

    def _shows(self, seen: Any, steps: int | None, action: Any) -> bool:
        """Whether the first copy has taken so many steps, and its last `action` and what was `seen` fit the maps."""
        episodes = find_base_env(self._env).control_episodes
        if steps not in (None, episodes.clocks[0]) or isinstance(seen, dict | tuple):
            return False
        if action is not None:
            given = episodes.actions[:1]
            sent = self.actions(np.array([action])).reshape(1, -1)
            low, high = (getattr(episodes.action_space, end, None) for end in ("low", "high"))
            if given.shape != sent.shape or not _same(
                *(z if low is None else z.clip(low, high) for z in (given, sent))
            ):
                return False
        expected = self.observations(episodes.observe()[:1])[0]
        return _same(seen if isinstance(self._env, gym.Env) else seen[0], expected)

    def workers_have_maps(self) -> bool:
        """Whether an `ObservationWrapper` or an `ActionWrapper` is out of reach, in another process."""
        names = () if self._workers is None else ("observation", "action")
        return any(ask_worker(self._workers, "has_wrapper_attr", name) for name in names)
