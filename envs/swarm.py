"""Bring 16 flocking agents to their places on a circle. Each has a position and a velocity in the plane.

An agent copies the velocity of those near it, which the controls must work with or against.
"""

import math

import torch

import sdpi_rl

AGENTS = 16
ANGLES = 2 * math.pi * torch.arange(AGENTS, dtype=torch.float64) / AGENTS
PLACES = 2 * torch.stack([ANGLES.cos(), ANGLES.sin()], dim=1)


def dynamics(t, x, u):
    position, velocity = x.reshape(-1, AGENTS, 4).chunk(2, dim=2)
    distances = (position[:, :, None] - position[:, None]).square().sum(3)
    influence = 3 / (AGENTS * (1 + distances))
    flocking = influence @ velocity - influence.sum(2, keepdim=True) * velocity
    return torch.cat([velocity, flocking + u.reshape(-1, AGENTS, 2)], dim=2).flatten(1)


def running_cost(t, x, u):
    position, velocity = x.reshape(-1, AGENTS, 4).chunk(2, dim=2)
    return ((position - PLACES).square() + velocity.square()).sum((1, 2)) + (u * u).sum(1)


problem = sdpi_rl.Problem(
    dynamics=dynamics,
    running_cost=running_cost,
    controls=sdpi_rl.Box([-3] * 2 * AGENTS, [3] * 2 * AGENTS),
    domain=sdpi_rl.Box([-4, -4, -2, -2] * AGENTS, [4, 4, 2, 2] * AGENTS),
    horizon=8.0,
)
