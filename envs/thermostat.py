"""Hold a room at 295 K for an hour with a three-level heater. States: room and radiator temperature, in kelvin."""

import torch

import sdpi_rl

ROOM, RADIATOR = 150e3, 30e3  # heat capacities, J/K
WALLS, FINS = 60.0, 100.0  # conductances, W/K
OUTSIDE, TARGET = 278.0, 295.0


def dynamics(t, x, u):
    room, radiator = x.unbind(1)
    flow = FINS * (radiator - room)
    return torch.stack([(flow - WALLS * (room - OUTSIDE)) / ROOM, (u[:, 0] - flow) / RADIATOR], dim=1)


problem = sdpi_rl.Problem(
    dynamics=dynamics,
    running_cost=lambda t, x, u: (x[:, 0] - TARGET) ** 2 + 5e-4 * u[:, 0],  # discomfort, and the energy bill
    controls=sdpi_rl.Finite([[0], [1000], [2000]]),
    domain=sdpi_rl.Box([290, 290], [300, 310]),
    horizon=3600.0,
)
