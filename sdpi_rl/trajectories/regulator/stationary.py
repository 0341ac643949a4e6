"""The regulator that holds a problem with an infinite horizon at its cheapest state of rest."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from sdpi_rl.problem import Problem
from sdpi_rl.trajectories.regulator import riccati
from sdpi_rl.trajectories.regulator.linearisation import LinearQuadratic
from sdpi_rl.trajectories.steady_state.resting import find_equilibrium

_OCTAVES = 30  # of time, over which the closed loop is followed
_LOOKS = 6  # in an octave


@dataclass(frozen=True)
class Regulator:
    """The linearisation around the state (d,) and the control (m,) of rest, and its value y'P y."""

    state: Tensor
    control: Tensor
    model: LinearQuadratic
    P: Tensor

    @staticmethod
    @torch.no_grad()
    def of(problem: Problem, device: torch.device) -> Regulator:
        """Ask through `problem.derived`, since it takes minutes for thousands of states."""
        state, control = (z.to(device) for z in find_equilibrium(problem))
        model = LinearQuadratic.around(problem, 0.0, state, control, state)
        return Regulator(state, control, model, riccati.stationary(model, None if problem.discount else problem.moving))

    def settling_time(self, offsets: Tensor, share: float) -> float | None:
        """When the linear closed loop has paid all but this `share` of the cost of `offsets` (B, n) from rest."""
        moving = slice(offsets.shape[1])
        P = self.P[moving, moving]
        closed_loop = (self.model.A - self.model.B @ self.model.gain(self.P))[moving, moving]
        enough = share * (offsets @ P * offsets).sum()
        span = 1 / (riccati.fastest_rate(self.model) or 1.0)
        flow = torch.linalg.matrix_exp(span * closed_loop.T)
        time = 0.0
        for _ in range(_OCTAVES):
            for _ in range(_LOOKS):
                offsets = offsets @ flow
                time += span
                if (offsets @ P * offsets).sum() < enough:
                    return time
            flow = flow @ flow
            span *= 2
        return None
