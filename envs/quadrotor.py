"""Bring a quadrotor to a hover. States: position, (roll, pitch, yaw), velocity, body rates. Controls: thrusts."""

import math

import torch

import sdpi_rl

MASS, ARM, DRAG, GRAVITY = 0.5, 0.175, 0.0245, 9.81
INERTIA, YAW_INERTIA = 2.32e-3, 4e-3
HOVER = MASS * GRAVITY / 4
WEIGHTS = torch.tensor([1] * 6 + [0.1] * 3 + [0.01] * 3, dtype=torch.float64)
START = [1] * 3 + [math.radians(30)] * 3 + [1] * 6
LIMIT = [math.inf] * 4 + [1.4] + [math.inf] * 7  # Euler angles are singular at a pitch of 90 degrees


def dynamics(t, x, u):
    (sr, sp, sy), (cr, cp, cy) = x[:, 3:6].sin().unbind(1), x[:, 3:6].cos().unbind(1)
    p, q, r = x[:, 9:].unbind(1)
    front, left, back, right = u.unbind(1)
    lift, turn, gyro = u.sum(1) / MASS, (q * sr + r * cr) / cp, (YAW_INERTIA / INERTIA - 1) * r
    attitude = [p + turn * sp, q * cr - r * sr, turn]
    force = [lift * (cr * sp * cy + sr * sy), lift * (cr * sp * sy - sr * cy), lift * cr * cp - GRAVITY]
    tilt = [ARM / INERTIA * (left - right) - gyro * q, ARM / INERTIA * (back - front) + gyro * p]
    spin = DRAG / YAW_INERTIA * (front - left + back - right)
    return torch.cat([x[:, 6:9], torch.stack([*attitude, *force, *tilt, spin], dim=1)], dim=1)


def state_cost(x):
    return (x * x) @ WEIGHTS


problem = sdpi_rl.Problem(
    dynamics=dynamics,
    running_cost=lambda t, x, u: state_cost(x) + 0.1 * ((u - HOVER) ** 2).sum(1),
    terminal_cost=state_cost,
    controls=sdpi_rl.Box([0] * 4, [2 * HOVER] * 4),
    domain=sdpi_rl.Box([-s for s in START], START),
    horizon=2.0,
    state_limits=sdpi_rl.Box([-s for s in LIMIT], LIMIT),
)
