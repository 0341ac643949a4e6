"""Naming the contenders of an audit, and turning each into a feedback law in physical units."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.agents.base import Agent
from sdpi_rl.baselines import check_name
from sdpi_rl.baselines.episodes import predicted
from sdpi_rl.envs import spaces
from sdpi_rl.envs.wrappers import Wrappers
from sdpi_rl.problem import Problem
from sdpi_rl.simulation.closed_loop import Controller, Policy
from sdpi_rl.simulation.sampled_plant import SampledPlant
from sdpi_rl.theory.certificates.plants import require_same_shape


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
        key = name
        number = 1
        while key == audited or key in named:
            key = f"{name}-{(number := number + 1)}"
        named[key] = entry
    return named


class _ThroughPredict:
    """A policy that knows only observations and actions, seen through the wrappers it was given."""

    def __init__(self, policy: Any, wrappers: Wrappers, problem: Problem) -> None:
        self._policy = policy
        self._wrappers = wrappers
        self._problem = problem
        self._dtype = spaces.observation_space(problem).dtype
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
            self._batched = False
            self._states = [None] * count
        rows = [
            predicted(self._policy, row, state, np.array([first])) for row, state in zip(observations, self._states)
        ]
        self._states = [state for _, state in rows]
        return np.array([action for action, _ in rows])

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        seen = self._wrappers.observations(spaces.observations(self._problem, t.numpy(), x.numpy(), self._dtype))
        return spaces.controls_of(self._problem, self._wrappers.actions(self._ask(seen, first=not t.any())))


def require_fit(policy: Any, problem: Problem) -> None:
    """Refuse an agent that was made for a problem of another shape."""
    if isinstance(policy, Agent):
        require_same_shape(policy.problem.joined, problem)


def _admissible(problem: Problem, u: Tensor) -> Tensor:
    u = u.to("cpu", torch.float64)
    return problem.controls.project(u).where(u.isfinite(), torch.nan)


def state_law(agent: Agent, problem: Problem) -> Policy:
    """An agent's law of the true state, on the CPU in float64, held to the audited problem's control set."""
    return lambda t, x: _admissible(problem, agent.act(t.to(agent.device), x.to(agent.device)))


class WholeController:
    """The same for an agent's controller on `plant`, with its estimator and its safeguards."""

    def __init__(self, agent: Agent, plant: SampledPlant) -> None:
        self._controller = agent.feedback(plant.plant, plant.dt)
        self._device = agent.device
        self._problem = plant.problem
        self.initial = self._controller.initial

    def step(self, memory: Tensor, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        memory, u = self._controller.step(*(part.to(self._device) for part in (memory, t, y)))
        return memory, _admissible(self._problem, u)

    def estimate(self, memory: Tensor) -> Tensor:
        return self._controller.estimate(memory).cpu()


def in_the_loop(policy: Any, wrappers: Wrappers, plant: SampledPlant, is_wrapped: bool = False) -> Policy | Controller:
    """`policy` as it acts on `plant`. An agent of this library bypasses the wrappers, unless it `is_wrapped`."""
    require_fit(policy, plant.problem)
    if is_wrapped or not isinstance(policy, Agent):
        return _ThroughPredict(policy, wrappers, plant.problem)
    if plant.plant.faults or policy.plant is not None:
        return WholeController(policy, plant)
    return state_law(policy, plant.problem)


def started(controller: Policy | Controller, episodes: int) -> Policy:
    """(t, y) -> u for one batch of episodes. It keeps a controller's memory between calls."""
    if not isinstance(controller, Controller):
        return controller
    memory = controller.initial.expand(episodes, -1)

    def act(t: Tensor, y: Tensor) -> Tensor:
        nonlocal memory
        memory, u = controller.step(memory, t, y)
        return u

    return act
