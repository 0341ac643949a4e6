"""Calm a ring of 256 coupled Van der Pol oscillators. Each site has a position and a velocity; every second is driven.

The functions work for any number of sites, which lets SDPI train on a short ring.
"""

import torch

import sdpi_rl

SITES = 256


def dynamics(t, x, u):
    position, velocity = x[:, 0::2], x[:, 1::2]
    springs = position.roll(1, 1) - 2 * position + position.roll(-1, 1)
    drive = torch.stack([u, torch.zeros_like(u)], dim=2).flatten(1)
    acceleration = 0.5 * (1 - position**2) * velocity - position + 0.5 * springs + drive
    return torch.stack([velocity, acceleration], dim=2).flatten(1)


problem = sdpi_rl.Problem(
    dynamics=dynamics,
    running_cost=lambda t, x, u: 0.5 * (x * x).sum(1) + 0.25 * (u * u).sum(1),
    terminal_cost=lambda x: 0.5 * (x * x).sum(1),
    controls=sdpi_rl.Box([-1] * (SITES // 2), [1] * (SITES // 2)),
    domain=sdpi_rl.Box([-1, -1] * SITES, [1, 1] * SITES),
    horizon=1.5,
    structure=sdpi_rl.Ring(interaction_range=1, actuator_period=2, states_per_site=2),
)
