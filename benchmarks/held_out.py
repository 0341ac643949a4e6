"""Five more problems from the literature, written after the solver's defaults were fixed and never used to tune them.

Where the source has one initial state, a box around it is the domain.
"""

import math

import torch

from sdpi_rl import Box, Problem


def _around(state: list[float], share: float) -> Box:
    return Box([z - share * abs(z) for z in state], [z + share * abs(z) for z in state])


def _pyrolysis(t: torch.Tensor, x: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
    kerogen, bitumen = x.unbind(1)
    frequency = x.new_tensor([8.86, 24.25, 23.67, 18.75, 20.70])
    k = (frequency - x.new_tensor([20300, 37400, 33800, 28200, 31000]) / (1.9872 * u)).exp()
    both = kerogen * bitumen
    return torch.stack(
        [-k[:, 0] * kerogen - k[:, 2:].sum(1) * both, k[:, 0] * kerogen - k[:, 1] * bitumen + k[:, 2] * both], 1
    )


# Oil shale pyrolysis (Wen and Yen 1977; Luus 1990): Arrhenius rates, and several local optima.
oil_shale = Problem(
    _pyrolysis,
    lambda t, x, u: 0,
    lambda x: -x[:, 1],
    controls=Box([698.15], [748.15]),
    domain=_around([1, 0], 0.05),
    horizon=8.3,
)


def _infection(t: torch.Tensor, x: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
    healthy, infected, virus = x.unbind(1)
    infecting = u[:, 0] * 2.4e-5 * virus * healthy
    growth = 10 / (1 + virus) - 0.02 * healthy + 0.03 * healthy * (1 - (healthy + infected) / 1500)
    return torch.stack([growth - infecting, infecting - 0.5 * infected, 300 * 0.5 * infected - 4.4 * virus], 1)


# Chemotherapy of HIV (Butler, Kirschner and Lenhart 1997): states from 0.04 to 800, and a cost that is mostly constant.
chemotherapy = Problem(
    _infection,
    lambda t, x, u: (1 - u[:, 0]) ** 2 - 0.05 * x[:, 0],
    controls=Box([0], [1]),
    domain=_around([806.4, 0.04, 1.5], 0.2),
    horizon=20.0,
    state_limits=Box([0] * 3, [math.inf] * 3),
)


def _crusader(t: torch.Tensor, x: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
    (attack, pitch, rate), tail = x.unbind(1), u[:, 0]
    lift = -0.877 * attack + rate - 0.088 * attack * rate + 0.47 * attack**2 - 0.019 * pitch**2 - attack**2 * rate
    lift = lift + 3.846 * attack**3 - 0.215 * tail + 0.28 * attack**2 * tail + 0.47 * attack * tail**2 + 0.63 * tail**3
    moment = -4.208 * attack - 0.396 * rate - 0.47 * attack**2 - 3.564 * attack**3
    moment = moment - 20.967 * tail + 6.265 * attack**2 * tail + 46 * attack * tail**2 + 61.4 * tail**3
    return torch.stack([lift, rate, moment], 1)


# The F-8 near a stall (Garrard and Jordan 1977): cubic in the control, and it diverges when left alone.
stall_recovery = Problem(
    _crusader,
    lambda t, x, u: (0.25 * (x * x).sum(1) + u[:, 0] ** 2) / 2,
    controls=Box([-0.25], [0.25]),
    domain=Box([0.2, -0.1, -0.1], [0.5, 0.1, 0.1]),
    horizon=10.0,
)


def _enzyme(t: torch.Tensor, x: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
    (substrate, bound), small = x.unbind(1), 1e-4
    return torch.stack(
        [(substrate + 0.5) * bound - substrate + u[:, 0], (substrate - (substrate + 1) * bound) / small], 1
    )


# Michaelis-Menten kinetics with a feed (Lebiedz and Rehberg 2013), here with time scales 10,000 apart.
enzyme = Problem(
    _enzyme,
    lambda t, x, u: u[:, 0] ** 2 - 50 * x[:, 1],
    controls=Box([0], [10]),
    domain=Box([0.5, 0.3], [1.5, 0.6]),
    horizon=5.0,
    state_limits=Box([0, 0], [math.inf, 1]),
)


def _colony(t: torch.Tensor, x: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
    workers, queens = x.unbind(1)
    return torch.stack([(0.13 * u[:, 0] - 0.022) * workers, 0.026 * (1 - u[:, 0]) * workers - 0.005 * queens], 1)


# An insect colony's season (Macevicz and Oster 1976), with rates of our own: one switch, after 10,000-fold growth.
colony = Problem(
    _colony, lambda t, x, u: 0, lambda x: -x[:, 1], controls=Box([0], [1]), domain=Box([1, 0], [3, 0]), horizon=100.0
)

PROBLEMS = {name: value for name, value in list(globals().items()) if isinstance(value, Problem)}
