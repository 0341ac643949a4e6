"""The crane of crane.py with a sling of unknown length, drives that are off and late, and noisy sensors. SI units."""

import torch

import sdpi_rl

GRAVITY, ROPE = 9.81, 5.0  # the rope's length at the end
TROLLEY_SPEED, HOIST_SPEED = 1.0, 0.4


def dynamics(t, x, u, p):
    _, speed, rope, hoist, swing, swing_rate = x.unbind(1)
    length = p[:, 0] * rope
    swing_acceleration = -(GRAVITY * swing.sin() + u[:, 0] * swing.cos() + 2 * hoist * swing_rate) / length
    return torch.stack([speed, u[:, 0], hoist, u[:, 1], swing_rate, swing_acceleration], dim=1)


def state_cost(x):
    position, speed, rope, hoist, swing, swing_rate = x.unbind(1)
    return position**2 + (rope - ROPE) ** 2 + speed**2 + hoist**2 + 200 * (swing**2 + swing_rate**2)


problem = sdpi_rl.Problem(
    dynamics=dynamics,
    running_cost=lambda t, x, u, p: state_cost(x) + (u * u).sum(1),
    terminal_cost=lambda x, p: 5 * state_cost(x),
    constraints=lambda t, x, u, p: torch.stack([x[:, 1].abs() - TROLLEY_SPEED, x[:, 3].abs() - HOIST_SPEED], dim=1),
    parameters=sdpi_rl.Box([0.85], [1.15]),  # the length that swings, as a share of the rope's
    controls=sdpi_rl.Box([-1.0, -0.5], [1.0, 0.5]),
    domain=sdpi_rl.Box([-7, -0.2, 2.5, -0.1, -0.05, -0.05], [-4, 0.2, 3.5, 0.1, 0.05, 0.05]),
    horizon=12.0,
    state_names=["position", "speed", "rope", "hoist speed", "swing", "swing rate"],
    control_names=["trolley drive", "hoist drive"],
)

plant = sdpi_rl.Plant(
    unknown=[0],
    gain=0.1,
    bias=[0.05, 0.025],
    delay=0.18,
    sensor_noise=[0.07, 0.012, 0.025, 0.005, 0.0015, 0.002],
)
