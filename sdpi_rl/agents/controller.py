"""A controller that keeps its own clock and memory, for a loop of the user's."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.policies.controller import Feedback


def as_array(values: Any) -> np.ndarray:
    """Numbers, an array or a tensor, as a float64 array."""
    return np.asarray(values.detach().cpu().double() if isinstance(values, Tensor) else values, dtype=np.float64)


class RunningController:
    """What `agent.controller()` gives. It holds the clock, the estimate and the controls on their way."""

    def __init__(self, feedback: Feedback, device: torch.device) -> None:
        self._feedback = feedback
        self._device = device
        self.dt = feedback.plant.dt
        """The time between two calls of `step`."""
        self.enforced = feedback.enforcement.rows
        """The columns of the problem's constraints that it enforces. The others are left to the trained law."""
        self.reset()

    def __repr__(self) -> str:
        return f"Controller(dt={self.dt:g}, plant={self._feedback.plant.plant}, enforced={self.enforced})"

    def reset(self) -> None:
        """Start again at t = 0, knowing nothing but the domain."""
        self._memory = self._feedback.initial.to(self._device)[None]
        self._batch: tuple[int, ...] = ()
        self._steps = 0

    @property
    def estimate(self) -> np.ndarray:
        """The state at the last step, then any unknown parameters: (d + unknown,), or a row for each plant."""
        plant = self._feedback.plant
        columns = [*range(plant.problem.moving), *plant.unknown]
        return self._feedback.estimate(self._memory)[:, columns].cpu().numpy().reshape(*self._batch, -1)

    def step(self, y: Any, p: Any = None) -> Any:
        """The control for the readings y, (k,) or (B, k). Call it once every `dt`. `p` holds the known parameters.

        NumPy in gives NumPy out, and tensors give tensors. A reading that is NaN is skipped where there is a filter,
        and otherwise the last control is given again.
        """
        seen = self._joined(y, p)
        batch = seen.shape[:-1]
        if self._steps and batch != self._batch:
            raise ValueError(
                f"y has shape {np.shape(y)}, but this episode began with {(*self._batch, np.shape(y)[-1])}. "
                "Call reset() to control another number of plants."
            )
        with torch.inference_mode(False), torch.no_grad():
            rows = torch.tensor(np.atleast_2d(seen), device=self._device)
            t = rows.new_full((len(rows),), self._steps * self.dt)
            self._memory, u = self._feedback.step(self._memory.expand(len(rows), -1), t, rows)
        self._warn_at_horizon()
        self._batch = batch
        self._steps += 1
        u = u.reshape(*batch, -1)
        if isinstance(y, Tensor):
            return u.to(y.device, y.dtype if y.is_floating_point() else u.dtype)
        return u.cpu().numpy()

    def _joined(self, y: Any, p: Any) -> np.ndarray:
        plant = self._feedback.plant
        readings = np.atleast_1d(as_array(y))
        if readings.ndim > 2 or readings.shape[-1] != plant.readings or not readings.size:
            raise ValueError(f"y must have shape ({plant.readings},) or (B, {plant.readings}), got {readings.shape}.")
        count = len(plant.known)
        parameters = np.empty(0) if p is None else np.atleast_1d(as_array(p))
        if (parameters.size == 0) != (count == 0):
            raise TypeError(f"This controller is told {count} parameter(s), so {'pass' if count else 'leave out'} p.")
        if parameters.shape not in ((count,), (*readings.shape[:-1], count)):
            raise ValueError(
                f"p must be the {count} known parameter(s), once or for each row of y; got shape {parameters.shape}."
            )
        if not np.isfinite(parameters).all():
            raise ValueError(f"p must be finite, but holds NaN or infinity: {parameters}.")
        return np.concatenate([readings, np.broadcast_to(parameters, (*readings.shape[:-1], count))], -1)

    def _warn_at_horizon(self) -> None:
        horizon = self._feedback.problem.horizon
        is_first_past = (self._steps - 1) * self.dt <= horizon < self._steps * self.dt
        if is_first_past and self._feedback.safeguards.hold_time is None:
            warnings.warn(
                f"The controller has run past its horizon of {horizon:g}, where no law is known to be stable. "
                "Call reset(), or train with horizon=math.inf.",
                stacklevel=3,
            )
