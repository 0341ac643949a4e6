"""Published optimal-control problems, each with its least cost from one initial state.

The groups are A: costs only, B: path constraints, C: a target, D: a free final time, E: an infinite horizon. A
published maximum appears negated. Where the source ends at a point, the target here is a small box around it, and
`optimum` is the cost with that box; the comment then has the source's figure. The domains are ours.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from sdpi_rl import Box, Problem

INF = math.inf


@dataclass(frozen=True)
class Case:
    group: str
    build: Callable[[], Problem]
    x0: Sequence[float]
    optimum: float

    @functools.cached_property
    def problem(self) -> Problem:
        return self.build()


CASES: dict[str, Case] = {}


def _case(group: str, x0: Sequence[float], optimum: float) -> Callable[[Callable[[Sequence[float]], Problem]], None]:
    """Register a function from x0 to its problem."""

    def register(build: Callable[[Sequence[float]], Problem]) -> None:
        CASES[build.__name__] = Case(group, functools.partial(build, x0), x0, optimum)

    return register


def _near(centre: Sequence[float], half_widths: Sequence[float]) -> Box:
    return Box([c - h for c, h in zip(centre, half_widths)], [c + h for c, h in zip(centre, half_widths)])


def _up_to(*limits: float) -> Box:
    return _near([0.0] * len(limits), limits)


def _columns(*rates: Tensor) -> Tensor:
    return torch.stack(rates, dim=1)


def _double_integrator(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
    return torch.cat([x[:, 1:], u], dim=1)


def _effort(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
    return u.square().sum(1)


def _elapsed(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
    return torch.ones_like(t)


@_case("A", [19000.0, 250.0, 9000.0, 1000.0, 500.0, 250.0], 5152.0731)
def tuberculosis(x0):
    """Two strains, with case finding and case holding as controls (Jung, Lenhart and Feng 2002, as set by Betts)."""
    population, mortality = 30_000, 0.0143

    def dynamics(t, x, u):
        susceptible, treated, latent, infectious, latent_resistant, infectious_resistant = x.T
        typical, resistant = 13 * infectious / population, 0.029 * infectious_resistant / population
        cured, dropped_out = 2 * u[:, 0] * latent, (1 - u[:, 1]) * infectious
        flows = _columns(
            mortality * population - (typical + resistant) * susceptible,
            cured + infectious - 0.5 * dropped_out - (typical + resistant) * treated,
            typical * (susceptible + treated) + 0.4 * dropped_out - cured - (0.5 + resistant) * latent,
            0.5 * latent - infectious,
            resistant * (susceptible + latent + treated) + 0.1 * dropped_out - latent_resistant,
            latent_resistant,
        )
        return flows - mortality * x

    def running_cost(t, x, u):
        return x[:, 4:].sum(1) + (50 * u[:, 0] ** 2 + 500 * u[:, 1] ** 2) / 2

    domain = _near(x0, [0.1 * value for value in x0])
    return Problem(dynamics, running_cost, controls=Box([0.05] * 2, [0.95] * 2), domain=domain, horizon=5.0)


@_case("A", [0.1883, 0.2507, 0.0467, 0.0899, 0.1804, 0.1394, 0.1046], -20.09581)
def photoreactor(x0):
    """Jensen's stirred tank, with two feeds and a lamp (Balsa-Canto et al. 2001: 20.0953 on 40 steps)."""
    prices = torch.tensor([5.8, 0, 0, 23, 11, 28, 35], dtype=torch.float64)
    # A row for each reaction, and a column for each species.
    yields = torch.tensor(
        [[-1, -1, 0, 2, 0, 0, 0], [0, -2, -1, 0, 3, 0, 0], [0, 0, 0, -1, -1, 2, 0], [-1, 0, 0, 0, 0, -1, 2]],
        dtype=torch.float64,
    )

    def outflow(u):
        return 6 + u[:, 0] + u[:, 1]

    def dynamics(t, x, u):
        a, b, c, d, e, f, _ = x.T
        reactions = _columns(17.6 * a * b, 73 * b * c, 51.3 * d * e, 23 * a * f * u[:, 2])
        feeds = torch.cat([torch.full_like(x[:, :1], 6.0), u[:, :2], torch.zeros_like(x[:, 3:])], dim=1)
        return feeds + reactions @ yields - outflow(u)[:, None] * x

    def running_cost(t, x, u):
        return 34.899 + 3.7 * u[:, 0] + 4.1 * u[:, 1] + 5 * u[:, 2] ** 2 - outflow(u) * (x @ prices)

    return Problem(
        dynamics,
        running_cost,
        controls=Box([0, 0, 0], [20, 6, 4]),
        domain=_near(x0, [0.15 * value for value in x0]),
        horizon=0.2,
        state_limits=Box([0] * 7, [INF] * 7),
    )


