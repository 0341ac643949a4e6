"""A free run: the model is given a log's inputs and its own states, and never the logged states after the start."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sdpi_rl.dynamics.transitions import Transitions

Field = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]
"""(t, x, u, p) -> dx/dt, in batches."""

_MOST_SUBSTEPS = 32
_ACCURACY = 1e-4  # of a step's change, when the substeps are doubled


def advance(field: Field, t: Tensor, x: Tensor, u: Tensor, p: Tensor, dt: Tensor, substeps: int) -> Tensor:
    """The states (B, d) after holding u and p for dt (B,), by the classical Runge-Kutta method."""
    span = dt / substeps
    h = span[:, None]
    for k in range(substeps):
        start = t + k * span
        k1 = field(start, x, u, p)
        k2 = field(start + span / 2, x + h / 2 * k1, u, p)
        k3 = field(start + span / 2, x + h / 2 * k2, u, p)
        k4 = field(start + span, x + h * k3, u, p)
        x = x + h / 6 * (k1 + 2 * (k2 + k3) + k4)
    return x


def longest_substep(field: Field, few: Transitions) -> float:
    """A Runge-Kutta step that is accurate at these `few` states, and no longer than their usual step."""
    t, x, u, p = map(torch.tensor, (few.times, few.states, few.controls, few.parameters))
    step = float(np.median(few.dt))
    dt = torch.full_like(t, step)
    substeps = 1
    coarse = advance(field, t, x, u, p, dt, 1)
    while substeps < _MOST_SUBSTEPS:
        fine = advance(field, t, x, u, p, dt, 2 * substeps)
        if ((fine - coarse).norm(dim=0) <= _ACCURACY * (fine - x).norm(dim=0) + 1e-12 * x.norm(dim=0)).all():
            break
        substeps = 2 * substeps
        coarse = fine
    return step / substeps


@dataclass(frozen=True)
class Integrator:
    """Follows a model along logged inputs, all runs at once."""

    field: Field
    substep: float

    def follow(self, data: Transitions, firsts: np.ndarray, lengths: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The states after each of `lengths` (B,) steps from the rows `firsts` (B,) and x (B, d), run after run."""
        columns = [torch.tensor(each) for each in (data.times, data.controls, data.parameters, data.dt, data.gaps)]
        states = torch.tensor(x)
        path = np.empty((lengths.sum(), x.shape[1]))
        places = np.cumsum(lengths) - lengths
        going = np.arange(len(firsts))
        for age in range(lengths.max(initial=0)):
            if (ended := lengths[going] == age).any():
                going = going[~ended]
                states = states[~ended]
            rows = torch.from_numpy(firsts[going] + age)
            t, u, p, dt, gap = (column[rows] for column in columns)
            states = self._advance(t, states, u, p, dt)
            path[places[going] + age] = states.numpy()
            if gap.any():  # across lost rows the last input is held
                states = self._advance(t + dt, states, u, p, gap)
        return path

    def _advance(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor, dt: Tensor) -> Tensor:
        return advance(self.field, t, x, u, p, dt, max(1, round(float(dt.max()) / self.substep)))
