"""The Allen-Cahn chain with one actuator in every eight sites."""

import math

import torch
from torch import Tensor

from sdpi_rl.envs.active_box import neighbour_sum
from sdpi_rl.problem import Box, Chain, Problem
from sdpi_rl.randomness import normal, uniform

_PERIOD = 8


def _dynamics(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
    forcing = torch.nn.functional.pad(u[:, :, None], (0, _PERIOD - 1)).flatten(1)[:, : x.shape[1]]
    return 2 * (neighbour_sum(x) - x - x * x * x) + forcing


def _starts(count: int, dim: int, generator: torch.Generator) -> Tensor:
    place = (torch.arange(dim, dtype=torch.float64, device=generator.device) + 0.5) / dim
    mode = torch.arange(1, 9, dtype=torch.float64, device=generator.device)[:, None]
    phase = 2 * math.pi * uniform((count, 8, 1), generator)
    waves = 0.35 * normal((count, 8, 1), generator) / mode * (2 * math.pi * mode * place + phase).cos()
    centre, width, height = uniform((3, count, 3, 1), generator)
    pulses = 0.6 * (2 * height - 1) * (-0.5 * ((place - centre) / (0.01 + 0.04 * width)) ** 2).exp()
    return (waves.sum(1) + pulses.sum(1)).clamp(-0.85, 0.85)


def sparse_allen_cahn(dim: int = 64) -> Problem:
    """Hold a bistable reaction-diffusion chain near zero with one actuator in every eight sites.

    x_i' = 2 (x_{i-1} - 2 x_i + x_{i+1}) + 2 (x_i - x_i^3) + u, end values repeated, with |u| <= 3 on sites
    0, 8, 16, ... L = (|x|^2 + |u|^2) / 2, g = |x|^2 / 2, T = 0.75. The domain is [-0.9, 0.9]^dim.

    The paper gives the kind of initial state but not its amplitudes. Here, with the chain scaled to length 1:
    Fourier modes k = 1..8 with N(0, (0.35 / k)^2) amplitudes and uniform phases, plus three Gaussian pulses with
    uniform centres, heights in [-0.6, 0.6] and widths in [0.01, 0.05], clipped to [-0.85, 0.85].
    """
    structure = Chain(actuator_period=_PERIOD)
    actuators = structure.actuators(dim)
    return Problem(
        dynamics=_dynamics,
        running_cost=lambda t, x, u: 0.5 * ((x * x).sum(1) + (u * u).sum(1)),
        terminal_cost=lambda x: 0.5 * (x * x).sum(1),
        controls=Box([-3] * actuators, [3] * actuators),
        domain=Box([-0.9] * dim, [0.9] * dim),
        horizon=0.75,
        structure=structure,
        starts=_starts,
    )