@_case("A", [1.0, 0.1, 40.0, 0.0, 0.0, 1.0, 0.0], -6.1516)
def protein(x0):
    """Lee and Ramirez's fed-batch reactor (1994). PSOPT's example reports 6.163913 on a coarse mesh."""

    def dynamics(t, x, u):
        volume, cells, nutrient, product, inducer, shocked, recovered = x.T
        dilution = u.sum(1) / volume
        metabolism = cells * nutrient / (14.35 + nutrient * (1 + nutrient / 111.5))
        growth = metabolism * (shocked + recovered * 0.22 / (0.22 + inducer))
        adaptation = 0.09 * inducer / (0.034 + inducer)
        return _columns(
            u.sum(1),
            growth - dilution * cells,
            100 * u[:, 0] / volume - dilution * nutrient - growth / 0.51,
            0.233 * metabolism * (0.0005 + inducer) / (0.022 + inducer) - dilution * product,
            4 * u[:, 1] / volume - dilution * inducer,
            -adaptation * shocked,
            adaptation * (1 - recovered),
        )

    return Problem(
        dynamics,
        lambda t, x, u: torch.zeros_like(t),
        lambda x: -x[:, 0] * x[:, 3],
        controls=Box([0, 0], [1, 1]),
        domain=Box([0.9, 0.09, 36, 0, 0, 0.95, 0], [1.1, 0.11, 44, 0.01, 0.002, 1, 0.05]),
        horizon=10.0,
        state_limits=Box([0.5] + [0] * 6, [INF] * 7),
    )


@_case("A", [10.0], -10 / 3)
def mine(x0):
    """Ore extraction, from Herber's DT QP project. With s the time left, the value is -x s / (s + 4)."""
    return Problem(
        lambda t, x, u: -u,
        lambda t, x, u: (u * (u / x - 1))[:, 0],
        controls=Box([0], [8]),
        domain=_near(x0, [2]),
        horizon=2.0,
        state_limits=Box([0.01], [INF]),
    )


@_case("B", [0.0, -1.0], 0.1698243)
def jacobson_lele(x0):
    """A speed limit that moves (Jacobson and Lele 1969), with the optimum of the PROPT manual."""
    return Problem(
        lambda t, x, u: _columns(x[:, 1], u[:, 0] - x[:, 1]),
        lambda t, x, u: x.square().sum(1) + _effort(t, x, u) / 200,
        controls=_up_to(20),
        domain=_near(x0, [0.2, 0.3]),
        horizon=1.0,
        constraints=lambda t, x, u: x[:, 1] - (8 * (t - 0.5) ** 2 - 0.5),
    )


@_case("B", [0.0, 1.0], 4.293342)
def bryson_denham(x0):
    """Turn a mass round before a wall at 0.1 (Bryson, Denham and Dreyfus 1963: 4 / 0.9)."""
    return Problem(
        _double_integrator,
        lambda t, x, u: _effort(t, x, u) / 2,
        controls=_up_to(10),
        domain=_near(x0, [0.02, 0.1]),
        horizon=1.0,
        constraints=lambda t, x, u: x[:, 0] - 0.1,
        target=_near([0, -1], [0.001, 0.02]),
    )


@_case("B", [0.0, 22.0, 0.0, 0.0, -1.0, 0.0], 0.03595924)
def crane(x0):
    """A container crane that starts on one speed limit and ends on another (Sakawa and Shindo; Betts: 0.0375195)."""

    def dynamics(t, x, u):
        _, length, sway, speed, lowering, sway_rate = x.T
        trolley, winch = u.T
        sway_change = -(trolley + 27.0756 * sway + 2 * lowering * sway_rate) / length
        return _columns(speed, lowering, sway_rate, trolley + 17.2656 * sway, winch, sway_change)

    return Problem(
        dynamics,
        lambda t, x, u: (x[:, 2] ** 2 + x[:, 5] ** 2 + _effort(t, x, u) / 100) / 2,
        controls=Box([-2.83374, -0.80865], [2.83374, 0.71265]),
        domain=Box([-0.5, 21.5, -0.01, -0.1, -1, -0.005], [0.5, 22.1, 0.01, 0.1, -0.9, 0.005]),
        horizon=9.0,
        state_limits=Box([-INF, 1] + [-INF] * 4, [INF] * 6),
        constraints=lambda t, x, u: _columns(x[:, 3].abs() - 2.5, x[:, 4].abs() - 1),
        target=_near([10, 14, 0, 2.5, 0, 0], [0.1, 0.08, 0.0005, 0.025, 0.01, 0.0005]),
    )


