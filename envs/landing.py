"""Land on the Moon as soon as possible: gently, on a pad at the origin, and without touching ground first. SI units."""

import torch

import sdpi_rl

GRAVITY = 1.62


def dynamics(t, x, u):
    thrust, tilt = u.unbind(1)  # the thrust is per kilogram
    return torch.stack([x[:, 2], x[:, 3], thrust * tilt.sin(), thrust * tilt.cos() - GRAVITY], dim=1)


problem = sdpi_rl.Problem(
    dynamics=dynamics,
    running_cost=lambda t, x, u: 1.0,  # so the cost is the time taken
    constraints=lambda t, x, u: -x[:, 1],
    target=sdpi_rl.Box([-3, 0, -0.5, -1], [3, 1, 0.5, 0]),
    stop_at_target=True,
    controls=sdpi_rl.Box([0.5, -0.5], [4.0, 0.5]),
    domain=sdpi_rl.Box([-40, 80, 0, -10], [-20, 120, 4, -5]),
    horizon=20.0,
    state_names=["range", "height", "ground speed", "climb rate"],
    control_names=["thrust", "tilt"],
)
