"""The tank of reactor.py with a jacket that fouls, and no sensor for the concentration. Minutes, kelvin and mol/L."""

import math

import torch

import sdpi_rl

FLOW, FEED, FEED_TEMPERATURE = 0.2, 1.0, 330.0  # the flow is in tank volumes a minute
RATE_AT_350, ACTIVATION, HEAT, JACKET = 0.2, 8000.0, 100.0, 0.3
COOLANT_RATE = 3.0


def dynamics(t, x, u, p):
    concentration, temperature, coolant = x.unbind(1)
    reaction = RATE_AT_350 * torch.exp(ACTIVATION * (1 / 350 - 1 / temperature)) * concentration
    heating = FLOW * (FEED_TEMPERATURE - temperature) + HEAT * reaction + p[:, 1] * (coolant - temperature)
    return torch.stack([FLOW * (FEED - concentration) - reaction, heating, u[:, 0]], dim=1)


problem = sdpi_rl.Problem(
    dynamics=dynamics,
    running_cost=lambda t, x, u, p: (x[:, 1] - p[:, 0]) ** 2 + u[:, 0] ** 2,
    parameters=sdpi_rl.Box([340, 0.8 * JACKET], [360, 1.2 * JACKET]),  # the set-point, and the heat transfer
    controls=sdpi_rl.Box([-COOLANT_RATE], [COOLANT_RATE]),
    domain=sdpi_rl.Box([0.35, 340, 322], [0.65, 360, 338]),
    horizon=math.inf,
    state_names=["concentration", "temperature", "coolant"],
    control_names=["coolant rate"],
)

plant = sdpi_rl.Plant(sensors=lambda x: x[:, 1:], unknown=[1])
