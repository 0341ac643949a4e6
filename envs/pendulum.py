"""Swing up a pendulum whose motor can hold only half its weight. The angle is periodic and zero upright."""

import math

import torch

import sdpi_rl

MASS, LENGTH, GRAVITY, FRICTION, MAX_TORQUE = 1.0, 1.0, 9.8, 0.01, 5.0


def dynamics(t, x, u):
    angle, rate = x.unbind(1)
    torque = u[:, 0] + MASS * GRAVITY * LENGTH * angle.sin() - FRICTION * rate
    return torch.stack([rate, torque / (MASS * LENGTH**2)], dim=1)


def state_cost(x):
    return 1 - x[:, 0].cos() + 0.05 * x[:, 1] ** 2


problem = sdpi_rl.Problem(
    dynamics=dynamics,
    running_cost=lambda t, x, u: state_cost(x) + 0.01 * u[:, 0] ** 2,
    terminal_cost=state_cost,
    controls=sdpi_rl.Box([-MAX_TORQUE], [MAX_TORQUE]),
    domain=sdpi_rl.Box([-math.pi, -2], [math.pi, 2]),
    horizon=5.0,
    periodic=[0],
)
