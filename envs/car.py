"""Drive to a goal while an obstacle crosses the road. States: x, y, heading. Controls: speed, steering angle."""

import torch

import sdpi_rl

WHEELBASE, GOAL = 1.0, 6.0


def dynamics(t, x, u):
    heading, (speed, steering) = x[:, 2], u.unbind(1)
    return speed[:, None] * torch.stack([heading.cos(), heading.sin(), steering.tan() / WHEELBASE], dim=1)


def running_cost(t, x, u):
    squared_distance = (x[:, 0] - 3) ** 2 + (x[:, 1] - (0.5 * t - 1.25)) ** 2
    return 5 * torch.exp(-squared_distance / (2 * 0.5**2)) + 0.1 * u[:, 0] ** 2 + 0.5 * u[:, 1] ** 2


problem = sdpi_rl.Problem(
    dynamics=dynamics,
    running_cost=running_cost,
    terminal_cost=lambda x: 2 * ((x[:, 0] - GOAL) ** 2 + x[:, 1] ** 2),
    controls=sdpi_rl.Box([-0.5, -0.6], [2.0, 0.6]),
    domain=sdpi_rl.Box([-0.5, -1, -0.5], [0.5, 1, 0.5]),
    horizon=5.0,
)
