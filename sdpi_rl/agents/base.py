"""What every agent shares: `control` in physical units, and Stable-Baselines3's `predict`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.problem import Finite, Problem


class Agent(ABC):
    """A feedback law for `problem`. A subclass gives `act`; input checks and conversions live here."""

    problem: Problem
    device = torch.device("cpu")
    training_seconds = 0.0
    env_steps = 0
    """Calls of `env.step` spent on training."""

    @abstractmethod
    def act(self, t: Tensor, x: Tensor) -> Tensor:
        """Physical time (B,) and state (B, d), float64 on `device` -> admissible control (B, m)."""

    def control(self, t: Any, x: Any) -> Any:
        """The control at physical time `t` (a float or (B,)) and state `x` ((d,) or (B, d)).

        NumPy in gives NumPy out, and tensors give tensors.
        """
        return self._query(self.act, t, x)

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, None]:
        """The action, in the env's action space, for one observation `[x, tau / T]` or a batch of them."""
        problem = self._trained_problem()
        observed = np.asarray(observation, dtype=np.float64)
        if observed.ndim not in (1, 2) or observed.shape[-1] != problem.dim + 1:
            raise ValueError(
                f"An observation is [x, tau / T], of shape ({problem.dim + 1},) or (B, {problem.dim + 1}); "
                f"got shape {observed.shape}."
            )

        def action_for(t: Tensor, x: Tensor) -> Tensor:
            return problem.controls.to_action(self.act(t, x))

        action = self._query(action_for, problem.horizon * (1 - observed[..., -1]), observed[..., :-1])
        return self._as_action(action), None

    def _as_action(self, action: np.ndarray) -> np.ndarray:
        return action.astype(np.int64 if isinstance(self.problem.controls, Finite) else np.float32)

    def _trained_problem(self) -> Problem:
        if not hasattr(self, "problem"):
            raise RuntimeError("The agent has not been trained: call learn(env) first.")
        return self.problem

    def _inspect(self, x: np.ndarray) -> None:  # noqa: B027
        """A hook that sees the states (B, d) a user asks about, to warn of ones the agent does not know."""

    def _query(self, function: Callable[[Tensor, Tensor], Tensor], t: Any, x: Any) -> Any:
        """Check a user's (t, x), call `function` on them as batches, and answer in the user's own type."""
        problem = self._trained_problem()
        horizon, dim = problem.horizon, problem.dim
        times, states = (
            np.asarray(z.detach().cpu().double() if isinstance(z, Tensor) else z, dtype=np.float64) for z in (t, x)
        )
        if states.ndim not in (1, 2) or states.shape[-1] != dim:
            raise ValueError(f"x must have shape ({dim},) or (B, {dim}), got {states.shape}.")
        if times.ndim > 1 or (times.size != 1 and states.ndim == 2 and len(times) != len(states)):
            raise ValueError(f"t must be a number or one time per state, got shape {times.shape}.")
        if not np.isfinite(states).all():
            raise ValueError(f"x must be finite, but holds NaN or infinity: {states}.")
        # The slack lets a float32 copy of T pass.
        if not (np.abs(times - horizon / 2) <= horizon * (0.5 + 1e-6)).all():
            raise ValueError(f"t must lie in [0, T] = [0, {horizon:g}], got {times}.")
        single = states.ndim == 1 and times.size == 1
        rows = np.empty((len(states) if states.ndim == 2 else times.size, dim + 1))
        rows[:, 0], rows[:, 1:] = np.minimum(np.maximum(times, 0.0), horizon), states
        self._inspect(rows[:, 1:])
        batch = torch.from_numpy(rows).to(self.device)
        with torch.no_grad():
            result = function(batch[:, 0], batch[:, 1:])
        result = result[0] if single else result
        if isinstance(x, Tensor):
            return result.to(x.device, x.dtype if x.is_floating_point() else result.dtype)
        return result.cpu().numpy()[()]
