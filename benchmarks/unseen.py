"""Classic optimal-control test problems, kept apart from the examples to check that the defaults are general.

Most start from a single state, as they are usually posed.
"""

import math

import torch

from sdpi_rl import Box, Problem


def _point(*state: float) -> Box:
    return Box(state, state)


def _squares(x: torch.Tensor) -> torch.Tensor:
    return (x * x).sum(1)


rayleigh = Problem(
    lambda t, x, u: torch.stack([x[:, 1], x[:, 1] * (1.4 - 0.14 * x[:, 1] ** 2) - x[:, 0] + 4 * u[:, 0]], 1),
    lambda t, x, u: x[:, 0] ** 2 + u[:, 0] ** 2,
    controls=Box([-6], [6]),
    domain=_point(-5, -5),
    horizon=2.5,
)

van_der_pol = Problem(
    lambda t, x, u: torch.stack([(1 - x[:, 1] ** 2) * x[:, 0] - x[:, 1] + u[:, 0], x[:, 0]], 1),
    lambda t, x, u: _squares(x) + _squares(u),
    controls=Box([-0.75], [1]),
    domain=Box([-2, -2], [2, 2]),
    horizon=20.0,
)

# Predator and prey, with fishing: bang-bang, then a singular arc.
fishing = Problem(
    lambda t, x, u: x * torch.stack([1 - x[:, 1] - 0.4 * u[:, 0], x[:, 0] - 1 - 0.2 * u[:, 0]], 1),
    lambda t, x, u: _squares(x - 1),
    controls=Box([0], [1]),
    domain=_point(0.5, 0.7),
    horizon=12.0,
)


