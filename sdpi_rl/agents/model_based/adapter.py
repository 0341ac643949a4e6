"""Between a foreign environment's observations and actions, and a policy's states and controls."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor

from sdpi_rl.agents.model_based.observations import Encoding
from sdpi_rl.dynamics.coverage import as_array
from sdpi_rl.problem import Box, ControlSet, Finite, Problem
from sdpi_rl.simulation.closed_loop import Policy
from sdpi_rl.simulation.integrator import stable_substeps, step

_MOST_ACTIONS = 64  # each is one more control to identify
_BLENDS = 9  # controls tried in looking ahead: each costs one more row in every predict


def check_spaces(observations: gym.Space, actions: gym.Space) -> None:
    """Refuse what cannot be modelled as a differential equation in a few real numbers."""
    if not isinstance(observations, gym.spaces.Box):
        raise ValueError(
            f"Observations must be a Box of real numbers that make up the state, got {observations}. "
            "Flatten a Dict or Tuple of boxes with gymnasium.wrappers.FlattenObservation."
        )
    if len(observations.shape) != 1 or not np.issubdtype(observations.dtype, np.floating):
        raise ValueError(
            f"Observations must be a flat vector of floats that make up the state, got shape {observations.shape} "
            f"of {observations.dtype}. Images are out of reach; flatten a small array with FlattenObservation."
        )
    if isinstance(actions, gym.spaces.Discrete) and 2 <= actions.n <= _MOST_ACTIONS:
        return
    if not (isinstance(actions, gym.spaces.Box) and actions.is_bounded() and np.issubdtype(actions.dtype, np.floating)):
        raise ValueError(
            f"Actions must be a bounded Box of floats, or Discrete with 2 to {_MOST_ACTIONS} choices, got {actions}."
        )


def control_set(space: Any) -> ControlSet:
    """Discrete actions have no order, so each but the first gets a switch of its own. f is then affine in u."""
    if isinstance(space, gym.spaces.Discrete):
        return Finite(np.eye(int(space.n))[:, 1:])
    return Box(space.low.ravel(), space.high.ravel())


def to_actions(space: Any, u: Tensor) -> np.ndarray:
    """Controls (B, m) as a batch of the space's actions."""
    controls = u.cpu().numpy()
    if isinstance(space, gym.spaces.Discrete):
        return (space.start + np.rint(controls @ np.arange(1, space.n))).astype(space.dtype)
    return controls.reshape(-1, *space.shape).astype(space.dtype).clip(space.low, space.high)


def _space_record(space: Any) -> dict[str, Any]:
    if isinstance(space, gym.spaces.Discrete):
        return {"n": int(space.n), "start": int(space.start)}
    # As text, because JSON has no infinity.
    ends = {name: getattr(space, name).astype(np.float64).astype(str).tolist() for name in ("low", "high")}
    return ends | {"dtype": space.dtype.name}


def _space(record: dict[str, Any]) -> Any:
    if "n" in record:
        return gym.spaces.Discrete(record["n"], start=record["start"])
    if not np.issubdtype(record["dtype"], np.floating):
        raise ValueError(f"a space in it has the type {record['dtype']!r}")
    low, high = (np.array(record[name], dtype=np.float64).astype(record["dtype"]) for name in ("low", "high"))
    return gym.spaces.Box(low, high, dtype=low.dtype.type)


def _held_control(
    problem: Problem, policy: Policy, value: Callable[[Tensor, Tensor], Tensor], t: Tensor, x: Tensor, dt: float
) -> Tensor:
    """The control to hold for `dt` that gives the least cost of the step plus value after it.

    The policy is for a control that may change at any instant. Held for a coarse step, it overshoots. So
    the options lie between its control now and the one it would want after holding that for the step.
    """
    substeps = stable_substeps(problem, dt)
    later = (t + dt).clamp(max=problem.horizon)
    now = policy(t, x)
    then = policy(later, problem.wrap(step(problem, t, x, now, dt, substeps)[0]))
    shares = torch.linspace(0, 1, 2 if isinstance(problem.controls, Finite) else _BLENDS, device=x.device).to(x)
    options = now[:, None] + shares[:, None] * (then - now)[:, None]
    t, later, starts = (z.repeat_interleave(options.shape[1], 0) for z in (t, later, x))
    moved, cost = step(problem, t, starts, options.flatten(0, 1), dt, substeps)
    best = (cost + value(later, problem.wrap(moved))).view(len(x), -1).argmin(1)
    return options[torch.arange(len(x), device=x.device), best]


@dataclass(frozen=True)
class Adapter:
    """Acts in a foreign env: by its clock if the observation has one, and otherwise as if time stood still."""

    observation_space: gym.spaces.Box
    action_space: gym.Space
    encoding: Encoding
    dt: float
    horizon: float
    start: float = 0.0
    """The time at which the policy is asked. It is not 0 only in agents of format 1, whose horizon recedes."""

    def locate(self, observations: np.ndarray, device: torch.device | str = "cpu") -> tuple[Tensor, Tensor]:
        """Observations (B, k) -> the policy's time (B,) and state (B, d)."""
        t = np.clip(self.start + self.dt * self.encoding.steps_taken(observations), 0, self.horizon)
        return torch.tensor(t, device=device), torch.tensor(self.encoding.states(observations), device=device)

    @torch.no_grad()
    def predict(
        self,
        policy: Policy,
        observation: Any,
        problem: Problem | None = None,
        value: Callable[[Tensor, Tensor], Tensor] | None = None,
        device: torch.device | str = "cpu",
    ) -> np.ndarray:
        """The action for one observation, or a batch. Given the problem and its value, it looks one step ahead."""
        observed = as_array(observation)
        shape = self.observation_space.shape
        if observed.ndim not in (1, 2) or observed.shape[-1:] != shape:
            raise ValueError(f"An observation must have shape {shape} or (B, {shape[0]}), got {observed.shape}.")
        if not np.isfinite(observed).all():
            raise ValueError(f"An observation must be finite, got {observed}.")
        t, x = self.locate(observed.reshape(-1, *shape), device)
        if problem is None or value is None or problem.is_constrained:  # a value knows nothing of a violation
            u = policy(t, x)
        else:
            u = _held_control(problem, policy, value, t, x, self.dt)
        actions = to_actions(self.action_space, u)
        return actions[0] if observed.ndim == 1 else actions

    def to_record(self) -> dict[str, Any]:
        """The adapter as JSON data."""
        spaces = {name: _space_record(getattr(self, name)) for name in ("observation_space", "action_space")}
        return spaces | {"encoding": asdict(self.encoding), "dt": self.dt, "horizon": self.horizon, "start": self.start}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Adapter:
        """The inverse of `to_record`."""
        spaces = _space(record["observation_space"]), _space(record["action_space"])
        check_spaces(*spaces)
        angles, plain, clock = (record["encoding"][name] for name in ("angles", "plain", "clock"))
        encoding = Encoding([tuple(angle) for angle in angles], plain, clock and tuple(clock))
        return cls(*spaces, encoding, *(float(record[name]) for name in ("dt", "horizon", "start")))