@_case("C", [0.0] * 4, 55.11157)
def swing_up(x0):
    """Kelly's cart-pole (2017). Dymos reports 58.8839, a local optimum: pulling back first costs less."""
    cart, pole, length, gravity = 1.0, 0.3, 0.5, 9.81

    def dynamics(t, x, u):
        _, angle, speed, rate = x.T
        force = u[:, 0] + pole * angle.sin() * (length * rate**2 + gravity * angle.cos())
        acceleration = force / (cart + pole * angle.sin() ** 2)
        return _columns(speed, rate, acceleration, -(acceleration * angle.cos() + gravity * angle.sin()) / length)

    upright = _near([1, math.pi, 0, 0], [0.01, 0.03, 0.04, 0.1])
    domain = _near(x0, [0.1, 0.1, 0.1, 0.2])
    return Problem(dynamics, _effort, controls=_up_to(20), domain=domain, horizon=2.0, target=upright)


@_case("C", [1.0, 0.0], 5.00735)
def chain(x0):
    """The hanging chain of the COPS set (5.06848). The states are its height and length, and the control its slope."""

    def stretch(u):
        return (1 + u[:, 0] ** 2).sqrt()

    return Problem(
        lambda t, x, u: _columns(u[:, 0], stretch(u)),
        lambda t, x, u: x[:, 0] * stretch(u),
        controls=_up_to(20),
        domain=_near(x0, [0.2, 0.2]),
        horizon=1.0,
        target=_near([3, 4], [0.02, 0.04]),
    )


@_case("D", [0.0] * 3, 0.3109146)
def brachistochrone(x0):
    """The quickest slide one foot across (Betts: 0.312480130). The states are across, down and speed."""

    def dynamics(t, x, u):
        speed, slope = x[:, 2], u[:, 0]
        return _columns(speed * slope.cos(), speed * slope.sin(), 32.174 * slope.sin())

    return Problem(
        dynamics,
        _elapsed,
        controls=Box([0], [math.pi / 2]),
        domain=Box([-0.1, 0, 0], [0.1, 0.1, 0.5]),
        horizon=0.55,
        target=lambda x: (x[:, 0] - 1).abs() - 0.01,
        stop_at_target=True,
    )


@_case("D", [3.5, -1.8], 5.213714)
def zermelo(x0):
    """A boat that is steered across a shearing current (Betts: 5.26493205)."""
    return Problem(
        lambda t, x, u: _columns(u[:, 0].cos() - x[:, 1], u[:, 0].sin()),
        _elapsed,
        controls=Box([0], [2 * math.pi]),
        domain=_near(x0, [0.3, 0.2]),
        horizon=9.0,
        target=lambda x: _columns(x[:, 0].abs() - 0.05, x[:, 1].abs() - 0.03),
        stop_at_target=True,
    )


@_case("E", [-1.0, 1.0], 1.5)
def converse(x0):
    """Nevistic and Primbs's system, as in Vamvoudakis and Lewis 2010. Its value is x1^2 / 2 + x2^2."""

    def dynamics(t, x, u):
        first, second = x.T
        reach = (2 * first).cos() + 2
        return _columns(second - first, reach * u[:, 0] - (first + second * (1 - reach**2)) / 2)

    def running_cost(t, x, u):
        return x.square().sum(1) + _effort(t, x, u)

    return Problem(dynamics, running_cost, controls=_up_to(8), domain=_up_to(1.25, 1.25), horizon=INF)


@_case("E", [2.0, 1.0], 20.15224)
def saturated_lqr(x0):
    """Laub's first example (1979) with a limit on the control. Its optimum is IPOPT's, and is not published."""
    return Problem(
        _double_integrator,
        lambda t, x, u: x[:, 0] ** 2 + 2 * x[:, 1] ** 2 + _effort(t, x, u),
        controls=_up_to(1),
        domain=_up_to(2.5, 1.5),
        horizon=INF,
    )