def _mixing(t: torch.Tensor, x: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
    exchange = u[:, 0] * (10 * x[:, 1] - x[:, 0])
    return torch.stack([exchange, -exchange - (1 - u[:, 0]) * x[:, 1]], 1)


catalyst = Problem(
    _mixing, lambda t, x, u: 0, lambda x: x.sum(1) - 1, controls=Box([0], [1]), domain=_point(1, 0), horizon=1.0
)


def _stirred(t: torch.Tensor, x: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
    reaction = (x[:, 1] + 0.5) * torch.exp(25 * x[:, 0] / (x[:, 0] + 2))
    return torch.stack([reaction - (2 + u[:, 0]) * (x[:, 0] + 0.25), 0.5 - x[:, 1] - reaction], 1)


# A stirred-tank reactor: unstable, stiff when hot, and with two local optima.
tank_reactor = Problem(
    _stirred,
    lambda t, x, u: _squares(x) + 0.1 * _squares(u),
    controls=Box([-10], [10]),
    domain=_point(0.09, 0.09),
    horizon=0.78,
)


def _reacting(t: torch.Tensor, x: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
    first = 4000 * torch.exp(-2500 / u[:, 0]) * x[:, 0] ** 2
    return torch.stack([-first, first - 620_000 * torch.exp(-5000 / u[:, 0]) * x[:, 1]], 1)


# The control is a temperature inside Arrhenius factors.
batch_reactor = Problem(
    _reacting, lambda t, x, u: 0, lambda x: -x[:, 1], controls=Box([298], [398]), domain=_point(1, 0), horizon=1.0
)

fuller = Problem(
    lambda t, x, u: torch.cat([x[:, 1:], u], 1),
    lambda t, x, u: x[:, 0] ** 2,
    controls=Box([-1], [1]),
    domain=Box([-1, -1], [1, 1]),
    horizon=5.0,
)

hypersensitive = Problem(
    lambda t, x, u: u - x**3,
    lambda t, x, u: _squares(x) + _squares(u),
    lambda x: 50 * _squares(x - 1.5),
    controls=Box([-20], [20]),
    domain=_point(1),
    horizon=20.0,
)

# Least fuel, with a kinked terminal cost.
fuel = Problem(
    lambda t, x, u: torch.cat([x[:, 1:], u], 1),
    lambda t, x, u: u.abs().sum(1),
    lambda x: 3 * x.abs().sum(1),
    controls=Box([-1], [1]),
    domain=Box([-1, -0.5], [1, 0.5]),
    horizon=3.0,
)


def _diffusing(t: torch.Tensor, x: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
    padded = torch.cat([u, x, x[:, -1:]], 1)
    return 16 * (padded[:, :-2] - 2 * x + padded[:, 2:]) + x


heated_rod = Problem(
    _diffusing,
    lambda t, x, u: _squares(x) / 8 + 0.05 * _squares(u),
    controls=Box([-1], [1]),
    domain=Box([-1] * 8, [1] * 8),
    horizon=2.0,
)


def _flying(t: torch.Tensor, x: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
    thrust, turn = u.sum(1), 0.2 * (u[:, 0] - u[:, 1])
    return torch.cat([x[:, 3:], torch.stack([thrust * x[:, 2].cos(), thrust * x[:, 2].sin(), turn], 1)], 1)


flying_robot = Problem(
    _flying,
    lambda t, x, u: _squares(u),
    lambda x: 10 * _squares(x),
    controls=Box([-1, -1], [1, 1]),
    domain=_point(-10, -10, math.pi / 2, 0, 0, 0),
    horizon=12.0,
)


def _draining(t: torch.Tensor, x: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
    flow = x.sqrt()
    return torch.cat([u, flow[:, :1]], 1) - flow


double_tank = Problem(
    _draining,
    lambda t, x, u: 2 * (x[:, 1] - 3) ** 2,
    controls=Box([1], [2]),
    domain=_point(2, 2),
    horizon=10.0,
    state_limits=Box([0, 0], [math.inf, math.inf]),
)

_INERTIA = torch.tensor([2.0, 3.0, 4.0], dtype=torch.float64)
_WHEELS = torch.tensor([[1, 1 / 20, 1 / 10], [1 / 15, 1, 1 / 10], [1 / 10, 1 / 15, 1]], dtype=torch.float64)


def _tumbling(t: torch.Tensor, x: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
    (sa, sb, sc), (ca, cb, cc), (p, q, r) = x[:, :3].sin().T, x[:, :3].cos().T, x[:, 3:].T
    turn, level, across = sa * q + ca * r, sb * (cc + sc), cc - sc
    momentum = torch.stack([cb * (cc + sc) - sb, sa * (level + cb) + ca * across, ca * (level + cb) - sa * across], 1)
    spin = (torch.linalg.cross(momentum, x[:, 3:]) + u @ _WHEELS.T) / _INERTIA
    return torch.cat([torch.stack([p + turn * sb / cb, ca * q - sa * r, turn / cb], 1), spin], 1)


# A rigid body with three momentum wheels, in Euler angles.
satellite = Problem(
    _tumbling,
    lambda t, x, u: 0.5 * _squares(x[:, :3]) + 5 * _squares(x[:, 3:]) + 0.25 * _squares(u),
    lambda x: 0.5 * _squares(x),
    controls=Box([-5] * 3, [5] * 3),
    domain=Box([-math.pi / 3] * 3 + [-math.pi / 4] * 3, [math.pi / 3] * 3 + [math.pi / 4] * 3),
    horizon=20.0,
)


def _secreting(t: torch.Tensor, x: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
    secreted, protein, cells, sugar, volume = x.T
    growth, dilution = 21.87 * sugar / ((sugar + 0.4) * (sugar + 62.5)), u[:, 0] / volume
    rates = [
        4.75 * growth / (0.12 + growth) * (protein - secreted) - dilution * secreted,
        sugar * torch.exp(-5 * sugar) / (0.1 + sugar) * cells - dilution * protein,
        (growth - dilution) * cells,
        dilution * (20 - sugar) - 7.3 * growth * cells,
        u[:, 0],
    ]
    return torch.stack(rates, 1)


# A fed-batch bioreactor. All of the reward comes at the end, after singular arcs.
bioreactor = Problem(
    _secreting,
    lambda t, x, u: 0,
    lambda x: -x[:, 0] * x[:, 4],
    controls=Box([0], [2]),
    domain=_point(0, 0, 1, 5, 1),
    horizon=15.0,
    state_limits=Box([0, 0, 0, 0, 1], [math.inf] * 5),
)

# The cost is quartic in the control.
quartic = Problem(
    lambda t, x, u: torch.stack([x[:, 1], 16 * t - 8 - x[:, 2] * u[:, 0], u[:, 0]], 1),
    lambda t, x, u: _squares(x[:, :2]) + 5e-4 * (x[:, 1] + 16 * t - 8 - 0.1 * x[:, 2] * u[:, 0] ** 2) ** 2,
    controls=Box([-4], [10]),
    domain=_point(0, -1, -(5**0.5)),
    horizon=1.0,
)

PROBLEMS = {name: value for name, value in list(globals().items()) if isinstance(value, Problem)}
