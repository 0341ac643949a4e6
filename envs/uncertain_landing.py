"""The Moon landing of landing.py, by a craft of unknown mass with a biased, late engine, in gusts. SI units."""

import torch

import sdpi_rl

GRAVITY = 1.62


def dynamics(t, x, u, p):
    thrust = u[:, 0] / p[:, 0]
    tilt = u[:, 1]
    return torch.stack([x[:, 2], x[:, 3], thrust * tilt.sin(), thrust * tilt.cos() - GRAVITY], dim=1)


problem = sdpi_rl.Problem(
    dynamics=dynamics,
    running_cost=lambda t, x, u, p: 1.0,  # so the cost is the time taken
    parameters=sdpi_rl.Box([0.9], [1.1]),  # the mass, as a share of the design's
    constraints=lambda t, x, u, p: -x[:, 1],
    target=sdpi_rl.Box([-3, 0, -0.5, -1], [3, 1, 0.5, 0]),
    stop_at_target=True,
    controls=sdpi_rl.Box([0.5, -0.5], [4.0, 0.5]),
    domain=sdpi_rl.Box([-40, 80, 0, -10], [-20, 120, 4, -5]),
    horizon=20.0,
    state_names=["range", "height", "ground speed", "climb rate"],
    control_names=["thrust", "tilt"],
)

plant = sdpi_rl.Plant(
    unknown=[0],
    noise=[0, 0, 0.05, 0.05],
    bias=[0.0875, 0.025],
    delay=0.1,
    sensor_noise=[0.04, 0.12, 0.01, 0.02],
)
