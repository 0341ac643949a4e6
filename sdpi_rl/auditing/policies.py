"""Naming the contenders of an audit, and turning each into a feedback law in physical units."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor

from sdpi_rl.agents.base import Agent
from sdpi_rl.baselines import check_name
from sdpi_rl.baselines.episodes import predicted
from sdpi_rl.envs.control_env import ControlEnv
from sdpi_rl.problem import Finite, Problem
from sdpi_rl.simulation.closed_loop import Policy


def name_of(policy: Any) -> str:
    """A policy's key in the report: its `name`, or its class in lower case."""
    name = policy if isinstance(policy, str) else getattr(policy, "name", None)
    return name if isinstance(name, str) and name else type(policy).__name__.lower()


def require_predict(policy: Any, what: str) -> None:
    """Refuse an object that cannot act."""
    if not callable(getattr(policy, "predict", None)):
        raise TypeError(f"{what} must have Stable-Baselines3's predict method, got {policy!r}.")
    if isinstance(policy, Agent) and not hasattr(policy, "problem"):
        raise ValueError(f"{what} has not been trained: call learn(env) first.")


def named_baselines(baselines: Any, audited: str) -> dict[str, Any]:
    """Key -> a baseline's name or an object with `predict`. A key that is taken gets a number."""
    pairs: Iterable[tuple[Any, Any]]
    if isinstance(baselines, Mapping):
        pairs = baselines.items()
    else:
        alone = isinstance(baselines, str) or not isinstance(baselines, Iterable)
        pairs = [(name_of(entry), entry) for entry in ([baselines] if alone else baselines)]
    named: dict[str, Any] = {}
    for name, entry in pairs:
        if not isinstance(name, str) or not name:
            raise TypeError(f"A baseline's key must be some text, got {name!r}.")
        if isinstance(entry, str):
            check_name(entry)
        else:
            require_predict(entry, "A baseline that is not a name")
        key, number = name, 1
        while key == audited or key in named:
            key = f"{name}-{(number := number + 1)}"
        named[key] = entry
    return named


class _ThroughPredict:
    """A policy that knows only observations and actions, seen through the wrappers it was given."""

    def __init__(self, policy: Any, env: Any, problem: Problem, dt: float) -> None:
        self._policy, self._problem = policy, problem
        self._dtype = ControlEnv(problem, dt).observation_space.dtype
        self._normalise = getattr(env, "normalize_obs", lambda observations: observations)  # SB3's VecNormalize
        self._wrappers, layer = [], next(iter(getattr(env, "envs", ())), env)
        while isinstance(layer, gym.Wrapper):
            if isinstance(layer, gym.ObservationWrapper | gym.ActionWrapper):
                self._wrappers.append(layer)
            layer = layer.env
        self._states: list[Any] = []
        self._batched = True

    def _agrees(self, observations: np.ndarray, actions: np.ndarray) -> bool:
        if actions.shape[:1] != (len(observations),):
            return False
        try:
            alone = np.ravel(predicted(self._policy, observations[-1], None, np.array([True]))[0])
        except (IndexError, TypeError, ValueError):
            return True  # it takes nothing but batches
        return alone.size == actions[-1].size and np.allclose(alone, actions[-1].ravel(), atol=1e-4, equal_nan=True)

    def _ask(self, observations: np.ndarray, first: bool) -> np.ndarray:
        count = len(observations)
        if first or len(self._states) != count:
            self._states = [None] * count
        if self._batched:
            try:
                actions, self._states[0] = predicted(self._policy, observations, self._states[0], np.full(count, first))
                # A policy written for one observation can swallow a batch without any error, so check its answer.
                if not first or self._agrees(observations, np.asarray(actions)):
                    return np.asarray(actions)
            except (IndexError, TypeError, ValueError):
                pass  # asked row by row below, where a real fault raises again
            self._batched, self._states = False, [None] * count
        rows = [
            predicted(self._policy, row, state, np.array([first])) for row, state in zip(observations, self._states)
        ]
        self._states = [state for _, state in rows]
        return np.array([action for action, _ in rows])

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        problem, controls = self._problem, self._problem.controls
        observations = torch.cat([x, 1 - t[:, None] / problem.horizon], 1).numpy().astype(self._dtype)
        for wrapper in reversed(self._wrappers):
            if isinstance(wrapper, gym.ObservationWrapper):
                observations = np.array([wrapper.observation(row) for row in observations])
        actions = self._ask(self._normalise(observations), first=not t.any())
        for wrapper in self._wrappers:
            if isinstance(wrapper, gym.ActionWrapper):
                actions = np.array([wrapper.action(row) for row in actions])
        rows = torch.tensor(actions, dtype=torch.float64).reshape(len(x), -1)
        if isinstance(controls, Finite):
            if rows.shape[1] != 1 or not np.isin(actions, np.arange(len(controls.points))).all():
                raise ValueError(f"predict must give an index below {len(controls.points)}, got {actions[0]!r}.")
            return controls.from_action(rows[:, 0].long())
        if rows.shape[1] != controls.dim:
            raise ValueError(f"predict must give {controls.dim} number(s) an observation, got {rows.shape[1]}.")
        return controls.from_action(rows)


def feedback_law(policy: Any, env: Any, problem: Problem, dt: float) -> Policy:
    """`policy` as (t, x) -> u on the CPU in float64, held to the audited problem's control set."""
    if not isinstance(policy, Agent):
        return _ThroughPredict(policy, env, problem, dt)
    own = policy.problem
    sizes = [(p.dim, p.controls.dim, round(p.horizon / problem.horizon, 6)) for p in (own, problem)]
    if sizes[0] != sizes[1]:
        raise ValueError(f"The policy was made for {own}, but the environment has {problem}.")

    def law(t: Tensor, x: Tensor) -> Tensor:
        u = policy.act(t.to(policy.device), x.to(policy.device)).to(x)
        return problem.controls.project(u).where(u.isfinite(), torch.nan)

    return law
