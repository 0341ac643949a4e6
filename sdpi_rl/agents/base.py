"""What every agent shares: `control` in physical units, and Stable-Baselines3's `predict`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.envs.spaces import action_dtype
from sdpi_rl.problem import Problem


class Agent(ABC):
    """A feedback law for `problem`. A subclass gives `act`, on the joined state [x, p]. Input is checked here."""

    problem: Problem
    device = torch.device("cpu")
    training_seconds = 0.0
    env_steps = 0
    """Calls of `env.step` spent on training."""

    @abstractmethod
    def act(self, t: Tensor, x: Tensor) -> Tensor:
        """Physical time (B,) and state (B, d), float64 on `device` -> admissible control (B, m)."""

    def control(self, t: Any, x: Any, p: Any = None) -> Any:
        """The control at physical time `t` (a float or (B,)) and state `x` ((d,) or (B, d)).

        `p`, (k,) or (B, k), is for a problem with parameters. NumPy in gives NumPy out, and tensors give tensors.
        """
        return self._query(self.act, t, x, p)

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, None]:
        """The action, in the env's action space, for one observation or a batch of them."""
        problem, observed = self._trained_problem(), np.asarray(observation, dtype=np.float64)
        size, moving = problem.dim + (not problem.is_endless), problem.moving
        if observed.ndim not in (1, 2) or observed.shape[-1] != size:
            parts = ", ".join(["x"] + ["p"] * (moving < problem.dim) + ["tau / T"] * (not problem.is_endless))
            raise ValueError(
                f"An observation is [{parts}], of shape ({size},) or (B, {size}); got shape {observed.shape}."
            )
        t = 0.0 if problem.is_endless else problem.horizon * (1 - observed[..., -1])
        x, p = observed[..., :moving], observed[..., moving : problem.dim] if moving < problem.dim else None
        return self._as_action(self._query(lambda t, x: problem.controls.to_action(self.act(t, x)), t, x, p)), None

    def _as_action(self, action: np.ndarray) -> np.ndarray:
        return action.astype(action_dtype(self.problem))

    def _trained_problem(self) -> Problem:
        if not hasattr(self, "problem"):
            raise RuntimeError("The agent has not been trained: call learn(env) first.")
        return self.problem.joined

    def _inspect(self, x: np.ndarray) -> None:  # noqa: B027
        """A hook that sees the joined states (B, d) a user asks about, to warn of ones the agent does not know."""

    def _query(self, function: Callable[[Tensor, Tensor], Tensor], t: Any, x: Any, p: Any = None) -> Any:
        """Check a user's (t, x, p), call `function` on them as batches, and answer in the user's own type."""
        problem = self._trained_problem()
        times, states = _times(problem, t), _states(problem, x, p)
        if times.ndim > 1 or (times.size != 1 and states.ndim == 2 and len(times) != len(states)):
            raise ValueError(f"t must be a number or one time per state, got shape {times.shape}.")
        rows = np.empty((len(states) if states.ndim == 2 else times.size, problem.dim + 1))
        rows[:, 0], rows[:, 1:] = times, states
        self._inspect(rows[:, 1:])
        with torch.inference_mode(False), torch.no_grad():
            batch = torch.from_numpy(rows).to(self.device)
            result = function(batch[:, 0], batch[:, 1:])
        result = result[0] if states.ndim == 1 and times.size == 1 else result
        if isinstance(x, Tensor):
            return result.to(x.device, x.dtype if x.is_floating_point() else result.dtype)
        return result.cpu().numpy()[()]


def _array(values: Any) -> np.ndarray:
    return np.asarray(values.detach().cpu().double() if isinstance(values, Tensor) else values, dtype=np.float64)


def _times(problem: Problem, t: Any) -> np.ndarray:
    times, horizon = _array(t), problem.horizon
    slack = 1e-6 * problem.duration  # lets a float32 copy of T pass
    if not ((times >= -slack) & (times <= horizon + slack)).all():
        raise ValueError(f"t must lie in [0, T] = [0, {horizon:g}], got {times}.")
    return np.zeros_like(times) if problem.is_endless else times.clip(0.0, horizon)


def _states(problem: Problem, x: Any, p: Any) -> np.ndarray:
    """[x, p], (d,) or (B, d)."""
    count = problem.dim - problem.moving
    if (p is None) != (count == 0):
        raise TypeError(
            f"This problem has {count} parameter(s), so pass p." if count else "This problem has no parameters."
        )
    parts = {"x": (_array(x), problem.moving)} | ({"p": (np.atleast_1d(_array(p)), count)} if count else {})
    for name, (values, size) in parts.items():
        if values.ndim not in (1, 2) or values.shape[-1] != size:
            raise ValueError(f"{name} must have shape ({size},) or (B, {size}), got {values.shape}.")
        if not np.isfinite(values).all():
            raise ValueError(f"{name} must be finite, but holds NaN or infinity: {values}.")
    if not count:
        return parts["x"][0]
    batches = {values.shape[:-1] for values, _ in parts.values()} - {()}
    if len(batches) > 1:
        raise ValueError(
            f"p must be one row, or one for each state; got {len(parts['p'][0])} for {len(parts['x'][0])}."
        )
    batch = batches.pop() if batches else ()
    return np.concatenate([np.broadcast_to(values, (*batch, size)) for values, size in parts.values()], -1)
