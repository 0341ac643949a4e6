"""The two-rotor craft of planar_quadrotor.py, with a load of unknown mass."""

import torch

import sdpi_rl

MASS, ARM, INERTIA, GRAVITY = 0.486, 0.25, 0.00383, 9.81
HOVER = MASS * GRAVITY / 2
WEIGHTS = torch.tensor([1, 1, 1, 0.1, 0.1, 0.01], dtype=torch.float64)


def dynamics(t, x, u, p):
    tilt = x[:, 2]
    lift = u.sum(1) / p[:, 0]
    accelerations = [-lift * tilt.sin(), lift * tilt.cos() - GRAVITY, ARM / INERTIA * (u[:, 0] - u[:, 1])]
    return torch.cat([x[:, 3:], torch.stack(accelerations, dim=1)], dim=1)


def state_cost(x):
    return (x * x) @ WEIGHTS


problem = sdpi_rl.Problem(
    dynamics=dynamics,
    running_cost=lambda t, x, u, p: state_cost(x) + 0.1 * ((u - HOVER) ** 2).sum(1),
    terminal_cost=lambda x, p: state_cost(x),
    parameters=sdpi_rl.Box([0.85 * MASS], [1.15 * MASS]),
    controls=sdpi_rl.Box([0, 0], [2 * HOVER, 2 * HOVER]),
    domain=sdpi_rl.Box([-1, -1, -0.5, -1, -1, -1], [1, 1, 0.5, 1, 1, 1]),
    horizon=2.0,
)

plant = sdpi_rl.Plant(unknown=[0])
