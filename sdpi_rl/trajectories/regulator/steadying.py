"""Linear feedback that keeps an unstable system near a path while that path is optimised."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from sdpi_rl.problem import Problem
from sdpi_rl.trajectories.regulator import riccati
from sdpi_rl.trajectories.regulator.linearisation import LinearQuadratic, terminal_form
from sdpi_rl.trajectories.regulator.stationary import Regulator
from sdpi_rl.trajectories.steady_state.resting import find_equilibrium


@dataclass(frozen=True)
class Steadying:
    """A law u = -gain x near the best linear one. Around it, a change v of the controls costs about prices . v^2."""

    gain: Tensor  # (m, d)
    prices: Tensor  # (m,), for a unit of time

    @staticmethod
    def of(model: LinearQuadratic, gain: Tensor, dt: float) -> Steadying:
        """From the `gain` (m, d + 1) of a control that may change at any instant, for one that is held for `dt`."""
        return Steadying(gain[:, :-1] @ (2 / dt * half_step(model, gain, dt)), model.R.diagonal())

    @staticmethod
    @torch.no_grad()
    def at_rest(problem: Problem, dt: float, device: torch.device) -> Steadying:
        """From the regulator about the cheapest state of rest."""
        if problem.is_endless:
            regulator = problem.derived(Regulator.of, device)
            return Steadying.of(regulator.model, regulator.model.gain(regulator.P), dt)
        x, u = (z.to(device) for z in find_equilibrium(problem))
        model = LinearQuadratic.around(problem, problem.duration / 2, x, u, x)
        _, values = riccati.over_horizon(model, terminal_form(problem, x, x), problem.horizon, 1)
        return Steadying.of(model, model.gain(values[-1]), dt)


def closed_loop(model: LinearQuadratic, gain: Tensor) -> Tensor:
    """C in dy/dt = C y, (d + 1, d + 1)."""
    C = model.A - model.B @ gain
    return C - C[-1, -1] * torch.eye(len(C), dtype=C.dtype, device=C.device)  # the discount is no motion


def half_step(model: LinearQuadratic, gain: Tensor, dt: float) -> Tensor:
    """(2 / dt - C)^-1, (d, d)."""
    C = closed_loop(model, gain)[:-1, :-1]
    return torch.linalg.inv(2 / dt * torch.eye(len(C), dtype=C.dtype, device=C.device) - C)
