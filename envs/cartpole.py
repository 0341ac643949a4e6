"""Swing up and balance a pole on a cart. States: position, angle (zero upright), velocity, angular rate."""

import math

import torch

import sdpi_rl

CART, POLE, HALF_LENGTH, GRAVITY, MAX_FORCE = 1.0, 0.1, 0.5, 9.8, 10.0


def dynamics(t, x, u):
    _, angle, velocity, rate = x.unbind(1)
    sin, cos, mass = angle.sin(), angle.cos(), CART + POLE
    push = (u[:, 0] + POLE * HALF_LENGTH * rate**2 * sin) / mass
    spin = (GRAVITY * sin - cos * push) / (HALF_LENGTH * (4 / 3 - POLE * cos**2 / mass))
    return torch.stack([velocity, rate, push - POLE * HALF_LENGTH * spin * cos / mass, spin], dim=1)


def state_cost(x):
    position, angle, velocity, rate = x.unbind(1)
    return 2 * (1 - angle.cos()) + 0.5 * position**2 + 0.05 * (velocity**2 + rate**2)


problem = sdpi_rl.Problem(
    dynamics=dynamics,
    running_cost=lambda t, x, u: state_cost(x) + 0.01 * u[:, 0] ** 2,
    terminal_cost=state_cost,
    controls=sdpi_rl.Box([-MAX_FORCE], [MAX_FORCE]),
    domain=sdpi_rl.Box([-0.5, -math.pi, -0.5, -1], [0.5, math.pi, 0.5, 1]),
    horizon=4.0,
    periodic=[1],
)
