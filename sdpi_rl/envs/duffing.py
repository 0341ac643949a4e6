"""The Duffing oscillator, with and without a control cost."""

import torch
from torch import Tensor

from sdpi_rl.problem import Box, Problem


def _dynamics(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
    position, velocity = x.unbind(1)
    return torch.stack([velocity, u[:, 0] - position - 0.5 * position**3], dim=1)


def _energy(x: Tensor) -> Tensor:
    return 0.5 * (x * x).sum(1)


def duffing() -> Problem:
    """Bring a hardening spring to rest.

    x1' = x2, x2' = -x1 - x1^3 / 2 + u, |u| <= 1. L = |x|^2 / 2 + u^2 / 4, g = |x|^2 / 2, T = 1.
    Episodes start uniformly in [-1, 1]^2.
    """
    return Problem(
        dynamics=_dynamics,
        running_cost=lambda t, x, u: _energy(x) + 0.25 * u[:, 0] ** 2,
        terminal_cost=_energy,
        controls=Box([-1], [1]),
        domain=Box([-1, -1], [1, 1]),
        horizon=1.0,
    )


def bang_bang_duffing() -> Problem:
    """Duffing with no control cost, so that the control switches between its limits.

    As `Duffing-v0`, but L = |x|^2 / 2.
    """
    return duffing().replace(running_cost=lambda t, x, u: _energy(x))
